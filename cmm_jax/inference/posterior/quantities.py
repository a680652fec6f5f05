"""What one draw says, in terms that keep their meaning when the blocks change."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cmm_jax.inference.gibbs.blocks import Partition
from cmm_jax.inference.posterior.walkers import Trace

_ROUNDING = 1e-12


class Quantities(NamedTuple):
    """`block` numbers the blocks by first appearance; `n_modes` is that of the block holding a variable."""

    proportions: Float[Array | np.ndarray, "*draws classes"]
    level_probs: Float[Array | np.ndarray, "*draws classes levels"]
    block: Int[Array | np.ndarray, "*draws variables"]
    n_modes: Int[Array | np.ndarray, "*draws classes variables"]
    coefficients: Float[Array | np.ndarray, "*draws classes predictors"] | None = None
    loadings: Float[Array | np.ndarray, "*draws variables"] | None = None


def quantities_of(trace: Trace, partition: Partition, n_levels: tuple[int, ...], width: int) -> Quantities:
    """On the device, for NumPyro. `width` is at least the number of cells in any block."""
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


def is_shared(
    level_probs: Float[Array | np.ndarray, "*draws classes levels"], n_levels: tuple[int, ...]
) -> Int[Array | np.ndarray, "*draws variables"]:
    """Masses are continuous, so classes agree on a variable's levels only if they share its block."""
    differences = level_probs.max(axis=-2) - level_probs.min(axis=-2)
    owners = np.repeat(np.eye(len(n_levels)), n_levels, axis=0)
    return (differences @ owners < _ROUNDING).astype(np.int8)
