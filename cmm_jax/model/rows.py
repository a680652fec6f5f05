"""Weighted rows of level codes, with all that is known of them beside their answers."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cmm_jax.model.design import Design
from cmm_jax.model.structure import MISSING


class Rows(NamedTuple):
    """The first predictor is 1, and a row that lacks a covariate has NaN for all and weight 0.

    A measured value has a code too (`value_codes`). `known` is each row's class, or MISSING. Without a design
    the weights are frequencies.
    """

    codes: Int[np.ndarray, "rows variables"]
    weights: Float[np.ndarray, " rows"]
    predictors: Float[np.ndarray, "rows predictors"] | None = None
    known: Int[np.ndarray, " rows"] | None = None
    design: Design | None = None

    def take(self, index: Any, weights: Float[np.ndarray, " taken"] | None = None) -> Rows:
        """The design keeps all its clusters, as the analysis of a subgroup must."""
        design = self.design and self.design._replace(clusters=self.design.clusters[index])
        taken = Rows._make([*(None if own is None else own[index] for own in self[:-1]), design])
        return taken if weights is None else taken._replace(weights=weights)

    def of_variables(self, variables: Any) -> Rows:
        return self._replace(codes=self.codes[:, variables])

    def counted(self) -> Rows:
        return self if self.weights.all() else self.take(self.weights > 0)

    def without_covariates(self) -> Rows:
        return self._replace(predictors=None)

    def distinct(self) -> Rows:
        """Each distinct counted row once, without covariates or design. The order is not the input's."""
        rows = Rows(self.codes, self.weights, known=self.known).counted()
        keys = np.ascontiguousarray(rows._keys(), np.int64 if self.codes.itemsize == 8 else np.int16)
        _, first, inverse = np.unique(keys.view(f"V{keys.itemsize * keys.shape[1]}")[:, 0], True, True)
        return rows.take(first, np.bincount(inverse, rows.weights))

    def distinct_with_covariates(self) -> Rows:
        if (rows := self.counted()).predictors is None:
            return self.distinct()
        # A float cannot hold the 64 bits of a measured value's code, but it can hold their rank.
        ranks = np.unique(rows._keys(), return_inverse=True, axis=0)[1]
        _, first, inverse = np.unique(np.column_stack([ranks, rows.predictors]), True, True, axis=0)
        return rows.take(first, np.bincount(inverse.ravel(), rows.weights))

    def merged(self) -> Rows:
        """The counted rows, with equal ones as one unless covariates or a design tell them apart."""
        return self.distinct() if self.design is None and self.predictors is None else self.counted()

    def has_covariates(self, *, otherwise: bool) -> Bool[np.ndarray, " rows"]:
        if self.predictors is None:
            return np.full(len(self.weights), otherwise)
        return ~np.isnan(self.predictors[:, 0])

    def allowed(self, n_classes: int) -> Bool[np.ndarray, "#rows classes"]:
        """The classes that each row may be in."""
        known = np.array([[MISSING]]) if self.known is None else self.known[:, None]
        return (known == MISSING) | (known == np.arange(n_classes))

    def in_order(self, order: Any) -> Rows:
        """For a model whose class `order[k]` has become class k."""
        numbers = np.append(np.argsort(order), MISSING)
        return self if self.known is None else self._replace(known=numbers[self.known])

    def covariance_of_total(self, values: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "m m"]:
        """The sampling covariance of the weighted sum of `values`, which must be 0."""
        weighted = values * self.weights[:, None]
        if self.design is None:
            return weighted.T @ values
        return self.design.covariance(weighted, self.weights > 0)

    def degrees_of_freedom(self, among: Bool[np.ndarray, " rows"] | bool = True) -> int | None:
        return self.design and self.design.degrees_of_freedom((self.weights > 0) & among)

    def _keys(self) -> Int[np.ndarray, "rows keys"]:
        return self.codes if self.known is None else np.column_stack([self.codes, self.known])


def round_weights(weights: Float[np.ndarray, " rows"], offset: float = 0.5) -> Int[np.ndarray, " rows"]:
    """Whole numbers whose running total follows that of `weights`, so rounding errors do not add up."""
    return np.diff(np.floor(np.cumsum(weights) + offset), prepend=0.0).astype(np.int64)


def subsample(rows: Rows, size: int, rng: np.random.Generator) -> Rows:
    """A random sample with a total weight of `size`, which must be below that of `rows`."""
    order = rng.permutation(len(rows.weights))
    counts = round_weights(rows.weights[order] * (size / rows.weights.sum()), rng.random())
    return rows.take(order[counts > 0], counts[counts > 0].astype(float))
