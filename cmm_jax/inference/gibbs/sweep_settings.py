"""What a chain may do (`Rules`, traced) and the array sizes it needs (`SweepShape`, static).

Keeping the two apart lets one compilation serve every number of classes, limit and partition.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from cmm_jax.inference.plan import FREE, Limits
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.shapes import pad_to

_TIER_WIDTHS = (16, 64, 256, 2048)
_LEAST_MOVES = 8


@dataclass(frozen=True)
class SweepShape:
    """`widths` are the sizes that a block's cells are padded to; each block takes the smallest that fits."""

    class_slots: int
    block_size: int
    widths: tuple[int, ...]
    cell_slots: int
    move_slots: int
    exact: bool = False
    share: bool = False
    saturated: bool = False  # every block is held with all cells but one as modes, so it is a plain Dirichlet

    @classmethod
    def for_search(cls, finest: Structure, class_slots: int, limits: Limits) -> SweepShape:
        """Room for every allowed partition that keeps the blocks of `finest` whole."""
        n_levels = finest.n_levels
        most = len(n_levels) - min(limits.min_blocks, len(finest.blocks)) + 1
        most = min(most, limits.max_block_size or most)
        rising = sorted(n_levels)
        size = max(
            size
            for size in range(1, min(most, 16) + 1)
            if size == 1 or math.prod(rising[:size]) <= limits.max_block_cells
        )
        joint_cells = max(4, min(limits.max_block_cells, math.prod(rising[-size:])))
        # Cells per unit of log cells rise with a block's size, so full blocks bound the total.
        per_log_cell = joint_cells / math.log(joint_cells)
        total = sum(max(cells, per_log_cell * math.log(cells)) for cells in finest.n_cells)
        widths = _widths(rising[0], max(joint_cells, *finest.n_cells))
        n_moves = max(_LEAST_MOVES, len(n_levels)) if size > 1 else 0
        size = max(size, *map(len, finest.blocks))
        return cls(class_slots, size, widths, math.ceil(total) + widths[-1], n_moves)

    @classmethod
    def for_structure(cls, structure: Structure, class_slots: int) -> SweepShape:
        """Room for one partition, which is held."""
        widths = _widths(min(structure.n_cells), max(structure.n_cells))
        return cls(
            class_slots, max(map(len, structure.blocks)), widths, structure.total_cells + widths[-1], 0
        )


def _widths(fewest: int, most: int) -> tuple[int, ...]:
    """At most three, because each is compiled."""
    smaller = [width for width in _TIER_WIDTHS if fewest <= width <= most // 2]
    return (*smaller[-2:], most)


class Rules(NamedTuple):
    """Tables are indexed by a block's first variable.

    `bound_to` is the first variable of each one's bound set. `sharing` is the prior probability that a block
    is the same in all classes.
    """

    n_classes: Int[Array | np.ndarray, ""]
    min_blocks: Int[Array | np.ndarray, ""]
    max_block_cells: Int[Array | np.ndarray, ""]
    max_block_size: Int[Array | np.ndarray, ""]
    fixed_modes: Int[Array | np.ndarray, "variable_slots class_slots"]
    bound_to: Int[Array | np.ndarray, " variable_slots"] | None = None
    sharing: Float[Array | np.ndarray, " variable_slots"] | None = None


def make_rules(
    structure: Structure,
    shape: SweepShape,
    n_classes: int,
    limits: Limits = Limits(),  # noqa: B008
    n_modes: int | Int[np.ndarray, "classes blocks"] = FREE,
    finest: Structure | None = None,
) -> Rules:
    """One number of modes holds for every block, capped at its cells less 1. A table needs held blocks.

    The moves never part a block of `finest`.
    """
    n_variables = len(structure.n_levels)
    table = np.broadcast_to(n_modes, (n_classes, len(structure.blocks))).T[structure.labels]
    finest = finest or Structure.independent(structure.n_levels)
    scalars = (
        n_classes,
        min(limits.min_blocks, len(finest.blocks)),
        limits.max_block_cells,
        min(limits.max_block_size or n_variables, shape.block_size),
    )
    fixed_modes = pad_to(table.astype(np.int32), (n_variables + 1, shape.class_slots), FREE)
    firsts = [finest.blocks[label][0] for label in finest.labels]
    bound_to = np.array([*firsts, n_variables], np.int32) if len(finest.blocks) < n_variables else None
    return Rules._make([*(np.array(value, np.int32) for value in scalars), fixed_modes, bound_to, None])
