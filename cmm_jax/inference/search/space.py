"""The rows that a search reads, and the partitions that it may visit.

A block is an integer whose bits are its variables, and a partition is a sorted tuple of blocks.
"""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cmm_jax.inference.many_models import Shown
from cmm_jax.inference.plan import FREE, Plan
from cmm_jax.inference.repeats import Pairs
from cmm_jax.model.measurement.modes.charge import choice_charge
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Structure

BlockMasks = tuple[int, ...]

_CACHED_ENTRIES = 20_000_000
_FEW_ROWS = 30


def block_of(variables: Iterable[int]) -> int:
    return sum(1 << int(variable) for variable in variables)


def variables_of(block: int) -> list[int]:
    variables = []
    while block:
        variables.append((block & -block).bit_length() - 1)
        block &= block - 1
    return variables


def partition_of(structure: Structure) -> BlockMasks:
    return tuple(sorted(map(block_of, structure.blocks)))


@dataclass
class Deadline:
    time: float
    cut_short: bool = False

    def is_late(self) -> bool:
        """Ask only where the answer ends work early, since that is remembered."""
        self.cut_short |= time.monotonic() > self.time
        return self.cut_short


class ScoredBlock(NamedTuple):
    """`prices` are, for 1, 2, ... modes, their charge in nats and the log of the number of other cells.

    `penalties` are for differing between classes, and for being shared.
    """

    variables: list[int]
    shown: Shown
    prices: Float[np.ndarray, "2 cells"]
    penalties: tuple[float, float]


class Space:
    """Moves handle *units*: a bound set, or a variable that is in none.

    Where blocks may be shared, `pairs` keep irrelevant columns from changing the answer. Those outside the
    core of dependent variables do not count towards `min_blocks`. An isolated one, which depends on no
    other, pays a penalty to join a block or to differ between classes, for it is the luckiest of many that
    would. To join it also pays for the parameter that this saves, or columns of even noise would form blocks.
    """

    def __init__(self, rows: Rows, plan: Plan, pairs: Pairs | None, deadline: Deadline) -> None:
        self.rows, self.plan, self.pairs, self.deadline = rows, plan, pairs, deadline
        self.total_weight = float(rows.weights.sum())
        self.has_few_rows = len(rows.weights) <= _FEW_ROWS
        self.has_gaps = bool((rows.codes == MISSING).any())
        self.by_variable = np.ascontiguousarray(rows.codes.T)
        self.units, self.least_cells = partition_of(plan.units), plan.units.total_cells
        self.min_blocks = min(plan.limits.min_blocks, len(self.units))
        self._core, self._isolated = -1, 0
        if plan.share and pairs is not None:
            core = block_of(np.flatnonzero(pairs.core))
            self._isolated = block_of(np.flatnonzero(pairs.isolated))
            self._core = core if sum(bool(unit & core) for unit in self.units) >= self.min_blocks else -1
        self.read = lru_cache(_CACHED_ENTRIES // len(rows.weights))(self._read)
        self.units_in = cache(lambda block: [unit for unit in self.units if unit & block])
        self.allows = cache(lambda block: block in self.units or plan.limits.allow(self.shape(block)))
        self._prices = cache(self._prices_of)

    def structure(self, blocks: BlockMasks) -> Structure:
        return Structure.of(self.plan.n_levels, map(variables_of, blocks))

    def has_enough(self, blocks: Iterable[int]) -> bool:
        return sum(bool(block & self._core) for block in blocks) >= self.min_blocks

    def shape(self, block: int) -> tuple[int, ...]:
        return tuple(self.plan.n_levels[variable] for variable in variables_of(block))

    def _read(self, block: int) -> ScoredBlock:
        variables, shape = variables_of(block), self.shape(block)
        shown = Shown.of(shape, self.by_variable[variables], self.has_gaps)
        n_isolated, luck = (block & self._isolated).bit_count(), np.log(max(self._isolated.bit_count(), 1))
        penalties = n_isolated * luck, n_isolated * (luck + np.log(self.total_weight) / 2) * (len(shape) > 1)
        return ScoredBlock(variables, shown, self._prices(shown.n_cells), penalties)

    def _prices_of(self, n_cells: int) -> Float[np.ndarray, "2 cells"]:
        n_modes = np.minimum(np.arange(1, n_cells + 1), n_cells - 1)
        charge = n_modes * np.log(self.total_weight) / 2 + choice_charge(np.array(n_cells), n_modes)
        charge[-1] = np.inf
        if np.ndim(self.plan.n_modes) == 0 and self.plan.n_modes != FREE:  # the compiled EM takes a table
            charge[n_modes != np.minimum(self.plan.n_modes, n_cells - 1)] = np.inf
        return np.stack([charge, np.log(n_cells - n_modes)])
