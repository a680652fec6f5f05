"""Blocks on the device: their members, and their evidence given their counts."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.inference.plan import FREE
from cmm_jax.model.evidence.approximate import approximate_log_evidence
from cmm_jax.model.evidence.collapsed import collapse
from cmm_jax.model.evidence.poisson import log_factorial
from cmm_jax.model.measurement.modes.flat import FlatBlocks
from cmm_jax.model.priors import log_prior_n_modes
from cmm_jax.model.structure import Structure
from cmm_jax.model.variates import pick

Carry = TypeVar("Carry")
_CELLS_AT_ONCE = 32


class Partition(NamedTuple):
    """A block is named after its first variable. Members rise, and are padded with the filler variable."""

    leader: Int[Array | np.ndarray, " variable_slots"]
    members: Int[Array | np.ndarray, "variable_slots block_size"]


class BlockScore(NamedTuple):
    """The evidence with the numbers of modes summed out, a draw of those, and if exact of t as `floor`."""

    log_evidence: Float[Array, " *blocks"]
    n_modes: Int[Array, "*blocks class_slots"]
    floor: Float[Array, "*blocks class_slots"]
    shared: Bool[Array, " *blocks"] | None = None  # a draw too, where blocks may be shared


def partition_of(structure: Structure, block_size: int) -> Partition:
    filler = len(structure.n_levels)
    leader = np.full(filler + 1, filler, np.int32)
    members = np.full((filler + 1, block_size), filler, np.int32)
    for block in structure.blocks:
        leader[list(block)] = block[0]
        members[block[0], : len(block)] = block
    return Partition(leader, members)


def leaders_of(partition: Partition) -> tuple[Int[Array, " variables"], Int[Array, ""]]:
    """The first variable of each block, padded with the filler, and the number of blocks."""
    filler = len(partition.leader) - 1
    leads = partition.leader[:filler] == jnp.arange(filler)
    return jnp.sort(jnp.where(leads, jnp.arange(filler, dtype=jnp.int32), filler), stable=False), leads.sum()


def over_blocks(partition: Partition, body: Callable[[Array, Array, Carry], Carry], start: Carry) -> Carry:
    """Fold `body(leader, members, carry)` over the blocks in order; unused slots cost nothing."""
    leaders, n_blocks = leaders_of(partition)
    members = jnp.asarray(partition.members)
    return jax.lax.fori_loop(
        0, n_blocks, lambda block, carry: body(leaders[block], members[leaders[block]], carry), start
    )


def flat_blocks(data: SweepData, partition: Partition, cell_slots: int) -> FlatBlocks:
    """The cells of `partition` in the order of `Structure`, with each block at its leader's slot."""
    slots = jnp.arange(len(partition.leader), dtype=jnp.int32)
    sizes = jnp.where(partition.leader == slots, data.n_levels[partition.members].prod(1, dtype=jnp.int32), 0)
    starts = jnp.cumsum(sizes) - sizes
    marks = jnp.zeros(cell_slots, jnp.int32).at[starts].max(slots)
    return FlatBlocks(jax.lax.cummax(marks), starts, sizes)


