"""Whether the chains have given every clustering that was found its weight.

Steps keep the posterior, so chains enter a clustering at the rate at which they leave it, times its odds. One
that they never entered is therefore light if runs that are put there soon leave. If those stay, only its mass
can excuse it.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.clusterings.grouping import meets
from cmm_jax.inference.posterior.clusterings.restarts import Clustering
from cmm_jax.inference.posterior.clusterings.rough_mass import weigh
from cmm_jax.inference.posterior.kernels.state import Setting
from cmm_jax.inference.posterior.protocol import Hurry
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Walker, run

_COMPARED_DRAWS = 128  # of each chain
_TRIALS, _TRIAL_ROUNDS, _ROUND_STEPS = 3, 4, 32
_NEGLIGIBLE = 10.0  # in log mass


def unsettled_odds(
    target: Target,
    clusterings: list[Clustering],
    chains: list[Walker],
    setting: Setting,
    memberships: Float[np.ndarray, "chains draws classes probes"],
    hurry: Hurry = lambda: False,
) -> list[float]:
    """For each clustering whose weight the draws do not settle, its log odds against the chains' at most.

    There may be fewer `chains` than have `memberships`, and each then stands for its group.
    """
    size = len(memberships) // len(chains)
    memberships = np.concatenate(np.split(memberships[: size * len(chains)], size), axis=1)
    memberships, odds = memberships[:, :: -(-memberships.shape[1] // _COMPARED_DRAWS)], []
    weighings = None
    for number, clustering in enumerate(clusterings):
        absent = [
            chain
            for chain, draws in enumerate(memberships)
            if not meets(clustering.memberships, draws, target.exchangeable)
        ]
        if not absent:
            continue
        weighings = weighings or weigh(target, run(target, chains, setting, _ROUND_STEPS, 1, hurry)[1])
        elsewhere = np.concatenate(memberships[absent])
        their_mass = max(weighings[one].middle for one in absent)
        rng = target.plan.rng(Stream.LANDMARKS, number)
        trials = [Walker.at(clustering.walker.state, rng) for _ in range(_TRIALS)]
        for _ in range(_TRIAL_ROUNDS):
            trials, traces = run(target, trials, setting, _ROUND_STEPS, 1, hurry)
            staying = [
                (trial, one.high - their_mass)
                for trial, one in zip(trials, weigh(target, traces), strict=True)
                if not meets(one.memberships, elsewhere, target.exchangeable)
            ]
            trials = [trial for trial, _ in staying]
            most = max((high for _, high in staying), default=-np.inf)
            is_light = most < -_NEGLIGIBLE and len(absent) == len(chains)
            if is_light or 2 * len(trials) < _TRIALS:
                break
        else:
            odds.append(most)
    return odds
