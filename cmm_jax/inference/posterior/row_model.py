"""Rows under many draws at once, on the host. The draws differ in their blocks, and nothing is compiled."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from cmm_jax.model.measurement.modes.patterns import NOTHING_SEEN, find_patterns
from cmm_jax.model.structure import Structure

Leaders = Int[np.ndarray, "draws variable_slots"]
CellProbs = Float[np.ndarray, "draws classes cell_slots"]
ByRow = Float[np.ndarray, "draws classes rows"]

_REMEMBERED_ROWS = 1 << 25  # over all blocks
_NUMBERS_AT_ONCE = 1 << 20


class Place(NamedTuple):
    """A block, the draws that have it, and where its cells lie in each."""

    block: tuple[int, ...]
    shape: tuple[int, ...]
    draws: Int[np.ndarray, " holders"]
    cells: Int[np.ndarray, "holders block_cells"]

    def of(self, cell_probs: CellProbs) -> Float[np.ndarray, "holders classes block_cells"]:
        return cell_probs[self.draws[:, None], :, self.cells].swapaxes(1, 2)


def places(n_levels: tuple[int, ...], leaders: Leaders) -> Iterator[Place]:
    """Each block that some draw has, once."""
    holders: dict[tuple[int, ...], list[int]] = defaultdict(list)
    found: dict[tuple[int, ...], list[tuple[int, int]]] = defaultdict(list)
    for draw, labels in enumerate(leaders[:, :-1].tolist()):
        holders[tuple(labels)].append(draw)
    for labels, draws in holders.items():
        structure = Structure.from_labels(n_levels, np.array(labels))
        for block, span in zip(structure.blocks, structure.spans, strict=True):
            found[block] += [(draw, span.start) for draw in draws]
    for block, pairs in found.items():
        shape, (numbers, starts) = tuple(n_levels[variable] for variable in block), np.transpose(pairs)
        yield Place(block, shape, numbers, starts[:, None] + np.arange(math.prod(shape)))


def level_probs(
    n_levels: tuple[int, ...], leaders: Leaders, cell_probs: CellProbs
) -> Float[np.ndarray, "draws classes levels"]:
    ends, found = np.cumsum(n_levels), np.empty((*cell_probs.shape[:2], sum(n_levels)))
    for place in places(n_levels, leaders):
        probs = place.of(cell_probs).reshape(len(place.draws), -1, *place.shape)
        for axis, variable in enumerate(place.block, 2):
            others = tuple(other for other in range(2, probs.ndim) if other != axis)
            found[place.draws, :, ends[variable] - n_levels[variable] : ends[variable]] = probs.sum(others)
    return found


def batches(n_draws: int, numbers_each: int) -> list[slice]:
    """Runs of draws whose arrays stay small."""
    size = max(1, _NUMBERS_AT_ONCE // numbers_each)
    return [slice(first, first + size) for first in range(0, n_draws, size)]


class RowModel:
    """Gaps are summed out, through the patterns that the rows show of each block."""

    def __init__(self, n_levels: tuple[int, ...], codes: Int[np.ndarray, "rows variables"]) -> None:
        self.n_levels, self.codes = n_levels, codes
        self._patterns = lru_cache(max(1, _REMEMBERED_ROWS // len(codes)))(self._find_patterns)

    def log_density(self, leaders: Leaders, cell_probs: CellProbs) -> ByRow:
        """log p(what a row shows | class)."""
        total = np.zeros((*cell_probs.shape[:2], len(self.codes)))
        for place in places(self.n_levels, leaders):
            shown, links = self._patterns(place.block)
            with np.errstate(divide="ignore"):
                total[place.draws] += np.log(_seen_probs(links, place.of(cell_probs))).take(shown, axis=2)
        return total

    def expected_counts(
        self, leaders: Leaders, cell_probs: CellProbs, memberships: ByRow, weights: Float[np.ndarray, " rows"]
    ) -> Iterator[
        tuple[Place, Float[np.ndarray, "holders classes cells"], Float[np.ndarray, "holders classes 1"]]
    ]:
        """Each block's expected counts, and the share of them that unsure classes and gaps leave in doubt."""
        powers = np.stack([memberships, memberships**2]) * weights
        for place in places(self.n_levels, leaders):
            (shown, links), probs = self._patterns(place.block), place.of(cell_probs)
            showing = sparse.csr_array((np.ones(len(shown)), shown, np.arange(len(shown) + 1)))
            sums, squares = _times(powers[:, place.draws], showing)
            seen = np.maximum(_seen_probs(links, probs), 1e-100)
            counts = probs * _times(sums / seen, links)
            sure = (probs**2 * _times(squares / seen**2, links)).sum(axis=2, keepdims=True)
            yield place, counts, 1 - sure / np.maximum(counts.sum(axis=2, keepdims=True), 1e-100)

    def _find_patterns(self, block: tuple[int, ...]) -> tuple[Int[np.ndarray, " rows"], sparse.csr_array]:
        """Each row's pattern, and the cells that agree with each pattern."""
        alone = Structure.of([self.n_levels[variable] for variable in block], [range(len(block))])
        shown, *links = map(np.asarray, find_patterns(alone, self.codes[:, block]))
        shape = (shown.max() + 1, alone.total_cells)
        return shown[0], sparse.csr_array((np.ones(len(links[0])), tuple(links)), shape)


def _seen_probs(
    links: sparse.csr_array, probs: Float[np.ndarray, "holders classes cells"]
) -> Float[np.ndarray, "holders classes patterns"]:
    seen = (links @ probs.reshape(-1, probs.shape[2]).T).T.reshape(*probs.shape[:2], -1)
    seen[..., NOTHING_SEEN] = 1.0
    return seen


def _times(
    values: Float[np.ndarray, "*batch inner"], matrix: sparse.csr_array
) -> Float[np.ndarray, "*batch outer"]:
    return (values.reshape(-1, values.shape[-1]) @ matrix).reshape(*values.shape[:-1], -1)
