"""Blocks of modes as a `Fit`'s items: what its tables, checks and files ask of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import entr

from cmm_jax.model.charts import Chart
from cmm_jax.model.measurement.modes.cell_model import CellModel
from cmm_jax.model.measurement.modes.charge import choice_charge
from cmm_jax.model.measurement.modes.prior import modes_chart
from cmm_jax.model.measurement.modes.smoothing import block_modes, smoothed_probs
from cmm_jax.model.measurement.protocol import Codes, Items, Proportions
from cmm_jax.model.order import closest_orders
from cmm_jax.model.positive import TINY
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.shapes import chunks

_AS_ZERO = 1e-100  # EM holds an empty cell just above 0


class Modes(CellModel, Items):
    @property
    def class_params(self) -> Int[np.ndarray, "classes blocks"]:
        return self.n_modes

    @property
    def charge(self) -> float:
        charges = choice_charge(np.array(self.structure.n_cells), self.n_modes)
        return float(charges[0].sum() + charges[1:, ~self.structure.is_shared].sum())

    def smoothed(self, proportions: Proportions, total_weight: float) -> Modes:
        return self.with_params(smoothed_probs(self, proportions, total_weight))

    def chart(self, priors: Hyperparameters) -> Chart:
        return modes_chart(self, priors)

    def canonical(self) -> Modes:
        probs = np.array(self.params, np.float64, order="C")
        for modes in block_modes(self):
            probs[modes.class_, modes.others] = modes.floor
        probs[probs < _AS_ZERO] = 0.0
        return replace(self, params=probs.clip(max=1.0), n_modes=np.array(self.n_modes, np.int64))

    def stored(self, levels: Sequence[Sequence[Any]]) -> list[list[dict[str, Any]]]:
        labels, classes = self.structure.cell_labels(levels), [list[dict[str, Any]]() for _ in self.params]
        for found in block_modes(self):
            modes = zip(found.cells, found.probs.tolist(), strict=True)
            listed = [{"levels": labels[cell], "probability": probability} for cell, probability in modes]
            classes[found.class_].append({"modes": listed, "floor": found.floor})
        return classes

    def stored_fields(self) -> dict[str, Any]:
        return {"answer_rates": None if self.answer_rates is None else self.answer_rates.tolist()}

    def as_answered(self, rows: Rows, class_probs: Float[np.ndarray, "rows classes"]) -> Modes:
        if not (rows.codes == MISSING).any():
            return self
        counts = class_probs.T * rows.weights
        gaps = sum(counts[:, part] @ (rows.codes[part] == MISSING) for part in chunks(*rows.codes.shape))
        return replace(self, answer_rates=(1 - gaps / counts.sum(axis=1, keepdims=True).clip(TINY)).clip(0))

    def pair_probs(self, proportions: Proportions) -> Float[np.ndarray, "levels levels"]:
        structure, margins = self.structure, self.profiles()
        tables = margins.T * proportions @ margins
        for number, (block, span) in enumerate(zip(structure.blocks, structure.spans, strict=True)):
            levels = structure.cell_levels(number) + structure.first_levels[list(block)]
            tables[np.ix_(np.unique(levels), np.unique(levels))] = 0.0
            pairs = (levels[:, :, None], levels[:, None, :])
            np.add.at(tables, pairs, (proportions @ self.params[:, span])[:, None, None])
        return tables

    def information(self, proportions: Proportions) -> tuple[np.ndarray, np.ndarray]:
        def of(probs: Float[np.ndarray, "classes ..."]) -> float:
            probs = probs.reshape(len(proportions), -1)
            return max(float(entr(proportions @ probs).sum() - proportions @ entr(probs).sum(axis=1)), 0.0)

        structure = self.structure
        by_block, by_variable = np.zeros(len(structure.blocks)), np.zeros(len(structure.n_levels))
        for number in np.flatnonzero(~structure.is_shared):
            probs = self.params[:, structure.spans[number]].reshape(-1, *structure.shapes[number])
            by_block[number] = of(probs)
            for axis, variable in enumerate(structure.blocks[number], start=1):
                alone = of(probs.sum(axis=tuple(set(range(1, probs.ndim)) - {axis})))
                by_variable[variable] = max(alone, by_block[number] - of(probs.sum(axis=axis)))
        return by_block, by_variable

    def fill(
        self,
        codes: Codes,
        class_probs: Float[np.ndarray, "rows classes"],
        allowed: Bool[np.ndarray, "rows levels"] | None = None,
    ) -> Codes:
        structure, filled = self.structure, codes.copy()
        for number, (block, span) in enumerate(zip(structure.blocks, structure.spans, strict=True)):
            levels, probs, shown = structure.cell_levels(number), self.params[:, span], codes[:, block]
            gapped = np.flatnonzero((shown == MISSING).any(axis=1))
            for rows in (gapped[chunk] for chunk in chunks(len(gapped), levels.size)):
                agrees = ((shown[rows, None] == levels) | (shown[rows, None] == MISSING)).all(axis=2)
                chances = (class_probs[rows] / (agrees @ probs.T)) @ probs * agrees
                if allowed is not None:
                    chances *= allowed[rows][:, levels + structure.first_levels[list(block)]].all(axis=2)
                filled[rows[:, None], block] = levels[chances.argmax(axis=1)]
        return filled

    def draw_gaps(
        self, block: int, answers: Codes, classes: Int[np.ndarray, " rows"], rng: np.random.Generator
    ) -> Codes:
        levels, probs = self.structure.cell_levels(block), self.params[:, self.structure.spans[block]] + TINY
        kinds, kind = np.unique(np.column_stack([classes, answers]), return_inverse=True, axis=0)
        cells = np.empty(len(answers), int)
        for number, own in enumerate(kinds):
            chances = probs[own[0]] * ((levels == own[1:]) | (own[1:] == MISSING)).all(axis=1)
            among = kind.ravel() == number
            cells[among] = rng.choice(len(levels), among.sum(), p=chances / chances.sum())
        return levels[cells]

    def free_probs(self, block: int) -> Float[np.ndarray, "classes groups"]:
        probs, is_mode = (own[:, self.structure.spans[block]] for own in (self.params, self.is_mode))
        return np.column_stack([probs * is_mode, (probs * ~is_mode).sum(axis=1)])

    def nests(self, null: Modes) -> bool:
        own, theirs = self.structure, null.structure
        needed = np.empty((len(null.n_modes), len(own.blocks)), int)
        for number, (block, n_cells) in enumerate(zip(own.blocks, own.n_cells, strict=True)):
            parts = np.unique(theirs.labels[list(block)])
            if sum(len(theirs.blocks[part]) for part in parts) != len(block):
                return False
            if own.is_shared[number] and len(needed) > 1 and not theirs.is_shared[parts].all():
                return False
            # A product of several blocks has no floor to speak of, so it needs every cell.
            needed[:, number] = null.n_modes[:, parts[0]] if len(parts) == 1 else n_cells - 1
        fits = np.asarray((needed[:, None] <= self.n_modes).all(axis=2))
        return bool(fits[np.arange(len(fits)), closest_orders(fits)].all())

    def with_one_more(self, parent: int, rng: np.random.Generator) -> Modes:
        n_modes = np.vstack([self.n_modes, self.n_modes.max(axis=0)])
        noise = Modes.uniform(self.structure, n_modes).random(rng).params[-1]
        return Modes(self.structure, n_modes, np.vstack([self.params, self.params[parent] * noise]))

    def pinned(self) -> Modes:
        return replace(self, places=self.is_mode)

    def with_copies(self, block: int, count: int) -> Modes:
        structure, span = self.structure, self.structure.spans[block]
        blocks = np.append(np.arange(len(structure.blocks)), [block] * count)
        cells = np.append(np.arange(structure.total_cells), np.tile(np.arange(span.start, span.stop), count))
        wider = structure.with_copies(block, count)
        return Modes(wider, self.n_modes[:, blocks], self.params[:, cells], places=self.is_mode[:, cells])
