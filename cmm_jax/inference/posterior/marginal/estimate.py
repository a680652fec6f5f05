"""One estimate: by the bridge where jumps reach the posterior, and otherwise by annealing."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cmm_jax.inference.posterior.clusterings.grouping import memberships_of
from cmm_jax.inference.posterior.clusterings.unsettled import unsettled_odds
from cmm_jax.inference.posterior.kernels.jump import MOST_PERMUTED
from cmm_jax.inference.posterior.marginal.annealing import anneal
from cmm_jax.inference.posterior.marginal.bridge import bridge
from cmm_jax.inference.posterior.marginal.partition_count import log_count_partitions
from cmm_jax.inference.posterior.protocol import Lengths
from cmm_jax.inference.posterior.stages import GibbsChains
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import segments

_ANNEALING_STEPS = 2  # each way, for each of `draws`
_ANNEALING_COST = 4  # a step of both ways, in ordinary steps
FEWEST_DRAWS = 16


class Marginal(NamedTuple):
    log_marginal: float
    se: float
    method: str
    settled: bool = True  # whether every clustering that was found has its weight
    whole: bool = True  # whether there was time for all of its run


def estimate_marginal(
    target: Target,
    lengths: Lengths,
    progress: Callable[[float], None],
    left: Callable[[], float] = lambda: math.inf,
) -> Marginal:
    """`left` tells the seconds that remain. Each stage is cut short to leave room for the next."""
    chains, allowed = GibbsChains(target), functools.cache(left)  # as first asked, which is after compiling

    def is_past(share: float) -> bool:
        return (1 - share) * allowed() >= left() < math.inf

    sampler = chains.start(lengths.warmup, lambda: is_past(1 / 6), left() / 6)
    for sampler in chains.warm_up(sampler, lengths, lambda: is_past(1 / 3)):  # noqa: B020
        progress(sampler.n_done / lengths.warmup / 3)
    setting, walkers, before = chains.setting(sampler), sampler.walkers, left()
    if sampler.n_learnt[1]:  # the bridge reads one jump of each step
        setting = setting._replace(effort=setting.effort._replace(jumps=np.ones(())))
    log_ratios, memberships, done = [], [], 0
    for walkers, traces in segments(target, walkers, setting, lengths.draws):  # noqa: B007, B020
        log_ratios.append(traces.log_ratios)
        memberships.append(memberships_of(target, traces)[:, ::4])
        done += traces.score.shape[1]
        progress((1 + done / lengths.draws) / 3)
        if done >= FEWEST_DRAWS and is_past(1 / 2):
            break
    step_seconds, leaders = (before - left()) / done, walkers[: sampler.n_groups]
    seen = np.concatenate(memberships, axis=1)
    odds = unsettled_odds(target, sampler.clusterings, leaders, setting, seen, lambda: is_past(0.6))
    found, method = _by_bridge(target, sampler.n_learnt[1], np.concatenate(log_ratios, axis=1)), "bridge"
    is_whole = done == lengths.draws and not sampler.n_skipped
    if found is None:
        n_steps = wanted = _ANNEALING_STEPS * lengths.draws
        if left() < math.inf:  # a path cannot be cut short, so its length is chosen
            n_steps = int(np.clip(left() / step_seconds / _ANNEALING_COST, FEWEST_DRAWS, wanted))
        found = anneal(target, walkers, setting, n_steps, lambda share: progress((2 + share) / 3))
        method, is_whole = "annealing", is_whole and n_steps == wanted
    # Two standard errors reach as far as the clusterings that may have been missed could add.
    missed = np.logaddexp.reduce([0.0, *odds])
    return Marginal(found[0], float(np.hypot(found[1], missed / 2)), method, not odds, is_whole)


def _by_bridge(
    target: Target, n_landmarks: int, log_ratios: Float[np.ndarray, "chains draws 2"]
) -> tuple[float, float] | None:
    plan = target.plan
    if not n_landmarks or target.shape.class_slots > MOST_PERMUTED:
        return None
    log_partitions = 0.0 if plan.blocks else log_count_partitions(plan.units, plan.limits, target.priors)
    if log_partitions is None:
        return None
    # The jumps' density is a mean over the landmarks and the orders of the classes; the chains used the sum.
    log_orders = np.log(np.tril(target.exchangeable).sum(axis=1)).sum()
    return bridge(log_ratios + math.log(n_landmarks) + log_orders - log_partitions)
