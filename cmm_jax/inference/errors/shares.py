"""The shares of levels within classes, and of classes within groups, with their sandwich errors.

Each is a weighted mean over the rows, spread over the classes by the fit. Where every cell is free, that is
the fitted probability. Where cells share a floor it is not tied to the floor, so its error does not rest on
the modes being the right ones.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from cmm_jax.inference.errors.derivatives import Derivatives
from cmm_jax.inference.errors.information import FirstStep, Gradient, OfRows, invert, is_wide, outer_product

ByClass = Float[np.ndarray, "classes m"]
Sums: TypeAlias = sparse.csr_array  # entries × m: each column weights some entries of one variable

_RIM_ROWS = 0.5  # a share of fewer rows than this, or of all but so many, is on the boundary
_LEAST_SIZE = 1e-9
_CRITICAL = 1.96


class Shares(NamedTuple):
    """Each is a share of `sizes` rows. `noise` is the variance that unseen classes add to a binomial's."""

    values: ByClass
    sizes: ByClass
    covariances: Float[np.ndarray, "m classes classes"]
    noise: ByClass
    is_share: Bool[np.ndarray, " m"] | bool = True  # or else a moment, which has no bounds

    @classmethod
    def of(
        cls, values: ByClass, sizes: ByClass, covariances: Float[np.ndarray, "m classes classes"]
    ) -> Shares:
        variances = np.diagonal(covariances, axis1=1, axis2=2).T
        return cls(values, sizes, covariances, (variances - values * (1 - values) / sizes).clip(0))

    @property
    def variances(self) -> ByClass:
        return np.diagonal(self.covariances, axis1=1, axis2=2).T

    @property
    def on_boundary(self) -> Bool[np.ndarray, "classes m"]:
        return (np.minimum(self.values, 1 - self.values) * self.sizes < _RIM_ROWS) & self.is_share

    def limits(self, critical: float) -> tuple[ByClass, ByClass]:
        """The shares p within `critical` deviations, where the variance is p(1 - p)/n + noise.

        With seen classes this is Wilson's interval, so an estimate of 0 or 1 still has one.
        """
        share = self.values.clip(0, 1)
        spread, plain = share * (1 - share), critical * np.sqrt(self.variances.clip(0))
        precise = np.divide(
            spread, self.variances, out=0 * share, where=~self.on_boundary & (self.variances > 0)
        )
        reach = critical**2 / np.maximum(self.sizes, precise)
        half = np.sqrt(reach**2 / 4 + reach * spread + (1 + reach) * critical**2 * self.noise)
        lower, upper = (((share + reach / 2 + side * half) / (1 + reach)).clip(0, 1) for side in (-1, 1))
        return np.where(self.is_share, lower, self.values - plain), np.where(
            self.is_share, upper, self.values + plain
        )


def class_shares(first: FirstStep, groups: Bool[np.ndarray, "rows groups"]) -> Shares:
    """The proportions of the classes in each group of the counted rows."""
    found = first.derivatives
    sizes = found.rows.weights @ groups
    values = (found.shares * found.rows.weights) @ groups / sizes

    def residuals(rows: slice) -> Float[np.ndarray, "classes rows groups"]:
        return np.broadcast_to(groups[rows] / sizes, (len(values), *groups[rows].shape))

    def direct(rows: slice) -> Float[np.ndarray, "classes rows groups"]:
        return (found.shares[:, rows, None] - values[:, None]) * residuals(rows)

    covariances = _covariances(first, direct, first.share_gradient(residuals, len(sizes)))
    return Shares.of(values, np.broadcast_to(sizes, values.shape), covariances)


def level_shares(
    first: FirstStep,
    pooled: Bool[np.ndarray, " m"] | bool = False,
    sums: Sums | None = None,
    is_share: Bool[np.ndarray, " m"] | bool = True,
) -> Shares:
    """Of all variables' levels, end to end, or their `sums`. The `pooled` are of all classes together."""
    found, means = first.derivatives, RowMeans(first.derivatives, pooled, sums)
    values = np.where(is_share, means.values.clip(0, 1), means.values)
    shares = Shares.of(values, means.sizes, means.covariances(first))._replace(is_share=is_share)
    on_boundary = shares.on_boundary & np.logical_not(pooled)
    if found.n_classes == 1 or not on_boundary.any() or is_wide(found):
        return shares
    reach = _boundary_reach(first, on_boundary.any(axis=0), sums)
    noise = (reach / _CRITICAL) ** 2 - reach * (1 - reach) / shares.sizes
    return shares._replace(noise=np.where(on_boundary, np.maximum(noise, shares.noise), shares.noise))


def summed(values: Float[np.ndarray, "... entries"], sums: Sums | None) -> Float[np.ndarray, "... m"]:
    return (
        values if sums is None else (values.reshape(-1, sums.shape[0]) @ sums).reshape(*values.shape[:-1], -1)
    )