def over_cells(
    blocks: FlatBlocks, shape: SweepShape, body: Callable[..., Carry], start: Carry, *arrays: Array
) -> Carry:
    """Fold `body(carry, first slot, blocks, *parts of arrays)` over the runs of cells that are in use."""
    # The last run must fit into the spare slots.
    run = _CELLS_AT_ONCE if shape.widths[-1] >= _CELLS_AT_ONCE else shape.cell_slots

    def one_run(number: Array, carry: Carry) -> Carry:
        part = partial(jax.lax.dynamic_slice_in_dim, start_index=number * run, slice_size=run)
        return body(carry, number * run, *map(part, (blocks.cell_block, *arrays)))

    return jax.lax.fori_loop(0, -(-blocks.block_start[-1] // run), one_run, start)


def count_cells(data: SweepData, members: Int[Array, " block_size"]) -> Int[Array, ""]:
    return data.n_levels[members].prod(dtype=jnp.int32)


def with_blocks(
    partition: Partition, members: Int[Array, "sides block_size"]
) -> tuple[Partition, Callable[[Array, Array], Array]]:
    """The partition with these blocks, of which some may be empty, in place of those of their variables.

    The function that comes with it brings a table by leader up to date, given a line for each new block.
    """
    filler = len(partition.leader) - 1
    slots = jnp.arange(filler + 1)
    # Selecting, since XLA makes a loop of every scatter, which is slow to compile and to run.
    holds = (slots[:, None, None] == members).any(axis=2) & (slots != filler)[:, None]
    side, moved = holds.argmax(axis=1), holds.any(axis=1)
    leader = jnp.where(moved, members[side, 0], partition.leader)
    leads = moved & (leader == slots)

    def replace(table: Array, values: Array, empty: int = False) -> Array:
        shape = (-1, *[1] * (table.ndim - 1))
        return jnp.where(leads.reshape(shape), values[side], jnp.where(moved.reshape(shape), empty, table))

    return Partition(leader, replace(jnp.asarray(partition.members), members, filler)), replace


def has_blocks(partition: Partition, members: Int[Array, "listed block_size"]) -> Bool[Array, " listed"]:
    leaders = members[:, 0]
    return jnp.all(partition.members[leaders] == members, axis=1) & (leaders != len(partition.leader) - 1)


def block_of(
    counts: Int[Array, "cell_slots class_slots"], start: Int[Array, ""], n_cells: Int[Array, ""], width: int
) -> Int[Array, "width class_slots"]:
    """One block's counts out of those of all, padded with zeros."""
    return jax.lax.dynamic_slice_in_dim(counts, start, width) * (jnp.arange(width) < n_cells)[:, None]


def at_least_width(function: Callable[[int], Carry], n_cells: Int[Array, ""], shape: SweepShape) -> Carry:
    """`function` of the smallest width that holds a block's cells."""
    tier = (n_cells > np.array(shape.widths[:-1], np.int32)).sum()
    return jax.lax.switch(tier, [partial(function, width) for width in shape.widths])


@partial(jax.jit, static_argnames="shape")
def score_block(
    data: SweepData,
    rules: Rules,
    counts: Int[Array, "widest class_slots"],
    members: Int[Array, " block_size"],
    uniforms: Float[Array, "draws lanes"],
    shape: SweepShape,
) -> BlockScore:
    """Score one block; `uniforms` decide the draws of its numbers of modes and of whether it is shared.

    The score includes the block's weight in the prior of partitions. Each class is a lane, and where blocks
    may be shared the pooled counts are one more.
    """
    n_cells, slots = count_cells(data, members), shape.class_slots
    fixed = jnp.minimum(rules.fixed_modes[members[0]], n_cells - 1)
    if shape.share:
        counts = jnp.hstack([counts, counts.sum(axis=1, keepdims=True, dtype=jnp.int32)])
        fixed = jnp.append(fixed, fixed[0])

    def exactly(width: int) -> BlockScore:
        falling = -jnp.sort(-counts[:width], axis=0, stable=False) * data.resolution
        log_evidence, n_modes, floor = collapse(falling, n_cells, fixed, uniforms, rules.masses)
        return BlockScore(log_evidence, n_modes, floor)

    def approximately(width: int) -> BlockScore:
        table = jnp.asarray(data.log_factorials)
        evidence = approximate_log_evidence(counts[:width].T, n_cells, data.resolution, table)
        held = jnp.where(jnp.arange(width) == fixed[:, None], 0.0, -jnp.inf)
        joint = evidence + jnp.where(fixed[:, None] == FREE, log_prior_n_modes(n_cells), held)
        peak = joint.max(axis=1)
        relative = jnp.exp(joint - peak[:, None])
        return BlockScore(
            peak + jnp.log(relative.sum(axis=1)), pick(uniforms[0], relative), jnp.zeros_like(peak)
        )

    lanes = at_least_width(exactly if shape.exact else approximately, n_cells, shape)
    by_class = lanes.log_evidence[:slots]
    if rules.levels is not None:
        own, has_levels = rules.levels[members[0]], rules.has_levels(members[0])
        plain = log_dirichlet_evidence(
            counts[: len(own), :slots] * data.resolution, own, partial(jnp.sum, axis=0)
        )
        by_class = jnp.where(has_levels, plain, by_class)
        lanes = lanes._replace(n_modes=jnp.where(has_levels, n_cells - 1, lanes.n_modes))
    apart = jnp.where(jnp.arange(slots) < rules.n_classes, by_class, 0.0).sum()
    if not shape.share:
        return lanes._replace(log_evidence=apart + rules.log_block_weight)
    assert rules.sharing is not None
    prior = rules.sharing[members[0]]
    pooled = jnp.log(prior) + lanes.log_evidence[-1]
    log_evidence = jnp.logaddexp(jnp.log1p(-prior) + apart, pooled)
    shared = uniforms[-1, 0] < jnp.exp(pooled - log_evidence)
    n_modes, floor = (jnp.where(shared, values[-1], values[:slots]) for values in lanes[1:3])
    return BlockScore(log_evidence + rules.log_block_weight, n_modes, floor, shared)


def log_dirichlet_evidence(
    counts: Float[Array, "cells classes"],
    prior: Float[Array, "cells classes"],
    sums: Callable[[Array], Array],
) -> Float[Array, "*blocks classes"]:
    """`sums` adds up the cells of each block. Spare cells hold 0 in the `prior`."""

    def log_rise(start: Array, steps: Array) -> Array:
        return jnp.where(start > 0, log_factorial(start + steps - 1) - log_factorial(start - 1), 0.0)

    return sums(log_rise(prior, counts)) - log_rise(sums(prior), sums(counts))
