"""Weighted rows of level codes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Rows(NamedTuple):
    codes: Int[np.ndarray, "rows variables"]
    weights: Float[np.ndarray, " rows"]


def merge_equal_rows(
    codes: Int[np.ndarray, "all_rows variables"], weights: Float[np.ndarray, " all_rows"]
) -> Rows:
    """Each distinct row of positive weight once, in an order that does not depend on the input's."""
    if not (weights > 0).all():
        codes, weights = codes[weights > 0], weights[weights > 0]
    codes = np.ascontiguousarray(codes, np.int16)
    whole_rows = codes.view(np.dtype((np.void, codes.itemsize * codes.shape[1])))[:, 0]
    _, first, inverse = np.unique(whole_rows, return_index=True, return_inverse=True)
    return Rows(codes[first], np.bincount(inverse, weights))


def merge_with_predictors(
    codes: Int[np.ndarray, "all_rows variables"],
    weights: Float[np.ndarray, " all_rows"],
    predictors: Float[np.ndarray, "all_rows predictors"],
) -> tuple[Rows, Float[np.ndarray, "rows predictors"]]:
    """As `merge_equal_rows`, for rows that are equal in their predictors too."""
    codes, weights, predictors = (values[weights > 0] for values in (codes, weights, predictors))
    _, first, inverse = np.unique(np.hstack([codes, predictors]), True, True, axis=0)
    return Rows(codes[first].astype(np.int16), np.bincount(inverse.ravel(), weights)), predictors[first]


def round_weights(weights: Float[np.ndarray, " rows"], offset: float = 0.5) -> Int[np.ndarray, " rows"]:
    """Whole numbers whose running total follows that of `weights`, so rounding errors do not add up."""
    return np.diff(np.floor(np.cumsum(weights) + offset), prepend=0.0).astype(np.int64)


def subsample(rows: Rows, size: int, rng: np.random.Generator) -> Rows:
    """A random sample with a total weight of `size`, which must be below that of `rows`."""
    order = rng.permutation(len(rows.weights))
    counts = round_weights(rows.weights[order] * (size / rows.weights.sum()), rng.random())
    return Rows(rows.codes[order[counts > 0]], counts[counts > 0].astype(float))
