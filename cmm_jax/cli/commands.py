"""A function for each command. Output paths are checked first, so that no finished work is lost to them."""

from __future__ import annotations

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import cmm_jax as cmm
from cmm_jax.cli import printing, results_folder
from cmm_jax.cli.inputs import Options, keywords_for, read_input
from cmm_jax.cli.output import show, standard_output
from cmm_jax.model.structure import MISSING
from cmm_jax.options import CODING_OPTIONS, DESIGN_OPTIONS, among
from cmm_jax.report.export import writer_for
from cmm_jax.results.study.second_steps import Asked, second_steps
from cmm_jax.runtime.atomic import check_output
from cmm_jax.runtime.folders import Replacement, claimed, refuse_if_claimed
from cmm_jax.storage.checkpoints import MANIFEST

Write = Callable[[Path], None]  # puts a command's files in this folder


def fit(options: Options) -> None:
    with _results_folder(options, results_folder.FIT_FILES) as save:
        table, options = read_input(options)
        kept = results_folder.kept_columns(table, options.get("keep"), "--keep")
        steps, names = among(options, *Asked._fields), options.get("class_names")
        results_folder.check_classes(options.get("n_classes"), names, reference := steps.get("reference"))
        keywords = results_folder.leaving_out_steps(table, keywords_for(cmm.fit, options), steps)
        result = results_folder.with_names(cmm.fit(table, **keywords), names)
        found = second_steps(result._record, result._candidate, table, Asked(**steps))
        for note in found.notes:
            warnings.warn(note, cmm.CmmWarning, stacklevel=1)
        save(partial(results_folder.write_fit, result, kept, **steps, table=table if steps else None))
    if "json" in options:
        show(json.dumps(printing.fit_object(result, found, reference)))
    else:
        show(printing.fit_summary(result, found, reference, full="full" in options))


def predict(options: Options) -> None:
    overwrite, target = "overwrite" in options, options.get("out", "-")
    if target != "-":
        target = check_output(target, overwrite=overwrite)
        if target.name in results_folder.FIT_FILES:
            refuse_if_claimed(target.parent)
    model = results_folder.with_names(_load_model(options["model"]), options.get("class_names"))
    # Empty rows stay by default, so that the output lines up with the input.
    table, options = read_input({"keep_empty_rows": True, **options, "model": model})
    kept = results_folder.kept_columns(table, options.get("keep"), "--keep")
    unknown = options.get("unknown", "error")
    codes, _ = model._codebook.encode(table, unknown=unknown, notices=[])
    _tell(f"{len(codes):,} row(s), with {np.count_nonzero(codes == MISSING):,} cell(s) read as missing")
    probabilities = model.predict_proba(table, unknown=unknown)
    with standard_output() if target == "-" else contextlib.nullcontext(target) as destination:
        results_folder.write_memberships(probabilities, kept, destination, overwrite)


def export(options: Options) -> None:
    writer_for(target := check_output(options["out"], overwrite="overwrite" in options))
    model = results_folder.with_names(_load_model(options["model"]), options.get("class_names"))
    table = read_input({**options, "model": model})[0] if options.keys() & {"file", "example"} else None
    model.export(target, table=table, **keywords_for(model.export, options))
    _tell_written([target])


def sample(options: Options) -> None:
    with _results_folder(options, results_folder.SAMPLE_FILES) as save:
        if "model" in options:
            options = {**options, "model": _load_model(options["model"])}
        table, options = read_input(options)
        kept = results_folder.kept_columns(table, options.get("keep"), "--keep")
        idata = cmm.sample(table, **keywords_for(cmm.sample, options), **_table_options(options))
        save(partial(results_folder.write_sample, idata, kept))
        if "out" in options:
            results_folder.add_posterior_report(idata, Path(options["out"]))
    as_json = "json" in options
    show(json.dumps(printing.sample_object(idata, len(table))) if as_json else printing.sample_summary(idata))


def marginal_likelihood(options: Options) -> None:
    with _results_folder(options, results_folder.MARGINAL_FILES) as save:
        table, options = read_input(options)
        keywords = keywords_for(cmm.marginal_likelihood, options) | _table_options(options)
        result = cmm.marginal_likelihood(table, **keywords)
        save(partial(results_folder.write_marginal, result, None))
    as_json = "json" in options
    show(json.dumps(printing.marginal_object(result)) if as_json else printing.as_lines(result.reset_index()))


def run(options: Options) -> None:
    from cmm_jax.cli.batch import run_config

    if paths := run_config(options["config"], **keywords_for(run_config, options)):
        _tell_written(paths)


@contextlib.contextmanager
def _results_folder(options: Options, names: Sequence[str]) -> Iterator[Callable[[Write], None]]:
    """Hold the folders of the results and of the checkpoint. Yields what saves the results, if asked for."""
    with contextlib.ExitStack() as claims:
        results = None
        if "out" in options:
            check_output(Path(options["out"], names[0]), overwrite=True)
            results = Replacement(claims.enter_context(claimed(options["out"])), names)
            for path in results.paths:
                check_output(path, overwrite="overwrite" in options)
        if options.get("checkpoint"):
            checkpoint = check_output(Path(options["checkpoint"], MANIFEST), overwrite=True).parent
            if not results or checkpoint.resolve() != results.folder.resolve():
                claims.enter_context(claimed(checkpoint))
        yield partial(_save, results)


def _save(results: Replacement | None, write: Write) -> None:
    if results:
        with results.staged() as stage:
            write(stage)
        _tell_written(results.paths)


def _table_options(options: Options) -> Options:
    return among(options, *CODING_OPTIONS, *DESIGN_OPTIONS)


def _load_model(name: str) -> cmm.Fit:
    path = os.path.expanduser(name)
    return cmm.load(os.path.join(path, "model.json") if os.path.isdir(path) else path)


def _tell_written(paths: Iterable[Path]) -> None:
    _tell(f"results in {', '.join(map(str, paths))}")


def _tell(news: str) -> None:
    print(f"cmm: {news}", file=sys.stderr)
