"""Blocks on the device: their members, counts and evidence given each unit's class."""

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
from cmm_jax.model.measurement.modes.flat import FlatBlocks
from cmm_jax.model.priors import log_prior_n_modes
from cmm_jax.model.structure import Structure
from cmm_jax.model.variates import pick

Carry = TypeVar("Carry")


class Partition(NamedTuple):
    """A block is named after its first variable. Members rise, and are padded with the filler variable."""

    leader: Int[Array | np.ndarray, " variable_slots"]
    members: Int[Array | np.ndarray, "variable_slots block_size"]


class Latent(NamedTuple):
    """Each unit's class, and the units with gaps as they are filled in at present."""

    classes: Int[Array | np.ndarray, " units"]
    filled: Int[Array | np.ndarray, "variable_slots gappy_units"]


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


def count_cells(data: SweepData, members: Int[Array, " block_size"]) -> Int[Array, ""]:
    return data.n_levels[members].prod(dtype=jnp.int32)


def cell_numbers(
    data: SweepData,
    codes: Int[Array | np.ndarray, "variable_slots units"],
    members: Int[Array, " block_size"],
) -> Int[Array, " units"]:
    cells = jnp.zeros(codes.shape[1], jnp.int32)
    for place in range(len(members) if codes.size else 0):
        variable = members[place]
        cells = cells * data.n_levels[variable] + codes[variable]
    return cells


def as_filled(data: SweepData, latent: Latent) -> tuple[SweepData, Latent]:
    """The same units with no gaps left, so that a block's cells come from one array."""
    no_units = data.gappy[:, :0]
    complete = jnp.concatenate([latent.filled, data.complete], axis=1)
    return data._replace(gappy=no_units, complete=complete), latent._replace(filled=no_units)


def cells_of_units(
    data: SweepData, latent: Latent, members: Int[Array, " block_size"]
) -> Int[Array, " units"]:
    return jnp.concatenate([cell_numbers(data, codes, members) for codes in (latent.filled, data.complete)])


def count_all_blocks(
    data: SweepData, latent: Latent, partition: Partition, blocks: FlatBlocks, shape: SweepShape
) -> Int[Array, "cell_slots class_slots"]:
    def count_block(leader: Array, members: Array, counts: Array) -> Array:
        cells = blocks.block_start[leader] + cells_of_units(data, latent, members)
        return counts.at[cells * shape.class_slots + latent.classes].add(
            data.counts, mode="promise_in_bounds"
        )

    def count() -> Array:
        nothing = jnp.zeros(shape.cell_slots * shape.class_slots, jnp.int32)
        return over_blocks(partition, count_block, nothing).reshape(shape.cell_slots, shape.class_slots)

    tally = data.tally
    return count() if tally is None else jax.lax.cond(tally.in_use, lambda: tally.counts, count)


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
    latent: Latent,
    members: Int[Array, " block_size"],
    uniforms: Float[Array, "draws lanes"],
    shape: SweepShape,
) -> BlockScore:
    """Score one block; `uniforms` decide the draws of its numbers of modes and of whether it is shared.

    Each class is a lane, and where blocks may be shared the pooled counts are one more.
    """
    n_cells, tally, slots = count_cells(data, members), data.tally, shape.class_slots

    def count() -> Array:
        counts, cells = jnp.zeros(shape.widths[-1] * slots, jnp.int32), cells_of_units(data, latent, members)
        counts = counts.at[cells * slots + latent.classes].add(data.counts, mode="promise_in_bounds")
        return counts.reshape(-1, slots)

    def look_up() -> Array:
        assert tally is not None
        return block_of(tally.counts, tally.block_start[members[0]], n_cells, shape.widths[-1])

    counts = count() if tally is None else jax.lax.cond(tally.in_use, look_up, count)
    fixed = jnp.minimum(rules.fixed_modes[members[0]], n_cells - 1)
    if shape.share:
        counts = jnp.hstack([counts, counts.sum(axis=1, keepdims=True, dtype=jnp.int32)])
        fixed = jnp.append(fixed, fixed[0])

    def exactly(width: int) -> BlockScore:
        falling = -jnp.sort(-counts[:width], axis=0, stable=False) * data.resolution
        log_evidence, n_modes, floor = collapse(falling, n_cells, fixed, uniforms)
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
    apart = jnp.where(jnp.arange(slots) < rules.n_classes, lanes.log_evidence[:slots], 0.0).sum()
    if not shape.share:
        return lanes._replace(log_evidence=apart)
    assert rules.sharing is not None
    prior = rules.sharing[members[0]]
    pooled = jnp.log(prior) + lanes.log_evidence[-1]
    log_evidence = jnp.logaddexp(jnp.log1p(-prior) + apart, pooled)
    shared = uniforms[-1, 0] < jnp.exp(pooled - log_evidence)
    n_modes, floor = (jnp.where(shared, values[-1], values[:slots]) for values in lanes[1:3])
    return BlockScore(log_evidence, n_modes, floor, shared)
