"""Blocks of modes as a measurement: what it takes to fit them and to give their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.model.measurement.modes import likelihood
from cmm_jax.model.measurement.modes.bundles import Bundles, bundle
from cmm_jax.model.measurement.modes.flat import FlatBlocks
from cmm_jax.model.measurement.modes.likelihood import Cells, Levels
from cmm_jax.model.measurement.modes.patterns import Patterns, find_patterns
from cmm_jax.model.measurement.modes.simulate import simulate_given_classes
from cmm_jax.model.measurement.protocol import HELD, ByClass, ByRow, Free, Measurement, Params
from cmm_jax.model.positive import keep_positive
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.shapes import Slots, bucket, pad_to, rung


@dataclass(frozen=True)
class CellModel(Measurement):
    """The `params` are the probabilities of all cells, with the blocks end to end.

    A shared block has the same in every class. If there are `places`, the modes stay there whatever the
    counts. `answer_rates` serve the smoothing, and None stands for 1.
    """

    structure: Structure
    n_modes: Int[np.ndarray, "classes blocks"]
    params: Float[np.ndarray, "classes cells"]
    answer_rates: Float[np.ndarray, "classes variables"] | None = None
    places: Bool[np.ndarray, "classes cells"] | None = None

    improve = staticmethod(likelihood.expected_counts)
    project = staticmethod(likelihood.maximise)
    shift = staticmethod(likelihood.shift)
    row_profiles = staticmethod(likelihood.expected_levels)

    @classmethod
    def uniform(cls, structure: Structure, n_modes: Int[np.ndarray, "classes blocks"]) -> Self:
        even = 1 / np.repeat(structure.n_cells, structure.n_cells)
        return cls(structure, n_modes, np.tile(even, (len(n_modes), 1)))

    @staticmethod
    def log_density(params: Params, data: Cells) -> ByRow:
        return likelihood.log_density(params, data.patterns)

    @classmethod
    def block_log_densities(cls, params: Params, data: Cells) -> Float[Array, "blocks rows classes"]:
        return jnp.log(likelihood.pattern_probs(data.patterns, params.T))[data.patterns.row_pattern]

    @staticmethod
    def restrain(leap: Params, plain: Params, data: Cells) -> Params:
        return keep_positive(leap, plain)

    def as_point(self, params: ByClass, sizes: Float[np.ndarray, " classes"]) -> ByClass:
        """EM iterates on expected counts, since any positive ones give valid parameters."""
        return params * sizes[:, None]

    @property
    def block_params(self) -> Int[np.ndarray, " blocks"]:
        return np.where(self.structure.is_shared, self.n_modes[0], self.n_modes.sum(axis=0))

    @property
    def n_params(self) -> int:
        return int(self.block_params.sum())

    @property
    def is_mode(self) -> Bool[np.ndarray, "classes cells"]:
        if self.places is not None:
            return self.places
        block = self.structure.cell_block
        ranks = np.lexsort((-self.params, np.broadcast_to(block, self.params.shape))).argsort(axis=1)
        return ranks - np.searchsorted(block, block) < self.n_modes[:, block]

    def profiles(self) -> Float[np.ndarray, "classes levels"]:
        """Each variable's margin, with the levels of all end to end."""
        structure, margins = self.structure, {}
        for block, shape, span in zip(structure.blocks, structure.shapes, structure.spans, strict=True):
            probs = self.params[:, span].reshape(-1, *shape)
            for axis, variable in enumerate(block, start=1):
                margins[variable] = probs.sum(axis=tuple(set(range(1, probs.ndim)) - {axis}))
        return np.concatenate([margins[variable] for variable in sorted(margins)], axis=1)

    def random(self, rng: np.random.Generator) -> Self:
        """Weights that the first M step turns into flat Dirichlet draws."""
        return self.with_params(rng.standard_exponential(self.params.shape))

    def simulate(self, key: PRNGKeyArray, classes: Int[Array | np.ndarray, " rows"]) -> Array:
        return simulate_given_classes(key, self.structure, self.params, classes)

    def with_params(self, params: Float[np.ndarray, "classes cells"]) -> Self:
        return replace(self, params=params, answer_rates=None)

    def in_order(self, order: Int[np.ndarray, " classes"]) -> Self:
        by_class = (self.n_modes, self.params, self.answer_rates, self.places)
        return type(self)(self.structure, *(None if own is None else own[order] for own in by_class))  # type: ignore[arg-type]

    def off_boundary(self, least: float) -> Self:
        return self.with_params(np.maximum(self.params, least))

    def overlap(self, other: Self) -> Float[np.ndarray, "classes other_classes"]:
        """Matching by it gives the least Hellinger distance."""
        return np.sqrt(self.params) @ np.sqrt(other.params).T

    def padded(self, slots: Slots) -> Float[np.ndarray, "class_slots cell_slots"]:
        return pad_to(self.params, (slots.classes, self._cell_slots(slots)))

    def read(self, rows: Rows, slots: Slots) -> Cells:
        return self._cells(find_patterns(self.structure, rows.codes), slots)

    def shortcut(self, rows: Rows, slots: Slots) -> tuple[Cells, Bundles]:
        patterns = find_patterns(self.structure, rows.codes)
        cells = self._cells(patterns._replace(row_pattern=np.zeros((0, 0), np.int32)), slots._replace(rows=0))
        return cells, bundle(np.asarray(patterns.row_pattern), rows.weights, slots.rows, cells)

    def read_profiles(self, slots: Slots) -> Levels:
        structure = self.structure
        places = np.empty(len(structure.n_levels), np.int32)
        of_cells = np.zeros((self._cell_slots(slots), rung(max(map(sum, structure.shapes)), 8, 4)), bool)
        for number, (block, shape) in enumerate(zip(structure.blocks, structure.shapes, strict=True)):
            places[list(block)] = firsts = np.cumsum(shape) - shape
            np.put_along_axis(
                of_cells[structure.spans[number]], structure.cell_levels(number) + firsts, True, 1
            )
        variable = structure.level_variable
        place = places[variable] + np.arange(len(variable)) - structure.first_levels[variable]
        level_slots = (bucket(len(variable), 128),)
        return Levels(pad_to(structure.labels[variable], level_slots), pad_to(place, level_slots), of_cells)

    def free(self, sizes: Float[np.ndarray, " classes"], least_rows: float) -> Free:
        """A block has the logits of its groups of cells: each mode, and the rest as a whole.

        The largest group is the reference.
        """
        structure, is_mode = self.structure, self.is_mode
        block, n_cells = structure.cell_block, structure.total_cells
        numbers, is_shared = np.full(self.params.shape, HELD), structure.is_shared
        for class_, cell_probs in enumerate(self.params):
            _, firsts, group = np.unique(
                np.where(is_mode[class_], np.arange(n_cells), -1 - block), True, True
            )
            probs, blocks = np.bincount(group, cell_probs), block[firsts]
            moves = probs * np.where(is_shared[blocks], sizes.sum(), sizes[class_]) > least_rows
            order = np.lexsort((-probs, blocks))
            moves[order[np.diff(blocks[order], prepend=-1) > 0]] = False
            numbers[class_] = np.where(moves, firsts + class_ * n_cells * ~is_shared[blocks], HELD)[group]
        return Free(numbers, block, structure.labels[structure.level_variable])

    def _cell_slots(self, slots: Slots) -> int:
        return _room(self.structure.total_cells + 1, slots.columns)

    def _cells(self, patterns: Patterns, slots: Slots) -> Cells:
        structure, cell_slots = self.structure, self._cell_slots(slots)
        block_slots = _room(len(structure.blocks), slots.blocks)
        # A pattern with gaps links to several cells.
        link_slots = (_room(len(patterns.link_cell), max(2 * slots.columns, cell_slots)),)
        sizes = pad_to(np.array(structure.n_cells, np.int32), (block_slots + 1,))
        sizes[-1] = cell_slots - structure.total_cells
        numbers, ends = np.arange(len(sizes), dtype=np.int32), np.cumsum(sizes, dtype=np.int32)
        pinned = np.zeros((0, 0), bool) if self.places is None else self.places.T
        return Cells(
            Patterns(
                pad_to(patterns.row_pattern, (block_slots, slots.rows)),
                *(pad_to(links, link_slots) for links in patterns[1:]),
            ),
            FlatBlocks(numbers.repeat(sizes), ends - sizes, sizes),
            pad_to(structure.is_shared[structure.cell_block], (cell_slots,)),
            pad_to(self.n_modes.T.astype(np.int32), (len(sizes), slots.classes)),
            pad_to(pinned, (cell_slots, slots.classes)),
        )


def _room(needed: int, least: int) -> int:
    """`least` if that is enough, or else a power of two, so that few sizes occur."""
    return least if needed <= least else rung(needed, 1)
