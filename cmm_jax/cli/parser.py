"""The commands and their options. An option that is not given is absent, so the library's default holds."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any

from cmm_jax import __version__
from cmm_jax.cli import values
from cmm_jax.options import OPTIONS, Topic, names_of

_EXAMPLES = """examples:
  cmm fit --example --classes 2
  cmm inspect survey.csv
  cmm fit survey.csv --classes 1-6 --exclude id --out results
  cmm predict results/model.json new.csv --keep id --out classes.csv
  cmm export results survey.csv --class-names 1=Wary,0=Keen --out tables.docx"""

_SWITCHES = {"switch": "store_true", "either": argparse.BooleanOptionalAction}
# Flags that may be repeated, by their notation.
_REPEATED = {"items": "extend", "choice_columns": "extend", "bins": "append", "level_order": "append"}
_PLAIN_TYPES = {"text": str, "whole": int, "number": float}
_LIST: dict[str, Any] = {"type": values.items, "action": "extend", "metavar": "COL,COL"}
_LABELS: dict[str, Any] = {"type": values.column_labels, "action": "append", "metavar": "COL=LABELS"}
_FORMULA: dict[str, Any] = {"type": values.formula, "metavar": "FORMULA"}
_CLASSES: dict[str, Any] = {"dest": "n_classes", "type": values.numbers, "metavar": "N"}
_SOURCES = "text, Excel, Parquet, SPSS, Stata, SAS or R; - for a pipe"
_NAMING = "name the classes: Keen,Wary, or in a new order 1=Wary,0=Keen"
# The arguments that mean the same in several commands.
_SHARED: dict[str, dict[str, Any]] = {
    "model": dict(metavar="MODEL", help="a model.json, or the folder that holds it"),
    "file": dict(nargs="?", metavar="FILE", help=_SOURCES),
    "--example": dict(action="store_true", help="use the bundled 1984 Congressional votes in place of FILE"),
    "--classes": dict(_CLASSES, help="3, 2,4 or 1-6 (the default)"),
    "--keep": dict(_LIST, help="copy these columns, such as an identifier, into the memberships"),
    "--overwrite": dict(action="store_true", help="replace existing results"),
    "--json": dict(action="store_true", help="print one JSON object in place of the summary"),
    "--checkpoint": dict(metavar="DIR", help="keep work in progress here; the same command resumes from it"),
    "--progress": dict(action=argparse.BooleanOptionalAction, help="default: in a terminal"),
    "--deterministic": dict(action="store_true", help="make a GPU repeat its results, at a cost in speed"),
    "--class-names": dict(type=values.class_names, metavar="NAMES", help=_NAMING),
    "--priors": dict(
        type=values.keys, metavar="KEYS", help="as in 'masses=0.5, proportions={ill=1, well=4}'"
    ),
    "--warmup": dict(type=int, metavar="N", help="draws of each chain to throw away"),
}
_SOURCE = ("file", "--example")
_RESULTS = ("--overwrite", "--json", "--checkpoint", "--progress", "--deterministic")


def parse(argv: Sequence[str] | None) -> dict[str, Any]:
    parser = build_parser()
    known, rest = parser.parse_known_args(argv)
    options = vars(known)
    # In Python 3.11, argparse misses FILE when an option stands between MODEL and it.
    has_both = options["command"] in ("predict", "export")
    if has_both and "file" not in options and rest and not rest[0].startswith("--"):
        options["file"] = rest.pop(0)
    for name in (
        one for one in reversed(options.copy()) if one in OPTIONS and OPTIONS[one].notation == "all_or_items"
    ):
        _settle_columns(options, name)
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}. See cmm {options['command']} --help.")
    return options


def _settle_columns(options: dict[str, Any], option: str) -> None:
    """Such a flag may stand alone, and has then taken a FILE that follows it for its columns."""
    texts = options[option]
    if not {"file", "example"} & options.keys() and texts[-1] is not True:
        options["file"], texts[-1] = texts[-1], True
    options[option] = True in texts or [name for text in texts for name in values.items(text)]


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cmm",
        description="Cluster categorical data with the Conditional Modes Model.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cmm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose, argument_default=argparse.SUPPRESS, allow_abbrev=False
        )

    _add_inspect(command("inspect", "Show how a table would be read, and every doubt about it."))
    _add_fit(command("fit", "Find the classes, blocks and modes of a table."))
    _add_predict(command("predict", "Classify rows with a saved model, and write CSV."))
    _add_export(command("export", "Write a saved model's tables for Excel, Word, LaTeX or Markdown."))
    _add_sample(command("sample", "Draw from the posterior for one number of classes."))
    _add_marginal(command("marginal-likelihood", "Give each number of classes a posterior probability."))
    _add_run(command("run", "Start or resume the run that a TOML file describes."))
    _add_devices(command("devices", "Check this machine's devices against its CPU, and time them."))
    return parser


def _add_inspect(parser: argparse.ArgumentParser) -> None:
    _add_shared(parser, *_SOURCE)
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the text")
    _add_declared(_add_study_options(parser), "design")
    _add_table_options(parser)


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_shared(parser, *_SOURCE, "--classes")
    add("--out", metavar="DIR", help="write model.json, memberships.csv and report.html here")
    _add_shared(parser, "--keep", *_RESULTS, "--class-names")
    add("--full", action="store_true", help="add every solution, block and mode to the summary")
    _add_declared(_add_model_options(parser), "search")
    study = _add_study_options(parser)
    _add_second_steps(study)
    _add_declared(study, "design")
    _add_table_options(parser)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_shared(parser, "model", *_SOURCE)
    add("--out", metavar="FILE", help="write here and not to standard output")
    _add_shared(parser, "--keep", "--overwrite", "--class-names")
    add("--unknown", choices=("error", "missing"), help="what an absent column or an unseen level is")
    _add_file_options(parser)


def _add_export(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_shared(parser, "model", *_SOURCE)
    add("--out", metavar="FILE", required=True, help="a .xlsx, .docx, .tex or .md file")
    _add_shared(parser, "--overwrite", "--class-names")
    add("--weights", metavar="COL", help="the column of weights; by default the fit's")
    add("--replicates", dest="n_replicates", type=int, metavar="N", help="add the bootstrap ratio tests")
    add("--seed", type=int, metavar="N", help="for the replicates, and the random starts of --groups")
    _add_shared(parser, "--progress", "--deterministic")
    _add_second_steps(parser.add_argument_group("the study"))
    _add_file_options(parser)


def _add_second_steps(group: Any) -> None:
    add = group.add_argument
    add("--regress", **_FORMULA, help="membership on these, with the classes held")
    add("--reference", metavar="CLASS", help="the name or number of the class that odds are against")
    add("--outcomes", **_LIST, help="means or shares by class; C(COL) reads numbers as levels")
    add("--outcome-covariates", **_FORMULA, help="adjust the outcomes for these")
    add("--groups", metavar="COL", help="test whether the classes are the same in this column's groups")


def _add_sample(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_shared(parser, *_SOURCE)
    add("--classes", **_CLASSES, help="the number of classes")
    add("--model", metavar="MODEL", help="hold the classes, blocks and numbers of modes of this model.json")
    add("--out", metavar="DIR", help="write posterior.nc, memberships.csv and report.html here")
    _add_shared(parser, "--keep", *_RESULTS)
    add = (model := _add_model_options(parser)).add_argument
    add("--evidence", choices=("approximate", "exact"), help="default: exact, the true posterior")
    _add_shared(model, "--priors", "--warmup")
    add("--draws", type=int, metavar="N", help="draws of each chain to keep; alone, it fixes the length")
    add("--thin", type=int, metavar="N", help="sweeps for each draw")
    add("--target-ess", type=float, metavar="N", help="go on until R-hat passes and bulk ESS is this (400)")
    add("--max-seconds", type=float, metavar="S", help="go on until the diagnostics pass or this time is up")
    add("--row-draws", type=int, metavar="N", help="draws with log-likelihoods and replicates of each row")
    _add_study_options(parser)
    _add_table_options(parser)


def _add_marginal(parser: argparse.ArgumentParser) -> None:
    _add_shared(parser, *_SOURCE, "--classes")
    parser.add_argument("--out", metavar="DIR", help="write marginal_likelihood.csv here")
    _add_shared(parser, *_RESULTS)
    add = (model := _add_model_options(parser, without="variances")).add_argument
    _add_shared(model, "--priors", "--warmup")
    add("--draws", type=int, metavar="N", help="the length of each chain; four times as many halve the error")
    _add_declared(parser.add_argument_group("the study"), "study")
    _add_table_options(parser)


def _add_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="the TOML file")
    _add_shared(parser, "--overwrite", "--progress", "--deterministic")


def _add_devices(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--chains", type=values.numbers, metavar="N,N", help="the numbers of chains to time")
    parser.add_argument("--rows", type=int, metavar="N", help="rows of the simulated table (default 2000)")
    _add_shared(parser, "--deterministic")


def _add_model_options(parser: argparse.ArgumentParser, without: str = "") -> Any:
    group = parser.add_argument_group("model and search")
    _add_declared(group, "model", without)
    purpose = "let near repeats count separately"
    group.add_argument("--no-bind", dest="bind", action="store_false", help=purpose)
    return group


def _add_study_options(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("the study")
    purpose = "what class membership depends on: 'age + C(region)' or age,region"
    group.add_argument("--covariates", **_FORMULA, help=purpose)
    _add_declared(group, "study")
    return group


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("columns and levels")
    gating = group.add_mutually_exclusive_group()
    _add_declared(group, "columns", follow_ups=gating)
    listed = 'split a column into these choices, as in news=Radio,"Friends, family"; may be repeated'
    group.add_argument("--choices", dest="multiple_choice", **_LABELS, help=listed)
    gated = "a skip pattern: has_pet=no:cat,dog says that this answer skips those columns; may be repeated"
    gating.add_argument(
        "--gate", dest="follow_ups", type=values.gate, action="append", metavar="COL=LABELS:COLS", help=gated
    )
    _add_file_options(parser)


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file")
    add, either = group.add_argument, argparse.BooleanOptionalAction
    _add_declared(group, "markers")
    add("--missing-in", **_LABELS, help="labels that mark a gap in one column; may be repeated")
    add("--sep", metavar="CHAR", help="the separator: a character, tab or space")
    add("--encoding", metavar="NAME", help="the encoding of text that is not Unicode, such as cp1251")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: a point or a comma")
    add("--header", type=int, metavar="LINE", help="the line of the column names, counted from 1")
    add("--no-header", dest="header", action="store_const", const=None, help="the file has no column names")
    skipped = "lines to leave out: 2 or 2-3,9"
    add("--skip", type=values.numbers, action="extend", metavar="LINES", help=skipped)
    add("--keep-empty-rows", action=either, help="keep rows whose cells are all empty")
    add("--sheet", metavar="NAME", help="the Excel sheet or R object to read")
    add("--keep-codes", **_LIST, help="keep these columns' codes, not their value labels; * is all")


def _add_declared(group: Any, topic: Topic, without: str = "", **other_groups: Any) -> None:
    for name in (one for one in names_of(topic) if one != without):
        option = OPTIONS[name]
        how: dict[str, Any] = {"action": (_SWITCHES | _REPEATED).get(option.notation, "store")}
        if option.notation == "all_or_items":
            how = {"action": "append", "nargs": "?", "const": True, "metavar": option.metavar}
        elif option.notation not in _SWITCHES:
            read = _PLAIN_TYPES.get(option.notation) or getattr(values, option.notation)
            how |= {"type": read, "metavar": option.metavar, "choices": option.choices or None}
        flag = option.flag or f"--{name.replace('_', '-')}"
        other_groups.get(name, group).add_argument(flag, dest=name, help=option.help, **how)


def _add_shared(group: Any, *names: str) -> None:
    for name in names:
        group.add_argument(name, **_SHARED[name])
