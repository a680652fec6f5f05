"""The covariance of the coefficients, fitted with the items (one step) or after them (two steps)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from cmm_jax.inference.em.climb import Estimate
from cmm_jax.inference.errors.derivatives import Derivatives, Square, invert
from cmm_jax.inference.study.joint import Joint
from cmm_jax.model.design import Sample
from cmm_jax.model.membership.logit import Regressed

_SEPARATED = 0.02  # information in a direction, below which a standard deviation moves the logit by over 7
_LOADING = 0.01  # on a free direction, above which a quantity is not determined
_MOVES = 0.1  # the same for a share, whose gradient is small but not 0 on nearly all parameters
_MAX_STEPS = 5000


class FirstStep:
    """A fit on its rows, and how its error carries into what is estimated from it."""

    def __init__(self, estimate: Estimate, sample: Sample, *, held: bool) -> None:
        self.estimate, self.sample = estimate, sample
        self.derivatives = Derivatives(estimate, sample.counted())
        self.inverse, flat = self.derivatives.inverse(at_maximum=not held)
        self.is_identified = bool(np.linalg.norm(flat[self.derivatives.is_coefficient]) < _LOADING)
        self._flat = flat

    def leaves_free(self, gradient: Float[np.ndarray, "m parameters"]) -> Bool[np.ndarray, " m"]:
        """Whether each quantity with this `gradient` moves in a direction of which the rows say nothing."""
        scaled = gradient / np.sqrt(np.maximum(np.diag(self.derivatives.complete), 1e-12))
        return np.linalg.norm(scaled @ self._flat, axis=1) > _MOVES * np.linalg.norm(scaled, axis=1) + 1e-6

    def influence(self, gradient: Float[np.ndarray, "m parameters"]) -> Float[np.ndarray, "rows m"]:
        """How each row of the `sample` moves quantities with this `gradient`, for a unit of its weight."""
        influence = np.zeros((len(self.sample.weights), len(gradient)))
        influence[self.sample.weights > 0] = self.derivatives.project(self.inverse @ gradient.T)
        return influence


def with_covariance(estimate: Regressed, sample: Sample) -> Regressed:
    """The inverse of the observed information, or under a design the sandwich."""
    found = Derivatives(estimate, sample.counted())
    inverse, own = found.inverse(), found.is_coefficient
    covariance = inverse.matrix[np.ix_(own, own)]
    if sample.design is not None:
        covariance = found.sample.covariance_of_total(found.project(inverse.matrix[:, own]))
    return replace(estimate, covariance=_for_user(found, covariance, inverse.flat[own]))


def two_step(first: FirstStep, sample: Sample, *, paired: bool = True) -> Regressed:
    """The logit with the items' probabilities held (Bakk and Kuha, 2018).

    `paired` says that `sample` holds the first step's rows in the same order. It matters under a design.
    """
    fitted, counted = first.estimate, sample.counted()
    start = Estimate(fitted.structure, fitted.n_modes, fitted.parameters, fitted.loglik, fitted.converged)
    estimate = Joint(fitted.structure, counted).maximise(start, _MAX_STEPS, hold=True)
    second = Derivatives(estimate, counted, like=first.derivatives)
    own = second.is_coefficient
    inverse = invert(second.information[np.ix_(own, own)], np.diag(second.complete)[own])
    # How the coefficients follow the first step's parameters.
    gradient = np.zeros((own.sum(), len(first.inverse)))
    gradient[:, ~first.derivatives.is_coefficient] = -inverse.matrix @ second.information[np.ix_(own, ~own)]
    if sample.design is None:
        covariance = inverse.matrix + gradient @ first.inverse @ gradient.T
    else:
        placed, used = np.zeros((len(own), own.sum())), sample.weights > 0
        placed[own] = inverse.matrix
        totals = np.zeros((len(used), own.sum()))
        totals[used] = second.project(placed) * counted.weights[:, None]
        if paired:
            totals += first.influence(gradient) * first.sample.weights[:, None]
        covariance = sample.design.covariance(totals, used)
        if not paired:
            covariance += gradient @ first.inverse @ gradient.T
    return replace(estimate, covariance=_for_user(second, covariance, inverse.flat))


def _for_user(found: Derivatives, inner: Square, flat: Float[np.ndarray, "free directions"]) -> Square:
    """In the predictors' own units, with inf for a coefficient that separation or a flat likelihood frees."""
    information = found.logit.information(found.priors)
    values, vectors = np.linalg.eigh(information)
    outer = found.logit.outer_map(found.n_classes)
    unit = outer / np.linalg.norm(outer, axis=1, keepdims=True)
    roots = np.sqrt(np.maximum(np.diag(information), 1e-12))[:, None]
    ridges = flat[:, np.linalg.norm(flat, axis=0) > _LOADING] / roots
    loose = np.hstack([vectors[:, values < _SEPARATED], ridges / np.linalg.norm(ridges, axis=0)])
    undetermined = np.linalg.norm(unit @ loose, axis=1) > _LOADING
    covariance = outer @ inner @ outer.T
    covariance = (covariance + covariance.T) / 2 * np.outer(~undetermined, ~undetermined)
    covariance[np.diag_indices_from(covariance)] = np.where(undetermined, np.inf, np.diag(covariance).clip(0))
    return covariance
