"""EM for the items and the logit together, or for the logit alone with the items' probabilities held."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.em.climb import Estimate
from cmm_jax.inference.study.items import Cells, Items, Places
from cmm_jax.model.design import Sample
from cmm_jax.model.membership.logit import (
    ByClass,
    Coefficients,
    Logit,
    Regressed,
    coefficients_of,
    normalised,
)
from cmm_jax.model.structure import Parameters, Structure
from cmm_jax.runtime.threads import raise_if_interrupted

_TOLERANCE = 1e-6
_TRIAL_STEPS, _FINALISTS = 7, 4
_LIFT = 1e-4  # EM cannot leave a probability of 0, which the items alone may have reached


class Point(NamedTuple):
    cell_probs: Cells
    inner: Coefficients


class Joint:
    """One structure on rows of positive weight."""

    def __init__(
        self, structure: Structure, sample: Sample, logit: Logit | None = None, places: Places | None = None
    ) -> None:
        self.items = Items(structure, sample.codes, places)
        self.logit = logit or Logit(sample.predictors, sample.weights)
        self._weights, self._n_predictors = sample.weights, sample.predictors.shape[1]

    def shares(self, estimate: Estimate) -> ByClass:
        """p(class | items, covariates)."""
        logits = self.logit.inner(coefficients_of(estimate, self._n_predictors)) @ self.logit.basis
        patterns = self.items.pattern_probs(np.asarray(estimate.parameters.cell_probs))
        return normalised(logits + self.items.log_probs(patterns))[0]

    def from_shares(self, shares: ByClass, n_modes: Int[np.ndarray, "classes blocks"]) -> Estimate:
        """A start whose classes hold these `shares` of the rows."""
        even = self.items.maximise(np.ones((len(shares), self.items.structure.total_cells)), n_modes)
        counts = self.items.cell_counts(even, self.items.pattern_probs(even), shares * self._weights)
        parameters = Parameters(
            shares @ self._weights / self._weights.sum(), self.items.maximise(counts, n_modes)
        )
        return Estimate(self.items.structure, n_modes, parameters, -np.inf, False)

    def maximise(
        self, start: Estimate, max_steps: int, *, hold: bool = False, lift: bool = True
    ) -> Regressed:
        """The maximum near `start`, with the classes in its order. Cycles extrapolate as in SQUAREM."""
        n_modes, cell_probs = start.n_modes, np.asarray(start.parameters.cell_probs)
        held = self.items.log_probs(self.items.pattern_probs(cell_probs)) if hold else None
        if not hold:
            cell_probs = self.items.maximise(cell_probs + lift * _LIFT * (cell_probs < _LIFT), n_modes)
        point = Point(cell_probs, self.logit.inner(coefficients_of(start, self._n_predictors)))
        tolerance = _TOLERANCE * max(1.0, self._weights.sum() / 1000)
        loglik, once = self._step(point, n_modes, held)
        n_steps, longest, converged = 1, 4.0, False
        while n_steps < max_steps and not converged:
            raise_if_interrupted()
            plain, twice = self._step(once, n_modes, held)
            leap, length = _extrapolate(point, once, twice, longest)
            leap = leap._replace(
                cell_probs=cell_probs if hold else self.items.maximise(leap.cell_probs, n_modes)
            )
            # A step from the leap damps what it overshot, before it is judged.
            landed = self._step(leap, n_modes, held)[1]
            reached, following = self._step(landed, n_modes, held)
            if reached >= plain:
                point, once, longest = landed, following, longest * (4 if length >= longest else 1)
            else:
                point, once, reached, longest = once, twice, plain, max(longest / 4, 2.0)
            n_steps, converged, loglik = n_steps + 3, reached - loglik < tolerance, reached
        proportions = normalised(point.inner @ self.logit.basis)[0] @ self._weights
        return Regressed(
            self.items.structure,
            n_modes,
            Parameters(proportions / proportions.sum(), point.cell_probs),
            min(loglik, 0.0),
            bool(converged),
            n_steps,
            coefficients=self.logit.outer(point.inner),
        )

    def race(self, starts: Sequence[Estimate], max_steps: int) -> list[Regressed]:
        """The maxima of the last few starts, best first. Each round keeps the better half."""
        steps = min(_TRIAL_STEPS, max_steps)
        while len(starts) > _FINALISTS:
            trials = sorted(
                (self.maximise(one, steps, lift=False) for one in starts), key=lambda one: -one.loglik
            )
            starts = trials[: max(len(trials) // 2, _FINALISTS)]
        return sorted((self.maximise(one, max_steps) for one in starts), key=lambda one: -one.loglik)

    def _step(
        self, point: Point, n_modes: Int[np.ndarray, "classes blocks"], held: ByClass | None
    ) -> tuple[float, Point]:
        """The log-likelihood at `point`, and the next point."""
        logits, cell_probs = point.inner @ self.logit.basis, point.cell_probs
        priors, log_total = normalised(logits)
        patterns = self.items.pattern_probs(cell_probs)
        counts, log_joint = normalised(logits + (self.items.log_probs(patterns) if held is None else held))
        counts *= self._weights
        if held is None:
            cell_probs = self.items.maximise(self.items.cell_counts(cell_probs, patterns, counts), n_modes)
        inner = self.logit.improve(point.inner, priors, log_total, counts)
        return float(self._weights @ (log_joint - log_total)), Point(cell_probs, inner)


def _extrapolate(start: Point, once: Point, twice: Point, longest: float) -> tuple[Point, float]:
    changes = [b - a for a, b in zip(start, once, strict=True)]
    bends = [c - 2 * b + a for a, b, c in zip(start, once, twice, strict=True)]
    change_size, bend_size = (sum(np.vdot(part, part) for part in parts) for parts in (changes, bends))
    length = float(np.clip(np.sqrt(change_size / (bend_size + 1e-200)), 1.0, longest))
    cell_probs, inner = (
        origin + 2 * length * change + length**2 * bend
        for origin, change, bend in zip(start, changes, bends, strict=True)
    )
    # A leap must not end where a class or a cell has vanished, since EM cannot bring it back.
    beyond = inner - twice.inner
    inner = twice.inner + beyond / max(1.0, np.abs(beyond).max())
    return Point(np.maximum(cell_probs, twice.cell_probs / 10), inner), length
