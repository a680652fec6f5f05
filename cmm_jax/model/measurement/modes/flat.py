"""Operations on all blocks at once, with their cells laid end to end on the first axis."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Num

RANK_BITS = 36
_PLACE_BITS = 15  # with 12 bits for the block, a sort key fills 63


class FlatBlocks(NamedTuple):
    """Blocks may be empty, and the last one takes any spare cells."""

    cell_block: Int[Array | np.ndarray, " cells"]
    block_start: Int[Array | np.ndarray, " blocks"]
    block_cells: Int[Array | np.ndarray, " blocks"]

    def sums(self, values: Num[Array, "cells ..."]) -> Num[Array, "blocks ..."]:
        return jax.ops.segment_sum(values, self.cell_block, len(self.block_cells), indices_are_sorted=True)

    def lowest(
        self, ranks: Int[Array, "cells classes"], n_modes: Int[Array | np.ndarray, "blocks classes"]
    ) -> tuple[Bool[Array, "cells classes"], Bool[Array, "cells classes"]]:
        """Which cells are the `n_modes` lowest in rank in their block, and which is the next.

        Block, rank and place are packed into one integer, which sorts ten times faster than `argsort`.
        """
        place = (jnp.arange(len(ranks)) - self.block_start[self.cell_block]) & ((1 << _PLACE_BITS) - 1)
        fixed_bits = self.cell_block.astype(jnp.int64) << (RANK_BITS + _PLACE_BITS) | place
        keys, after_modes = fixed_bits[:, None] | ranks << _PLACE_BITS, self.block_start[:, None] + n_modes
        bound = jnp.take_along_axis(jnp.sort(keys, axis=0, stable=False), after_modes, axis=0, mode="clip")
        return keys < bound[self.cell_block], keys == bound[self.cell_block]
