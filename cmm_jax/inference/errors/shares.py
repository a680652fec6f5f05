"""The shares of levels within classes, and of classes within groups, with their sandwich errors.

Each is a weighted mean over the rows, spread over the classes by the fit. Where every cell is free, that is
the fitted probability. Where cells share a floor it is not tied to the floor, so its error does not rest on
the modes being the right ones.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from cmm_jax.inference.em.climb import Estimate
from cmm_jax.inference.errors.coefficients import FirstStep
from cmm_jax.inference.errors.derivatives import Derivatives, OfRows, shared_factor
from cmm_jax.model.measurement.modes.patterns import NOTHING_SEEN
from cmm_jax.model.measurement.modes.smoothing import smoothed_parameters
from cmm_jax.model.structure import Structure

ByClass = Float[np.ndarray, "classes m"]

_RIM_ROWS = 0.5  # a share of fewer rows than this, or of all but so many, is on the boundary
_LEAST_SIZE = 1e-9
_CRITICAL = 1.96


class Shares(NamedTuple):
    """Each is a share of `sizes` rows. `noise` is the variance that unseen classes add to a binomial's."""

    values: ByClass
    sizes: ByClass
    covariances: Float[np.ndarray, "m classes classes"]
    noise: ByClass

    @property
    def variances(self) -> ByClass:
        return np.diagonal(self.covariances, axis1=1, axis2=2).T

    @property
    def on_boundary(self) -> Bool[np.ndarray, "classes m"]:
        return np.minimum(self.values, 1 - self.values) * self.sizes < _RIM_ROWS

    def limits(self, critical: float) -> tuple[ByClass, ByClass]:
        """The shares p within `critical` deviations, where the variance is p(1 - p)/n + noise.

        With seen classes this is Wilson's interval, so an estimate of 0 or 1 still has one.
        """
        share, spread = self.values, self.values * (1 - self.values)
        precise = np.divide(
            spread, self.variances, out=0 * share, where=~self.on_boundary & (self.variances > 0)
        )
        reach = critical**2 / np.maximum(self.sizes, precise)
        half = np.sqrt(reach**2 / 4 + reach * spread + (1 + reach) * critical**2 * self.noise)
        lower, upper = (((share + reach / 2 + side * half) / (1 + reach)).clip(0, 1) for side in (-1, 1))
        return lower, upper


def class_shares(first: FirstStep, groups: Bool[np.ndarray, "rows groups"]) -> Shares:
    """The proportions of the classes in each group of the counted rows."""
    found = first.derivatives
    sizes = found.sample.weights @ groups
    values = (found.shares * found.sample.weights) @ groups / sizes
    gradient = found.share_gradient(lambda rows: (groups[rows] / sizes)[None])

    def direct(rows: slice) -> Float[np.ndarray, "classes rows groups"]:
        return (found.shares[:, rows, None] - values[:, None]) * groups[rows] / sizes

    return _with_errors(first, values, np.broadcast_to(sizes, values.shape), direct, gradient)


def shared_levels(estimate: Estimate) -> Bool[np.ndarray, " levels"]:
    return estimate.shared[estimate.structure.labels].repeat(estimate.structure.n_levels)


def level_shares(first: FirstStep, by_class: Bool[np.ndarray, " levels"] | bool = False) -> Shares:
    """With the levels of all variables end to end. A shared block's are pooled, unless wanted `by_class`."""
    estimate, sample = first.estimate, first.derivatives.sample
    shared = shared_levels(estimate) & np.logical_not(by_class)
    found = _of_free_blocks(first)
    if shared.any():
        alone = sample._replace(predictors=sample.predictors[:, :1])
        pooled = _of_free_blocks(FirstStep(shared_factor(estimate), alone, held=False))
        found = Shares(
            np.where(shared, pooled.values, found.values),
            np.where(shared, pooled.sizes, found.sizes),
            np.where(shared[:, None, None], pooled.covariances, found.covariances),
            np.where(shared, pooled.noise, found.noise),
        )
    return found


def _of_free_blocks(first: FirstStep) -> Shares:
    found, levels = first.derivatives, _Levels(first.derivatives)
    values = levels.values
    gradient = found.share_gradient(lambda rows: levels.residuals(rows, values)) + levels.through_gaps
    shares = _with_errors(
        first,
        values,
        levels.sizes,
        lambda rows: found.shares[:, rows, None] * levels.residuals(rows, values),
        gradient,
    )
    if found.n_classes == 1 or not shares.on_boundary.any():
        return shares
    reach = _boundary_reach(first)
    noise = (reach / _CRITICAL) ** 2 - reach * (1 - reach) / shares.sizes
    return shares._replace(noise=np.where(shares.on_boundary, np.maximum(noise, shares.noise), shares.noise))


