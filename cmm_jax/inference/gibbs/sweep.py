"""One Gibbs sweep, as a pure step `(key, state) -> (state, info)`. It needs float64."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import (
    Latent,
    Partition,
    cells_of_units,
    count_cells,
    flat_blocks,
    over_blocks,
    partition_of,
    with_counts,
)
from cmm_jax.inference.gibbs.latent import draw_latent
from cmm_jax.inference.gibbs.moves import Scored, update_partition
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.model.approximate_draw import draw_approximate_cell_probs
from cmm_jax.model.exact import draw_exact_cell_probs
from cmm_jax.model.priors import draw_proportions, log_prior_classes
from cmm_jax.model.structure import Parameters, Structure


class ChainState(NamedTuple):
    """A sweep reads `partition` and `latent` only.

    `parameters` lay the cells out as `Structure` does, with zeros after them. `n_modes` has a row
    for each block's first variable, and zeros elsewhere.
    """

    partition: Partition
    latent: Latent
    n_modes: Int[Array | np.ndarray, "variable_slots class_slots"]
    parameters: Parameters


class SweepInfo(NamedTuple):
    """`score` is log p(filled rows, classes | new blocks) at the classes that the sweep started from."""

    score: Float[Array, ""]
    best_modes: Int[Array, "variable_slots class_slots"]
    n_accepted: Int[Array, ""]


def init(structure: Structure, latent: Latent, shape: SweepShape) -> ChainState:
    """A state with the given blocks, classes and filled gaps. The first sweep draws the rest."""
    slots = shape.class_slots
    return ChainState(
        partition_of(structure, shape.block_size),
        latent,
        np.zeros((len(structure.n_levels) + 1, slots), np.int32),
        Parameters(np.zeros(slots), np.zeros((slots, shape.cell_slots))),
    )


def sweep(
    key: PRNGKeyArray, state: ChainState, data: SweepData, rules: Rules, shape: SweepShape
) -> tuple[ChainState, SweepInfo]:
    """Update the blocks, then the numbers of modes, the parameters, the classes and the gaps."""
    state, data, rules = jax.tree.map(jnp.asarray, (state, data, rules))
    move_key, proportion_key, cell_key, latent_key = jax.random.split(key, 4)
    scored = update_partition(move_key, data, rules, state.latent, state.partition, shape)
    partition, n_modes = scored.partition, scored.scores.n_modes
    sizes = jax.ops.segment_sum(data.ticks, state.latent.classes, shape.class_slots) * data.tick
    draw_cell_probs = _draw_exactly if shape.exact_draws else _draw_approximately
    parameters = Parameters(
        draw_proportions(proportion_key, sizes, rules.n_classes),
        draw_cell_probs(cell_key, data, state.latent, scored, shape),
    )
    score = scored.scores.log_evidence.sum() + log_prior_classes(sizes, rules.n_classes)
    return (
        ChainState(partition, draw_latent(latent_key, data, partition, parameters), n_modes, parameters),
        SweepInfo(score, scored.scores.best_modes, scored.n_accepted),
    )


def _draw_approximately(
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


def _draw_exactly(
    key: PRNGKeyArray, data: SweepData, latent: Latent, scored: Scored, shape: SweepShape
) -> Float[Array, "class_slots cell_slots"]:
    def draw_block(leader: Array, members: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first_cell, cell_probs = carry
        block_key, n_modes = jax.random.fold_in(key, leader), scored.scores.n_modes[leader]

        def draw(ticks: Array, n_cells: Array) -> Array:
            probs = draw_exact_cell_probs(block_key, ticks * data.tick, n_cells, n_modes)
            return jnp.pad(probs, ((0, 0), (0, shape.widths[-1] - probs.shape[1])))

        # The next block overwrites this one's padding.
        probs = with_counts(draw, data, latent, members, shape)
        cell_probs = jax.lax.dynamic_update_slice_in_dim(cell_probs, probs, first_cell, axis=1)
        return first_cell + count_cells(data, members), cell_probs

    start = (jnp.int32(0), jnp.zeros((shape.class_slots, shape.cell_slots)))
    return over_blocks(scored.partition, draw_block, start)[1]
