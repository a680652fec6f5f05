"""The ends of all climbs, sorted into distinct clusterings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.search.agreement import SAME_CLUSTERING, adjusted_rand
from cmm_jax.inference.search.climbing.ascent import Model
from cmm_jax.inference.search.climbing.terrain import Terrain

MOST_SOLUTIONS = 5
_MOST_TIED = 12
_TIED = 0.02  # in nats: EM has not yet run to the end
_KEPT_WHOLE = 2**24  # numbers in the shares of the summits that are kept


class Summits:
    """Every climb's classes are counted, and the highest keep their models."""

    def __init__(self, terrain: Terrain) -> None:
        self._terrain = terrain
        self._labels: list[Int[np.ndarray, " rows"]] = []
        self._models: dict[int, Model] = {}

    def add(self, model: Model) -> None:
        self._models[len(self._labels)] = replace(model, tried_at=None)
        self._labels.append(model.shares.argmax(axis=0).astype(np.uint8))
        if len(self._models) > max(32, _KEPT_WHOLE // model.shares.size):
            del self._models[min(self._models, key=lambda place: self._models[place].score)]

    def distinct(self) -> list[tuple[Model, int]]:
        """The best model of each of the best clusterings, and how many climbs ended in that clustering."""
        top, structure = (
            max(model.score for model in self._models.values()),
            self._terrain.catalogue.structure,
        )

        def rank(place: int) -> tuple[float, tuple]:
            model = self._models[place]
            return (-top, structure(model.blocks).blocks) if model.score > top - _TIED else (-model.score, ())

        labels, left = np.array(self._labels), np.ones(len(self._labels), bool)
        found: list[tuple[Model, int]] = []
        for place in sorted(self._models, key=rank):
            model = self._models[place]
            if len(found) >= (_MOST_TIED if model.score > top - _TIED else MOST_SOLUTIONS):
                break
            if left[place]:
                agreement = adjusted_rand(labels[place], labels[left], self._terrain.rows.weights)
                same = np.flatnonzero(left)[agreement >= SAME_CLUSTERING]
                left[same] = False
                found.append((model, len(same)))
        return found
