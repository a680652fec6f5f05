"""What each command does. Output paths are checked first, so that no finished work is lost to them."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

import cmm_jax as cmm
from cmm_jax.cli import printing, results_folder
from cmm_jax.cli.inputs import Options, keywords_for, read_input
from cmm_jax.data.encode import encode_table
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.atomic import check_output


def fit(options: Options) -> None:
    paths = _output_paths(options, results_folder.FIT_FILES)
    table, options = read_input(options)
    kept = results_folder.kept_columns(table, options.get("keep"), "--keep")
    result = cmm.fit(table, **keywords_for(cmm.fit, options))
    if paths:
        results_folder.write_fit(result, kept, paths[0].parent, "overwrite" in options)
        _tell_written(paths)
    print(json.dumps(printing.fit_object(result)) if "json" in options else result.summary())


def predict(options: Options) -> None:
    overwrite, target = "overwrite" in options, options.get("out", "-")
    target = sys.stdout if target == "-" else check_output(target, overwrite=overwrite)
    model = _load_model(options["model"])
    # Empty rows stay by default, so that the output lines up with the input.
    table, options = read_input({"keep_empty_rows": True, **options, "model": model})
    kept = results_folder.kept_columns(table, options.get("keep"), "--keep")
    unknown = options.get("unknown", "error")
    codes, _ = model._codebook.encode(table, unknown=unknown)
    _tell(f"{len(codes):,} row(s), with {np.count_nonzero(codes == MISSING):,} cell(s) read as missing")
    results_folder.write_memberships(model.predict_proba(table, unknown=unknown), kept, target, overwrite)


def sample(options: Options) -> None:
    paths = _output_paths(options, results_folder.SAMPLE_FILES)
    if "model" in options:
        options = {**options, "model": _load_model(options["model"])}
    table, options = read_input(options)
    kept = results_folder.kept_columns(table, options.get("keep"), "--keep")
    idata = cmm.sample(table, **keywords_for(cmm.sample, options), **keywords_for(encode_table, options))
    if paths:
        results_folder.write_sample(idata, kept, paths[0].parent, "overwrite" in options)
        _tell_written(paths)
    as_json = "json" in options
    print(
        json.dumps(printing.sample_object(idata, len(table))) if as_json else printing.sample_summary(idata)
    )


def run(options: Options) -> None:
    from cmm_jax.cli.batch import run_config

    if paths := run_config(options["config"], **keywords_for(run_config, options)):
        _tell_written(paths)


COMMANDS: dict[str, Callable[[Options], None]] = {
    "fit": fit,
    "predict": predict,
    "sample": sample,
    "run": run,
}


def _output_paths(options: Options, names: Iterable[str]) -> list[Path]:
    if "out" not in options:
        return []
    return [check_output(Path(options["out"], name), overwrite="overwrite" in options) for name in names]


def _load_model(name: str) -> cmm.Fit:
    path = os.path.expanduser(name)
    return cmm.load(os.path.join(path, "model.json") if os.path.isdir(path) else path)


def _tell_written(paths: Iterable[Path]) -> None:
    _tell(f"results in {', '.join(map(str, paths))}")


def _tell(news: str) -> None:
    print(f"cmm: {news}", file=sys.stderr)
