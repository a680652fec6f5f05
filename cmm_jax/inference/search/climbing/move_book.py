"""The ways of regrouping one block or two, and how each has fared, so that poor ones are rarely scored."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float, Int

from cmm_jax.inference.search.climbing.catalogue import EMPTY, FORBIDDEN, Blocks, Catalogue, mask_of

_EVERY_CUT_UP_TO = 4  # variables in two blocks together
_EVERY_SPLIT_UP_TO = 5  # variables in one block


class MoveBook:
    """A move is a row of `moves`: two old blocks and two new ones. Either second one may be EMPTY."""

    def __init__(
        self, catalogue: Catalogue, related: Bool[np.ndarray, "variables variables"] | None = None
    ) -> None:
        """A variable is only offered to blocks that hold one `related` to it."""
        self.catalogue = catalogue
        self.moves = np.empty((0, 4), int)
        self._related = [mask_of(np.flatnonzero(row)) for row in (() if related is None else related)]
        self._reach: dict[int, int] = {}
        self._of_pair: dict[tuple[int, int], range] = {}
        self._new: list[tuple[int, int, int, int]] = []
        self._n_moves = 0
        self._best_gain, self._n_scored = np.empty(0), np.empty(0)

    def __len__(self) -> int:
        return self._n_moves

    def reach(self, block: int) -> int:
        """The mask of the variables related to any in the block."""
        if block not in self._reach:
            mask = 0
            for variable in self.catalogue.blocks[block]:
                mask |= self._related[variable]
            self._reach[block] = mask
        return self._reach[block]

    def open_to(self, blocks: Blocks, tried: frozenset[int]) -> list[range]:
        """The moves of a partition that involve a block which is not `tried`."""
        masks, found = self.catalogue.masks, []
        for block in blocks:
            if block not in tried:
                reach = self.reach(block)
                for other in (EMPTY, *blocks):
                    if other == EMPTY or (reach & masks[other] and (other < block or other in tried)):
                        pair = (block, other) if other < block else (other, block)
                        moves = self._of_pair.get(pair)
                        found.append(self._add(*pair) if moves is None else moves)
        return found

    def numbers(self, ranges: list[range]) -> Int[np.ndarray, " moves"]:
        self._file_new()
        starts, lengths = np.array([(one.start, len(one)) for one in ranges], int).reshape(-1, 2).T
        return (starts - lengths.cumsum() + lengths).repeat(lengths) + np.arange(lengths.sum())

    def chances(self, numbers: Int[np.ndarray, " moves"], scale: float) -> Float[np.ndarray, " moves"]:
        """How often to score each move: always if it came within `scale` of helping, else less and less."""
        hope = np.exp(self._best_gain[numbers].clip(max=0) / scale + 1)
        return np.maximum(hope, (1 + 3 * self._n_scored[numbers]) ** -1.5)

    def note(self, numbers: Int[np.ndarray, " moves"], gains: Float[np.ndarray, " moves"]) -> None:
        np.maximum.at(self._best_gain, numbers, gains)
        self._n_scored[numbers] += 1

    def promising_blocks(self) -> Int[np.ndarray, " blocks"]:
        """The blocks of all scored moves, those of the most helpful first."""
        best = np.full(len(self.catalogue.blocks), -np.inf)
        np.maximum.at(best, self.moves[:, 2:], self._best_gain[:, None])
        best[EMPTY] = -np.inf
        return np.argsort(-best, kind="stable")[: np.isfinite(best).sum()]

    def _add(self, first: int, second: int) -> range:
        number, masks, start = self.catalogue.number, self.catalogue.masks, self._n_moves
        both = masks[first] | masks[second]
        for part in self._parts(first, second):
            one = number(part)
            if one not in (FORBIDDEN, first, second) and (other := number(both ^ part)) != FORBIDDEN:
                self._new.append((first, second, one, other))
                self._n_moves += 1
        self._of_pair[first, second] = range(start, self._n_moves)
        return self._of_pair[first, second]

    def _parts(self, first: int, second: int) -> Iterable[int]:
        """One side of each new cut through the two blocks' variables."""
        blocks, masks = self.catalogue.blocks, self.catalogue.masks
        one, other = ([1 << variable for variable in blocks[block]] for block in (first, second))
        if len(one) + len(other) <= (_EVERY_CUT_UP_TO if other else _EVERY_SPLIT_UP_TO):
            parts = [one[0]]
            for bit in one[1:] + other:
                parts += [part | bit for part in parts]
            return parts
        if not other:
            return [masks[first] ^ bit for bit in one]
        leaving = [bit for bit in one if bit & self.reach(second)]
        coming = [bit for bit in other if bit & self.reach(first)]
        swaps = [out | back for out in leaving for back in coming]
        if len(one) == 1 or len(other) == 1:
            swaps = [out | back for out in one for back in other]
        changes = dict.fromkeys([masks[second], *leaving, *coming, *swaps])
        return [masks[first] ^ change for change in changes if change != masks[first]]

    def _file_new(self) -> None:
        if self._n_moves > len(self.moves):
            more = 2 * self._n_moves - len(self.moves)
            self.moves = np.pad(self.moves, ((0, more), (0, 0)))
            self._best_gain = np.pad(self._best_gain, (0, more), constant_values=-np.inf)
            self._n_scored = np.pad(self._n_scored, (0, more))
        if self._new:
            self.moves[self._n_moves - len(self._new) : self._n_moves] = self._new
            self._new.clear()
