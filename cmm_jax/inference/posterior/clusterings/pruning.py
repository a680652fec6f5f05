"""In the warm-up, giving up the clusterings that hold next to none of the posterior.

On a large table no jump leaves such a trap, and a chain in one would spoil the run however long it was.
"""

from __future__ import annotations

from itertools import takewhile

import numpy as np

from cmm_jax.inference.posterior.clusterings.mass import bounds_on_mass
from cmm_jax.inference.posterior.clusterings.nearby import climb
from cmm_jax.inference.posterior.clusterings.restarts import Clustering
from cmm_jax.inference.posterior.clusterings.rough_mass import block_entropy, heads_of, meet, weigh
from cmm_jax.inference.posterior.kernels.state import Setting
from cmm_jax.inference.posterior.protocol import Hurry
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Walker, run

_STEPS, _FEW_PARTITIONS = 48, 3
_NEGLIGIBLE = 4.0  # in log mass, between the bounds


def prune(
    target: Target, chains: list[Walker], rivals: list[Clustering], setting: Setting, hurry: Hurry
) -> tuple[list[Walker], list[Clustering]]:
    """The chains, those in a light clustering put into a heavy one, and the clusterings that remain."""
    others = [one.walker for one in rivals]
    others += [] if setting.effort.regroupings is None else climb(target, chains, setting, hurry)
    walkers, traces = run(target, [*chains, *others], setting, _STEPS, 1, hurry)
    weighings, later = weigh(target, traces), traces.leader[:, traces.score.shape[1] // 2 :]

    def are_together(one: int, other: int) -> bool:
        """Runs that each keep to a few partitions of their own are apart, even with alike classes."""
        own, others = ({leader.tobytes() for leader in later[place]} for place in (one, other))
        are_apart = own.isdisjoint(others) and max(len(own), len(others)) <= _FEW_PARTITIONS
        return not are_apart and meet(target, weighings, one, other)

    head_of = heads_of(weighings, are_together)
    heads = list(dict.fromkeys(head_of.values()))
    if len(heads) > 1 and setting.data.frozen is not None:
        bounds = dict.fromkeys(heads, (-np.inf, np.inf))
        for head in takewhile(lambda _: not hurry(), heads):
            bounds[head] = bounds_on_mass(target, walkers[head], setting, block_entropy(traces.leader[head]))
        heads.sort(key=lambda head: -bounds[head][0])
        heads = [head for head in heads if bounds[head][1] + _NEGLIGIBLE > bounds[heads[0]][0]]
    for place, own in enumerate(walkers[: len(chains)]):
        if head_of.get(place) not in heads:
            walkers[place] = own._replace(state=walkers[heads[place % len(heads)]].state)
    remaining = [Clustering(walkers[head], weighings[head].memberships) for head in heads if len(heads) > 1]
    return walkers[: len(chains)], remaining
