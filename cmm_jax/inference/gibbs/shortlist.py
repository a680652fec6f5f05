"""The models that one chain puts forward: those of highest evidence, and the most visited."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.gibbs.chains import Visit
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.structure import Parameters, Structure

_SCORE_MARGIN = 12.0  # models further than this below the chain's best evidence are not worth EM


class _Kept(NamedTuple):
    score: float
    leader: Int[np.ndarray, " variable_slots"]
    n_modes: Int[np.ndarray, "variable_slots classes"]
    parameters: Parameters


class Shortlist:
    """Counts every model a chain visits, but keeps parameters only for those it may put forward."""

    def __init__(self, n_levels: tuple[int, ...], n_classes: int, length: int) -> None:
        self._n_levels, self._n_classes, self._length = n_levels, n_classes, length
        self._visits: Counter[bytes] = Counter()
        self._kept: dict[bytes, _Kept] = {}

    def add(self, visits: Visit) -> None:
        leaders, tables = np.asarray(visits.leader), np.asarray(visits.best_modes)[..., : self._n_classes]
        for sweep, score in enumerate(np.asarray(visits.score).tolist()):
            # One order of the classes, so that equal models have equal tables.
            order = np.lexsort(tables[sweep])
            n_modes = tables[sweep][:, order]
            model = leaders[sweep].tobytes() + n_modes.tobytes()
            self._visits[model] += 1
            if model not in self._kept or score > self._kept[model].score:
                parameters = Parameters(*(array[sweep][order] for array in visits.parameters))
                self._kept[model] = _Kept(score, leaders[sweep].copy(), n_modes, parameters)
        self._prune()

    def candidates(self) -> list[Estimate]:
        """The models worth running EM on, as its starts."""
        candidates = []
        for _, leader, n_modes, (proportions, cell_probs) in self._kept.values():
            structure = Structure.from_labels(self._n_levels, leader[:-1])
            table = n_modes[[block[0] for block in structure.blocks]].T
            modes = Modes(structure, table, np.asarray(cell_probs)[:, : structure.total_cells])
            candidates.append(Estimate(modes, Proportions(np.asarray(proportions))))
        return candidates

    def _prune(self) -> None:
        ranked = sorted(self._kept, key=lambda model: -self._kept[model].score)
        lowest = self._kept[ranked[0]].score - _SCORE_MARGIN
        close = [model for model in ranked if self._kept[model].score >= lowest]
        commonest = max(close, key=self._visits.__getitem__)
        self._kept = {model: self._kept[model] for model in (*close[: self._length], commonest)}
