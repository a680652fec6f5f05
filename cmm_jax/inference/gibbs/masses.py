"""A cheap update of every block's modes and masses given whole counts, which needs no evidence.

Scaled by a gamma variate, the floor is a rate t, and each mode a gamma variate above it. Given two more
variates, the prior's weight on the number of modes is a power of some odds. The cells are then independent:
one lies on the floor with the weight Poisson(count | t), and is a mode with those odds. Each draw is one
attempt at rejection sampling, and the old value stays if it fails.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.model.measurement.modes.flat import FlatBlocks
from cmm_jax.model.variates import draw_gamma, try_gamma


def update_masses(
    key: PRNGKeyArray,
    blocks: FlatBlocks,
    counts: Int[Array, "cell_slots class_slots"],
    log_factorials: Float[Array, " table"],
    probs: Float[Array, "cell_slots class_slots"],
    is_free: Bool[Array, "variable_slots class_slots"],
) -> tuple[Float[Array, "cell_slots class_slots"], Int[Array, "variable_slots class_slots"]]:
    """The cell probabilities and the numbers of modes. Modes come and go where their number `is_free`."""
    block_key, cell_key = jax.random.split(key)
    block, n_cells = blocks.cell_block, blocks.block_cells[:, None]

    def least(values: Array) -> Array:
        return jax.ops.segment_min(values, block, len(n_cells), indices_are_sorted=True)

    floor = least(probs)
    was_mode = probs > floor[block]
    total, rest, n_modes = blocks.sums(jnp.stack([counts, counts * ~was_mode, was_mode], axis=1)).swapaxes(0, 1)
    shapes = jnp.stack([total, n_modes + 1, n_modes + 1, n_cells - n_modes + 1, rest + 1]).astype(float)
    of_rows, of_prior, heads, tails, of_rest = draw_gamma(block_key, shapes, n_cells > 0)
    scale = of_rows + of_prior
    odds, rate = of_prior / scale * heads / tails, of_rest / (n_cells - n_modes)
    rate = jnp.where(rate < scale * least(jnp.where(was_mode, probs, jnp.inf)), rate, scale * floor)

    uniforms = jax.random.uniform(cell_key, (3, *counts.shape))
    drawn, succeeded = try_gamma(uniforms[:2], counts + 1.0)
    on_floor = jnp.exp(counts * jnp.log(rate)[block] - rate[block] - log_factorials[counts])
    as_mode = jnp.where(is_free[block], uniforms[2] * (on_floor + odds[block]) > on_floor, was_mode)
    masses = jnp.where(
        succeeded & (~as_mode | (drawn > rate[block])), drawn * as_mode, probs * scale[block] * was_mode
    )
    sums, n_new = blocks.sums(jnp.stack([masses, masses > 0], axis=1)).swapaxes(0, 1)
    allowed = (n_new >= 1) & (n_new < n_cells)
    new_probs = jnp.maximum(masses, rate[block]) / (sums + rate * (n_cells - n_new))[block]
    return jnp.where(allowed[block], new_probs, probs), jnp.where(allowed, n_new.astype(jnp.int32), n_modes)
