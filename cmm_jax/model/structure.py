"""A partition of the variables into blocks, and the flat layout of their cells."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int

Label = TypeVar("Label")

MISSING = -1


class Parameters(NamedTuple):
    """Class proportions, and the probability of every cell with the blocks laid end to end."""

    proportions: Float[Array | np.ndarray, "*batch classes"]
    cell_probs: Float[Array | np.ndarray, "*batch classes cells"]


@dataclass(frozen=True)
class Structure:
    """Blocks of variable numbers. Within a block the last variable's level varies fastest.

    `shared` holds the numbers of the blocks that are the same in all classes.
    """

    n_levels: tuple[int, ...]
    blocks: tuple[tuple[int, ...], ...]
    shared: tuple[int, ...] = ()

    @classmethod
    def of(cls, n_levels: Iterable[int], blocks: Iterable[Iterable[int]]) -> Structure:
        """The canonical form: variables ascending within a block, blocks by their first variable."""
        ordered = sorted(tuple(sorted(int(variable) for variable in block)) for block in blocks)
        return cls(tuple(int(count) for count in n_levels), tuple(ordered))

    @classmethod
    def from_labels(cls, n_levels: Iterable[int], labels: Int[Array | np.ndarray, " variables"]) -> Structure:
        """Variables with equal labels share a block."""
        members: dict[int, list[int]] = {}
        for variable, label in enumerate(np.asarray(labels).tolist()):
            members.setdefault(label, []).append(variable)
        return cls.of(n_levels, members.values())

    @classmethod
    def independent(cls, n_levels: Sequence[int]) -> Structure:
        """One variable a block."""
        return cls.of(n_levels, ([variable] for variable in range(len(n_levels))))

    def sharing(self, is_shared: Iterable[bool]) -> Structure:
        """The same blocks, with a flag for each."""
        return Structure(self.n_levels, self.blocks, tuple(np.flatnonzero(list(is_shared)).tolist()))

    def with_copies(self, block: int, count: int) -> Structure:
        """With more blocks like this one, on further variables."""
        n_levels = self.n_levels + self.shapes[block] * count
        added = np.arange(len(self.n_levels), len(n_levels)).reshape(count, -1).tolist()
        wider = Structure.of(n_levels, [*self.blocks, *added])
        return wider.sharing([*self.is_shared, *[self.is_shared[block]] * count])

    def of_variables(self, variables: Sequence[int]) -> Structure:
        """The blocks of some variables, in rising order, which are numbered anew."""
        labels = self.labels[list(variables)]
        own = Structure.from_labels((self.n_levels[one] for one in variables), labels)
        return own.sharing(self.is_shared[labels[block[0]]] for block in own.blocks)

    @cached_property
    def is_shared(self) -> Bool[np.ndarray, " blocks"]:
        return np.isin(np.arange(len(self.blocks)), self.shared)

    @cached_property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """The numbers of levels of each block's variables."""
        return tuple(tuple(self.n_levels[variable] for variable in block) for block in self.blocks)

    @cached_property
    def n_cells(self) -> tuple[int, ...]:
        """Cells in each block, as Python integers, which cannot overflow."""
        return tuple(math.prod(shape) for shape in self.shapes)

    @property
    def total_cells(self) -> int:
        return sum(self.n_cells)

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        """Where each block's cells lie on the flat cell axis."""
        ends = np.cumsum(self.n_cells).tolist()
        return tuple(slice(end - size, end) for end, size in zip(ends, self.n_cells, strict=True))

    @cached_property
    def labels(self) -> Int[np.ndarray, " variables"]:
        """The block number of each variable."""
        labels = np.empty(len(self.n_levels), np.int32)
        for number, block in enumerate(self.blocks):
            labels[list(block)] = number
        return labels

    @cached_property
    def cell_block(self) -> Int[np.ndarray, " cells"]:
        return np.arange(len(self.blocks)).repeat(self.n_cells)

    @cached_property
    def first_levels(self) -> Int[np.ndarray, " variables"]:
        """Where each variable starts when the levels of all are laid end to end."""
        return np.cumsum(self.n_levels) - self.n_levels

    @cached_property
    def level_variable(self) -> Int[np.ndarray, " levels"]:
        return np.arange(len(self.n_levels)).repeat(self.n_levels)

    @cached_property
    def strides(self) -> Int[np.ndarray, " variables"]:
        """How far one level of each variable moves the cell number within its block."""
        strides = np.empty(len(self.n_levels), np.int32)
        for block, shape in zip(self.blocks, self.shapes, strict=True):
            strides[list(block)] = [math.prod(shape[place + 1 :]) for place in range(len(shape))]
        return strides

    def cell_levels(self, block: int) -> Int[np.ndarray, "block_cells block_variables"]:
        """The level of each of the block's variables in each of its cells."""
        shape = self.shapes[block]
        return np.indices(shape).reshape(len(shape), -1).T

    def cell_labels(self, levels: Sequence[Sequence[Label]]) -> list[tuple[Label, ...]]:
        """Those of every cell on the flat axis, given each variable's."""
        return [cell for block in self.blocks for cell in itertools.product(*(levels[one] for one in block))]
