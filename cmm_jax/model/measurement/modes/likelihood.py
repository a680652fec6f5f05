"""The density of blocks of modes, and their M step. Arrays are padded so that structures share shapes."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cmm_jax.model.measurement.modes.flat import RANK_BITS, FlatBlocks
from cmm_jax.model.measurement.modes.patterns import NOTHING_SEEN, Patterns
from cmm_jax.model.measurement.protocol import ByRow, Params
from cmm_jax.model.positive import TINY

_LEAST_SHIFTED = 1e-100  # a second derivative divides by its square


class Cells(NamedTuple):
    """Rows and structure as arrays. Spare links are those of NOTHING_SEEN, and spare cells a last block."""

    patterns: Patterns
    blocks: FlatBlocks
    is_shared: Bool[Array | np.ndarray, " cell_slots"]
    n_modes: Int[Array | np.ndarray, "block_slots classes"]
    is_pinned: Bool[Array | np.ndarray, "cell_slots classes"]


class Levels(NamedTuple):
    """Each level's block and its place among that block's levels, and the places that each cell has."""

    block: Int[Array | np.ndarray, " level_slots"]
    place: Int[Array | np.ndarray, " level_slots"]
    of_cells: Bool[Array | np.ndarray, "cell_slots places"]


def pattern_probs(patterns: Patterns, cell_probs: Float[Array, "cells ..."]) -> Float[Array, "patterns ..."]:
    """The probability of each pattern: the sum over the cells that agree with it."""
    linked = cell_probs[patterns.link_cell]
    return _if_seen(jax.ops.segment_sum(linked, patterns.link_pattern, len(linked) + 1), 1.0)


def sum_over_blocks(
    logs: Float[Array, "patterns ..."], seen: Int[ArrayLike, "blocks rows"], n_blocks: Int[ArrayLike, ""]
) -> Float[Array, "rows ..."]:
    """A loop holds one block's terms at a time, whatever the number of blocks."""
    seen = jnp.asarray(seen)
    start = jnp.zeros((seen.shape[1], *logs.shape[1:]), logs.dtype)
    return jax.lax.fori_loop(
        0, n_blocks, lambda block, total: total + logs.at[seen[block]].get(mode="promise_in_bounds"), start
    )


def add_to_patterns(
    totals: Float[Array, "patterns ..."],
    counts: Float[Array, "rows ..."],
    seen: Int[ArrayLike, "blocks rows"],
    n_blocks: Int[ArrayLike, ""],
) -> Float[Array, "patterns ..."]:
    seen = jnp.asarray(seen)
    return jax.lax.fori_loop(
        0, n_blocks, lambda block, sums: sums.at[seen[block]].add(counts, mode="promise_in_bounds"), totals
    )


def spread_over_cells(
    patterns: Patterns, cell_probs: Float[Array, "cells ..."], counts: Float[Array, "patterns ..."]
) -> Float[Array, "cells ..."]:
    """A pattern's count goes to its cells in proportion to their probabilities."""
    per_probability = _if_seen(counts / pattern_probs(patterns, cell_probs), 0.0)
    return cell_probs * jax.ops.segment_sum(
        per_probability[patterns.link_pattern], patterns.link_cell, len(cell_probs)
    )


def log_density(cell_probs: Params, patterns: Patterns) -> ByRow:
    """It is -inf where a class gives the row probability 0."""
    logs = jnp.log(pattern_probs(patterns, cell_probs.T))
    return sum_over_blocks(logs, patterns.row_pattern, len(patterns.row_pattern))


def expected_counts(cell_probs: Params, data: Cells, counts: ByRow) -> Params:
    seen, nothing = data.patterns.row_pattern, jnp.zeros((len(data.patterns.link_cell) + 1, len(cell_probs)))
    return spread_over_cells(data.patterns, cell_probs.T, add_to_patterns(nothing, counts, seen, len(seen))).T


def maximise(
    counts: Float[Array, "starts classes cells"], data: Cells
) -> Float[Array, "starts classes cells"]:
    """The M step: a block's largest counts are its modes, and the other cells share what is left."""
    blocks, block = data.blocks, data.blocks.cell_block
    n_modes, is_pinned = jnp.tile(data.n_modes, len(counts)), jnp.tile(data.is_pinned, len(counts))
    cells = jnp.where(data.is_shared, counts.sum(axis=1, keepdims=True), counts).reshape(-1, len(block)).T
    cells += TINY  # a class that saw nothing of a block is uniform on it
    shares = cells / blocks.sums(cells)[block]
    ranks = jnp.maximum(((1 - shares) * ((1 << RANK_BITS) - 1)).astype(jnp.int64), 1) * ~is_pinned
    is_mode, _ = blocks.lowest(ranks, n_modes)
    floor = blocks.sums(jnp.where(is_mode, 0.0, shares)) / jnp.maximum(
        blocks.block_cells[:, None] - n_modes, 1
    )
    return jnp.maximum(jnp.where(is_mode, shares, floor[block]), TINY).T.reshape(counts.shape)


def shift(cell_probs: Params, data: Cells, steps: Params) -> Params:
    """The steps are in the cells' logits."""
    moved = (jnp.maximum(cell_probs, _LEAST_SHIFTED) * jnp.exp(steps)).T
    return (moved / data.blocks.sums(moved)[data.blocks.cell_block]).T


def expected_levels(
    cell_probs: Params, data: Cells, levels: Levels
) -> tuple[Float[Array, "classes rows levels"], Bool[Array, "rows levels"]]:
    """The chance of each level given what a row shows of its block, and whether it shows any of that."""
    together = pattern_probs(data.patterns, cell_probs.T[..., None] * levels.of_cells[:, None])
    chances = _if_seen(together / pattern_probs(data.patterns, cell_probs.T)[..., None], 0.0)
    seen = data.patterns.row_pattern[levels.block].T
    return chances.swapaxes(0, 1)[:, seen, levels.place], seen != NOTHING_SEEN


def _if_seen(values: Float[Array, "patterns ..."], otherwise: float) -> Float[Array, "patterns ..."]:
    return jnp.where(jax.lax.broadcasted_iota(jnp.int32, values.shape, 0) == NOTHING_SEEN, otherwise, values)
