"""Coordinates in which the posterior is nearly a standard normal, so that a trajectory needs few steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " coordinates"]
Square = Float[np.ndarray, "coordinates coordinates"]
Slope = Callable[[Vector], tuple[float, Vector]]

_MOST_ITERATIONS = 200
_DIFFERENCE = 1e-6
_LEAST_CURVATURE = 0.5  # about what a prior alone gives
_PRIOR_DRAWS = 20  # the weight of the last metric in the next


class Metric(NamedTuple):
    """A point z stands for the chart's `centre + root @ z`."""

    centre: Vector
    root: Square


class Moments(NamedTuple):
    """Sums over some draws: of their points and gradients, and of each one's outer products."""

    n_draws: int
    sums: Float[np.ndarray, "2 coordinates"]
    squares: Float[np.ndarray, "2 coordinates coordinates"]

    @classmethod
    def empty(cls, size: int) -> Moments:
        return cls(0, np.zeros((2, size)), np.zeros((2, size, size)))

    def plus(self, drawn: Float[np.ndarray, "2 draws coordinates"]) -> Moments:
        squares = self.squares + drawn.swapaxes(1, 2) @ drawn
        return Moments(self.n_draws + drawn.shape[1], self.sums + drawn.sum(axis=1), squares)


def at_the_mode(slope: Slope, start: Vector, total_weight: float, hurry: Callable[[], bool]) -> Metric:
    """The mode near `start`, and the curvature there. Differences of the gradient need no more compiling."""
    from scipy.optimize import minimize  # slow to import

    centre = minimize(slope, start, jac=True, method="L-BFGS-B", options={"maxiter": _MOST_ITERATIONS}).x
    here, curvature = slope(centre)[1], np.eye(len(centre)) * total_weight
    for place, step in enumerate(np.eye(len(centre)) * _DIFFERENCE):
        if place % 32 == 0 and hurry():
            return Metric(centre, np.eye(len(centre)) / np.sqrt(total_weight))
        curvature[place] = (slope(centre + step)[1] - here) / _DIFFERENCE
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return Metric(centre, vectors / np.sqrt(np.maximum(abs(values), _LEAST_CURVATURE)))


def correction(moments: Moments) -> Square:
    """What to multiply a root by, so that the points and their gradients have one covariance.

    For a normal both are then the identity. The gradients show the stiff places that the points seldom reach.
    """
    means = moments.sums[..., None] / max(moments.n_draws, 1)
    scatters = moments.squares - moments.n_draws * means * means.swapaxes(1, 2)
    points, gradients = scatters + _PRIOR_DRAWS * np.eye(means.shape[1])
    root = _power(points, 1 / 2)
    return root @ _power(root @ gradients @ root, -1 / 4)


def _power(matrix: Square, power: float) -> Square:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(1e-15 * values[-1]) ** power @ vectors.T
