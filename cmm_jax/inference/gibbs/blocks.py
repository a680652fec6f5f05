"""Blocks on the device: their members, counts and evidence given each unit's class."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.inference.plan import FREE
from cmm_jax.model.collapsed.evidence import collapse
from cmm_jax.model.evidence import approximate_log_evidence
from cmm_jax.model.flat import FlatBlocks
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
    """The evidence with the numbers of modes summed out, a draw of those numbers, and their peak.

    The exact evidence gives a draw of t as `floor`, and the drawn numbers in place of their peak.
    """

    log_evidence: Float[Array, " *blocks"]
    n_modes: Int[Array, "*blocks class_slots"]
    best_modes: Int[Array, "*blocks class_slots"]
    floor: Float[Array, "*blocks class_slots"]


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


def with_counts(
    function: Callable[[Int[Array, "class_slots width"], Int[Array, ""]], Carry],
    data: SweepData,
    latent: Latent,
    members: Int[Array, " block_size"],
    shape: SweepShape,
) -> Carry:
    """`function(ticks, n_cells)` of a block's counts, padded to the smallest width that holds them."""
    n_cells = count_cells(data, members)
    cells = cells_of_units(data, latent, members)

    def at_width(width: int) -> Carry:
        ticks = jnp.zeros(shape.class_slots * width, jnp.int32)
        ticks = ticks.at[latent.classes * width + cells].add(data.ticks, mode="promise_in_bounds")
        return function(ticks.reshape(-1, width), n_cells)

    tier = (n_cells > np.array(shape.widths[:-1], np.int32)).sum()
    return jax.lax.switch(tier, [partial(at_width, width) for width in shape.widths])


@partial(jax.jit, static_argnames="shape")
def score_block(
    data: SweepData,
    rules: Rules,
    latent: Latent,
    members: Int[Array, " block_size"],
    uniforms: Float[Array, "draws class_slots"],
    shape: SweepShape,
) -> BlockScore:
    """Score one block; `uniforms` decide the draw of its numbers of modes."""
    in_use = jnp.arange(shape.class_slots) < rules.n_classes

    def score(ticks: Array, n_cells: Array) -> BlockScore:
        fixed = jnp.minimum(rules.fixed_modes[members[0]], n_cells - 1)
        if shape.exact:
            falling = -jnp.sort(-ticks, axis=1, stable=False).T * data.tick
            log_evidence, n_modes, floor = collapse(falling, n_cells, fixed, uniforms)
            return BlockScore(jnp.where(in_use, log_evidence, 0.0).sum(), n_modes, n_modes, floor)
        evidence = approximate_log_evidence(ticks, n_cells, data.tick, jnp.asarray(data.log_factorials))
        held = jnp.where(jnp.arange(ticks.shape[1]) == fixed[:, None], 0.0, -jnp.inf)
        joint = evidence + jnp.where(fixed[:, None] == FREE, log_prior_n_modes(n_cells), held)
        peak = joint.max(axis=1)
        relative = jnp.exp(joint - peak[:, None])
        return BlockScore(
            jnp.where(in_use, peak + jnp.log(relative.sum(axis=1)), 0.0).sum(),
            pick(uniforms[0], relative),
            jnp.argmax(joint, axis=1).astype(jnp.int32),
            jnp.zeros_like(peak),
        )

    return with_counts(score, data, latent, members, shape)
