"""Filling the gaps of a user's table."""

from __future__ import annotations

from typing import Any

import pandas as pd

from cmm_jax.data.codebook import Codebook
from cmm_jax.results.skipping import Codes, Fill, filled_columns


def completed(
    codebook: Codebook, frame: pd.DataFrame, codes: Codes, as_given: pd.DataFrame, fill: Fill
) -> pd.DataFrame:
    """A copy of `frame`. Binned columns hold their bins, and absent ones are added at the end.

    Gates and skips are read from the same rows `as_given`.
    """
    columns = filled_columns(codebook, codes, codebook.side_reader(as_given), fill)
    result = frame.copy()
    for variable, place, (labels, gaps) in zip(
        codebook.variables, codebook.locate(frame), columns, strict=True
    ):
        if place is None:
            result[variable.name] = labels
        elif variable.bins or variable.blank is not None or gaps.any() or frame.iloc[:, place].hasnans:
            result.isetitem(place, _like(frame.iloc[:, place], labels))
    return result


def _like(column: pd.Series, labels: Any) -> Any:
    """A categorical column stays one if its categories cover the labels."""
    if isinstance(column.dtype, pd.CategoricalDtype) and set(labels.unique()) <= set(column.cat.categories):
        return pd.Categorical(labels, dtype=column.dtype)
    return labels
