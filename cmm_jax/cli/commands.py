"""What each command does. Output paths are checked first, so that no finished work is lost to them."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cmm_jax as cmm
from cmm_jax.cli.inputs import Options, kept_columns, keywords_for, read_input
from cmm_jax.data.labels import USUAL_MARKERS
from cmm_jax.data.output import check_output, write_csv
from cmm_jax.model.structure import MISSING


def fit(options: Options) -> None:
    paths = _output_paths(options, "model.json", "memberships.csv", "report.html")
    table, options = read_input(options)
    kept = kept_columns(table, options)
    result = cmm.fit(table, **keywords_for(cmm.fit, options))
    if paths:
        model, memberships, report = paths
        overwrite = "overwrite" in options
        result.save(model, overwrite=overwrite)
        _write_memberships(result.predict_proba(), kept, memberships, overwrite)
        result.report(report, overwrite=overwrite)
        _tell(f"wrote {', '.join(map(str, paths))}")
    print(json.dumps(_fit_object(result), allow_nan=False) if "json" in options else result.summary())


def predict(options: Options) -> None:
    overwrite = "overwrite" in options
    target = (
        check_output(options["out"], overwrite=overwrite) if options.get("out", "-") != "-" else sys.stdout
    )
    model = _load_model(options["model"])
    levels = {level for variable in model._codebook.variables for level in variable.levels}
    answers = [*options.get("not_missing", ()), *USUAL_MARKERS.intersection(levels)]
    # Empty rows stay by default, so that the output lines up with the input.
    table, options = read_input({"keep_empty_rows": True, **options, "not_missing": answers})
    kept, unknown = kept_columns(table, options), options.get("unknown", "error")
    codes, _ = model._codebook.encode(table, unknown=unknown)
    _tell(f"{len(codes):,} row(s), with {np.count_nonzero(codes == MISSING):,} cell(s) read as missing")
    _write_memberships(model.predict_proba(table, unknown=unknown), kept, target, overwrite)


COMMANDS: dict[str, Callable[[Options], None]] = {"fit": fit, "predict": predict}


def _output_paths(options: Options, *names: str) -> list[Path]:
    if "out" not in options:
        return []
    return [check_output(Path(options["out"], name), overwrite="overwrite" in options) for name in names]


def _load_model(name: str) -> cmm.Fit:
    path = Path(name).expanduser()
    return cmm.load(path / "model.json" if os.path.isdir(path) else path)


def _write_memberships(probabilities: pd.DataFrame, kept: pd.DataFrame, target: Any, overwrite: bool) -> None:
    columns = probabilities.add_prefix("p_").reset_index(drop=True)
    columns.insert(0, "class", probabilities.to_numpy().argmax(axis=1))
    table = pd.concat([kept.reset_index(drop=True), columns], axis=1).set_axis(kept.index)
    has_row_names = not kept.index.equals(pd.RangeIndex(len(kept)))
    write_csv(table, target, index=has_row_names, overwrite=overwrite)


def _fit_object(result: cmm.Fit) -> dict[str, Any]:
    plain = ("n_rows", "total_weight", "n_classes", "loglik", "n_params", "bic", "identifiable", "blocks")
    return {
        **{name: getattr(result, name) for name in plain},
        "criterion": result.criterion,
        "n_missing": result._record.n_missing,
        "proportions": result.proportions.tolist(),
        "n_modes": result.n_modes.tolist(),
        "modes": _records(result.modes),
        "selection": _records(result.selection.reset_index()),
        "warnings": [*result.notices, *result.warnings],
    }


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """JSON has no NaN and no infinity, so these become null."""
    finite = frame.replace([np.inf, -np.inf], np.nan)
    return finite.astype(object).where(finite.notna(), None).to_dict("records")


def _tell(news: str) -> None:
    print(f"cmm: {news}", file=sys.stderr)
