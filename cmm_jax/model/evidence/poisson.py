"""Poisson probabilities for fractional counts, at a fixed cost however large the count is."""

from __future__ import annotations

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

_COUNT_DEGREE, _DISTANCE_DEGREE = 9, 12
_BEND = 4.0
_FRACTION_DEPTH = 10


def log_factorial(x: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """Stirling's series six steps on, within 1e-11 for x >= 0, at a fraction of `gammaln`'s cost."""
    far = x + 7
    square = 1 / far**2
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188)))) / far
    steps = (x + 1) * (x + 2) * (x + 3) * (x + 4) * (x + 5) * (x + 6)
    return (far - 0.5) * jnp.log(far) - far + np.log(2 * np.pi) / 2 + series - jnp.log(steps)


def tail_coefficients(counts: Float[Array, " *cells"]) -> Float[Array, "*cells terms"]:
    """The part of `shorter_tail` that does not depend on the rate."""
    place, total = 2 / jnp.sqrt(counts[..., None] + 1) - 1, jnp.zeros(())
    for row in _fitted()[::-1]:
        total = total * place + row
    return total


def shorter_tail(
    counts: Float[Array, "*#shape"],
    coefficients: Float[Array, "*#shape terms"],
    rate: Float[Array, "*#shape"],
) -> tuple[Bool[Array, "*shape"], Float[Array, "*shape"]]:
    """Whether the rate is above count + 1; and P(N <= count) if so, or else P(N > count), over P(N = count).

    Scaled, that ratio is smooth in 1 / sqrt(count + 1) and in the distance from count to rate, and a
    polynomial gives it to about 1e-6.
    """
    above = rate > counts + 1
    distance = jnp.abs(rate - counts - 1)
    scale = _BEND * jnp.sqrt(counts + 1) + distance
    place, total = 1 - 2 * distance / scale, jnp.zeros(())
    for degree in range(_DISTANCE_DEGREE, -1, -1):
        total = total * place + jnp.where(
            above, coefficients[..., 2 * degree + 1], coefficients[..., 2 * degree]
        )
    return above, total * rate / scale


def log_mode_odds(counts: Float[Array, "*#shape"], rate: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """log P(N <= count) - log P(N = count)."""
    log_mass = counts * jnp.log(rate) - rate - log_factorial(counts)
    above, ratio = shorter_tail(counts, tail_coefficients(counts), rate)
    return jnp.log(jnp.where(above, ratio, 1 - ratio * jnp.exp(log_mass))) - jnp.where(above, 0.0, log_mass)


def log_any_mode_odds(
    counts: Float[Array, "*#shape"], rate: Float[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """The same for counts above -1. A step back from count + 1 would lose digits at high rates."""
    raised = log_mode_odds(counts + (counts < 0), rate)
    stepped = raised + jnp.log(-jnp.expm1(-raised) * rate / (counts + 1))
    return jnp.where(counts >= 0, raised, jnp.where(rate < 2, stepped, log_far_odds(counts, rate)))


def log_far_odds(counts: Float[Array, "*#shape"], rate: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """The same for a rate well above the count, by Legendre's continued fraction."""
    fraction = rate - counts + 2 * _FRACTION_DEPTH
    for level in range(_FRACTION_DEPTH, 0, -1):
        fraction = rate - counts + 2 * (level - 1) + level * (counts + 1 - level) / fraction
    return jnp.log(rate / fraction)


@cache
def _fitted() -> Float[np.ndarray, "count_terms terms"]:
    """Chebyshev interpolation of both tails, as ordinary polynomials with the two tails' terms in turn."""
    (count_places, by_count), (places, by_distance) = map(_interpolation, (_COUNT_DEGREE, _DISTANCE_DEGREE))
    size = (2 / (count_places[:, None] + 1)) ** 2
    distance = _BEND * np.sqrt(size) * (1 - places) / (1 + places)
    # Each ratio over the rate is an integral over v > 0, taken on a doubly exponential scale.
    even = np.arange(-4, 5, 1 / 32)[:, None, None]
    width = _BEND * np.sqrt(size) + distance
    v = np.exp(even - np.exp(-even)) / width
    weights = v * (1 + np.exp(-even)) / 32
    below = np.exp(-size * (v + np.expm1(-v)) + distance * np.expm1(-v))
    above = np.exp((size - 1) * np.log1p(v) - (size + distance) * v)
    tails = [by_count @ (width * (weights * one).sum(axis=0)) @ by_distance.T for one in (below, above)]
    return np.stack(tails, axis=-1).reshape(_COUNT_DEGREE + 1, -1)


def _interpolation(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's points, and the matrix from values there to coefficients of powers."""
    points = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    return points, np.linalg.inv(np.vander(points, increasing=True))
