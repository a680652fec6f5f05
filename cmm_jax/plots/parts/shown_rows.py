"""The rows behind a plot. No eye tells a million of them from a large sample."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows, round_weights
from cmm_jax.results.tables import weighted_rows
from cmm_jax.results.views.fit_view import FitView

MOST_ROWS = 50_000


def all_rows(fit: FitView, table: Any, weights: Any) -> Rows:
    return weighted_rows(fit._record, table, weights, "error")


def draw_rows(
    weights: Float[np.ndarray, " rows"], most: int, rng: np.random.Generator
) -> Int[np.ndarray, " drawn"]:
    """Row numbers in proportion to the weights, in random order. Whole weights that fit are just repeated."""
    size = min(most, max(round(weights.sum()), np.count_nonzero(weights)))
    order = rng.permutation(len(weights))
    return rng.permutation(np.repeat(order, round_weights(weights[order] * (size / weights.sum()))))


def at_most(rows: Rows) -> Rows:
    """The rows that count, or a fixed sample of `MOST_ROWS` of them."""
    if not is_sampled(rows):
        return rows.counted()
    drawn = draw_rows(rows.weights, MOST_ROWS, np.random.default_rng(0))
    return rows.take(drawn, np.ones(len(drawn)))


def is_sampled(rows: Rows) -> bool:
    return bool(np.count_nonzero(rows.weights) > MOST_ROWS)


def class_probs(fit: FitView, rows: Rows) -> Float[np.ndarray, "rows classes"]:
    return score_rows(fit._smoothed, rows).class_probs
