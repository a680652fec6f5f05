"""The cost of the Gibbs sweep, with the blocks free to move."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from benchmarks.measure import Timing, first_and_warm
from cmm_jax.api.posterior_options import pose
from cmm_jax.inference.plan import Plan
from cmm_jax.inference.posterior.clusterings.restarts import random_state
from cmm_jax.inference.posterior.kernels.compose import step
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Walker, run, walk
from cmm_jax.model.rows import Rows
from cmm_jax.runtime.devices import memory_needed


class SweepCost(NamedTuple):
    """`seconds` is for one sweep of every chain; `n_bytes` is for the data and one running chain."""

    seconds: float
    compiling: float
    n_bytes: int


def sweep_cost(codes: np.ndarray, n_classes: int, n_chains: int, n_sweeps: int) -> SweepCost:
    """The chains start from single variables, and the first `n_sweeps` are a warm-up."""
    plan, rng = Plan(tuple((codes.max(axis=0) + 1).tolist())), np.random.default_rng(0)
    target = Target(Rows(codes, np.ones(len(codes))).distinct(), plan, n_classes)
    walkers = [Walker.at(random_state(rng, target, 0), rng) for _ in range(n_chains)]

    def advance() -> None:
        walkers[:] = run(target, walkers, target.setting, 1, n_sweeps)[0]

    timing = first_and_warm(advance)[1]
    with jax.enable_x64(True):
        shared = (target.setting, *np.ones(2, np.int64))
        compiled = jax.jit(walk, static_argnums=0).lower((step, target.shape), walkers[0], shared).compile()
    return SweepCost(timing.warm / n_sweeps, timing.compiling, memory_needed(compiled))


def step_cost(table: pd.DataFrame, n_classes: int, evidence: str, n_sweeps: int) -> Timing:
    """One chain of the sampler, with a blind move for each variable and no exchanges or jumps."""
    target, rng = pose(table, n_classes, evidence=evidence, chains=1).target, np.random.default_rng(0)
    walkers = [Walker.at(random_state(rng, target, 0), rng)]

    def advance() -> None:
        walkers[:] = run(target, walkers, target.setting, 1, n_sweeps)[0]

    timing = first_and_warm(advance, 7)[1]
    return timing._replace(first=timing.compiling, warm=timing.warm / n_sweeps)
