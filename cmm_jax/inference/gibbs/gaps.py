"""Partly seen blocks, from the modes and a count.

A block is a floor under every cell and an excess at each mode. What a unit shows of it has the probability
floor * (cells that agree) + the excesses of the modes that agree, so no other cell is visited.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cmm_jax.inference.gibbs.blocks import Carry, Partition, flat_blocks
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.model.structure import MISSING

_MODES_PER_PASS = 4


class ListedModes(NamedTuple):
    """The cells that are a mode in any class, listed block by block. Blocks are at their leaders' slots."""

    floor: Float[Array, "variable_slots class_slots"]
    first: Int[Array, " variable_slots"]
    end: Int[Array, " variable_slots"]
    cell: Int[Array, " places"]
    excess: Float[Array, "places class_slots"]


class _Shown(NamedTuple):
    """Levels packed into the bits of one number, so that one comparison tells whether a cell agrees."""

    bits: Int[Array, " units"]
    mask: Int[Array, " units"]
    n_agreeing: Float[Array, " units"]


def list_modes(
    data: SweepData, partition: Partition, cell_probs: Float[Array, "cell_slots class_slots"]
) -> ListedModes:
    blocks = flat_blocks(data, partition, len(cell_probs))
    floor = jax.ops.segment_min(
        cell_probs, blocks.cell_block, len(blocks.block_cells), indices_are_sorted=True
    )
    excess, slot = cell_probs - floor[blocks.cell_block], jnp.arange(len(cell_probs), dtype=jnp.int32)
    listed = (excess > 0).any(axis=1)
    before = jnp.pad(jnp.cumsum(listed, dtype=jnp.int32), (1, 0))
    n_places = len(slot) + _MODES_PER_PASS
    source = (
        jnp.zeros(n_places, jnp.int32).at[jnp.where(listed, before[:-1], n_places)].set(slot, mode="drop")
    )
    return ListedModes(
        floor,
        before[blocks.block_start],
        before[blocks.block_start + blocks.block_cells],
        source - blocks.block_start[blocks.cell_block[source]],
        excess[source],
    )


def seen_probs(
    data: SweepData, modes: ListedModes, members: Int[Array, " block_size"]
) -> Float[Array, "class_slots gappy_units"]:
    """The probability of what each unit shows of a block."""
    shown = _shown(data, members)

    def add(total: Array, agrees: Array, excess: Array, _: Array) -> Array:
        return total + jnp.where(agrees, excess[:, None], 0.0)

    return _over_modes(data, modes, members, shown, add, modes.floor[members[0], :, None] * shown.n_agreeing)


def fill_block(
    uniforms: Float[Array, " gappy_units"],
    data: SweepData,
    modes: ListedModes,
    members: Int[Array, " block_size"],
    classes: Int[Array, " gappy_units"],
    totals: Float[Array, " gappy_units"],
) -> Int[Array, "block_size gappy_units"]:
    """Levels that agree with what each unit shows. `totals` is `seen_probs` in each unit's class."""
    shown, seen, n_levels = _shown(data, members), data.gappy[members], data.n_levels[members]
    on_floor = modes.floor[members[0]][classes] * shown.n_agreeing

    def walk(carry: tuple[Array, Array], agrees: Array, excess: Array, bits: Array) -> tuple[Array, Array]:
        left, chosen = carry
        return left - jnp.where(agrees, excess[classes], 0.0), jnp.where(agrees & (left >= 0), bits, chosen)

    start = (uniforms * totals - on_floor, jnp.full_like(classes, -1))
    chosen = _over_modes(data, modes, members, shown, walk, start)[1]
    shifts, masks = _fields(n_levels)
    # On the floor, the digits of what is left of the uniform are independent uniform levels.
    digits = (uniforms * totals / on_floor) * (jnp.cumprod(n_levels) // n_levels)[:, None]
    uniform_levels = ((digits - jnp.floor(digits)) * n_levels[:, None]).astype(jnp.int32)
    levels = jnp.where(chosen < 0, uniform_levels, chosen >> shifts[:, None] & masks[:, None])
    return jnp.where(seen == MISSING, levels.astype(seen.dtype), seen)


def _fields(
    n_levels: Int[Array, " block_size"],
) -> tuple[Int[Array, " block_size"], Int[Array, " block_size"]]:
    """Where each member's level lies among the bits, and its mask. The largest block needs 20 bits."""
    widths = 32 - jax.lax.clz(n_levels - 1)
    return jnp.cumsum(widths, dtype=jnp.int32) - widths, (1 << widths) - 1


def _shown(data: SweepData, members: Int[Array, " block_size"]) -> _Shown:
    n_levels = data.n_levels[members]
    shifts, masks = _fields(n_levels)

    def add(place: Array, shown: _Shown) -> _Shown:
        seen = data.gappy[members[place]].astype(jnp.int32)
        gap = seen == MISSING
        return _Shown(
            shown.bits | jnp.where(gap, 0, seen << shifts[place]),
            shown.mask | jnp.where(gap, 0, masks[place] << shifts[place]),
            shown.n_agreeing * jnp.where(gap, n_levels[place], 1),
        )

    nothing = jnp.zeros(data.gappy.shape[1], jnp.int32)
    n_members = (members < data.n_variables).sum()
    return jax.lax.fori_loop(0, n_members, add, _Shown(nothing, nothing, jnp.ones(nothing.shape)))


def _over_modes(
    data: SweepData,
    modes: ListedModes,
    members: Int[Array, " block_size"],
    shown: _Shown,
    body: Callable[[Carry, Bool[Array, " units"], Float[Array, " class_slots"], Int[Array, ""]], Carry],
    start: Carry,
) -> Carry:
    """Fold `body(carry, agrees, excess, bits)` over a block's modes."""
    n_levels, first, end = data.n_levels[members], modes.first[members[0]], modes.end[members[0]]
    strides, shifts = jax.lax.cumprod(n_levels, reverse=True) // n_levels, _fields(n_levels)[0]

    def one_pass(number: Array, carry: Carry) -> Carry:
        places = first + number * _MODES_PER_PASS + jnp.arange(_MODES_PER_PASS, dtype=jnp.int32)
        levels = jax.lax.rem(jax.lax.div(modes.cell[places][:, None], strides[None]), n_levels[None])
        packed = (levels << shifts).sum(axis=1, dtype=jnp.int32)
        excesses = jnp.where((places < end)[:, None], modes.excess[places], 0.0)
        for bits, excess, real in zip(packed, excesses, places < end, strict=True):
            carry = body(carry, real & (bits & shown.mask == shown.bits), excess, bits)
        return carry

    return jax.lax.fori_loop(
        jnp.int32(0), (end - first + _MODES_PER_PASS - 1) // _MODES_PER_PASS, one_pass, start
    )
