"""Undoing label switching: each draw's classes are renumbered to lie closest to the mean of all draws."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import linear_sum_assignment

_MAX_ROUNDS = 20


def match_classes(
    features: Float[np.ndarray, "draws classes features"],
    pivot: Float[np.ndarray, "classes features"],
    exchangeable: Bool[np.ndarray, "classes classes"] | bool = True,
) -> Int[np.ndarray, "draws classes"]:
    """For each draw, the old number of each new class, which minimises the squared distance to the mean.

    The mean starts at `pivot`. As in Stephens (2000), matching and averaging alternate.
    """
    centre, order = pivot, np.empty(0, int)
    for _ in range(_MAX_ROUNDS):
        previous, order = order, closest_orders(features, centre, exchangeable)
        if np.array_equal(order, previous):
            break
        centre = reorder(features, order).mean(axis=0)
    return order


def closest_orders(
    features: Float[np.ndarray, "draws classes features"],
    centre: Float[np.ndarray, "classes features"],
    exchangeable: Bool[np.ndarray, "classes classes"] | bool = True,
) -> Int[np.ndarray, "draws classes"]:
    agreement = np.where(exchangeable, centre @ features.swapaxes(1, 2), -np.inf)
    return np.array([linear_sum_assignment(one, maximize=True)[1] for one in agreement])


def reorder(by_class: np.ndarray, order: Int[np.ndarray, "*draws classes"]) -> np.ndarray:
    """Renumber the classes of an array whose leading axes are those of `order`."""
    index = order.reshape(order.shape + (1,) * (by_class.ndim - order.ndim))
    return np.take_along_axis(by_class, index, axis=order.ndim - 1)
