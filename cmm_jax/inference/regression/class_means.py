"""Each class's mean of an outcome, corrected for classification error (Bolck, Croon and Hagenaars, 2004).

The rows assigned to one class are a known mixture of all, so their totals give the classes' means by a
linear system. Any rule of assignment that reads the items alone will do, so only the mixture carries the
first step's error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cmm_jax.errors import CmmError
from cmm_jax.inference.regression.derivatives import Derivatives
from cmm_jax.inference.regression.errors import FirstStep
from cmm_jax.inference.regression.logit import TINY
from cmm_jax.inference.regression.sample import Sample

_SINGULAR = 1e-6


class Means(NamedTuple):
    """`sizes` is each class's estimated weight among the rows that show the outcome."""

    means: Float[np.ndarray, "classes values"]
    covariance: Float[np.ndarray, "classes*values classes*values"]
    sizes: Float[np.ndarray, " classes"]


class Classified:
    """The rows of `sample`, or of the first step, each assigned to its likeliest class.

    `paired` says that `sample` holds the first step's rows in the same order. It matters under a design.
    """

    def __init__(self, first: FirstStep, sample: Sample | None = None, *, paired: bool = True) -> None:
        self._design = (sample or first.sample).design if paired else None
        self._first, self._is_own, self._used = first, sample is None, (sample or first.sample).weights > 0
        found = first.derivatives
        if sample is not None:
            found = Derivatives(first.estimate, sample.counted(), like=found)
        n_classes, self._sample, self._shares = found.n_classes, found.sample, found.shares
        log_proportions = np.log(np.maximum(first.estimate.parameters.proportions, TINY))
        self._assigned = (found.item_logs + log_proportions[:, None]).argmax(axis=0)
        self._totals = (self._assigned == np.arange(n_classes)[:, None]) * self._sample.weights
        table = self._totals @ self._shares.T
        if np.linalg.svd(table / np.maximum(table.sum(axis=0), TINY), compute_uv=False)[-1] < _SINGULAR:
            raise CmmError(
                "The classes cannot be told apart well enough to correct for classification error: class "
                f"{np.diag(table).argmin()} is the likeliest of few rows or none. Use fewer classes."
            )
        self._unmix = np.linalg.inv(table)
        gradient = found.table_gradient(self._assigned).reshape(n_classes**2, -1)
        if not self._is_own:  # the inner coefficients of other rows are other combinations
            own = found.is_coefficient
            to_user, from_first = (one.logit.outer_map(n_classes) for one in (found, first.derivatives))
            converted = np.zeros((len(gradient), len(first.inverse)))
            converted[:, ~first.derivatives.is_coefficient] = gradient[:, ~own]
            converted[:, first.derivatives.is_coefficient] = (
                gradient[:, own] @ np.linalg.pinv(to_user) @ from_first
            )
            gradient = converted
        self._table_influence = first.influence(gradient)[first.sample.weights > 0].reshape(
            -1, n_classes, n_classes
        )

    def means(self, values: Float[np.ndarray, "rows values"]) -> Means:
        """A row of NaN is a gap, which may depend on the class and on nothing else."""
        among, values = self._used & ~np.isnan(values[:, 0]), values[self._used]
        shown = ~np.isnan(values[:, :1])
        centre = np.average(values[shown[:, 0]], axis=0, weights=self._sample.weights[shown[:, 0]])
        columns = np.hstack([shown, np.where(shown, values - centre, 0.0)])
        moments = self._unmix @ self._totals @ columns
        rates = np.where(moments[:, :1] > 1e-9, moments[:, :1], np.nan)
        means = moments[:, 1:] / rates

        def of_ratio(influence: Float[np.ndarray, "rows classes columns"]) -> Float[np.ndarray, "rows m"]:
            return ((influence[:, :, 1:] - means * influence[:, :, :1]) / rates).reshape(len(influence), -1)

        residuals = columns - self._shares.T @ moments
        direct = of_ratio(self._unmix.T[self._assigned, :, None] * residuals[:, None])
        carried = of_ratio(-self._unmix @ self._table_influence @ moments)
        if self._design is not None:
            totals, weights = np.zeros((len(among), direct.shape[1])), self._first.sample.weights
            totals[self._used] = direct * self._sample.weights[:, None]
            totals[weights > 0] += carried * weights[weights > 0, None]
            covariance = self._design.covariance(totals, among)
        elif self._is_own:
            covariance = self._sample.covariance_of_total(direct + carried)
        else:
            covariance = self._sample.covariance_of_total(direct)
            covariance += self._first.derivatives.sample.covariance_of_total(carried)
        return Means(means + centre, covariance, moments[:, 0] * (self._shares @ self._sample.weights))
