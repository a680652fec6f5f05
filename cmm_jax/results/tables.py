"""The rows that a method of `Fit` works on: the user's table, or the fitted rows held in memory."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from cmm_jax.data.encode import Encoded
from cmm_jax.data.frames import (
    as_frame,
    column_names,
    find_column,
    is_column_name,
    match_column,
    read_weights,
)
from cmm_jax.errors import CmmError
from cmm_jax.inference.em.estimate import Estimate
from cmm_jax.inference.rows import Rows, merge_equal_rows
from cmm_jax.results.prediction import score_rows
from cmm_jax.results.record import Record


def training_rows(record: Record) -> Encoded:
    if record.training is None:
        raise CmmError("A loaded model holds no rows. Pass the table as an argument.")
    return record.training


def weighted_rows(record: Record, table: Any, weights: Any, unknown: str) -> Rows:
    """In the table's order. The fit's column of weights is the default, if the table has it."""
    if table is None:
        if weights is not None:
            raise CmmError("`weights` goes with `table`. The fitted rows already have theirs.")
        training = training_rows(record)
        return Rows(training.codes, training.weights)
    frame, fitted_weights = as_frame(table), record.settings.get("weights")
    if weights is None and is_column_name(fitted_weights):
        weights = None if match_column(column_names(frame), fitted_weights) is None else fitted_weights
    rows = Rows(record.codebook.encode(frame, unknown=unknown)[0], read_weights(frame, weights))
    if not rows.weights.any():
        raise CmmError("The table has no rows, or none with a weight above 0.")
    return rows


def fitted_rows(record: Record, estimate: Estimate, table: Any, weights: Any) -> Rows:
    """The distinct rows behind `estimate`. Tests and intervals would be wrong on any others."""
    rows = merge_equal_rows(*weighted_rows(record, table, weights, "missing"))
    if table is not None:
        loglik = rows.weights @ score_rows(estimate.structure, estimate.parameters, rows.codes).loglik
        found, fitted = (rows.weights.sum(), loglik), (record.total_weight, estimate.loglik)
        if not all(
            math.isclose(*pair, rel_tol=1e-7, abs_tol=1e-7) for pair in zip(found, fitted, strict=True)
        ):
            raise CmmError(
                "This check needs the table that the model was fitted to, with the same `weights`. That "
                f"one has total weight {fitted[0]:,.8g} and log-likelihood {fitted[1]:.4f}; this one has "
                f"{found[0]:,.8g} and {found[1]:.4f}. To judge other rows, use score_samples."
            )
    return rows


def known_labels(record: Record, labels: Any, table: Any) -> pd.Series:
    """A label for each row, from a column's name or from the values themselves."""
    frame = None if table is None else as_frame(table)
    if is_column_name(labels):
        if frame is None:
            raise CmmError(f"`labels` names the column {labels!r}, so pass the table that holds it too.")
        return frame.iloc[:, find_column(column_names(frame), labels, "labels")]
    index = training_rows(record).index if frame is None else frame.index
    if not pd.api.types.is_list_like(labels) or getattr(labels, "ndim", 1) != 1:
        raise CmmError(f"`labels` must be a column's name or one label a row; got {type(labels).__name__}.")
    known = labels if isinstance(labels, pd.Series) else pd.Series(labels)
    if len(known) != len(index):
        raise CmmError(f"`labels` has {len(known):,} values for {len(index):,} rows.")
    if known is labels and not known.index.equals(index) and index.isin(known.index).all():
        raise CmmError(
            "`labels` is a Series whose index is in another order than the table's. Pass "
            "labels.loc[table.index] to match by label, or labels.to_numpy() to match by position."
        )
    return known
