"""Tables as CSV that is harmless in a spreadsheet."""

from __future__ import annotations

import os
from typing import Any, TextIO

import pandas as pd

from cmm_jax.data.labels import as_number
from cmm_jax.runtime.atomic import PathLike, atomic_path

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(
    frame: pd.DataFrame, target: PathLike | TextIO, *, index: bool = False, overwrite: bool = False
) -> None:
    """Write to a stream, or atomically to a path, with no cell that a spreadsheet would run."""
    if isinstance(target, str | os.PathLike):
        with (
            atomic_path(target, overwrite=overwrite) as scratch,
            scratch.open("w", encoding="utf-8", newline="") as stream,
        ):
            write_csv(frame, stream, index=index)
        return
    safe = frame.reset_index(allow_duplicates=True) if index else frame.copy(deep=False)
    for place, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biuf":
            safe.isetitem(place, safe.iloc[:, place].astype(object).map(_defused))
    safe.to_csv(target, index=False, header=[_defused(name) for name in safe.columns], lineterminator="\n")


def _defused(cell: Any) -> Any:
    """Text that would start a formula gets a leading apostrophe. Numbers such as -1 are left alone."""
    if not isinstance(cell, str):
        return cell
    text = cell.replace("\r\n", "\n").replace("\r", "\n")  # a bare CR is not quoted, and would start a row
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) and as_number(text) is None else text
