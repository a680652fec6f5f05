"""The Gibbs kernel's sites, on the device. `cmm.sample` finds them on the host."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from cmm_jax.inference.gibbs.blocks import Partition
from cmm_jax.inference.posterior.quantities import Quantities
from cmm_jax.inference.posterior.walkers import Trace


def quantities_of(trace: Trace, partition: Partition, n_levels: tuple[int, ...], width: int) -> Quantities:
    """`width` is at least the number of cells in any block."""
    variable = np.arange(len(n_levels))
    leader = jnp.asarray(partition.leader)[:-1]
    leads = leader == variable
    members = jnp.asarray(partition.members)[leader]
    member_levels = jnp.array([*n_levels, 1])[members]
    n_cells = member_levels.prod(axis=1)
    first_cell = (jnp.cumsum(n_cells * leads) - n_cells)[leader]
    stride = jnp.where(members > variable[:, None], member_levels, 1).prod(axis=1)

    # Each variable adds its block's cells to the level that they show.
    cell, levels = np.arange(width), np.array(n_levels)[:, None]
    level = np.cumsum(levels, axis=0) - levels + cell // stride[:, None] % levels
    probs = jnp.asarray(trace.parameters.cell_probs)[:, first_cell[:, None] + cell] * (
        cell < n_cells[:, None]
    )
    level_probs = jnp.zeros((len(probs), sum(n_levels))).at[:, level].add(probs)
    block = (jnp.cumsum(leads, dtype=jnp.int32) - 1)[leader]
    n_modes = jnp.asarray(trace.n_modes)[leader].T
    return Quantities(trace.parameters.proportions, level_probs, block, n_modes, trace.coefficients)
