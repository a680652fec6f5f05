"""New rows whose classes follow their covariates."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from cmm_jax.data.frames import as_frame, column_names, match_column
from cmm_jax.errors import CmmError
from cmm_jax.model.estimate import Estimate
from cmm_jax.results.record import Record
from cmm_jax.results.skipping import as_answered
from cmm_jax.results.tables import training_rows
from cmm_jax.runtime.memory import require_memory


def simulate_with_covariates(
    record: Record, estimate: Estimate, n_rows: int, seed: int, table: Any
) -> tuple[pd.DataFrame, Int[np.ndarray, " rows"]]:
    """Items and covariates, and the classes. The covariates are `table`'s, or drawn from the fitted rows."""
    covariates, rng = record.covariates, np.random.default_rng(seed)
    assert covariates is not None
    width = 24 * len(record.codebook.names) + 8 * (len(covariates.names) + 3 * estimate.n_classes)
    require_memory(width * n_rows, f"Simulating {n_rows:,} rows", "Use fewer rows.")
    if table is None:
        weights, predictors = training_rows(record).weights, record.background.predictors
        assert record.background.columns is not None and predictors is not None
        frame, drawn = record.background.columns, rng.choice(len(weights), n_rows, p=weights / weights.sum())
    else:
        frame = as_frame(table)
        predictors = covariates.encode(frame)
        if not len(frame) or np.isnan(predictors).any():
            raise CmmError(
                "`covariates` must have one or more rows, and no gap in a covariate. Drop such rows."
            )
        drawn = np.arange(n_rows) if n_rows == len(frame) else rng.integers(len(frame), size=n_rows)
    logits = predictors[drawn] @ estimate.membership.coefficients.T
    classes = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    with jax.enable_x64(True):
        codes = np.asarray(estimate.measurement.simulate(jax.random.key(seed), classes))
    rows = frame.iloc[drawn].reset_index(drop=True)
    given = rows.iloc[:, [match_column(column_names(frame), one.name) for one in covariates.sources]]
    items = as_answered(record.codebook, codes, seed, rows)
    items = items.drop(columns=[one.name for one in covariates.sources], errors="ignore")  # gates among them
    return pd.concat([items, given], axis=1), classes
