"""Ordering and matching classes. An order lists the old number of each new class."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Int

from cmm_jax.model.rows import Rows

_MAX_ROUNDS = 20


def by_falling_size(sizes: Float[np.ndarray, " classes"], n_known: int = 0) -> Int[np.ndarray, " classes"]:
    """The known classes come first, and keep their places."""
    return np.append(np.arange(n_known), n_known + np.argsort(-sizes[n_known:], kind="stable"))


def closest_orders(
    agreement: Float[np.ndarray, "*batch new old"], may_match: Bool[np.ndarray, "new old"] | bool = True
) -> Int[np.ndarray, "*batch new"]:
    """The orders with the largest total agreement."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and a plain fit does not need it

    tables = np.where(may_match, agreement, -np.inf).reshape(-1, *agreement.shape[-2:])
    orders = [linear_sum_assignment(table, maximize=True)[1] for table in tables]
    return np.reshape(orders, agreement.shape[:-1])


def orders_by_labels(
    rows: Rows, log_joint: Float[np.ndarray, "*batch classes rows"]
) -> Int[np.ndarray, "*batch classes"]:
    """The orders under which the rows' known classes are likeliest. A tie leaves the classes as they are."""
    assert rows.known is not None
    classes = np.arange(log_joint.shape[-2])
    counts = (rows.known == classes[:, None]) * rows.weights
    return closest_orders(counts @ log_joint.clip(-1e6).swapaxes(-1, -2) + 1e-6 * np.eye(len(classes)))


def match_draws(
    features: Float[np.ndarray, "draws classes features"],
    pivot: Float[np.ndarray, "classes features"],
    exchangeable: Bool[np.ndarray, "classes classes"] | bool = True,
) -> Int[np.ndarray, "draws classes"]:
    """For each draw, the order with the least squared distance to the mean of all, which starts at `pivot`.

    As in Stephens (2000), matching and averaging alternate.
    """
    centre, order = pivot, np.empty(0, int)
    for _ in range(_MAX_ROUNDS):
        previous, order = order, closest_orders(centre @ features.swapaxes(1, 2), exchangeable)
        if np.array_equal(order, previous):
            break
        centre = reorder(features, order).mean(axis=0)
    return order


def reorder(by_class: np.ndarray, order: Int[np.ndarray, "*draws classes"]) -> np.ndarray:
    """Renumber the classes of an array whose leading axes are those of `order`."""
    index = order.reshape(order.shape + (1,) * (by_class.ndim - order.ndim))
    return np.take_along_axis(by_class, index, axis=order.ndim - 1)
