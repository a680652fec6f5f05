"""What is recorded of the Gibbs sampler's draws."""

from __future__ import annotations

import numpy as np

from cmm_jax.inference.posterior import row_model
from cmm_jax.inference.posterior.clusterings.grouping import memberships_of
from cmm_jax.inference.posterior.draws import Segment, features_of
from cmm_jax.inference.posterior.quantities import Quantities
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Trace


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
