"""The options of `fit`, declared once.

An entry here gives an option its check, its flag, its config key, its place in the estimator and its meaning
in older checkpoints. A new one also needs its keyword in `api/fit.py`, and the code that acts on it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from cmm_jax.arguments import whole_number
from cmm_jax.errors import CmmError

# The table's columns; a file's markers of gaps; the survey's design; other columns beside the items; the
# model, in `sample` too; the search.
Topic = Literal["columns", "markers", "design", "study", "model", "search"]


class Option(NamedTuple):
    """`notation` names the function of `cli/values.py` that reads the flag, or a form in `cli/parser.py`."""

    topic: Topic
    help: str
    notation: str = "text"
    metavar: str | None = None
    flag: str | None = None  # if it is not the keyword with hyphens
    choices: tuple[str, ...] = ()
    least: int | None = None  # of a whole number
    optional: bool = True  # whether None is a value
    earlier: Any = None  # how releases that lacked the option behaved


def _count(topic: Topic, purpose: str, least: int = 1, *, optional: bool = False) -> Option:
    return Option(topic, purpose, "whole", "N", least=least, optional=optional)


def _columns(purpose: str) -> Option:
    return Option("columns", purpose, "items", "COL,COL")


OPTIONS = {
    "blocks": Option("model", "'a,b;c;d' or independent; default: searched", "blocks", "BLOCKS"),
    "n_modes": Option("model", "a number or all; default: searched", "modes", "N", "--modes"),
    "share": Option("model", "whether a block may be held equal in all classes", "either", earlier=False),
    "bind": Option(
        "model", "sets that count as one variable, as in 'a,b;c,d'; default: near repeats", "sets", "SETS"
    ),
    "variances": Option(
        "model",
        "of continuous columns across the classes; default: searched",
        choices=("equal", "free"),
    ),
    "min_blocks": _count("model", "the fewest blocks"),
    "max_block_cells": _count("model", "the most cells in a block", 2),
    "max_block_size": _count("model", "the most variables in a block", optional=True),
    "chains": _count("model", "independent chains"),
    "seed": _count("model", "fixes the result; a GPU also needs --deterministic (default 0)", 0),
    "prefer": Option(
        "search",
        "classes keeps the latent classes",
        choices=("density", "classes"),
        optional=False,
        earlier="density",
    ),
    "criterion": Option(
        "search",
        "what chooses the number of classes; default: ebic",
        metavar="NAME",
        choices=("ebic", "bic", "aic", "sabic", "icl", "cv"),
        optional=False,
    ),
    "cv": _count(
        "search", "folds for adding the held-out log-likelihood to the comparison", 2, optional=True
    ),
    "max_seconds": Option("search", "stop after this long", "number", "S"),
    "sweeps": _count("search", "search by Gibbs chains of this length, on every device", optional=True),
    "starts": _count("search", "random starts of EM for given blocks and modes"),
    "max_iter": _count("search", "the most EM steps from one start"),
    "columns": _columns("cluster only these columns"),
    "exclude": _columns("leave these columns out"),
    "weights": Option("columns", "the column of row weights", metavar="COL"),
    "bins": Option(
        "columns",
        "age=q4 for quartiles, age=30,60, or 'Tem=<37,<=38:cold,normal,fever'; may be repeated",
        "bins",
        "COL=CUTS",
        "--bin",
    ),
    "categorical": _columns("accept these although they have very many values"),
    "merge_case": Option("columns", "labels that differ only in case are one level", "switch"),
    "keep_unused": Option("columns", "declared categories count even if no row has them", "switch"),
    "levels": Option(
        "columns",
        "the order of a column's levels, as in size=small,large; * is any column; may be repeated",
        "level_order",
        "COL=LABELS",
    ),
    "ordered": Option(
        "columns", "these columns are ordered scales; alone, all are", "all_or_items", "COL,COL"
    ),
    "continuous": Option(
        "columns", "these columns are measurements; alone, all numeric ones are", "all_or_items", "COL,COL"
    ),
    "poisson": _columns("these columns are counts"),
    "blank_as_no": _columns("tick boxes: read a blank in these columns as no"),
    "multiple_choice": Option(
        "columns",
        "make a yes/no column of each choice that these list; COL=SEP names the separator",
        "choice_columns",
        "COL,COL",
    ),
    "follow_ups": Option(
        "columns", "whether to look for skipped follow-up questions, and read them as gaps", "either"
    ),
    "missing": Option(
        "markers", "further labels that mark a gap, as in --missing='?,-99'", "items", "LABELS"
    ),
    "not_missing": Option("markers", "usual markers, such as NA, that are answers", "items", "LABELS"),
    "weight_type": Option(
        "columns", "what --weights are; default: frequency", choices=("frequency", "sampling")
    ),
    "known": Option("study", "the column that holds the class of some rows", metavar="COL"),
    "strata": Option("design", "the column of a survey's strata", metavar="COL"),
    "clusters": Option("design", "the column of its primary sampling units", metavar="COL"),
    "lonely_psu": Option(
        "design",
        "for a stratum of one cluster, as in R's survey; default: fail",
        choices=("fail", "certainty", "remove", "adjust", "average"),
    ),
}


def names_of(*topics: Topic) -> tuple[str, ...]:
    return tuple(name for name, option in OPTIONS.items() if option.topic in topics)


DESIGN_OPTIONS = ("weight_type", *names_of("design"))
CODING_OPTIONS = tuple(name for name in names_of("columns", "markers") if name not in DESIGN_OPTIONS)


def among(given: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}


def checked(name: str, value: Any) -> Any:
    """The value, if the declaration allows it. What depends on the table is checked where that is read."""
    option = OPTIONS[name]
    if value is None and option.optional:
        return None
    if option.least is not None:
        return whole_number(value, name, option.least)
    if option.choices and not (isinstance(value, str) and value in option.choices):
        raise CmmError(f"`{name}` must be one of {', '.join(map(repr, option.choices))}; got {value!r}.")
    if option.notation == "either" and option.topic == "model" and not isinstance(value, bool):
        raise CmmError(f"`{name}` must be True, False or None; got {value!r}.")
    return value
