"""The Gibbs sampler as the `Chains` of a run, and what is recorded of its draws."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cmm_jax.inference.posterior import row_model, stages
from cmm_jax.inference.posterior.clusterings.grouping import memberships_of
from cmm_jax.inference.posterior.clusterings.unsettled import unsettled_odds
from cmm_jax.inference.posterior.draws import Draws, Segment, features_of
from cmm_jax.inference.posterior.protocol import Chains, Hurry, Lengths
from cmm_jax.inference.posterior.quantities import Quantities
from cmm_jax.inference.posterior.stages import Sampler
from cmm_jax.inference.posterior.step import Setting
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Trace


class GibbsChains(Chains[Sampler]):
    def __init__(self, target: Target) -> None:
        self._target = target
        self._setting: Setting | None = None

    def start(self, warmup: int, hurry: Hurry) -> Sampler:
        return stages.start(self._target, warmup, hurry)

    def warm_up(self, state: Sampler, lengths: Lengths, hurry: Hurry) -> Iterator[Sampler]:
        return stages.warm_up(self._target, state, lengths, hurry)

    def step_seconds(self, state: Sampler) -> float:
        return self._target.sweep_seconds

    def draw(self, state: Sampler, n_draws: int, stride: int, thin: int) -> tuple[Sampler, Segment]:
        state, traces = stages.draw(self._target, state, self._final_setting(state), n_draws, stride, thin)
        return state, describe(self._target, traces)

    def doubts(self, state: Sampler, draws: Draws, hurry: Hurry) -> dict[str, int]:
        setting = self._final_setting(state)
        odds = unsettled_odds(
            self._target, state.clusterings, state.walkers, setting, draws.memberships, hurry
        )
        return {"unsettled": len(odds)}

    def _final_setting(self, state: Sampler) -> Setting:
        self._setting = self._setting or stages.final_setting(self._target, state)
        return self._setting


def describe(target: Target, traces: Trace) -> Segment:
    n_levels, steps, leaders = target.plan.n_levels, traces.score.shape, np.asarray(traces.leader)
    cell_probs = np.asarray(traces.parameters.cell_probs)
    level_probs = row_model.level_probs(n_levels, np.concatenate(leaders), np.concatenate(cell_probs))
    level_probs, leader = level_probs.reshape(*steps, *level_probs.shape[1:]), leaders[..., :-1]
    numbers = np.cumsum(leader == np.arange(len(n_levels)), axis=2, dtype=np.int32) - 1
    n_modes = np.take_along_axis(np.asarray(traces.n_modes), leader[..., None], axis=2).swapaxes(2, 3)
    block, proportions = np.take_along_axis(numbers, leader, axis=2), traces.parameters.proportions
    stats = {"lp": traces.score, "n_accepted": traces.n_accepted, "n_jumps": traces.n_jumps}
    return Segment(
        Quantities(proportions, level_probs, block, n_modes, traces.coefficients),
        features_of(memberships_of(target, traces), level_probs, len(n_levels)),
        cell_probs[..., : target.held_cells].copy() if target.held_cells else None,
        {name: np.asarray(values) for name, values in stats.items()},
        leaders,
        traces.parameters,
    )
