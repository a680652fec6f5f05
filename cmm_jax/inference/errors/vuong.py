"""Vuong's (1989) law of the likelihood ratio of nested models, as Lo, Mendell and Rubin (2001) use it."""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float
from scipy import special

from cmm_jax.inference.errors.information import FirstStep, Square, project
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.rows import Rows

_NEGLIGIBLE = 1e-7


def ratio_weights(null: Estimate, larger: Estimate, sample: Rows) -> Float[np.ndarray, " terms"]:
    """The λ for which twice the log ratio follows Σ λ χ²(1). Some are below 0."""
    many, few = _scores(larger, sample), _scores(null, sample)
    scores, signs = np.hstack([many, few]), np.repeat([1, -1], [many.shape[1], few.shape[1]])
    root = _root(scores.T * sample.weights @ scores)
    found = np.linalg.eigvalsh(root.T * signs @ root)
    return found[np.abs(found) > _NEGLIGIBLE]


def _scores(estimate: Estimate, sample: Rows) -> Float[np.ndarray, "rows parameters"]:
    """The rows' scores, in parameters whose sandwich covariance is the identity.

    Vuong has the inverse information there, and Mplus the sandwich, which rejects a true model less often.
    """
    first = FirstStep(estimate, sample)
    whitened = project(first.derivatives, _root(first.inverse.times(np.eye(first.derivatives.n_params))))
    return whitened @ _root(whitened.T * sample.weights @ whitened)


def _root(square: Square) -> Square:
    values, vectors = np.linalg.eigh(square)
    return vectors * np.sqrt(values.clip(0))


def upper_tail(weights: Float[np.ndarray, " terms"], value: float) -> float:
    """P(Σ λ χ²(1) > value) for a value of 0 or more, by the saddlepoint (Kuonen, 1999)."""
    from scipy.optimize import brentq

    if value < _NEGLIGIBLE or not (weights > 0).any():
        return float(value < _NEGLIGIBLE)
    lowest = 0.5 / weights.min() if weights.min() < 0 else -len(weights) / value
    point = brentq(
        lambda t: np.sum(weights / (1 - 2 * t * weights)) - value,
        lowest * (1 - 1e-13),
        0.5 / weights.max() * (1 - 1e-13),
    )
    scaled = weights / (1 - 2 * point * weights)
    curved = point * math.sqrt(2 * np.sum(scaled**2))
    if abs(curved) < 1e-3:  # at the mean the formula is 0/0, and its limit needs the skewness only
        return float(special.ndtr(-8 * np.sum(weights**3) / (6 * (2 * np.sum(weights**2)) ** 1.5)))
    root = math.copysign(math.sqrt(2 * point * value + np.log1p(-2 * point * weights).sum()), point)
    return float(special.ndtr(-root - math.log(curved / root) / root))