def _boundary_reach(first: FirstStep) -> ByClass:
    """How far each share could leave the boundary, where no row moves it and so its error is 0.

    That is the 95% limit of its profile likelihood, by the slope and the curvature one row inside. The other
    shares on the boundary stay there.
    """
    # `Derivatives` finds the boundary by whole classes, so the step inside must be a row of those too.
    estimate, sample = replace(first.estimate, answer_rates=None), first.derivatives.sample
    inside = replace(estimate, parameters=smoothed_parameters(estimate, sample.weights.sum()))
    found = Derivatives(inside, sample, least_rows=1 + _RIM_ROWS)
    levels, inverse = _Levels(found), found.inverse(at_maximum=False).matrix
    probs = np.asarray(inside.parameters.cell_probs) @ levels.cells
    inwards = np.where(probs < 0.5, 1, -1) * levels.sizes / (probs * (1 - probs))
    slopes, curvatures = np.zeros((2, *probs.shape))
    with_others, of_others = np.zeros((*probs.shape, len(inverse))), np.zeros(len(inverse))
    for rows, scores in found.scores():
        own, weights = (
            found.shares[:, rows, None] * levels.residuals(rows, probs) * inwards[:, None],
            sample.weights[rows],
        )
        slopes, curvatures = slopes + weights @ own, curvatures + weights @ own**2
        with_others += own.swapaxes(1, 2) * weights @ scores
        of_others += weights @ scores
    taken_up = with_others @ inverse
    falls = (taken_up @ of_others - slopes).clip(0)
    curvatures = np.maximum(curvatures - np.sum(taken_up * with_others, axis=2), _LEAST_SIZE)
    steps = _CRITICAL**2 / (falls + np.sqrt(falls**2 + curvatures * _CRITICAL**2))
    return (np.minimum(probs, 1 - probs) + steps).clip(max=1)


class _Levels:
    """Each level's share in each class, among the `sizes` rows that show its block. Gaps are filled in."""

    def __init__(self, found: Derivatives) -> None:
        self._items, structure = found.items, found.items.structure
        self.cells, self._blocks = _cells_of_levels(structure), structure.labels.repeat(structure.n_levels)
        counts, self._shown = found.shares * found.sample.weights, (found.items.row_pattern != NOTHING_SEEN).T
        self._chances, gradients = zip(
            *(found.expected(one, self.cells) for one in range(len(counts))), strict=True
        )
        self.sizes: ByClass = np.maximum((counts @ self._shown)[:, self._blocks], _LEAST_SIZE)
        totals = [
            own.T @ (found.items.seen.T @ count) for own, count in zip(self._chances, counts, strict=True)
        ]
        self.values: ByClass = (np.stack(totals) / self.sizes).clip(0, 1)
        self.through_gaps = np.stack(gradients) / self.sizes[:, :, None]

    def residuals(self, rows: slice, centres: ByClass) -> Float[np.ndarray, "classes rows levels"]:
        """How a row of each class would move its shares away from these `centres`."""
        seen = self._items.seen[rows]
        expected = np.stack([(seen @ own).toarray() for own in self._chances])
        return (expected - self._shown[rows][:, self._blocks] * centres[:, None]) / self.sizes[:, None]


def _cells_of_levels(structure: Structure) -> sparse.csc_array:
    """1 where a cell (rows) has a level (columns)."""
    firsts, cells, levels = np.cumsum(structure.n_levels) - structure.n_levels, [], []
    for number, (block, span) in enumerate(zip(structure.blocks, structure.spans, strict=True)):
        cells.append(np.arange(span.start, span.stop).repeat(len(block)))
        levels.append((structure.cell_levels(number) + firsts[list(block)]).ravel())
    places = np.concatenate(cells), np.concatenate(levels)
    return sparse.csc_array((np.ones(len(places[0])), places))


def _with_errors(
    first: FirstStep,
    values: ByClass,
    sizes: ByClass,
    direct: OfRows,
    gradient: Float[np.ndarray, "classes m parameters"],
) -> Shares:
    """`direct` is each row's influence with the fit held, and the `gradient` carries the fit's own."""
    sample, (n_classes, count) = first.derivatives.sample, values.shape
    flat = gradient.reshape(values.size, len(first.inverse))
    carry, covariances, kept = first.inverse @ flat.T, np.zeros((count, n_classes, n_classes)), []
    for rows, scores in first.derivatives.scores():
        influence = direct(rows).T + (scores @ carry).reshape(-1, n_classes, count).transpose(2, 0, 1)
        if sample.design is None:
            covariances += (influence * sample.weights[rows, None]).swapaxes(1, 2) @ influence
        else:
            kept.append(influence)
    if kept:
        covariances = np.stack([sample.covariance_of_total(one) for one in np.concatenate(kept, axis=1)])
    places, classes = np.nonzero(first.leaves_free(flat).reshape(values.shape).T)
    covariances[places, classes, classes] = np.inf
    found = Shares(values, sizes, covariances, np.zeros(values.shape))
    return found._replace(noise=(found.variances - values * (1 - values) / sizes).clip(0))
