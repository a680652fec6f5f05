"""The draw of all blocks' mode locations and masses given the classes: exact, or as in the paper."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import Latent, cells_of_units, flat_blocks, over_blocks, with_counts
from cmm_jax.inference.gibbs.moves import Scored
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.model.approximate_draw import draw_approximate_cell_probs
from cmm_jax.model.collapsed.locations import draw_locations
from cmm_jax.model.variates import draw_gamma_above

_CELLS_AT_ONCE = 16
_ON_FLOOR = -1.0


def draw_exactly(
    key: PRNGKeyArray, data: SweepData, latent: Latent, scored: Scored, shape: SweepShape
) -> Float[Array, "class_slots cell_slots"]:
    """Each mode is a gamma variate above its block's t, every other cell is t, and each block is scaled."""
    location_key, mass_key = jax.random.split(key)
    blocks, floors = flat_blocks(data, scored.partition, shape.cell_slots), scored.scores.floor

    def locate(leader: Array, members: Array, mode_counts: Array) -> Array:
        def draw(ticks: Array, n_cells: Array) -> Array:
            counts, n_modes = ticks * data.tick, scored.scores.n_modes[leader]
            block_key = jax.random.fold_in(location_key, leader)
            is_mode = draw_locations(block_key, counts, n_cells, n_modes, floors[leader])
            # The next block overwrites this one's padding.
            found = jnp.where(is_mode, counts, _ON_FLOOR).T
            return jax.lax.dynamic_update_slice_in_dim(mode_counts, found, blocks.block_start[leader], axis=0)

        return with_counts(draw, data, latent, members, shape)

    mode_counts = over_blocks(
        scored.partition, locate, jnp.full((shape.cell_slots, shape.class_slots), _ON_FLOOR)
    )
    run, n_used = min(_CELLS_AT_ONCE, shape.cell_slots), blocks.block_start[-1]

    def draw_run(number: Array, masses: Array) -> Array:
        counts, block = (
            jax.lax.dynamic_slice_in_dim(values, number * run, run)
            for values in (mode_counts, blocks.cell_block)
        )
        drawn = draw_gamma_above(jax.random.fold_in(mass_key, number), counts + 1, floors[block], counts >= 0)
        return jax.lax.dynamic_update_slice_in_dim(
            masses, jnp.maximum(drawn, floors[block]), number * run, axis=0
        )

    masses = jax.lax.fori_loop(0, (n_used + run - 1) // run, draw_run, jnp.zeros_like(mode_counts))
    used = (jnp.arange(shape.cell_slots) < n_used)[:, None]
    return jnp.where(used, masses / blocks.sums(masses)[blocks.cell_block], 0.0).T


def draw_approximately(
    key: PRNGKeyArray, data: SweepData, latent: Latent, scored: Scored, shape: SweepShape
) -> Float[Array, "class_slots cell_slots"]:
    blocks = flat_blocks(data, scored.partition, shape.cell_slots)

    def count_block(leader: Array, members: Array, ticks: Array) -> Array:
        cells = blocks.block_start[leader] + cells_of_units(data, latent, members)
        return ticks.at[cells * shape.class_slots + latent.classes].add(data.ticks, mode="promise_in_bounds")

    ticks = over_blocks(
        scored.partition, count_block, jnp.zeros(shape.cell_slots * shape.class_slots, jnp.int32)
    )
    ticks = ticks.reshape(shape.cell_slots, shape.class_slots)
    return draw_approximate_cell_probs(key, blocks, ticks, scored.scores.n_modes, data.tick).T
