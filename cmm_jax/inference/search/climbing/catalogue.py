"""A number for every block that the search meets. Sets of variables are the bits of an integer."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.plan import Limits
from cmm_jax.model.structure import Structure

EMPTY = 0  # the number of the block without variables
FORBIDDEN = -1

Block = tuple[int, ...]
Blocks = tuple[int, ...]  # a partition, as the rising numbers of its blocks


class Catalogue:
    """`blocks[number]` lists a block's variables, and `masks[number]` has their bits set."""

    def __init__(self, n_levels: tuple[int, ...], limits: Limits) -> None:
        self.n_levels, self.limits = n_levels, limits
        self.min_blocks = min(limits.min_blocks, len(n_levels))
        self.blocks: list[Block] = [()]
        self.masks = [0]
        self._numbers = {0: EMPTY}
        self._variables = np.zeros((1, 1), np.int32)
        self._levels = np.ones((1, 1), np.int32)
        self._n_listed = 1

    def allows(self, block: Block) -> bool:
        cells = math.prod(map(self.n_levels.__getitem__, block))
        most = self.limits.max_block_size or len(block)
        return len(block) < 2 or (cells <= self.limits.max_block_cells and len(block) <= most)

    def number(self, mask: int, *, forced: bool = False) -> int:
        """The block's number. It is FORBIDDEN if it breaks a limit, unless `forced`."""
        number = self._numbers.get(mask)
        if number is None or (forced and number == FORBIDDEN):
            block, number = members(mask), FORBIDDEN
            if forced or self.allows(block):
                number = len(self.blocks)
                self.blocks.append(block)
                self.masks.append(mask)
            self._numbers[mask] = number
        return number

    def partition(self, blocks: Iterable[Iterable[int]]) -> Blocks:
        return tuple(sorted(self.number(mask_of(block), forced=True) for block in blocks))

    def structure(self, blocks: Blocks) -> Structure:
        return Structure.of(self.n_levels, (self.blocks[number] for number in blocks))

    def describe(
        self, numbers: Int[np.ndarray, " blocks"]
    ) -> tuple[Int[np.ndarray, "blocks places"], Int[np.ndarray, "blocks places"]]:
        """The variables of each block, and their numbers of levels. Spare places have one level."""
        self.list_new()
        return self._variables[numbers], self._levels[numbers]

    def list_new(self) -> None:
        if not (new := self.blocks[self._n_listed :]):
            return
        rows, places = self._variables.shape
        size, end = max(places, *map(len, new)), len(self.blocks)
        if end > rows or size > places:
            more = ((0, max(0, 2 * end - rows)), (0, size - places))
            self._variables = np.pad(self._variables, more)
            self._levels = np.pad(self._levels, more, constant_values=1)
        padded = np.array([block + (-1,) * (size - len(block)) for block in new])
        self._variables[self._n_listed : end] = padded.clip(0)
        self._levels[self._n_listed : end] = np.array((*self.n_levels, 1))[padded]
        self._n_listed = end


def mask_of(variables: Iterable[int]) -> int:
    return sum(1 << int(variable) for variable in variables)


def members(mask: int) -> Block:
    variables = []
    while mask:
        lowest = mask & -mask
        variables.append(lowest.bit_length() - 1)
        mask ^= lowest
    return tuple(variables)
