"""One draw of each class's mean of an outcome, given one draw of the classes' parameters.

It solves the linear system of `class_means.py`, under the weights of a Bayesian bootstrap (Rubin, 1981).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

ByRow = Float[np.ndarray, "classes rows"]

_SINGULAR = 1e-6
_FEWEST_ROWS = 1.0


class DrawnMeans(NamedTuple):
    """`sizes` is each class's weight among the rows that show the outcome, or 0 where that is unknown."""

    means: Float[np.ndarray, "*draws classes values"]
    sizes: Float[np.ndarray, "*draws classes"]


class MeanSampler:
    """A row of NaN is a gap, which may depend on the class and on nothing else."""

    def __init__(self, values: Float[np.ndarray, "rows values"], are_shares: bool) -> None:
        is_shown = ~np.isnan(values[:, :1])
        self._shown, self._are_shares = values[is_shown[:, 0]], are_shares
        self._centre, self._range = self._shown.mean(axis=0), (self._shown.min(), self._shown.max())
        self._columns = np.hstack([is_shown, np.where(is_shown, values - self._centre, 0.0)])

    def draw(
        self, rng: np.random.Generator, weights: Float[np.ndarray, " rows"], probs: ByRow, by_items: ByRow
    ) -> DrawnMeans:
        """Rows are assigned `by_items`, since a covariate may bear on the outcome within a class."""
        weights = rng.standard_gamma(weights)
        assigned, sizes = by_items * weights, probs @ weights
        table = assigned @ probs.T / np.maximum(sizes, 1e-300)
        totals, _, rank, _ = np.linalg.lstsq(table, assigned @ self._columns, _SINGULAR)
        sizes = np.where((totals[:, 0] >= _FEWEST_ROWS) & (rank == len(table)), totals[:, 0], 0.0)
        means = self._centre + totals[:, 1:] / np.maximum(sizes, _FEWEST_ROWS)[:, None]
        if self._are_shares:
            return DrawnMeans(self._with_prior(rng, means, sizes), sizes)
        # Of a class without rows, nothing is known but that it may be like any row.
        anywhere = self._shown[rng.integers(len(self._shown), size=len(sizes))]
        return DrawnMeans(np.where(sizes[:, None] > 0, means.clip(*self._range), anywhere), sizes)

    def _with_prior(
        self,
        rng: np.random.Generator,
        means: Float[np.ndarray, "classes values"],
        sizes: Float[np.ndarray, " classes"],
    ) -> Float[np.ndarray, "classes values"]:
        """One row spread over the levels, or a level that a class never showed would be impossible."""
        shares = (means if means.shape[1] > 1 else np.hstack([means, 1 - means])).clip(0)
        counts = shares * (sizes / np.maximum(shares.sum(axis=1), 1e-300))[:, None]
        counts += rng.standard_gamma(1 / counts.shape[1], counts.shape)
        return (counts / counts.sum(axis=1, keepdims=True))[:, : means.shape[1]]
