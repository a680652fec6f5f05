"""The rows that a search reads, and the partitions that it may visit.

A block is an integer whose bits are its variables, and a partition is a sorted tuple of blocks.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Bool, Float

from cmm_jax.inference.plan import FREE, Plan
from cmm_jax.inference.repeats import Pairs
from cmm_jax.inference.rows import Rows
from cmm_jax.inference.search.objective import choice_charge
from cmm_jax.model.structure import MISSING, Structure

Partition = tuple[int, ...]


def block_of(variables: Iterable[int]) -> int:
    return sum(1 << int(variable) for variable in variables)


def variables_of(block: int) -> list[int]:
    variables = []
    while block:
        variables.append((block & -block).bit_length() - 1)
        block &= block - 1
    return variables


def partition_of(structure: Structure) -> Partition:
    return tuple(sorted(map(block_of, structure.blocks)))


@dataclass
class Clock:
    deadline: float
    cut_short: bool = False


class Space:
    """Moves handle *units*: a bound set, or a variable that is in none.

    Where blocks may be shared, `pairs` keep irrelevant columns from changing the answer. Those outside the
    core of dependent variables do not count towards `min_blocks`. And one that depends on no other pays a
    toll to join a block or to differ between classes, for it is the luckiest of many that would.
    """

    def __init__(
        self, rows: Rows, plan: Plan, pairs: Pairs | None = None, deadline: float = math.inf
    ) -> None:
        self.rows, self.plan, self.pairs, self.clock = rows, plan, pairs, Clock(deadline)
        self.total_weight = float(rows.weights.sum())
        self.has_gaps = bool((rows.codes == MISSING).any())
        # With gaps, a gap is digit 0 and the levels follow.
        self.digits = np.ascontiguousarray(rows.codes.T, np.int32) + np.int32(self.has_gaps)
        self.units = partition_of(plan.units)
        self._unit_of = {variable: unit for unit in self.units for variable in variables_of(unit)}
        self.min_blocks = min(plan.limits.min_blocks, len(self.units))
        self._core, self.loners = -1, np.zeros(len(plan.n_levels), bool)
        if plan.share and pairs is not None:
            core = block_of(np.flatnonzero(pairs.core))
            self._core = core if sum(bool(unit & core) for unit in self.units) >= self.min_blocks else -1
            self.loners = pairs.loners
        self.prices, self.units_in = cache(self._prices), cache(self._units_in)
        self.allows = cache(self._allows)

    def is_late(self) -> bool:
        """Ask only where the answer ends work early, since that is remembered."""
        self.clock.cut_short |= time.monotonic() > self.clock.deadline
        return self.clock.cut_short

    def under(self, plan: Plan) -> Space:
        """The same rows and clock under other rules."""
        other = Space(self.rows, plan, self.pairs)
        other.clock = self.clock
        return other

    def structure(self, blocks: Partition) -> Structure:
        return Structure.of(self.plan.n_levels, map(variables_of, blocks))

    def has_enough(self, blocks: Iterable[int]) -> bool:
        return sum(bool(block & self._core) for block in blocks) >= self.min_blocks

    def tolls(
        self, n_loners: Float[np.ndarray, " blocks"], is_joint: Bool[np.ndarray, " blocks"]
    ) -> Float[np.ndarray, "2 blocks"]:
        """In nats, for a block that differs between classes, and for one that does not.

        The first is for being the luckiest of the loners. The second is for the parameter that joining saves,
        or columns of even noise would be reported as a block.
        """
        luck = np.log(max(self.loners.sum(), 1))
        return n_loners * np.stack([luck + 0 * is_joint, (luck + np.log(self.total_weight) / 2) * is_joint])

    def _units_in(self, block: int) -> list[int]:
        return list(dict.fromkeys(self._unit_of[variable] for variable in variables_of(block)))

    def _allows(self, block: int) -> bool:
        return self.plan.limits.allow([self.plan.n_levels[variable] for variable in variables_of(block)])

    def _prices(self, n_cells: int) -> Float[np.ndarray, "2 cells"]:
        """For 1, 2, ... modes: their charge in nats, and the log of the number of other cells."""
        n_modes = np.minimum(np.arange(1, n_cells + 1), n_cells - 1)
        charge = n_modes * np.log(self.total_weight) / 2 + choice_charge(np.array(n_cells), n_modes)
        charge[-1] = np.inf
        if self.plan.n_modes != FREE:
            charge[n_modes != np.minimum(self.plan.n_modes, n_cells - 1)] = np.inf
        return np.stack([charge, np.log(n_cells - n_modes)])
