"""The draw of all blocks' mode locations and masses given the classes: exact, or as in the paper."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import at_least_width, over_blocks, over_cells
from cmm_jax.inference.gibbs.moves import Scored
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.model.evidence.approximate_draw import draw_approximate_cell_probs
from cmm_jax.model.evidence.locations import draw_locations
from cmm_jax.model.evidence.poisson import log_any_mode_odds, log_mode_odds
from cmm_jax.model.measurement.modes.flat import FlatBlocks
from cmm_jax.model.variates import draw_any_gamma_above, draw_gamma_above


def draw_cell_probs(
    key: PRNGKeyArray,
    blocks: FlatBlocks,
    counts: Int[Array, "cell_slots class_slots"],
    resolution: Float[Array, ""],
    scored: Scored,
    rules: Rules,
    shape: SweepShape,
) -> Float[Array, "cell_slots class_slots"]:
    """A shared block is drawn from its pooled counts, and the first class's draw serves all."""
    shared = None if scored.scores.shared is None else scored.scores.shared[blocks.cell_block, None]
    if shared is not None:
        counts = jnp.where(shared, counts.sum(axis=1, keepdims=True, dtype=jnp.int32), counts)
    if shape.exact:
        probs = _draw_exactly(key, blocks, counts * resolution, scored, rules, shape)
    else:
        probs = draw_approximate_cell_probs(key, blocks, counts, scored.scores.n_modes, resolution)
    return probs if shared is None else jnp.where(shared, probs[:, :1], probs)


def _draw_exactly(
    key: PRNGKeyArray,
    blocks: FlatBlocks,
    all_counts: Float[Array, "cell_slots class_slots"],
    scored: Scored,
    rules: Rules,
    shape: SweepShape,
) -> Float[Array, "cell_slots class_slots"]:
    """Each mode is a gamma variate above its block's t, every other cell is t, and each block is scaled."""
    location_key, mass_key = jax.random.split(key)
    floors, nothing = scored.scores.floor, jnp.zeros(all_counts.shape)
    odds_of, draw_above = log_mode_odds, draw_gamma_above
    if rules.masses is not None:
        odds_of, draw_above = log_any_mode_odds, draw_any_gamma_above
        all_counts += rules.masses.value - 1

    def weigh(log_odds: Array, first: Array, block: Array, counts: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(log_odds, odds_of(counts, floors[block]), first, 0)

    log_odds = over_cells(blocks, shape, weigh, nothing, all_counts)

    def locate(leader: Array, _: Array, is_mode: Array) -> Array:
        start, n_cells = blocks.block_start[leader], blocks.block_cells[leader]

        def draw(width: int) -> Array:
            own, block_key = (
                jax.lax.dynamic_slice_in_dim(log_odds, start, width),
                jax.random.fold_in(location_key, leader),
            )
            found = draw_locations(block_key, own.T, n_cells, scored.scores.n_modes[leader])
            # The next block overwrites this one's padding.
            return jax.lax.dynamic_update_slice_in_dim(is_mode, found.T, start, 0)

        return at_least_width(draw, n_cells, shape)

    def draw_run(masses: Array, first: Array, block: Array, counts: Array, is_mode: Array) -> Array:
        drawn = draw_above(jax.random.fold_in(mass_key, first), counts + 1, floors[block], is_mode)
        return jax.lax.dynamic_update_slice_in_dim(masses, jnp.maximum(drawn, floors[block]), first, 0)

    is_mode = over_blocks(scored.partition, locate, nothing > 0)
    masses = over_cells(blocks, shape, draw_run, nothing, all_counts, is_mode)
    used = (jnp.arange(shape.cell_slots) < blocks.block_start[-1])[:, None]
    return jnp.where(used, masses / blocks.sums(masses)[blocks.cell_block], 0.0)
