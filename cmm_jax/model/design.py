"""Rows with their predictors and their design, and the variance of a total over them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from cmm_jax.model.rows import merge_equal_rows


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


class Sample(NamedTuple):
    """The first predictor is 1. A row whose predictors are NaN has weight 0. No design means frequencies."""

    codes: Int[np.ndarray, "rows variables"]
    weights: Float[np.ndarray, " rows"]
    predictors: Float[np.ndarray, "rows predictors"]
    design: Design | None = None

    def take(self, rows: np.ndarray) -> Sample:
        """The design keeps all its clusters, as the analysis of a subgroup must."""
        design = self.design and self.design._replace(clusters=self.design.clusters[rows])
        return Sample(self.codes[rows], self.weights[rows], self.predictors[rows], design)

    def counted(self) -> Sample:
        return self if self.weights.all() else self.take(self.weights > 0)

    def merged(self) -> Sample:
        """The counted rows, with equal ones as one if only their items could tell them apart."""
        if self.design is not None or self.predictors.shape[1] > 1:
            return self.counted()
        codes, weights = merge_equal_rows(self.codes, self.weights)
        return Sample(codes, weights, np.ones((len(weights), 1)))

    def covariance_of_total(self, values: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "m m"]:
        """The sampling covariance of the weighted sum of `values`, which must be 0."""
        weighted = values * self.weights[:, None]
        if self.design is None:
            return weighted.T @ values
        return self.design.covariance(weighted, self.weights > 0)

    def degrees_of_freedom(self, among: Bool[np.ndarray, " rows"] | bool = True) -> int | None:
        return self.design and self.design.degrees_of_freedom((self.weights > 0) & among)


def _sums(
    values: Float[np.ndarray, "n m"], groups: Int[np.ndarray, " n"], n_groups: int
) -> Float[np.ndarray, "groups m"]:
    count = len(groups)
    return sparse.csc_array((np.ones(count), groups, np.arange(count + 1)), (n_groups, count)) @ values
