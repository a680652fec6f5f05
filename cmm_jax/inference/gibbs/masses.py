"""A cheap update of every block's modes and masses given its counts, which needs no evidence.

Scaled by a gamma variate, the floor is a rate t, and each mode a gamma variate above it. Given two more
variates, the prior's weight on the number of modes is a power of some odds. The cells are then independent:
one lies on the floor with the weight Poisson(count | t), and is a mode with those odds. Each draw is one
attempt at rejection sampling, and the old value stays if it fails.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import log_dirichlet_evidence, over_cells
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.inference.plan import FREE
from cmm_jax.model.evidence.poisson import log_factorial
from cmm_jax.model.measurement.modes.flat import FlatBlocks
from cmm_jax.model.variates import draw_any_gamma, draw_gamma, shrinking, try_gamma


def most_modes(blocks: FlatBlocks, shape: SweepShape) -> Int[Array, "variable_slots class_slots"]:
    return jnp.tile(jnp.maximum(blocks.block_cells - 1, 0)[:, None], shape.class_slots)


def draw_saturated(
    key: PRNGKeyArray, blocks: FlatBlocks, counts: Float[Array, "cell_slots class_slots"], rules: Rules
) -> tuple[Float[Array, "cell_slots class_slots"], Float[Array, "variable_slots class_slots"]]:
    """Cell probabilities from their plain Dirichlet posterior, and its log evidence."""
    block, slot = blocks.cell_block, jnp.arange(len(counts))
    prior = jnp.full(counts.shape, 1.0 if rules.masses is None else rules.masses.value)
    if rules.levels is not None:
        own = jnp.asarray(rules.levels)[block, slot - blocks.block_start[block]]
        prior = jnp.where(own > 0, own, prior)
    prior *= (slot < blocks.block_start[-1])[:, None]
    draw = draw_gamma if rules.masses is None and rules.levels is None else draw_any_gamma
    masses = draw(key, counts + prior, prior > 0)
    probs = jnp.where(masses > 0, masses / blocks.sums(masses)[block], 0.0)
    return probs, log_dirichlet_evidence(counts, prior, blocks.sums)


def with_own_levels(
    key: PRNGKeyArray,
    blocks: FlatBlocks,
    counts: Float[Array, "cell_slots class_slots"],
    probs: Float[Array, "cell_slots class_slots"],
    rules: Rules,
) -> Float[Array, "cell_slots class_slots"]:
    """The variables whose levels have priors of their own are drawn again, from those."""
    if rules.levels is None:
        return probs
    drawn = draw_saturated(jax.random.fold_in(key, len(counts)), blocks, counts, rules)[0]
    return jnp.where(rules.has_levels(blocks.cell_block)[:, None], drawn, probs)


def update_masses(
    key: PRNGKeyArray,
    blocks: FlatBlocks,
    counts: Float[Array, "cell_slots class_slots"],
    probs: Float[Array, "cell_slots class_slots"],
    rules: Rules,
    shape: SweepShape,
) -> tuple[Float[Array, "cell_slots class_slots"], Int[Array, "variable_slots class_slots"]]:
    """The cell probabilities and the numbers of modes. Modes come and go only under the flat prior."""
    if shape.saturated:
        return draw_saturated(key, blocks, counts, rules)[0], most_modes(blocks, shape)
    is_flat, is_free = rules.masses is None, (rules.fixed_modes == FREE) & (rules.masses is None)
    prior = 1.0 if rules.masses is None else rules.masses.value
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
    shapes = jnp.stack([total, (n_modes + 1) * prior, n_modes + 1, n_cells - n_modes + 1, rest + prior])
    of_rows, of_prior, heads, tails, of_rest = (draw_gamma if is_flat else draw_any_gamma)(
        block_key, shapes, n_cells > 0
    )
    scale = of_rows + of_prior
    odds, rate = of_prior / scale * heads / tails, of_rest / (n_cells - n_modes)
    rate = jnp.where(rate < scale * lowest_mode, rate, scale * floor)
    by_block = jnp.stack([floor, scale, odds, rate, jnp.log(rate), is_free])

    def draw(
        carry: tuple[Array, Array], first: Array, block: Array, counts: Array, probs: Array
    ) -> tuple[Array, Array]:
        floor, scale, odds, rate, log_rate, is_free = by_block[:, block]
        uniforms = jax.random.uniform(jax.random.fold_in(cell_key, first), (3, *counts.shape))
        drawn, succeeded = try_gamma(uniforms[:2], counts + (1 if is_flat else prior + 1))
        drawn = drawn if is_flat else drawn * shrinking(uniforms[2], counts + prior)
        on_floor, was_mode = jnp.exp(counts * log_rate - rate - log_factorial(counts)), probs > floor
        as_mode = jnp.where(is_free, uniforms[2] * (on_floor + odds) > on_floor, was_mode)
        masses = jnp.where(succeeded & (~as_mode | (drawn > rate)), drawn * as_mode, probs * scale * was_mode)
        sums = carry[1].at[block].add(jnp.stack([masses, masses > 0], axis=2))
        return jax.lax.dynamic_update_slice_in_dim(carry[0], masses, first, 0), sums

    masses, sums = over_cells(blocks, shape, draw, (probs, jnp.zeros((*floor.shape, 2))), counts, probs)
    block, (of_modes, n_new) = blocks.cell_block, jnp.moveaxis(sums, 2, 0)
    allowed = (n_new >= 1) & (n_new < n_cells)
    # A refused draw of the cells must leave the new rate as it is, or the two steps would not keep the law.
    masses = jnp.where(allowed[block], masses, probs * scale[block] * (probs > floor[block]))
    of_modes = jnp.where(allowed, of_modes, scale * (1 - floor * (n_cells - n_modes)))
    n_modes = jnp.where(allowed, n_new, n_modes).astype(jnp.int32)
    is_used = (jnp.arange(len(block)) < blocks.block_start[-1])[:, None]
    new_probs = jnp.maximum(masses, rate[block]) / (of_modes + rate * (n_cells - n_modes))[block]
    probs = with_own_levels(key, blocks, counts, jnp.where(is_used, new_probs, probs), rules)
    if rules.levels is not None:
        n_modes = jnp.where(rules.has_levels(np.arange(len(n_modes)))[:, None], n_cells - 1, n_modes)
    return probs, n_modes
