"""The posterior mass of the clustering that a run is in, between two rough bounds.

The mean of log p(rows, classes) falls short of the log mass by the entropy of the classes, and so favours
crisp clusterings. `Info.log_mass` sums the classes out, by Chib's identity. It still lacks the information
that the classes hold about the parameters, and the entropy of the blocks. The upper bound adds both.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int
from scipy.special import entr

from cmm_jax.inference.posterior.clusterings.grouping import Memberships, matched, meets, memberships_of
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Trace

MOST_CLUSTERINGS = 8
_HOPELESS = 20.0  # in log mass; wide, since the bounds are rough and short runs are still climbing


class Weighing(NamedTuple):
    """Bounds on the log mass, up to a constant, and the draws that they are from."""

    low: float
    high: float
    memberships: Memberships

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2


def block_entropy(leader: Int[Array | np.ndarray, "draws variable_slots"]) -> float:
    """An upper bound: the sum over the variables of the entropy of the block that each is in."""
    return float(-np.log((leader[:, None] == leader).mean(axis=0)).mean(axis=0).sum())


def meet(target: Target, weighings: list[Weighing], one: int, other: int) -> bool:
    return meets(weighings[one].memberships, weighings[other].memberships, target.exchangeable)


def heads_of(weighings: list[Weighing], are_together: Callable[[int, int], bool]) -> dict[int, int]:
    """For each run that is not hopelessly light, by falling mass, the heaviest run of its clustering."""
    order, heads = np.argsort([-one.middle for one in weighings], kind="stable").tolist(), dict[int, int]()
    for place in order:
        if weighings[place].high + _HOPELESS > weighings[order[0]].middle:
            known = list(dict.fromkeys(heads.values()))[:MOST_CLUSTERINGS]
            heads[place] = next((head for head in known if are_together(place, head)), place)
    return heads


def weigh(target: Target, traces: Trace) -> list[Weighing]:
    """Of each chain, from the later half of its draws."""
    later = jax.tree.map(lambda leaf: leaf[:, leaf.shape[1] // 2 :], traces)
    weighings = []
    for chain, draws in enumerate(memberships_of(target, later)):
        draws = matched(draws, draws[-1], target.exchangeable)
        by_row = entr(draws.mean(axis=0)).sum(axis=0) - entr(draws).sum(axis=1).mean(axis=0)
        # Rows share what they say of the parameters, so the sum over rows is cut down as for a normal law.
        n_free = later.n_modes[chain, -1, :, : target.n_classes].sum() + target.n_classes
        information = n_free / 2 * np.log1p(2 * max(0.0, by_row.mean()) * target.rows.weights.sum() / n_free)
        blocks = block_entropy(later.leader[chain])
        low = float(later.log_mass[chain].mean())
        weighings.append(Weighing(low, low + float(information + blocks), draws))
    return weighings
