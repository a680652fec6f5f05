"""Rows under many draws at once, on the host. The draws differ in their blocks, and nothing is compiled."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cmm_jax.inference.many_models import ManyModels, Shown
from cmm_jax.inference.posterior.protocol import Leaders
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.runtime.shapes import chunks

CellProbs = Float[np.ndarray, "draws classes cell_slots"]
ByRow = Float[np.ndarray, "draws classes rows"]

_REMEMBERED_ROWS = 1 << 25  # over all blocks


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


class RowModel:
    def __init__(self, n_levels: tuple[int, ...], rows: Rows) -> None:
        codes, has_gaps = np.ascontiguousarray(rows.codes.T), bool((rows.codes == MISSING).any())

        @lru_cache(max(1, _REMEMBERED_ROWS // len(rows.codes)))
        def shown(block: tuple[int, ...]) -> Shown:
            return Shown.of(tuple(n_levels[variable] for variable in block), codes[list(block)], has_gaps)

        self._n_levels, self._rows, self._shown = n_levels, rows, shown
        self._blocks = lru_cache(1024)(lambda labels: Structure.from_labels(n_levels, labels).blocks)

    def log_density(self, leaders: Leaders, cell_probs: CellProbs) -> ByRow:
        """log p(what a row shows | class). A row of a known class can be in no other."""
        parts = []
        for batch in chunks(len(leaders), self._rows.codes.size):
            models, used = self._models(leaders[batch], cell_probs.shape[2])
            with np.errstate(divide="ignore"):
                parts.append(
                    models.log_density(models.pattern_probs(cell_probs[batch].swapaxes(0, 1)[:, used]))
                )
        found = np.concatenate(parts, axis=1).swapaxes(0, 1)
        return (
            found
            if self._rows.known is None
            else np.where(self._rows.allowed(found.shape[1]).T, found, -np.inf)
        )

    def simulate(
        self,
        rng: np.random.Generator,
        leaders: Leaders,
        cell_probs: CellProbs,
        classes: Int[np.ndarray, "draws rows"],
        out: Int[np.ndarray, "draws rows variables"],
    ) -> None:
        for place in places(self._n_levels, leaders):
            cells = _draw_cells(rng, place.of(cell_probs), classes[place.draws])
            levels = np.indices(place.shape, out.dtype).reshape(len(place.shape), -1)
            for variable, level in zip(place.block, levels, strict=True):
                out[place.draws, :, variable] = level[cells]

    def expected_counts(
        self, leaders: Leaders, cell_probs: CellProbs, memberships: ByRow
    ) -> Float[np.ndarray, "2 draws classes cell_slots"]:
        """Each cell's, and the share of its block's that unsure classes and gaps leave in doubt."""
        models, used = self._models(leaders, cell_probs.shape[2])
        probs, shares = cell_probs.swapaxes(0, 1)[:, used], memberships.swapaxes(0, 1)
        seen = np.maximum(models.pattern_probs(probs), 1e-100)
        counts, sure = (
            probs**power
            * models.to_cells(models.by_pattern(shares**power * self._rows.weights) / seen**power)
            for power in (1, 2)
        )
        found = np.zeros((2, len(probs), *used.shape))
        found[:, :, used] = (
            counts,
            models.by_cell(1 - models.sums(sure) / np.maximum(models.sums(counts), 1e-100)),
        )
        return found.swapaxes(1, 2)

    def _models(
        self, leaders: Leaders, cell_slots: int
    ) -> tuple[ManyModels, Bool[np.ndarray, "draws cell_slots"]]:
        """With the slots that each draw's cells fill."""
        partitions = (self._blocks(tuple(labels)) for labels in leaders[:, :-1].tolist())
        models = ManyModels([list(map(self._shown, blocks)) for blocks in partitions])
        return models, np.arange(cell_slots) < np.bincount(models.model, models.n_cells)[:, None]


def _draw_cells(
    rng: np.random.Generator,
    probs: Float[np.ndarray, "draws classes cells"],
    classes: Int[np.ndarray, "draws rows"],
) -> Int[np.ndarray, "draws rows"]:
    """Laid end to end, the laws of all draws and classes take one search."""
    law, n_cells = np.arange(len(probs))[:, None] * probs.shape[1] + classes, probs.shape[2]
    cells = np.searchsorted(probs.cumsum(), law + rng.random(law.shape)) - law * n_cells
    return cells.clip(0, n_cells - 1)
