"""The rows that a method of `Fit` works on: the user's table, or the fitted rows held in memory."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from cmm_jax.data.encode import Encoded
from cmm_jax.data.frames import (
    as_frame,
    column_names,
    find_column,
    is_column_name,
    match_column,
    read_weights,
)
from cmm_jax.data.study.design import effective_weights, read_design
from cmm_jax.data.study.reading import Background, has_answers, stored_reading
from cmm_jax.errors import CmmError, CmmWarning
from cmm_jax.model.design import Design
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.results.record import Record


def training_rows(record: Record) -> Encoded:
    if record.training is None:
        raise CmmError("A loaded model holds no rows. Pass the table as an argument.")
    return record.training


def as_sample(encoded: Encoded, background: Background) -> Rows:
    design = background.units and Design(*background.units)
    return Rows(encoded.codes, encoded.weights, background.predictors, background.classes, design)


def read_known(record: Record, frame: pd.DataFrame, unknown: str) -> Int[np.ndarray, " rows"] | None:
    known = record.background.known
    return known and known.encode(frame, stored_reading(record.settings, frame, {}), unknown)


def read_rows(record: Record, table: Any, unknown: str, *, stacklevel: int) -> tuple[Rows, pd.Index]:
    """New rows that are to be classified, and their index."""
    (codes, index), predictors, known = record.codebook.encode(table, unknown=unknown), None, None
    if record.covariates or record.background.known:
        frame, fitted = as_frame(table, []), record.codebook.table
        if frame.columns.equals(pd.RangeIndex(len(fitted))):  # columns without names match by position
            frame = frame.set_axis(fitted, axis=1)
        predictors = None if record.covariates is None else record.covariates.encode(frame, unknown)
        known = read_known(record, frame, unknown)
    rows = Rows(codes, np.ones(len(codes)), predictors, known)
    if n_lacking := np.count_nonzero(~rows.has_covariates(otherwise=True)):
        lack = f"{n_lacking:,} row(s) lack a covariate, and are classified by their items alone."
        warnings.warn(lack, CmmWarning, stacklevel=stacklevel)
    return rows, index


def read_sample(
    record: Record,
    table: Any,
    weights: Any,
    unknown: str,
    *,
    design: bool = True,
    notices: list[str] | None = None,
) -> Rows:
    """In the table's order, with weight 0 where a covariate or every answer is missing.

    The weights are by default the fit's column if the table has it, or the fit's own if the rows are its.
    """
    if table is None:
        if weights is not None:
            raise CmmError("`weights` goes with `table`. The fitted rows already have theirs.")
        return as_sample(training_rows(record), record.background)
    frame, fitted_weights, training = as_frame(table), record.settings.get("weights"), record.training
    codes = record.codebook.encode(frame, unknown=unknown, notices=notices)[0]
    known, predictors = read_known(record, frame, unknown), None
    if weights is None and is_column_name(fitted_weights):
        weights = None if match_column(column_names(frame), fitted_weights) is None else fitted_weights
    if weights is None and training is not None and np.array_equal(codes, training.codes):
        values = training.weights
    else:
        values = read_weights(frame, weights) * (
            has_answers(codes, known) | record.background.counts_unanswered
        )
    if record.covariates is not None:
        predictors = record.covariates.encode(frame, unknown, notices)
        values = values * ~np.isnan(predictors[:, 0])
    if not values.any():
        covariates = " and all its covariates" * (record.covariates is not None)
        raise CmmError(f"The table has no rows, or none with an answer and a weight above 0{covariates}.")
    if record.sampling is None:
        return Rows(codes, values, predictors, known)
    options = stored_reading(record.settings, frame, {}) | record.sampling._asdict()
    units = Design(*read_design(frame, values, options, [])[1]) if design else None
    is_scaled = training is not None and values is training.weights
    return Rows(codes, values if is_scaled else effective_weights(values), predictors, known, units)


def weighted_rows(record: Record, table: Any, weights: Any, unknown: str) -> Rows:
    return read_sample(record, table, weights, unknown, design=False).without_covariates()


def mismatch(record: Record, estimate: Estimate, sample: Rows) -> str | None:
    """If these are not the rows behind `estimate`, the end of a sentence that asks for them."""
    rows = sample.counted()
    found = rows.weights.sum(), rows.weights @ score_rows(estimate, rows).loglik
    fitted, known = (record.total_weight, estimate.loglik), " and `known`" * bool(record.background.known)
    if all(math.isclose(*pair, rel_tol=1e-7, abs_tol=1e-7) for pair in zip(found, fitted, strict=True)):
        return None
    return (
        f"the table that the model was fitted to, with the same `weights`{known}. That one has total weight "
        f"{fitted[0]:,.8g} and log-likelihood {fitted[1]:.4f}; this one has "
        f"{found[0]:,.8g} and {found[1]:.4f}."
    )


def fitted_sample(record: Record, estimate: Estimate, table: Any, weights: Any) -> Rows:
    """The rows behind `estimate`. Tests and intervals would be wrong on any others."""
    sample = read_sample(
        record, table, weights, "missing", notices=[]
    )  # a row of weight 0 may hold any level
    if table is not None and (fault := mismatch(record, estimate, sample)):
        raise CmmError(f"This check needs {fault} To judge other rows, use score_samples.")
    return sample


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
