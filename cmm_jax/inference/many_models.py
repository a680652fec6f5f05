"""Rows under many models at once, which differ in their blocks: the search's trials, or the sampler's draws.

This is the likelihood again, as sparse sums on the host, because the compiled one must lay out and pad each
model. `python -m benchmarks trial-em` compares the two.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from cmm_jax.model.measurement.modes.patterns import find_patterns
from cmm_jax.model.structure import Structure

ByCell = Float[np.ndarray, "classes cells"]
ByPattern = Float[np.ndarray, "classes patterns"]
ByBlock = Float[np.ndarray, "classes blocks"]
ByModel = Float[np.ndarray, "classes models rows"]


class Shown(NamedTuple):
    """The pattern that each row shows of one block, and `links` from patterns to the cells that agree.

    In a table without gaps the patterns are the cells.
    """

    seen: Int[np.ndarray, " rows"]
    links: Int[np.ndarray, "2 links"] | None
    n_cells: int

    @classmethod
    def of(cls, shape: tuple[int, ...], codes: Int[np.ndarray, "variables rows"], has_gaps: bool) -> Shown:
        alone = Structure(shape, (tuple(range(len(shape))),))
        if not has_gaps:
            return cls(alone.strides @ codes, None, alone.total_cells)
        patterns = find_patterns(alone, codes.T)
        return cls(np.asarray(patterns.row_pattern[0]), np.array(patterns[1:]), alone.total_cells)


class ManyModels:
    """The blocks of each model in turn, with their cells laid end to end, and their patterns too."""

    def __init__(self, blocks: Sequence[Sequence[Shown]]) -> None:
        seen, links, n_cells = zip(*chain(*blocks), strict=True)
        self.model = np.arange(len(blocks), dtype=np.int32).repeat(list(map(len, blocks)))
        self.n_cells, self.has_gaps, self._n_rows = np.array(n_cells), links[0] is not None, len(seen[0])
        self.first_cell, self.cell_block = _end_to_end(self.n_cells)
        patterns = np.array(seen, np.int32)
        n_patterns = patterns.max(axis=1) + 1 if self.has_gaps else self.n_cells
        self.first_pattern, self.pattern_block = _end_to_end(n_patterns)
        patterns += self.first_pattern[:, None]
        rows = self.model[:, None] * np.int32(self._n_rows) + np.arange(self._n_rows, dtype=np.int32)
        self._seen = _Incidence(patterns, rows, (n_patterns.sum(), len(blocks) * self._n_rows))
        if self.has_gaps:
            firsts = np.repeat([self.first_pattern, self.first_cell], [own.shape[1] for own in links], axis=1)
            pattern, cell = np.concatenate(links, axis=1) + firsts
            self._links = _Incidence(pattern, cell, (n_patterns.sum(), len(self.cell_block)))
            self.n_links = np.bincount(pattern, minlength=n_patterns.sum())

    def pattern_probs(self, cell_probs: ByCell) -> ByPattern:
        return self._links.to_patterns(cell_probs) + (self.n_links == 0) if self.has_gaps else cell_probs

    def log_density(self, pattern_probs: ByPattern) -> ByModel:
        """log p(row | class), if each model's blocks are a partition."""
        logs = self._seen.from_patterns(np.log(pattern_probs))
        return logs.reshape(len(logs), -1, self._n_rows)

    def by_pattern(self, counts: ByModel) -> ByPattern:
        return self._seen.to_patterns(counts.reshape(len(counts), -1))

    def to_cells(self, values: ByPattern) -> ByCell:
        """For each cell, the sum over the patterns that it agrees with."""
        return self._links.from_patterns(values) if self.has_gaps else values

    def by_cell(self, values: ByBlock) -> ByCell:
        return values.repeat(self.n_cells, axis=-1)

    def sums(self, values: ByCell) -> ByBlock:
        return np.add.reduceat(values, self.first_cell, axis=1)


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
