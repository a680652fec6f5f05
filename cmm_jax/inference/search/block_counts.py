"""Many blocks of many models at once: their soft counts, their best modes, and what they say of each row."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cmm_jax.inference.many_models import ByBlock, ByCell, ByPattern, ManyModels
from cmm_jax.inference.search.space import Space
from cmm_jax.inference.sharing import WHILE_SEARCHING, differs_by_class

PSEUDOCOUNT = 1e-10  # keeps logarithms finite
_TIE_BREAK = 1e-11  # a cell, so that equal counts do not all pass the threshold of the last mode


class FittedBlocks(NamedTuple):
    """`scores` is the log-likelihood of the counts less `charges`."""

    scores: ByBlock
    charges: ByBlock
    n_modes: Int[np.ndarray, "classes blocks"]
    cell_probs: ByCell
    pattern_probs: ByPattern


class BlockCounts(ManyModels):
    def __init__(self, space: Space, blocks: Sequence[Sequence[int]]) -> None:
        read = [list(map(space.read, own)) for own in blocks]
        super().__init__([[block.shown for block in own] for own in read])
        self._variables, _, prices, penalties = zip(*chain(*read), strict=True)
        self.space, self._penalties = space, np.transpose(penalties)
        self._charge, self._log_others = np.concatenate(prices, axis=1)
        self._place = np.arange(len(self.cell_block)) - self.first_cell[self.cell_block]

    def count(self, memberships: Float[np.ndarray, "classes models rows"]) -> ByPattern:
        """Where blocks may be shared, the classes are followed by their total, as one more class."""
        counts = self.by_pattern(memberships * self.space.rows.weights)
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
        cells = self._expected_counts(counts, earlier) + self.by_cell((blur or PSEUDOCOUNT) / self.n_cells)
        sizes = self.sums(cells)
        shares = cells / self.by_cell(sizes)
        if blur:
            return FittedBlocks(sizes * 0, sizes * 0, sizes * 0, shares, self.pattern_probs(shares))
        # One sort serves all blocks, since shares lie between 0 and 1.
        keys = (2 * self.cell_block + _TIE_BREAK * self._place) - shares
        ordered = np.sort(keys)
        falling = np.maximum(2 * self.cell_block - ordered, PSEUDOCOUNT**2)
        rest = np.maximum(1 - self._running_sums(falling), PSEUDOCOUNT**2)
        scores = self._running_sums(falling * np.log(falling)) + rest * (np.log(rest) - self._log_others)
        scores *= self.by_cell(sizes)
        scores -= self._charge if tilts is None else self._charge * self.by_cell(tilts)
        best = np.maximum.reduceat(scores, self.first_cell, axis=1)
        last = np.maximum.reduceat((scores == self.by_cell(best)) * self._place, self.first_cell, axis=1)
        at = (np.arange(len(counts))[:, None], self.first_cell + last)
        is_mode = keys <= self.by_cell(ordered[at])
        floor = self.sums(shares * ~is_mode) / (self.n_cells - last - 1)
        cell_probs = np.where(is_mode, shares, self.by_cell(floor))
        pattern_probs, charges = self.pattern_probs(cell_probs), self._charge[at[1]]
        if self.has_gaps:
            best = np.add.reduceat(counts * np.log(pattern_probs), self.first_pattern, axis=1) - charges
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
            (blocks, variables), (codes, weights) = np.transpose(members), self.space.rows[:2]
            tests, test_of = np.unique(self.model[blocks] * codes.shape[1] + variables, return_inverse=True)
            models, variables = np.divmod(tests, codes.shape[1])
            classes, evidence = memberships.argmax(axis=0)[models], WHILE_SEARCHING.among(codes.shape[1])
            differs = differs_by_class(self.space.by_variable[variables], classes, weights, evidence)
            savings[blocks[differs[test_of]]] = -np.inf
        return savings

    def _running_sums(self, values: ByCell) -> ByCell:
        running = values.cumsum(axis=1)
        return running - self.by_cell(running[:, self.first_cell] - values[:, self.first_cell])

    def _expected_counts(self, counts: ByPattern, earlier: FittedBlocks | None) -> ByCell:
        """Without an `earlier` fit, two steps of EM with every cell free stand in for it."""
        if not self.has_gaps:
            return counts
        if earlier is not None:
            return earlier.cell_probs * self.to_cells(counts / earlier.pattern_probs)
        cells = self.to_cells(counts * (self.n_links == 1)) + 0.05
        for _ in range(2):
            cells = cells * self.to_cells(counts / self.pattern_probs(cells)) + PSEUDOCOUNT
        return cells
