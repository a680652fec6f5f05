"""The approximate draw of cell probabilities: modes at the largest counts, with Dirichlet masses."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from cmm_jax.model.measurement.modes.flat import RANK_BITS, FlatBlocks
from cmm_jax.model.variates import draw_gamma

_LUCK_BITS = 6
_CELLS_AT_ONCE = 32


def draw_approximate_cell_probs(
    key: PRNGKeyArray,
    blocks: FlatBlocks,
    counts: Int[Array, "cells classes"],
    n_modes: Int[Array, "blocks classes"],
    resolution: Float[ArrayLike, ""] = 1.0,
) -> Float[Array, "cells classes"]:
    """A draw given `counts` of `resolution` rows each, with 0 in the spare cells of the last block.

    A mode drawn below the floor is reflected above it. With one cell left over, any point of the
    simplex is in the model, so nothing is reflected and the draw is exact.
    """
    tie_key, gamma_key = jax.random.split(key)
    luck = jax.random.bits(tie_key, counts.shape, jnp.uint32) >> (32 - _LUCK_BITS)  # breaks ties at random
    ranks = (1 << RANK_BITS) - 1 - (counts.astype(jnp.int64) << _LUCK_BITS | luck)
    is_mode, holds_rest = blocks.lowest(ranks, n_modes)
    block, n_used = blocks.cell_block, blocks.block_start[-1]
    used = (jnp.arange(len(block)) < n_used)[:, None]

    rest = blocks.sums(jnp.where(is_mode, 0, counts))[block]
    shapes = jnp.where(
        used & (is_mode | holds_rest), jnp.where(is_mode, counts, rest) * resolution + 1.0, 0.0
    )
    gammas = _gammas_of_first_cells(gamma_key, shapes, n_used)
    n_others = jnp.maximum(blocks.block_cells[:, None] - n_modes, 1)
    floor = (blocks.sums(jnp.where(holds_rest, gammas, 0.0)) / n_others)[block]
    modes = jnp.where(n_others[block] > 1, floor + jnp.abs(gammas - floor), gammas)
    masses = jnp.where(is_mode, modes, floor)
    return jnp.where(used, masses / blocks.sums(masses)[block], 0.0)


def _gammas_of_first_cells(
    key: PRNGKeyArray, shapes: Float[Array, "cells classes"], n_used: Int[Array, ""]
) -> Float[Array, "cells classes"]:
    """Most cells are spare, so only the runs in use are drawn."""
    run = min(_CELLS_AT_ONCE, len(shapes))

    def draw_run(number: Array, gammas: Array) -> Array:
        wanted = jax.lax.dynamic_slice_in_dim(shapes, number * run, run)
        drawn = draw_gamma(jax.random.fold_in(key, number), wanted, wanted > 0)
        return jax.lax.dynamic_update_slice_in_dim(gammas, drawn, number * run, axis=0)

    return jax.lax.fori_loop(0, (n_used + run - 1) // run, draw_run, jnp.zeros_like(shapes))
