"""Many blocks of many models at once: their soft counts, their best modes, and what they say of each row."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from cmm_jax.inference.search.space import Space
from cmm_jax.inference.sharing import WHILE_SEARCHING, differs_by_class

PSEUDOCOUNT = 1e-10  # keeps logarithms finite
_TIE_BREAK = 1e-11  # a cell, so that equal counts do not all pass the threshold of the last mode

ByCell = Float[np.ndarray, "classes cells"]
ByPattern = Float[np.ndarray, "classes patterns"]
ByBlock = Float[np.ndarray, "classes blocks"]


class FittedBlocks(NamedTuple):
    """`scores` is the log-likelihood of the counts less `charges`."""

    scores: ByBlock
    charges: ByBlock
    n_modes: Int[np.ndarray, "classes blocks"]
    cell_probs: ByCell
    pattern_probs: ByPattern


class BlockCounts:
    """The blocks of each model in turn, with their cells laid end to end, and their patterns too."""

    def __init__(self, space: Space, blocks: Sequence[Sequence[int]]) -> None:
        self.space, n_rows = space, np.int32(len(space.rows.weights))
        self.model = np.arange(len(blocks), dtype=np.int32).repeat(list(map(len, blocks)))
        self._variables, seen, links, n_cells, prices, penalties = zip(
            *map(space.read, chain(*blocks)), strict=True
        )
        self.n_cells, self._penalties = np.array(n_cells), np.transpose(penalties)
        self._charge, self._log_others = np.concatenate(prices, axis=1)
        self._first, self._block = _end_to_end(self.n_cells)
        self._place = np.arange(len(self._block)) - self._first[self._block]
        patterns = np.array(seen, np.int32)
        n_patterns = patterns.max(axis=1) + 1 if space.has_gaps else self.n_cells
        self._first_pattern, self.pattern_block = _end_to_end(n_patterns)
        patterns += self._first_pattern[:, None]
        rows = self.model[:, None] * n_rows + np.arange(n_rows, dtype=np.int32)
        self._seen = _Incidence(patterns, rows, (n_patterns.sum(), len(blocks) * int(n_rows)))
        if space.has_gaps:
            firsts = np.repeat([self._first_pattern, self._first], [own.shape[1] for own in links], axis=1)
            pattern, cell = np.concatenate(links, axis=1) + firsts
            self._links = _Incidence(pattern, cell, (n_patterns.sum(), len(self._block)))
            self._n_links = np.bincount(pattern, minlength=n_patterns.sum())

    def count(self, memberships: Float[np.ndarray, "classes models rows"]) -> ByPattern:
        """Where blocks may be shared, the classes are followed by their total, as one more class."""
        counts = self._seen.to_patterns((memberships * self.space.rows.weights).reshape(len(memberships), -1))
        may_share = self.space.plan.share and len(counts) > 1
        return np.vstack([counts, counts.sum(axis=0)]) if may_share else counts

    def fit(
        self,
        counts: ByPattern,
        earlier: FittedBlocks | None = None,
        blur: float = 0.0,
        tilts: ByBlock | None = None,
    ) -> FittedBlocks:
        """The M step, with the best number of modes for each class and block.

        Gaps are filled in by the `earlier` fit, and `tilts` scale the charges. With `blur` every cell
        is free instead, and each block gets so many more rows, spread evenly.
        """
        cells = self._expected_counts(counts, earlier) + self._by_cell((blur or PSEUDOCOUNT) / self.n_cells)
        sizes = self._sums(cells)
        shares = cells / self._by_cell(sizes)
        if blur:
            return FittedBlocks(sizes * 0, sizes * 0, sizes * 0, shares, self.pattern_probs(shares))
        # One sort serves all blocks, since shares lie between 0 and 1.
        keys = (2 * self._block + _TIE_BREAK * self._place) - shares
        ordered = np.sort(keys)
        falling = np.maximum(2 * self._block - ordered, PSEUDOCOUNT**2)
        rest = np.maximum(1 - self._running_sums(falling), PSEUDOCOUNT**2)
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
        penalties = np.zeros(best.shape)
        penalties[0], penalties[-1] = (
            self._penalties
        )  # one class pays for all, and the last row is their total
        return FittedBlocks(best - penalties, charges + penalties, last + 1, cell_probs, pattern_probs)

    def savings(
        self, modes: FittedBlocks, memberships: Float[np.ndarray, "classes models rows"]
    ) -> Float[np.ndarray, " blocks"]:
        """What each block gains by being shared; -inf where it may not be, or the rows contradict that."""
        if len(modes.scores) == len(memberships):
            return np.full(len(self.model), -np.inf)
        savings = modes.scores[-1] - modes.scores[:-1].sum(axis=0)
        members = [
            (block, one) for block in np.flatnonzero(savings > 0).tolist() for one in self._variables[block]
        ]
        if members:
            (blocks, variables), (codes, weights) = np.transpose(members), self.space.rows
            tests, test_of = np.unique(self.model[blocks] * codes.shape[1] + variables, return_inverse=True)
            models, variables = np.divmod(tests, codes.shape[1])
            classes, evidence = memberships.argmax(axis=0)[models], WHILE_SEARCHING.among(codes.shape[1])
            differs = differs_by_class(self.space.by_variable[variables], classes, weights, evidence)
            savings[blocks[differs[test_of]]] = -np.inf
        return savings

    def log_probs(self, pattern_probs: ByPattern) -> Float[np.ndarray, "classes models rows"]:
        """log p(row | class), if each model's blocks are a partition."""
        logs = self._seen.from_patterns(np.log(pattern_probs))
        return logs.reshape(len(logs), -1, len(self.space.rows.weights))

    def _by_cell(self, values: ByBlock) -> ByCell:
        return values.repeat(self.n_cells, axis=-1)

    def _sums(self, values: ByCell) -> ByBlock:
        return np.add.reduceat(values, self._first, axis=1)

    def _running_sums(self, values: ByCell) -> ByCell:
        running = values.cumsum(axis=1)
        return running - self._by_cell(running[:, self._first] - values[:, self._first])

    def pattern_probs(self, cell_probs: ByCell) -> ByPattern:
        return (
            self._links.to_patterns(cell_probs) + (self._n_links == 0) if self.space.has_gaps else cell_probs
        )

    def _expected_counts(self, counts: ByPattern, earlier: FittedBlocks | None) -> ByCell:
        """Without an `earlier` fit, two steps of EM with every cell free stand in for it."""
        if not self.space.has_gaps:
            return counts
        if earlier is not None:
            return earlier.cell_probs * self._links.from_patterns(counts / earlier.pattern_probs)
        cells = self._links.from_patterns(counts * (self._n_links == 1)) + 0.05
        for _ in range(2):
            cells = cells * self._links.from_patterns(counts / self.pattern_probs(cells)) + PSEUDOCOUNT
        return cells


class _Incidence:
    """A sparse matrix of ones, from patterns to rows or to cells."""

    def __init__(self, patterns: np.ndarray, others: np.ndarray, shape: tuple[int, int]) -> None:
        self._matrix = sparse.coo_array((np.ones(patterns.size), (patterns.ravel(), others.ravel())), shape)
        self._turned = cache(self._matrix.transpose)

    def to_patterns(self, values: Float[np.ndarray, "classes others"]) -> ByPattern:
        return np.ascontiguousarray((self._matrix @ values.T).T)

    def from_patterns(self, values: ByPattern) -> Float[np.ndarray, "classes others"]:
        return np.ascontiguousarray((self._turned() @ values.T).T)


def _end_to_end(sizes: Int[np.ndarray, " blocks"]) -> tuple[Int[np.ndarray, " blocks"], np.ndarray]:
    """Where each block begins, and the block of each entry."""
    return sizes.cumsum() - sizes, np.arange(len(sizes)).repeat(sizes)
