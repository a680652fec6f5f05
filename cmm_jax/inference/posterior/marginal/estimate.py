"""One estimate: by the bridge where jumps reach the posterior, and otherwise by annealing."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cmm_jax.inference.posterior import stages
from cmm_jax.inference.posterior.clusterings.grouping import memberships_of
from cmm_jax.inference.posterior.clusterings.jumps import MOST_PERMUTED, Purpose
from cmm_jax.inference.posterior.clusterings.unsettled import unsettled_odds
from cmm_jax.inference.posterior.marginal.annealing import anneal
from cmm_jax.inference.posterior.marginal.bridge import bridge
from cmm_jax.inference.posterior.marginal.partition_count import log_count_partitions
from cmm_jax.inference.posterior.stages import Lengths
from cmm_jax.inference.posterior.target import Target

_ANNEALING_STEPS = 2  # each way, for each of `draws`


class Marginal(NamedTuple):
    log_marginal: float
    se: float
    method: str
    settled: bool = True  # whether every clustering that was found has its weight


def estimate_marginal(target: Target, lengths: Lengths, progress: Callable[[float], None]) -> Marginal:
    sampler = stages.start(target, lengths.warmup)
    for sampler in stages.warm_up(target, sampler, lengths):  # noqa: B020
        progress(sampler.n_done / lengths.warmup / 3)
    setting = stages.final_setting(target, sampler)
    if setting.jumps is not None:
        jumps = setting.jumps._replace(purpose=np.array(Purpose.BRIDGE, np.int32), jumps_per_step=np.ones(()))
        setting = setting._replace(jumps=jumps)
    log_ratios, memberships, done = [], [], 0
    while done < lengths.draws:
        sampler, traces = stages.draw(target, sampler, setting, lengths.draws - done, 1, 1)
        log_ratios.append(traces.log_ratios)
        memberships.append(memberships_of(target, traces)[:, ::4])
        done += traces.score.shape[1]
        progress((1 + done / lengths.draws) / 3)
    odds = unsettled_odds(
        target, sampler.clusterings, sampler.walkers, setting, np.concatenate(memberships, axis=1)
    )
    found, method = _by_bridge(target, sampler.n_learnt[1], np.concatenate(log_ratios, axis=1)), "bridge"
    if found is None:
        n_steps = _ANNEALING_STEPS * lengths.draws
        setting = setting._replace(rules=target.rules, exchanges_per_step=np.ones(()))
        found = anneal(target, sampler.walkers, setting, n_steps, lambda share: progress((2 + share) / 3))
        method = "annealing"
    # Two standard errors reach as far as the clusterings that may have been missed could add.
    missed = np.logaddexp.reduce([0.0, *odds])
    return Marginal(found[0], float(np.hypot(found[1], missed / 2)), method, not odds)


def _by_bridge(
    target: Target, n_landmarks: int, log_ratios: Float[np.ndarray, "chains draws 2"]
) -> tuple[float, float] | None:
    plan = target.plan
    if not n_landmarks or target.shape.class_slots > MOST_PERMUTED:
        return None
    log_partitions = 0.0 if plan.blocks else log_count_partitions(plan.units, plan.limits)
    if log_partitions is None:
        return None
    # The jumps' density is a mean over the landmarks and the orders of the classes; the chains used the sum.
    log_orders = np.log(np.tril(target.exchangeable).sum(axis=1)).sum()
    return bridge(log_ratios + math.log(n_landmarks) + log_orders - log_partitions)
