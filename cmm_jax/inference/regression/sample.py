"""Rows with their predictors and their design, and the variance of a total over them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse


class Design(NamedTuple):
    """Clusters drawn with replacement within strata: each row's cluster, and each cluster's stratum."""

    clusters: Int[np.ndarray, " rows"]
    strata: Int[np.ndarray, " clusters"]

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.strata) - int(self.strata.max()) - 1

    def resample(self, rng: np.random.Generator) -> Float[np.ndarray, " rows"]:
        """Factors for the weights in Rao and Wu's bootstrap, which draws n - 1 of a stratum's n clusters."""
        sizes = np.bincount(self.strata)
        drawn_in = np.repeat(np.arange(len(sizes)), sizes - 1)
        places = (np.cumsum(sizes) - sizes)[drawn_in] + rng.integers(sizes[drawn_in])
        counts = np.bincount(np.argsort(self.strata, kind="stable")[places], minlength=len(self.strata))
        return (counts * (sizes / (sizes - 1))[self.strata])[self.clusters]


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

    def covariance_of_total(self, values: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "m m"]:
        """The sampling covariance of the weighted sum of `values`, which must be 0."""
        weighted = values * self.weights[:, None]
        if self.design is None:
            return weighted.T @ values
        clusters, strata = self.design
        totals, sizes = _sums(weighted, clusters, len(strata)), np.bincount(strata)
        deviations = totals - (_sums(totals, strata, len(sizes)) / sizes[:, None])[strata]
        return deviations.T * (sizes / (sizes - 1))[strata] @ deviations


def _sums(
    values: Float[np.ndarray, "n m"], groups: Int[np.ndarray, " n"], n_groups: int
) -> Float[np.ndarray, "groups m"]:
    count = len(groups)
    return sparse.csc_array((np.ones(count), groups, np.arange(count + 1)), (n_groups, count)) @ values