class RowMeans:
    """Each class's profile as a mean over the `sizes` rows that show an entry, with their gaps filled in."""

    def __init__(
        self,
        found: Derivatives,
        pooled: Bool[np.ndarray, " entries"] | bool = False,
        sums: Sums | None = None,
    ) -> None:
        self._found, self._pooled, self._sums, totals, sizes = found, pooled, sums, [], []
        for rows in found.each_chunk():
            values, shown = self._of_rows(rows)
            counts = found.shares[:, rows] * found.rows.weights[rows]
            totals.append((counts[:, None] @ values)[:, 0])
            sizes.append(counts @ shown)
        self.sizes: ByClass = np.maximum(self._pool(np.sum(sizes, axis=0)), _LEAST_SIZE)
        self.values: ByClass = self._pool(np.sum(totals, axis=0)) / self.sizes

    def residuals(
        self, rows: slice, centres: ByClass | None = None
    ) -> Float[np.ndarray, "classes rows entries"]:
        """How a row of each class would move its means away from the `centres`, by default their own."""
        values, shown = self._of_rows(rows)
        residuals = shown * -(self.values if centres is None else centres)[:, None]
        residuals += values
        residuals /= self.sizes[:, None]
        return residuals

    def covariances(self, first: FirstStep) -> Float[np.ndarray, "entries classes classes"]:
        found, gradient = self._found, first.share_gradient(self.residuals, self.sizes.shape[1])
        if (slopes := found.profile_slopes()).nnz:
            filled_in = slopes.toarray().reshape(found.n_classes, -1, slopes.shape[1]).swapaxes(1, 2)
            filled_in = summed(filled_in, self._sums).swapaxes(1, 2) / self.sizes[..., None]
            gradient = Gradient(gradient.dense() + filled_in)
        gradient = gradient._replace(values=self._pool(gradient.values.swapaxes(1, 2)).swapaxes(1, 2))
        return _covariances(
            first, lambda rows: self._pool(found.shares[:, rows, None] * self.residuals(rows)), gradient
        )

    def _of_rows(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        values, shown = self._found.row_profiles(rows)
        return summed(values, self._sums), summed(shown, self._sums) != 0

    def _pool(
        self, values: Float[np.ndarray, "classes ... entries"]
    ) -> Float[np.ndarray, "classes ... entries"]:
        return np.where(self._pooled, values.sum(axis=0), values) if np.any(self._pooled) else values


def _boundary_reach(first: FirstStep, wanted: Bool[np.ndarray, " m"], sums: Sums | None) -> ByClass:
    """How far each `wanted` share could leave the boundary, where no row moves it and so its error is 0.

    That is the 95% limit of its profile likelihood, by the slope and the curvature one row inside. The other
    shares on the boundary stay there. It takes more rows than a wide table has, whose classes are sure enough
    for Wilson's interval.
    """
    # `Derivatives` finds the boundary by whole classes, so the step inside must be a row of those too.
    sample, plain = first.derivatives.rows, first.estimate.off_boundary(0.0)
    inside = plain.smoothed(sample.weights.sum())
    found = Derivatives(inside, sample, least_rows=1 + _RIM_ROWS)
    means = RowMeans(found, sums=sums)
    probs = np.where(wanted, summed(inside.measurement.profiles(), sums), 0.5)
    inwards = (np.where(probs < 0.5, 1, -1) * means.sizes / (probs * (1 - probs)))[:, None, wanted]
    slopes, curvatures = np.zeros((2, found.n_classes, wanted.sum()))
    with_others, of_others = np.zeros((*slopes.shape, found.n_params)), np.zeros(found.n_params)
    for rows, scores in found.scores():
        own = found.shares[:, rows, None] * means.residuals(rows, probs)[..., wanted] * inwards
        weights, scores = sample.weights[rows], scores * ~found.is_common
        slopes, curvatures = slopes + weights @ own, curvatures + weights @ own**2
        with_others += own.swapaxes(1, 2) * weights @ scores
        of_others += weights @ scores
    taken_up = with_others @ invert(outer_product(found), found.complete.diagonal())[0]
    falls = (taken_up @ of_others - slopes).clip(0)
    curvatures = np.maximum(curvatures - np.sum(taken_up * with_others, axis=2), _LEAST_SIZE)
    reach = np.minimum(probs, 1 - probs)
    reach[:, wanted] += _CRITICAL**2 / (falls + np.sqrt(falls**2 + curvatures * _CRITICAL**2))
    return reach.clip(max=1)


def _covariances(
    first: FirstStep, direct: OfRows, gradient: Gradient
) -> Float[np.ndarray, "m classes classes"]:
    """`direct` is each row's influence with the fit held, and the `gradient` carries the fit's own."""
    sample, (n_classes, count, _) = first.derivatives.rows, gradient.values.shape
    covariances, kept = np.zeros((count, n_classes, n_classes)), []
    for rows, carried in first.carried(gradient):
        influence = direct(rows)
        influence += carried
        if sample.design is None:
            covariances += np.einsum("krm,lrm->mkl", influence * sample.weights[rows, None], influence)
        else:
            kept.append(influence.T)
    if kept:
        covariances = np.stack([sample.covariance_of_total(one) for one in np.concatenate(kept, axis=1)])
    classes, places = np.nonzero(first.leaves_free(gradient))
    covariances[places, classes, classes] = np.inf
    return covariances
