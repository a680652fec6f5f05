"""Many blocks of many models at once: their soft counts, their best modes, and what they say of each row."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from cmm_jax.inference.search.space import Space

TINY = 1e-10  # keeps logarithms finite
_TIE_BREAK = 1e-11  # a cell, so that equal counts do not all pass the threshold of the last mode

ByCell = Float[np.ndarray, "classes cells"]
ByPattern = Float[np.ndarray, "classes patterns"]
ByBlock = Float[np.ndarray, "classes blocks"]


class Modes(NamedTuple):
    """`scores` is the log-likelihood of the counts less `charges`."""

    scores: ByBlock
    charges: ByBlock
    n_modes: Int[np.ndarray, "classes blocks"]
    cell_probs: ByCell
    pattern_probs: ByPattern


class BlockCounts:
    """The blocks of each model in turn, with their cells laid end to end.

    A pattern is what a row shows of a block. Without gaps the patterns are the cells.
    """

    def __init__(self, space: Space, blocks: Sequence[Sequence[int]]) -> None:
        self.space = space
        self.model = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
        n_variables, n_rows = space.digits.shape
        packed = b"".join([block.to_bytes(-(-n_variables // 8), "little") for block in chain(*blocks)])
        bits = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")
        block, variable = np.nonzero(bits.reshape(len(self.model), -1))
        ends = np.searchsorted(block, np.arange(len(self.model) + 1))
        place = np.arange(len(block)) - ends[block]
        levels = np.ones((len(self.model), place.max() + 1), np.int32)
        levels[block, place] = np.array(space.plan.n_levels)[variable]
        self.n_cells = levels.prod(axis=1)
        self._tolls = space.tolls(np.bincount(block, space.loners[variable]), np.diff(ends) > 1)
        self._first = self.n_cells.cumsum() - self.n_cells
        self._block = np.arange(len(levels)).repeat(self.n_cells)
        self._place = np.arange(len(self._block)) - self._first[self._block]
        sizes, kind = np.unique(self.n_cells, return_inverse=True)
        prices = np.hstack([space.prices(size) for size in sizes.tolist()])
        self._charge, self._log_others = prices[:, (sizes.cumsum() - sizes)[kind][self._block] + self._place]

        radix = levels + (levels > 1) * np.int32(space.has_gaps)
        reader = sparse.csr_array((_strides(radix)[block, place], variable, ends), (len(radix), n_variables))
        keys = reader @ space.digits
        if space.has_gaps:
            seen = self._find_patterns(keys, levels, radix)
        else:
            seen, self.pattern_block = keys + self._first[:, None].astype(np.int32), self._block
        rows = (self.model[:, None] * n_rows).astype(np.int32) + np.arange(n_rows, dtype=np.int32)
        shape = (len(self.pattern_block), len(blocks) * n_rows)
        self._seen = sparse.coo_array((np.ones(seen.size), (seen.ravel(), rows.ravel())), shape)
        self._seen_by: sparse.coo_array | None = None

    def count(self, memberships: Float[np.ndarray, "classes models rows"]) -> ByPattern:
        """Where blocks may be shared, the classes are followed by their total, as one more class."""
        counts = _product(self._seen, (memberships * self.space.rows.weights).reshape(len(memberships), -1))
        return (
            np.vstack([counts, counts.sum(axis=0)]) if self.space.plan.share and len(counts) > 1 else counts
        )

    def fit(
        self, counts: ByPattern, earlier: Modes | None = None, blur: float = 0.0, tilts: ByBlock | None = None
    ) -> Modes:
        """The M step, with the best number of modes for each class and block.

        Gaps are filled in by the `earlier` fit, and `tilts` scale the charges. With `blur` every cell
        is free instead, and each block gets so many more rows, spread evenly.
        """
        cells = self._expected_counts(counts, earlier) + self._by_cell((blur or TINY) / self.n_cells)
        sizes = self._sums(cells)
        shares = cells / self._by_cell(sizes)
        if blur:
            return Modes(sizes * 0, sizes * 0, sizes * 0, shares, self.pattern_probs(shares))
        # One sort serves all blocks, since shares lie between 0 and 1.
        keys = (2 * self._block + _TIE_BREAK * self._place) - shares
        ordered = np.sort(keys)
        falling = np.maximum(2 * self._block - ordered, TINY**2)
        rest = np.maximum(1 - self._running_sums(falling), TINY**2)
        scores = self._running_sums(falling * np.log(falling)) + rest * (np.log(rest) - self._log_others)
        scores *= self._by_cell(sizes)
        scores -= self._charge if tilts is None else self._charge * self._by_cell(tilts)
        best = np.maximum.reduceat(scores, self._first, axis=1)
        last = np.maximum.reduceat((scores == self._by_cell(best)) * self._place, self._first, axis=1)
        at = (np.arange(len(counts))[:, None], self._first + last)
        is_mode = keys <= self._by_cell(ordered[at])
        floor = self._sums(shares * ~is_mode) / (self.n_cells - last - 1)
        cell_probs = np.where(is_mode, shares, self._by_cell(floor))
        pattern_probs, charges = self.pattern_probs(cell_probs), self._charge[at[1]]
        if self.space.has_gaps:
            best = np.add.reduceat(counts * np.log(pattern_probs), self._first_pattern, axis=1) - charges
        tolls = np.zeros(best.shape)
        tolls[0], tolls[-1] = self._tolls  # one class pays for all, and the last row is their total
        return Modes(best - tolls, charges + tolls, last + 1, cell_probs, pattern_probs)

    def log_probs(self, pattern_probs: ByPattern) -> Float[np.ndarray, "classes models rows"]:
        """log p(row | class), if each model's blocks are a partition."""
        if self._seen_by is None:
            self._seen_by = self._seen.T
        logs = _product(self._seen_by, np.log(pattern_probs))
        return logs.reshape(len(logs), -1, len(self.space.rows.weights))

    def _by_cell(self, values: ByBlock) -> ByCell:
        return values.repeat(self.n_cells, axis=-1)

    def _sums(self, values: ByCell) -> ByBlock:
        return np.add.reduceat(values, self._first, axis=1)

    def _running_sums(self, values: ByCell) -> ByCell:
        running = values.cumsum(axis=1)
        return running - self._by_cell(running[:, self._first] - values[:, self._first])

    def pattern_probs(self, cell_probs: ByCell) -> ByPattern:
        return _product(self._links, cell_probs) + self._is_blank if self.space.has_gaps else cell_probs

    def _expected_counts(self, counts: ByPattern, earlier: Modes | None) -> ByCell:
        """Without an `earlier` fit, two steps of EM with every cell free stand in for it."""
        if not self.space.has_gaps:
            return counts
        if earlier is not None:
            return earlier.cell_probs * _product(self._linked_by, counts / earlier.pattern_probs)
        cells = _product(self._linked_by, counts * self._is_whole) + 0.05
        for _ in range(2):
            cells = cells * _product(self._linked_by, counts / self.pattern_probs(cells)) + TINY
        return cells

    def _find_patterns(
        self,
        keys: Int[np.ndarray, "blocks rows"],
        levels: Int[np.ndarray, "blocks places"],
        radix: Int[np.ndarray, "blocks places"],
    ) -> Int[np.ndarray, "blocks rows"]:
        """Number the patterns that occur, and link each to the cells that agree with it."""
        n_keys = radix.prod(axis=1)
        first_key = n_keys.cumsum() - n_keys
        keys = keys + first_key[:, None]
        numbers = np.zeros(n_keys.sum(), np.int32)
        numbers[keys] = 1
        distinct = np.flatnonzero(numbers)
        numbers[distinct] = np.arange(len(distinct))
        self._first_pattern = np.searchsorted(distinct, first_key)
        block = self.pattern_block = np.searchsorted(first_key, distinct, side="right") - 1
        rest = (distinct - first_key[block]).astype(np.int32)
        self._is_blank = rest == 0
        cell, strides, gaps = self._first[block], _strides(levels), []
        for place in reversed(range(levels.shape[1])):
            rest, digit = np.divmod(rest, radix[block, place])
            cell += np.maximum(digit - 1, 0) * strides[block, place]
            gaps.append((place, (digit == 0) & (radix[block, place] > 1)))
        self._is_whole = ~np.any([missing for _, missing in gaps], axis=0)
        pattern = np.flatnonzero(~self._is_blank)
        cell = cell[pattern]
        for place, missing in gaps:  # a link with a gap here is copied for each further level
            links = np.flatnonzero(missing[pattern])
            copies = levels[block[pattern[links]], place] - 1
            links = links.repeat(copies)
            level = np.arange(1, len(links) + 1) - (copies.cumsum() - copies).repeat(copies)
            cell = np.append(cell, cell[links] + level * strides[block[pattern[links]], place])
            pattern = np.append(pattern, pattern[links])
        self._links = sparse.coo_array((np.ones(len(cell)), (pattern, cell)), (len(block), len(self._block)))
        self._linked_by = self._links.T
        return numbers[keys]


def _strides(radix: Int[np.ndarray, "blocks places"]) -> Int[np.ndarray, "blocks places"]:
    return radix[:, ::-1].cumprod(axis=1, dtype=np.int32)[:, ::-1] // radix


def _product(
    matrix: sparse.sparray, values: Float[np.ndarray, "classes old"]
) -> Float[np.ndarray, "classes new"]:
    return np.ascontiguousarray((matrix @ np.ascontiguousarray(values.T)).T)
