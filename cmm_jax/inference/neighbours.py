"""The variables that each variable depends on most. Block moves are proposed more often among these."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from cmm_jax.model.rows import Rows

N_NEIGHBOURS = 4
_MAX_ROWS = 4000
_MAX_LEVELS = 16  # further levels are folded onto these; only a ranking is needed
_COLUMNS_AT_ONCE = 1024


def nearest_variables(
    rows: Rows,
    n_levels: Sequence[int],
    count: int = N_NEIGHBOURS,
    classes: Float[np.ndarray, "classes rows"] | None = None,
) -> Int[np.ndarray, "variables neighbours"]:
    """For each variable, those with the largest standardised chi-square against it, within any `classes`."""
    step = -(-len(rows.weights) // _MAX_ROWS)
    codes, weights = rows.codes[::step], rows.weights[::step]
    n_variables = len(n_levels)
    levels = np.minimum(n_levels, _MAX_LEVELS)
    first_column = np.cumsum(levels) - levels
    indicators = np.zeros((len(codes), levels.sum()), np.float32)
    np.put_along_axis(indicators, first_column + codes % levels, codes >= 0, axis=1)
    shares = (weights / weights.sum()).astype(np.float32)
    means = shares @ indicators
    expected = means
    if classes is not None:
        member = classes[:, ::step].astype(np.float32)
        expected = member.T @ ((member * shares) @ indicators / (member @ shares + 1e-12)[:, None])
    residuals = (indicators - expected) / np.sqrt(means + 1e-12) * np.sqrt(shares)[:, None]

    neighbours = []
    at_once = max(1, _COLUMNS_AT_ONCE // int(levels.max()))
    for variables in np.array_split(np.arange(n_variables), -(-n_variables // at_once)):
        starts = first_column[variables]
        own = residuals[:, starts[0] : starts[-1] + levels[variables[-1]]]
        by_level = np.add.reduceat(np.square(own.T @ residuals), first_column, axis=1)
        chi_square = np.add.reduceat(by_level, starts - starts[0], axis=0) * weights.sum()
        freedom = np.maximum(np.outer(levels[variables] - 1, levels - 1), 1)
        strength = (chi_square - freedom) / np.sqrt(freedom)
        strength[np.arange(len(variables)), variables] = -np.inf
        ranked = np.argsort(-strength, axis=1, kind="stable")
        neighbours.append(ranked[:, : max(1, min(count, n_variables - 1))])
    return np.concatenate(neighbours).astype(np.int32)
