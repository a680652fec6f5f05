"""Merging blocks and moving items between them, by any score that is a sum over the blocks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np
from jaxtyping import Float

from cmm_jax.inference.search.space import BlockMasks, variables_of

_NEIGHBOURS = 4


class BlockMoves(ABC):
    """Blocks are integers whose bits are their items. Moves handle `units`, and keep to a `largest` size.

    An item moves only to a block that holds one of its nearest, by the size of their `correlations`.
    """

    def __init__(
        self, correlations: Float[np.ndarray, "items items"], units: BlockMasks, largest: int
    ) -> None:
        self._units, self._largest = units, largest
        nearest = np.argsort(-np.abs(correlations), axis=1)[:, : 1 + _NEIGHBOURS].tolist()
        self._near = [sum(1 << other for other in own) for own in nearest]

    @abstractmethod
    def _fit(self, blocks: Iterable[int]) -> None:
        """Get ready to score these, all at once."""

    @abstractmethod
    def _score(self, blocks: Iterable[int], trust: float) -> float:
        """Minus half the extended BIC, but for a constant."""

    def regroup(self, starts: Iterable[BlockMasks], trust: float) -> BlockMasks:
        """The best blocks that merging and moving reach, if the correlations count `trust` times."""
        found = [self._climb(set(start), trust) for start in starts]
        return tuple(sorted(max(found, key=lambda blocks: self._score(blocks, trust))))

    def _climb(self, blocks: set[int], trust: float) -> set[int]:
        while True:
            moves = list(self._moves(blocks))
            self._fit([*blocks, *(block for _, after in moves for block in after)])
            gains = [self._score(after, trust) - self._score(before, trust) for before, after in moves]
            if max(gains, default=0) < 1e-3:
                return blocks
            for place in np.argsort(gains)[::-1]:
                before, after = moves[place]
                # A lesser move waits, since a better one may follow from those before it.
                if gains[place] > max(gains) / 4 and blocks.issuperset(before):
                    blocks = blocks.difference(before).union(after) - {0}

    def _moves(self, blocks: set[int]) -> Iterator[tuple[Sequence[int], Sequence[int]]]:
        units = {block: [unit for unit in self._units if unit & block] for block in sorted(blocks)}
        reach = {
            unit: np.bitwise_or.reduce([self._near[one] for one in variables_of(unit)], dtype=object)
            for unit in self._units
        }
        for block, own in units.items():
            yield from (((block,), (block ^ unit, unit)) for unit in own if unit != block)
        for pair in combinations(units, 2):
            moved = {unit for one, other in (pair, pair[::-1]) for unit in units[one] if reach[unit] & other}
            for change in sorted(moved | {pair[0]}) if moved else ():
                after = pair[0] ^ change, pair[1] ^ change
                if max(one.bit_count() for one in after) <= self._largest:
                    yield pair, after
