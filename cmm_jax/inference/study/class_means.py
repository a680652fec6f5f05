"""Each class's mean of an outcome, corrected for classification error (Bolck, Croon and Hagenaars, 2004).

The rows assigned to one class are a known mixture of all, so their totals give the classes' means by a
linear system. Any rule of assignment that reads the items alone will do, so only the mixture carries the
first step's error.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cmm_jax.errors import CmmError
from cmm_jax.inference.errors.coefficients import to_user
from cmm_jax.inference.errors.derivatives import Derivatives
from cmm_jax.inference.errors.information import FirstStep, share_gradient
from cmm_jax.inference.study.adjustment import Predictors, adjust
from cmm_jax.model.positive import TINY
from cmm_jax.model.rows import Rows

_SINGULAR = 1e-6


class Means(NamedTuple):
    """`sizes` is each class's estimated weight among the rows that show the outcome."""

    means: Float[np.ndarray, "classes values"]
    covariance: Float[np.ndarray, "classes*values classes*values"]
    sizes: Float[np.ndarray, " classes"]


class Classified:
    """The rows of `sample`, or of the first step, each assigned to its likeliest class.

    `paired` says that `sample` holds the first step's rows in the same order. It matters under a design.
    `mentions` are what an error calls the classes.
    """

    def __init__(
        self,
        first: FirstStep,
        sample: Rows | None = None,
        *,
        paired: bool = True,
        mentions: Sequence[str] = (),
    ) -> None:
        self._design = (sample or first.sample).design if paired else None
        self._first, self._is_own, self._used = first, sample is None, (sample or first.sample).weights > 0
        found = first.derivatives
        if sample is not None:
            found = Derivatives(first.estimate, sample.counted(), like=found)
        n_classes, self._sample, self._shares = found.n_classes, found.rows, found.shares
        log_proportions = np.log(np.maximum(first.estimate.proportions, TINY))
        self._assigned = (found.log_density + log_proportions).argmax(axis=1)
        is_assigned = self._assigned == np.arange(n_classes)[:, None]
        self._totals = is_assigned * self._sample.weights
        table = self._totals @ self._shares.T
        if np.linalg.svd(table / np.maximum(table.sum(axis=0), TINY), compute_uv=False)[-1] < _SINGULAR:
            rare = int(np.diag(table).argmin())
            raise CmmError(
                "The classes cannot be told apart well enough to correct for classification error: "
                f"{mentions[rare] if mentions else 'a class'} is the likeliest of few rows or none. "
                "Use fewer classes."
            )
        self._unmix = np.linalg.inv(table)
        gradient = share_gradient(found, lambda rows: np.stack([is_assigned.T[rows]] * n_classes), n_classes)
        gradient = gradient.swapaxes(0, 1).reshape(n_classes**2, -1)
        if not self._is_own:  # the inner coefficients of other rows are other combinations
            own = found.is_coefficient
            converted = np.zeros((len(gradient), first.derivatives.n_params))
            converted[:, ~first.derivatives.is_coefficient] = gradient[:, ~own]
            converted[:, first.derivatives.is_coefficient] = (
                gradient[:, own] @ np.linalg.pinv(to_user(found)) @ to_user(first.derivatives)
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
        sizes = moments[:, 0] * (self._shares @ self._sample.weights)
        return Means(means + centre, self._covariance(direct, carried, among), sizes)

    def adjusted_means(
        self, values: Float[np.ndarray, "rows values"], predictors: Predictors, *, logistic: bool
    ) -> Means | None:
        """The means if every class had the covariates of all these rows. None if the logit has no maximum.

        A gap in the values or the predictors may depend on the class and the covariates.
        """
        among = self._used & ~np.isnan(values[:, 0]) & ~np.isnan(predictors[:, 0])
        shown, weights = among[self._used], self._sample.weights
        # How much a row assigned to each class (columns) counts in each true one. Some are below 0.
        counts_in = (self._shares @ weights)[:, None] * self._unmix
        in_class = counts_in[:, self._assigned[shown]]
        found = adjust(values[among], predictors[among], weights[shown], in_class, logistic=logistic)
        if found is None:
            return None
        direct = np.zeros((len(weights), found.means.size))
        direct[shown] = found.spread
        by_table = np.zeros((*counts_in.shape, found.means.size))  # the gradient in assigned × true counts
        for class_, own in enumerate(found.pulls()):
            direct[shown] += in_class[class_, :, None] * own
            mean_pulls = self._unmix @ self._totals[:, shown] @ own
            by_table[:, class_] += mean_pulls[class_]
            by_table -= counts_in[class_, :, None, None] * mean_pulls
        for class_, own in enumerate(by_table):
            direct[self._assigned == class_] += self._shares.T[self._assigned == class_] @ own
        direct -= np.average(direct, axis=0, weights=weights)
        carried = np.tensordot(self._table_influence, by_table)
        return Means(found.means, self._covariance(direct, carried, among), in_class @ weights[shown])

    def _covariance(
        self,
        direct: Float[np.ndarray, "rows m"],
        carried: Float[np.ndarray, "first_rows m"],
        among: Bool[np.ndarray, " all_rows"],
    ) -> Float[np.ndarray, "m m"]:
        """From each row's influence in this step, and through the first."""
        if self._design is not None:
            totals, weights = np.zeros((len(among), direct.shape[1])), self._first.sample.weights
            totals[self._used] = direct * self._sample.weights[:, None]
            totals[weights > 0] += carried * weights[weights > 0, None]
            covariance = self._design.covariance(totals, among)
        elif self._is_own:
            covariance = self._sample.covariance_of_total(direct + carried)
        else:
            covariance = self._sample.covariance_of_total(direct)
            covariance += self._first.derivatives.rows.covariance_of_total(carried)
        return covariance
