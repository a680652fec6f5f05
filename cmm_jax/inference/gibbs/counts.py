"""From units to cells and back: the counts of each class's cells, and each unit's sum over its cells."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Num

from cmm_jax.inference.gibbs.blocks import Partition, over_blocks
from cmm_jax.inference.gibbs.sweep_data import SOFT_RESOLUTION, SweepData
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.model.measurement.modes.flat import FlatBlocks
from cmm_jax.model.structure import MISSING


class Latent(NamedTuple):
    """Each unit's class, and the units with gaps as they are filled in at present."""

    classes: Int[Array | np.ndarray, " units"]
    filled: Int[Array | np.ndarray, "variable_slots gappy_units"]


class Given(NamedTuple):
    """What a model is drawn from: blocks, and counts in units of `resolution`. Moves count from `latent`.

    `log_weight` is the caller's own, and is handed back.
    """

    partition: Partition
    counts: Int[Array, "cell_slots class_slots"]
    sizes: Int[Array, " class_slots"]
    latent: Latent
    resolution: Float[ArrayLike, ""] = np.array(SOFT_RESOLUTION)
    n_moves: Int[Array | np.ndarray, ""] = np.zeros((), np.int32)
    n_listed: Int[Array | np.ndarray, ""] = np.zeros((), np.int32)
    log_weight: Float[ArrayLike, ""] = np.zeros(())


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


def count_block(
    data: SweepData, latent: Latent, members: Int[Array, " block_size"], shape: SweepShape
) -> Int[Array, "widest class_slots"]:
    cells = jnp.concatenate([cell_numbers(data, codes, members) for codes in (latent.filled, data.complete)])
    counts = jnp.zeros(shape.widths[-1] * shape.class_slots, jnp.int32)
    counts = counts.at[cells * shape.class_slots + latent.classes].add(data.counts, mode="promise_in_bounds")
    return counts.reshape(-1, shape.class_slots)


class UnitCells(NamedTuple):
    """Each unit's cell in each block, among those of all. The last slot is no cell, and counts nothing."""

    partition: Partition
    cells: Int[Array, "variable_slots units"]

    @classmethod
    def of(
        cls,
        data: SweepData,
        partition: Partition,
        blocks: FlatBlocks,
        filled: Int[Array | np.ndarray, "variable_slots gappy_units"] | None,
        *,
        shown_only: bool = False,
    ) -> UnitCells:
        """Without `filled`, a gap leaves its block out. With `shown_only`, so does a block of gaps alone."""

        def put(leader: Array, members: Array, table: Array) -> Array:
            gaps, start = data.gappy[members] == MISSING, blocks.block_start[leader]
            is_unshown = (gaps | (members == data.n_variables)[:, None]).all(axis=0)
            is_out = gaps.any(axis=0) if filled is None else is_unshown & shown_only
            gappy = start + cell_numbers(data, data.gappy if filled is None else filled, members)
            complete = start + cell_numbers(data, data.complete, members)
            cells = jnp.concatenate([jnp.where(is_out, len(blocks.cell_block) - 1, gappy), complete])
            return jax.lax.dynamic_update_index_in_dim(table, cells, leader, 0)

        blank = jnp.zeros((len(partition.leader), len(data.counts)), jnp.int32)
        return cls(partition, over_blocks(partition, put, blank))

    def tally(
        self,
        weights: Num[Array | np.ndarray, "units ..."],
        shape: SweepShape,
        classes: Int[Array, " units"] | None = None,
    ) -> Num[Array, "cell_slots class_slots"]:
        """The weights are each unit's in its class, or without `classes` in every class."""

        def add(leader: Array, _: Array, counts: Array) -> Array:
            place = (
                self.cells[leader] if classes is None else self.cells[leader] * shape.class_slots + classes
            )
            return counts.at[place].add(weights, mode="promise_in_bounds")

        nothing = jnp.zeros((shape.cell_slots, shape.class_slots), weights.dtype)
        counts = over_blocks(self.partition, add, nothing if classes is None else nothing.ravel())
        return counts.reshape(nothing.shape).at[-1].set(0)

    def log_density(self, probs: Float[Array, "cell_slots class_slots"]) -> Float[Array, "units class_slots"]:
        logs = jnp.log(jnp.where(probs > 0, probs, 1.0))

        def add(leader: Array, _: Array, total: Array) -> Array:
            return total + logs.at[self.cells[leader]].get(mode="promise_in_bounds")

        return over_blocks(self.partition, add, jnp.zeros((self.cells.shape[1], probs.shape[1])))
