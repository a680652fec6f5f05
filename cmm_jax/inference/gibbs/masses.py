"""A cheap update of every block's modes and masses given its counts, which needs no evidence.

Scaled by a gamma variate, the floor is a rate t, and each mode a gamma variate above it. Given two more
variates, the prior's weight on the number of modes is a power of some odds. The cells are then independent:
one lies on the floor with the weight Poisson(count | t), and is a mode with those odds. Each draw is one
attempt at rejection sampling, and the old value stays if it fails.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import over_cells
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.model.evidence.poisson import log_factorial
from cmm_jax.model.measurement.modes.flat import FlatBlocks
from cmm_jax.model.variates import draw_gamma, try_gamma


def most_modes(blocks: FlatBlocks, shape: SweepShape) -> Int[Array, "variable_slots class_slots"]:
    return jnp.tile(jnp.maximum(blocks.block_cells - 1, 0)[:, None], shape.class_slots)


def draw_saturated(
    key: PRNGKeyArray, blocks: FlatBlocks, counts: Float[Array, "cell_slots class_slots"]
) -> tuple[Float[Array, "cell_slots class_slots"], Float[Array, "variable_slots class_slots"]]:
    """Cell probabilities from their Dirichlet posterior, and its log evidence."""
    n_cells = jnp.maximum(blocks.block_cells, 1)[:, None] - 1.0
    masses = draw_gamma(key, counts + 1, (jnp.arange(len(counts)) < blocks.block_start[-1])[:, None])
    log_evidence = (
        blocks.sums(log_factorial(counts))
        + log_factorial(n_cells)
        - log_factorial(blocks.sums(counts) + n_cells)
    )
    return jnp.where(masses > 0, masses / blocks.sums(masses)[blocks.cell_block], 0.0), log_evidence


def update_masses(
    key: PRNGKeyArray,
    blocks: FlatBlocks,
    counts: Float[Array, "cell_slots class_slots"],
    probs: Float[Array, "cell_slots class_slots"],
    is_free: Bool[Array, "variable_slots class_slots"],
    shape: SweepShape,
) -> tuple[Float[Array, "cell_slots class_slots"], Int[Array, "variable_slots class_slots"]]:
    """The cell probabilities and the numbers of modes. Modes come and go where their number `is_free`."""
    if shape.saturated:
        return draw_saturated(key, blocks, counts)[0], most_modes(blocks, shape)
    block_key, cell_key = jax.random.split(key)
    n_cells, none = jnp.asarray(blocks.block_cells)[:, None], jnp.full(is_free.shape, jnp.inf)
    floor = over_cells(blocks, shape, lambda least, _, block, probs: least.at[block].min(probs), none, probs)

    def sum_up(
        carry: tuple[Array, Array], _: Array, block: Array, counts: Array, probs: Array
    ) -> tuple[Array, Array]:
        is_mode = probs > floor[block]
        sums = carry[0].at[block].add(jnp.stack([counts, counts * ~is_mode, is_mode], axis=2))
        return sums, carry[1].at[block].min(jnp.where(is_mode, probs, jnp.inf))

    sums, lowest_mode = over_cells(blocks, shape, sum_up, (jnp.zeros((*floor.shape, 3)), none), counts, probs)
    total, rest, n_modes = jnp.moveaxis(sums, 2, 0)
    shapes = jnp.stack([total, n_modes + 1, n_modes + 1, n_cells - n_modes + 1, rest + 1])
    of_rows, of_prior, heads, tails, of_rest = draw_gamma(block_key, shapes, n_cells > 0)
    scale = of_rows + of_prior
    odds, rate = of_prior / scale * heads / tails, of_rest / (n_cells - n_modes)
    rate = jnp.where(rate < scale * lowest_mode, rate, scale * floor)
    by_block = jnp.stack([floor, scale, odds, rate, jnp.log(rate), is_free])

    def draw(
        carry: tuple[Array, Array], first: Array, block: Array, counts: Array, probs: Array
    ) -> tuple[Array, Array]:
        floor, scale, odds, rate, log_rate, is_free = by_block[:, block]
        uniforms = jax.random.uniform(jax.random.fold_in(cell_key, first), (3, *counts.shape))
        drawn, succeeded = try_gamma(uniforms[:2], counts + 1)
        on_floor, was_mode = jnp.exp(counts * log_rate - rate - log_factorial(counts)), probs > floor
        as_mode = jnp.where(is_free, uniforms[2] * (on_floor + odds) > on_floor, was_mode)
        masses = jnp.where(succeeded & (~as_mode | (drawn > rate)), drawn * as_mode, probs * scale * was_mode)
        sums = carry[1].at[block].add(jnp.stack([masses, masses > 0], axis=2))
        return jax.lax.dynamic_update_slice_in_dim(carry[0], masses, first, 0), sums

    masses, sums = over_cells(blocks, shape, draw, (probs, jnp.zeros((*floor.shape, 2))), counts, probs)
    block, (of_modes, n_new) = blocks.cell_block, jnp.moveaxis(sums, 2, 0)
    allowed = (n_new >= 1) & (n_new < n_cells)
    new_probs = jnp.maximum(masses, rate[block]) / (of_modes + rate * (n_cells - n_new))[block]
    return jnp.where(allowed[block], new_probs, probs), jnp.where(allowed, n_new, n_modes).astype(jnp.int32)
