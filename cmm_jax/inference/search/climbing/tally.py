"""Many blocks of many models at once: their soft counts, their best modes, and what they say of each row.

The search meets new blocks at every step, in sizes from 2 cells to thousands. Sparse products on the host
take them as they come, where compiled code would pad each one or compile again.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from cmm_jax.inference.search.climbing.terrain import TINY, Terrain

_TIERS = np.array([4, 9, 16, 36, 81, 144, 256, 512, 1024, 2048, 4096, 8192])
_GAP_STEPS = 3
_LONG = 30_000


class Modes(NamedTuple):
    """`scores` is the log-likelihood of the counts less `charges`."""

    scores: Float[np.ndarray, "classes pairs"]
    charges: Float[np.ndarray, "classes pairs"]
    n_modes: Int[np.ndarray, "classes pairs"]
    probs: Float[np.ndarray, "classes cells"]


class _Tier(NamedTuple):
    """Pairs whose blocks are padded to one width."""

    pairs: Int[np.ndarray, " pairs"]
    cells: slice
    charge: Float[np.ndarray, "pairs width"]
    log_others: Float[np.ndarray, "pairs width"]
    least: Float[np.ndarray, "pairs width"]


class Tally:
    """A pair is one block in one model. Pairs come model by model, and their cells begin at `first_cell`."""

    def __init__(
        self,
        terrain: Terrain,
        models: Int[np.ndarray, " pairs"],
        blocks: Int[np.ndarray, " pairs"],
        n_models: int,
    ) -> None:
        self.terrain, self.work = terrain, 0.0
        variables, levels = terrain.catalogue.describe(blocks)
        self.n_cells = levels.prod(axis=1)
        self._lay_out_cells()
        radix = levels + (levels > 1) * terrain.has_gaps
        strides = (_strides(radix) * (levels > 1)).astype(np.int32)
        used = strides > 0
        reader = (strides[used], variables[used], np.append(0, used.sum(axis=1).cumsum()))
        seen = sparse.csr_array(reader, (len(blocks), len(terrain.digits))) @ terrain.digits
        if terrain.has_gaps:
            seen = self._find_patterns(seen, levels, radix)
        else:
            seen += self.first_cell[:, None]
        # Row by row, so that both products run through the rows in order.
        n_pairs = np.bincount(models, minlength=n_models)
        ends = n_pairs.cumsum().tolist()
        by_row = np.concatenate(
            [seen[first:end].T for first, end in pairwise([0, *ends])], None, dtype=np.int32
        )
        starts = np.append(0, n_pairs.repeat(seen.shape[1]).cumsum()).astype(np.int32)
        shape = (len(self._pattern_pair) if terrain.has_gaps else self.n_slots, len(starts) - 1)
        self._seen = sparse.csc_array((np.ones(seen.size), by_row, starts), shape)
        self._seen_by_row: sparse.csr_array | None = None
        self.work += 300_000 + 3 * seen.size

    def count(
        self, shares: Float[np.ndarray, "classes models rows"]
    ) -> Float[np.ndarray, "classes patterns"]:
        """The weight of each pattern of levels and gaps. Without gaps the patterns are the cells."""
        self.work += self._seen.nnz * (2 + len(shares) / 2)
        return _product(self._seen, (shares * self.terrain.rows.weights).reshape(len(shares), -1))

    def spread(
        self, counts: Float[np.ndarray, "classes patterns"], probs: Float[np.ndarray, "classes cells"] | None
    ) -> Float[np.ndarray, "classes cells"]:
        """The expected count of each cell. Without `probs`, that under a fit with every cell free."""
        if not self.terrain.has_gaps:
            return counts
        self.work += self._links.nnz * (4 + len(counts)) + 10 * counts.size
        if probs is None:
            probs = _product(self._links_by_cell, counts * self._is_whole) + 0.05
            for _ in range(_GAP_STEPS):
                probs = self.spread(counts, probs) + TINY
        return probs * _product(self._links_by_cell, counts / self._pattern_probs(probs))

    def fit(
        self,
        counts: Float[np.ndarray, "classes cells"],
        tilts: Float[np.ndarray, "classes pairs"] | None = None,
        *,
        with_probs: bool = True,
    ) -> Modes:
        """The M step, with the best number of modes for each class and pair. `tilts` scale the charges."""
        shape = (len(counts), len(self.n_cells))
        found = Modes(np.empty(shape), np.empty(shape), np.empty(shape, int), np.empty(counts.shape))
        for tier in self._tiers:
            cells = counts[:, tier.cells].reshape(len(counts), *tier.charge.shape) + tier.least
            if with_probs:  # equal counts would all pass the threshold of the last mode
                cells *= 1 - 1e-14 * np.arange(cells.shape[-1])
            falling = np.sort(cells)[..., ::-1]
            running = falling.cumsum(axis=-1)
            size = running[..., -1]
            rest = np.maximum(size[..., None] - running, TINY)
            scores = (falling * np.log(falling)).cumsum(axis=-1) + rest * (np.log(rest) - tier.log_others)
            scores -= tier.charge if tilts is None else tier.charge * tilts[:, tier.pairs, None]
            last = scores.argmax(axis=-1)
            at = (np.arange(len(counts))[:, None], np.arange(len(tier.pairs)), last)
            found.scores[:, tier.pairs] = scores[at] - size * np.log(size)
            if with_probs:
                found.charges[:, tier.pairs], found.n_modes[:, tier.pairs] = tier.charge[at[1:]], last + 1
                floor = rest[at] / (self.n_cells[tier.pairs] - last - 1)
                probs = np.where(cells >= falling[at][..., None], cells, floor[..., None]) / size[..., None]
                found.probs[:, tier.cells] = probs.reshape(len(counts), -1)
        self.work += 40_000 * len(self._tiers) + 25 * counts.size + 150 * found.scores.size
        return found

    def free_probs(
        self, counts: Float[np.ndarray, "classes cells"], blur: float
    ) -> Float[np.ndarray, "classes cells"]:
        """The M step with every cell free, and `blur` rows spread evenly over each block."""
        probs = np.empty(counts.shape)
        for tier in self._tiers:
            cells = counts[:, tier.cells].reshape(len(counts), *tier.charge.shape)
            cells = cells + tier.least * (blur / TINY / self.n_cells[tier.pairs, None])
            probs[:, tier.cells] = (cells / cells.sum(axis=-1, keepdims=True)).reshape(len(counts), -1)
        self.work += 10_000 * len(self._tiers) + 5 * counts.size
        return probs

    def best_modes(self, counts: Float[np.ndarray, "classes patterns"], gap_steps: int = 1) -> Modes:
        """The M step from nothing but the counts of the patterns."""
        modes = self.fit(self.spread(counts, None))
        for _ in range(gap_steps * self.terrain.has_gaps):
            modes = self.fit(self.spread(counts, modes.probs))
        return modes

    def score(self, shares: Float[np.ndarray, "classes models rows"]) -> Float[np.ndarray, " pairs"]:
        """What each pair adds to its model's objective, in nats, when the rows keep these shares."""
        counts = self.count(shares)
        if not self.terrain.has_gaps:
            return self.fit(counts, with_probs=False).scores.sum(axis=0)
        modes = self.best_modes(counts)
        logliks = (counts * np.log(self._pattern_probs(modes.probs))).sum(axis=0)
        return np.bincount(self._pattern_pair, logliks, len(self.n_cells)) - modes.charges.sum(axis=0)

    def log_probs(
        self, probs: Float[np.ndarray, "classes cells"]
    ) -> Float[np.ndarray, "classes models rows"]:
        """log p(row | class), if each model's pairs are a partition."""
        if self._seen_by_row is None:
            self._seen_by_row = self._seen.T
        self.work += self._seen.nnz * (2 + len(probs) / 2) + 20 * self._seen.shape[1] * len(probs)
        logs = np.log(self._pattern_probs(probs) if self.terrain.has_gaps else probs)
        return _product(self._seen_by_row, logs).reshape(len(probs), -1, len(self.terrain.rows.weights))

    def _pattern_probs(
        self, probs: Float[np.ndarray, "classes cells"]
    ) -> Float[np.ndarray, "classes patterns"]:
        return _product(self._links, probs) + self._is_blank

    def _lay_out_cells(self) -> None:
        tier_of = np.searchsorted(_TIERS, self.n_cells)
        self.first_cell = np.empty(len(tier_of), np.int32)
        self._tiers, self.n_slots = [], 0
        for tier in np.flatnonzero(np.bincount(tier_of)):
            pairs = np.flatnonzero(tier_of == tier)
            sizes = np.flatnonzero(np.bincount(self.n_cells[pairs]))
            width = int(sizes[-1])
            prices = np.stack([self.terrain.prices(size, width) for size in sizes.tolist()], axis=1)
            cells = slice(self.n_slots, self.n_slots + width * len(pairs))
            self._tiers.append(_Tier(pairs, cells, *prices[:, np.searchsorted(sizes, self.n_cells[pairs])]))
            self.first_cell[pairs] = np.arange(cells.start, cells.stop, width)
            self.n_slots = cells.stop

    def _find_patterns(
        self,
        keys: Int[np.ndarray, "pairs rows"],
        levels: Int[np.ndarray, "pairs places"],
        radix: Int[np.ndarray, "pairs places"],
    ) -> Int[np.ndarray, "pairs rows"]:
        """Number the patterns that occur, and link each to the cells that agree with it."""
        n_keys = radix.prod(axis=1)
        first_key = n_keys.cumsum() - n_keys
        keys = keys + first_key[:, None]
        if n_keys.sum() <= 16 * keys.size:
            occurs = np.zeros(n_keys.sum(), bool)
            occurs[keys] = True
            distinct = np.flatnonzero(occurs)
            numbers = np.empty(len(occurs), np.int32)
            numbers[distinct] = np.arange(len(distinct))
            patterns = numbers[keys]
        else:
            distinct, patterns = np.unique(keys, return_inverse=True)
        pair = self._pattern_pair = np.searchsorted(first_key, distinct, side="right") - 1
        rest = (distinct - first_key[pair]).astype(np.int32)
        self._is_blank: Bool[np.ndarray, " patterns"] = rest == 0
        cell, strides, gaps = self.first_cell[pair], _strides(levels).astype(np.int32), []
        for place in reversed(range((levels > 1).sum(axis=1).max())):
            own_radix = radix[pair, place].astype(np.int32)
            rest, digit = np.divmod(rest, own_radix)
            cell = cell + np.maximum(digit - 1, 0) * strides[pair, place]
            gaps.append((place, (digit == 0) & (own_radix > 1)))
        self._is_whole = ~np.any([missing for _, missing in gaps], axis=0)
        pattern = np.flatnonzero(~self._is_blank)
        cell = cell[pattern]
        for place, missing in gaps:
            links = np.flatnonzero(missing[pattern])
            copies = levels[pair[pattern[links]], place] - 1
            links = links.repeat(copies)
            level = np.arange(1, len(links) + 1) - (copies.cumsum() - copies).repeat(copies)
            cell = np.append(cell, cell[links] + level * strides[pair[pattern[links]], place])
            pattern = np.append(pattern, pattern[links])
        self._links = sparse.coo_array((np.ones(len(cell)), (pattern, cell)), (len(pair), self.n_slots))
        self._links_by_cell = self._links.T
        self.work += 300_000 + 6 * keys.size + 40 * len(cell) + 30 * len(pair) * len(gaps)
        return patterns


def _strides(radix: Int[np.ndarray, "pairs places"]) -> Int[np.ndarray, "pairs places"]:
    return radix[:, ::-1].cumprod(axis=1)[:, ::-1] // radix


def _product(
    matrix: sparse.sparray, values: Float[np.ndarray, "classes old"]
) -> Float[np.ndarray, "classes new"]:
    # On long rows SciPy's product with one vector at a time is the faster for a few classes.
    if len(values) <= (4 if matrix.format == "csr" else 2) and len(matrix.data) > _LONG:
        return np.stack([matrix @ own for own in values])
    return np.ascontiguousarray((matrix @ np.ascontiguousarray(values.T)).T)
