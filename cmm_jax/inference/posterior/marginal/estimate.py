"""One estimate: by the bridge where jumps reach the posterior, and otherwise by annealing."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmm_jax.inference.posterior import stages
from cmm_jax.inference.posterior.jumps import MOST_PERMUTED
from cmm_jax.inference.posterior.marginal.annealing import anneal
from cmm_jax.inference.posterior.marginal.bridge import bridge
from cmm_jax.inference.posterior.marginal.partition_count import log_count_partitions
from cmm_jax.inference.posterior.stages import Lengths, Sampler
from cmm_jax.inference.posterior.step import Setting
from cmm_jax.inference.posterior.target import Target

_ANNEALING_STEPS = 2  # each way, for each of `draws`


class Marginal(NamedTuple):
    log_marginal: float
    se: float
    method: str


def estimate_marginal(target: Target, lengths: Lengths, progress: Callable[[float], None]) -> Marginal:
    sampler = stages.start(target, lengths.warmup)
    for sampler in stages.warm_up(target, sampler, lengths):  # noqa: B020
        progress(sampler.n_done / lengths.warmup / 3)
    setting = stages.final_setting(target, sampler)
    if found := _by_bridge(target, sampler, setting, lengths.draws, lambda share: progress((1 + share) / 3)):
        return Marginal(*found, "bridge")
    n_steps, setting = _ANNEALING_STEPS * lengths.draws, setting._replace(rules=target.rules)
    found = anneal(target, sampler.walkers, setting, n_steps, lambda share: progress((2 + share) / 3))
    return Marginal(*found, "annealing")


def _by_bridge(
    target: Target, sampler: Sampler, setting: Setting, n_draws: int, progress: Callable[[float], None]
) -> tuple[float, float] | None:
    plan, atlas = target.plan, setting.atlas
    if atlas is None or target.shape.class_slots > MOST_PERMUTED:
        return None
    n_landmarks = np.isfinite(np.asarray(atlas.landmarks.score)).sum()
    log_partitions = 0.0 if plan.blocks else log_count_partitions(plan.n_levels, plan.limits)
    if log_partitions is None or not n_landmarks:
        return None
    setting, log_ratios, done = setting._replace(atlas=atlas._replace(share=np.ones(()))), [], 0
    while done < n_draws:
        sampler, sightings = stages.draw(target, sampler, setting, n_draws - done, 1, 1)
        log_ratios.append(sightings.log_ratios)
        done += sightings.score.shape[1]
        progress(done / n_draws)
    # The jumps' density is a mean over the landmarks and the orders of the classes; the chains used the sum.
    constant = math.log(n_landmarks) + math.lgamma(target.n_classes + 1) - log_partitions
    return bridge(np.concatenate(log_ratios, axis=1) + constant)
