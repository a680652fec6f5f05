"""The multinomial logit of class membership. Class 0 is the reference, so its coefficients are 0."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from cmm_jax.inference.em.climb import Estimate

Coefficients = Float[np.ndarray, "classes predictors"]
Predictors = Float[np.ndarray, "rows predictors"]
ByClass = Float[np.ndarray, "classes rows"]

TINY = 1e-290  # keeps logarithms and ratios finite where a probability is 0
_HALVINGS = 12
_LONGEST_STEP = 4.0


@dataclass(frozen=True, kw_only=True)
class Regressed(Estimate):
    """An estimate with covariates. Its proportions are the mean of the rows' own.

    `covariance` is that of `coefficients[1:]`, flattened, with inf on the diagonal for an undetermined one.
    """

    coefficients: Coefficients
    covariance: Float[np.ndarray, "free free"] | None = None

    @property
    def n_params(self) -> int:
        return int(self.coefficients[1:].size + self.structure.counted_once(self.n_modes))


def coefficients_of(estimate: Estimate, n_predictors: int) -> Coefficients:
    """Without coefficients of its own, the intercepts of its proportions and no slope."""
    if isinstance(estimate, Regressed) and estimate.coefficients.shape[1] == n_predictors:
        return estimate.coefficients
    logs = np.log(np.maximum(estimate.parameters.proportions, 1e-12))
    return np.outer(logs - logs[0], np.eye(n_predictors)[0])


def normalised(logs: ByClass) -> tuple[ByClass, Float[np.ndarray, " rows"]]:
    """The shares that `logs` stand for, and the logarithm of their total."""
    peak = logs.max(axis=0)
    shares = np.exp(logs - peak)
    total = shares.sum(axis=0)
    shares /= total
    return shares, peak + np.log(total)


def log_priors(estimate: Estimate, predictors: Predictors) -> Float[np.ndarray, "rows classes"] | None:
    """log p(class | covariates). A row that lacks them gets the proportions."""
    if not isinstance(estimate, Regressed):
        return None
    logits = estimate.coefficients @ predictors.T
    logits[:, np.isnan(predictors[:, 0])] = np.log(np.maximum(estimate.parameters.proportions, TINY))[:, None]
    return (logits - normalised(logits)[1]).T


class Logit:
    """Works on orthonormal combinations of the predictors, so that their units play no part."""

    def __init__(self, predictors: Predictors, weights: Float[np.ndarray, " rows"]) -> None:
        self.weights = weights
        triangle = np.asarray(np.linalg.qr(predictors * np.sqrt(weights / weights.sum())[:, None], mode="r"))
        self.scales = np.maximum(np.linalg.norm(triangle, axis=0), 1e-150)
        _, values, directions = np.linalg.svd(triangle / self.scales, full_matrices=False)
        kept = values > 1e-12 * values[0]  # a fold or a replicate may lack a level
        self._to_user = directions[kept] / values[kept, None] / self.scales * triangle.any(axis=0)
        self._from_user = (directions[kept] * values[kept, None] * self.scales).T
        self.basis: Float[np.ndarray, "combinations rows"] = self._to_user @ predictors.T

    def inner(self, coefficients: Coefficients) -> Coefficients:
        return (coefficients - coefficients[0]) @ self._from_user

    def outer(self, inner: Coefficients) -> Coefficients:
        return (inner - inner[0]) @ self._to_user

    def outer_map(self, n_classes: int) -> Float[np.ndarray, "free inner_free"]:
        """`outer` as a matrix, on the flattened coefficients of the classes after 0."""
        return np.kron(np.eye(n_classes - 1), self._to_user.T)

    def information(self, priors: ByClass) -> Float[np.ndarray, "free free"]:
        """What the rows would say of the coefficients if their classes were seen."""
        size = len(self.basis)
        spread = (priors[1:, None] * self.basis).reshape(-1, len(self.weights))
        weighted = spread * self.weights
        information = -weighted @ spread.T
        for first in range(0, len(spread), size):
            own = slice(first, first + size)
            information[own, own] += weighted[own] @ self.basis.T
        return information

    def improve(
        self, inner: Coefficients, priors: ByClass, log_total: Float[np.ndarray, " rows"], counts: ByClass
    ) -> Coefficients:
        """One step of Newton's method towards the logit of the expected `counts`, halved until it gains."""
        observed = counts @ self.basis.T
        gradient = (observed - (priors * self.weights) @ self.basis.T)[1:]
        information = self.information(priors)
        information[np.diag_indices_from(information)] += 1e-11 * self.weights.sum()
        step = np.zeros_like(inner)
        step[1:] = np.linalg.solve(information, gradient.ravel()).reshape(gradient.shape)
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        if np.abs(step @ self.basis).max() < 0.25:  # the curvature changes too little for a loss
            return inner + step
        for _ in range(_HALVINGS):
            growth = self.weights @ (normalised((inner + step) @ self.basis)[1] - log_total)
            if np.vdot(observed, step) >= growth:
                return inner + step
            step /= 2
        return inner
