"""The draw of each unit's class with its gaps summed out, and then of the gaps given the class."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import Latent, Partition, cell_numbers, count_cells, over_blocks
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.model.structure import MISSING, Parameters
from cmm_jax.model.variates import pick


def draw_latent(key: PRNGKeyArray, data: SweepData, partition: Partition, parameters: Parameters) -> Latent:
    class_key, gap_key = jax.random.split(key)
    cell_probs = jnp.asarray(parameters.cell_probs).T
    joint = log_joint_of_units(data, partition, parameters)
    weights = jnp.exp(joint - joint.max(axis=1, keepdims=True))
    classes = pick(jax.random.uniform(class_key, (len(joint),)), weights)
    n_gappy = data.gappy.shape[1]
    if not n_gappy:
        return Latent(classes, data.gappy)

    def fill_block(leader: Array, members: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first_cell, filled = carry
        uniforms = jax.random.uniform(jax.random.fold_in(gap_key, leader), (n_gappy,))
        cells = _draw_cells(uniforms, data, members, cell_probs, first_cell, classes[:n_gappy])
        levels = _levels_of(data, members, cells).astype(filled.dtype)
        return first_cell + count_cells(data, members), filled.at[members].set(levels)

    return Latent(classes, over_blocks(partition, fill_block, (jnp.int32(0), jnp.asarray(data.gappy)))[1])


def log_joint_of_units(
    data: SweepData, partition: Partition, parameters: Parameters
) -> Float[Array, "units class_slots"]:
    """`likelihood.log_joint` for a partition known only on the device, where no patterns can be listed."""
    cell_probs = jnp.asarray(parameters.cell_probs).T
    log_probs = jnp.log(cell_probs)

    def add_block(_: Array, members: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first_cell, gappy, complete = carry
        if gappy.size:
            gappy += jnp.log(_seen_probs(data, members, cell_probs, first_cell)).T
        complete += log_probs[first_cell + cell_numbers(data, data.complete, members)]
        return first_cell + count_cells(data, members), gappy, complete

    gappy, complete = (
        jnp.zeros((codes.shape[1], cell_probs.shape[1])) for codes in (data.gappy, data.complete)
    )
    _, gappy, complete = over_blocks(partition, add_block, (jnp.int32(0), gappy, complete))
    return jnp.concatenate([gappy, complete]) + jnp.log(parameters.proportions)


def _levels_of(
    data: SweepData, members: Array, cells: Int[Array, " cells"]
) -> Int[Array, "block_size cells"]:
    levels = data.n_levels[members]
    strides = jax.lax.cumprod(levels, reverse=True) // levels
    return jax.lax.rem(jax.lax.div(cells[None], strides[:, None]), levels[:, None])


def _agrees(
    seen: Int[Array, "block_size units"], levels: Int[Array, "block_size 1"]
) -> Bool[Array, " units"]:
    return functools.reduce(jnp.logical_and, (seen == levels.astype(seen.dtype)) | (seen == MISSING))


def _cells_to_visit(data: SweepData, members: Array) -> Int[Array, ""]:
    """0 if no unit has a gap in the block, since each then shows its cell."""
    return jnp.where((data.gappy[members] == MISSING).any(), count_cells(data, members), 0)


def _seen_probs(
    data: SweepData, members: Array, cell_probs: Float[Array, "cell_slots class_slots"], first_cell: Array
) -> Float[Array, "class_slots gappy_units"]:
    """The probability of what each unit shows of a block. Going cell by cell keeps the memory small."""
    seen = data.gappy[members]

    def add_cell(cell: Array, total: Array) -> Array:
        agrees = _agrees(seen, _levels_of(data, members, cell[None]))
        return total + jnp.where(agrees, cell_probs[first_cell + cell][:, None], 0.0)

    n_cells = _cells_to_visit(data, members)
    shown = cell_probs[first_cell + cell_numbers(data, data.gappy, members)].T
    return jax.lax.fori_loop(jnp.int32(0), n_cells, add_cell, jnp.where(n_cells > 0, 0.0, shown))


def _draw_cells(
    uniforms: Float[Array, " gappy_units"],
    data: SweepData,
    members: Array,
    cell_probs: Float[Array, "cell_slots class_slots"],
    first_cell: Array,
    classes: Int[Array, " gappy_units"],
) -> Int[Array, " gappy_units"]:
    """A cell that agrees with what each unit shows, by inverting the distribution function."""
    seen = data.gappy[members]
    totals = _seen_probs(data, members, cell_probs, first_cell)[classes, jnp.arange(len(classes))]

    def visit(cell: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, chosen = carry
        open_to = _agrees(seen, _levels_of(data, members, cell[None])) & (left >= 0)
        probs = cell_probs[first_cell + cell][classes]
        return jnp.where(open_to, left - probs, left), jnp.where(open_to, cell, chosen)

    start = (uniforms * totals, cell_numbers(data, data.gappy, members))
    return jax.lax.fori_loop(jnp.int32(0), _cells_to_visit(data, members), visit, start)[1]
