"""A survey's design, and the variance of a total under it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse


class Design(NamedTuple):
    """Clusters drawn with replacement within strata: each row's cluster, and each cluster's stratum.

    A stratum of one cluster adds no variance, unless `lonely_psu` is "adjust", which centres it on 0, or
    "average", which gives it the mean variance of the others.
    """

    clusters: Int[np.ndarray, " rows"]
    strata: Int[np.ndarray, " clusters"]
    lonely_psu: str = "fail"

    def degrees_of_freedom(self, rows: Bool[np.ndarray, " rows"]) -> int:
        """The clusters less the strata that these rows lie in."""
        clusters = np.unique(self.clusters[rows])
        return len(clusters) - len(np.unique(self.strata[clusters]))

    def inflation(self, rows: Bool[np.ndarray, " rows"]) -> float:
        """The factor by which "average" raises a variance, for an estimate from these rows."""
        if self.lonely_psu != "average":
            return 1.0
        sizes = np.bincount(self.strata)[np.unique(self.strata[self.clusters[rows]])]
        return len(sizes) / max(int(np.sum(sizes > 1)), 1)

    def covariance(
        self, weighted: Float[np.ndarray, "rows m"], rows: Bool[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "m m"]:
        """The sampling covariance of the sum of `weighted`, which must be 0, for an estimate from `rows`."""
        totals, sizes = _sums(weighted, self.clusters, len(self.strata)), np.bincount(self.strata)
        centres = _sums(totals, self.strata, len(sizes)) / sizes[:, None]
        if self.lonely_psu == "adjust":
            centres[sizes == 1] = 0.0
        deviations = totals - centres[self.strata]
        factors = self.inflation(rows) * sizes / np.maximum(sizes - 1, 1)
        return deviations.T * factors[self.strata] @ deviations

    def resample(self, rng: np.random.Generator) -> Float[np.ndarray, " rows"]:
        """Factors for the weights in Rao and Wu's bootstrap, which draws n - 1 of a stratum's n clusters."""
        sizes = np.bincount(self.strata)
        drawn_in = np.repeat(np.arange(len(sizes)), sizes - 1)
        places = (np.cumsum(sizes) - sizes)[drawn_in] + rng.integers(sizes[drawn_in])
        counts = np.bincount(np.argsort(self.strata, kind="stable")[places], minlength=len(self.strata))
        factors, lonely = counts * (sizes / np.maximum(sizes - 1, 1))[self.strata], sizes[self.strata] == 1
        # A factor of 0 or 2 has variance 1, so the cluster adds its own square.
        factors[lonely] = 2 * rng.integers(2, size=lonely.sum()) if self.lonely_psu == "adjust" else 1.0
        return factors[self.clusters]


def _sums(
    values: Float[np.ndarray, "n m"], groups: Int[np.ndarray, " n"], n_groups: int
) -> Float[np.ndarray, "groups m"]:
    count = len(groups)
    return sparse.csc_array((np.ones(count), groups, np.arange(count + 1)), (n_groups, count)) @ values
