"""Halfway through the warm-up, giving up the clusterings that hold next to none of the posterior.

On a large table no jump leaves such a trap, and a chain in one would spoil the run however long it was.
"""

from __future__ import annotations

from operator import itemgetter

import jax
import numpy as np

from cmm_jax.inference.posterior.clusterings.grouping import meets
from cmm_jax.inference.posterior.clusterings.mass import bounds_on_mass
from cmm_jax.inference.posterior.clusterings.restarts import HOPELESS, Clustering
from cmm_jax.inference.posterior.clusterings.rough_mass import weigh
from cmm_jax.inference.posterior.kernels.state import Setting
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Walker, run

_STEPS = 48
_NEGLIGIBLE = 4.0  # in log mass, between the bounds


def prune(
    target: Target, chains: list[Walker], rivals: list[Clustering], setting: Setting
) -> tuple[list[Walker], list[Clustering]]:
    """The chains, those in a light clustering put into a heavy one, and the clusterings that remain."""
    walkers, traces = run(target, [*chains, *(one.walker for one in rivals)], setting, _STEPS)
    weighings, later = weigh(target, traces), traces.leader[:, _STEPS // 2 :]

    def are_together(one: int, other: int) -> bool:
        are_apart = (later[one] == later[one, 0]).all() and (later[other] == later[other, 0]).all()
        are_apart &= (later[one, 0] != later[other, 0]).any()
        return not are_apart and meets(
            weighings[one].memberships, weighings[other].memberships, target.exchangeable
        )

    head_of: dict[int, int] = {}
    for place in np.argsort([-one.middle for one in weighings], kind="stable").tolist():
        head_of[place] = next((head for head in head_of.values() if are_together(place, head)), place)
    heads = list(dict.fromkeys(head_of.values()))
    heads = [head for head in heads if weighings[head].high + HOPELESS > weighings[heads[0]].middle]
    if len(heads) > 1 and setting.data.frozen is not None:
        bounds = {
            head: bounds_on_mass(target, walkers[head], setting, jax.tree.map(itemgetter(head), traces))
            for head in heads
        }
        heads.sort(key=lambda head: -bounds[head][0])
        heads = [head for head in heads if bounds[head][1] + _NEGLIGIBLE > bounds[heads[0]][0]]
    kept = [
        walkers[place]
        if head_of[place] in heads
        else own._replace(state=walkers[heads[place % len(heads)]].state)
        for place, own in enumerate(walkers[: len(chains)])
    ]
    return kept, [Clustering(walkers[head], weighings[head].memberships) for head in heads if len(heads) > 1]
