"""The draw of all blocks' mode locations and masses given the classes: exact, or as in the paper."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import at_least_width, block_of, over_blocks
from cmm_jax.inference.gibbs.moves import Scored
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.model.evidence.approximate_draw import draw_approximate_cell_probs
from cmm_jax.model.evidence.locations import draw_locations
from cmm_jax.model.measurement.modes.flat import FlatBlocks
from cmm_jax.model.variates import draw_gamma_above

_CELLS_AT_ONCE = 16
_ON_FLOOR = -1.0


def draw_cell_probs(
    key: PRNGKeyArray,
    blocks: FlatBlocks,
    counts: Int[Array, "cell_slots class_slots"],
    resolution: Float[Array, ""],
    scored: Scored,
    shape: SweepShape,
) -> Float[Array, "cell_slots class_slots"]:
    """A shared block is drawn from its pooled counts, and the first class's draw serves all."""
    shared = None if scored.scores.shared is None else scored.scores.shared[blocks.cell_block, None]
    if shared is not None:
        counts = jnp.where(shared, counts.sum(axis=1, keepdims=True, dtype=jnp.int32), counts)
    if shape.exact:
        probs = _draw_exactly(key, blocks, counts * resolution, scored, shape)
    else:
        probs = draw_approximate_cell_probs(key, blocks, counts, scored.scores.n_modes, resolution)
    return probs if shared is None else jnp.where(shared, probs[:, :1], probs)


def _draw_exactly(
    key: PRNGKeyArray,
    blocks: FlatBlocks,
    all_counts: Float[Array, "cell_slots class_slots"],
    scored: Scored,
    shape: SweepShape,
) -> Float[Array, "cell_slots class_slots"]:
    """Each mode is a gamma variate above its block's t, every other cell is t, and each block is scaled."""
    location_key, mass_key = jax.random.split(key)
    floors = scored.scores.floor

    def locate(leader: Array, _: Array, mode_counts: Array) -> Array:
        start, n_cells = blocks.block_start[leader], blocks.block_cells[leader]

        def draw(width: int) -> Array:
            counts, n_modes = block_of(all_counts, start, n_cells, width).T, scored.scores.n_modes[leader]
            block_key = jax.random.fold_in(location_key, leader)
            is_mode = draw_locations(block_key, counts, n_cells, n_modes, floors[leader])
            # The next block overwrites this one's padding.
            found = jnp.where(is_mode, counts, _ON_FLOOR).T
            return jax.lax.dynamic_update_slice_in_dim(mode_counts, found, start, axis=0)

        return at_least_width(draw, n_cells, shape)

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
    return jnp.where(used, masses / blocks.sums(masses)[blocks.cell_block], 0.0)
