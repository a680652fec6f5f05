"""Compiled EM on all rows: from random starts, or from where the search has left a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.em.estimate import EmOptions, Estimate, estimate, random_starts
from cmm_jax.inference.em.layout import is_small
from cmm_jax.inference.plan import Plan, Stream
from cmm_jax.inference.rows import Rows, subsample
from cmm_jax.model.structure import Parameters, Structure
from cmm_jax.runtime.threads import in_threads

_TRIAL_ROWS = 20_000  # on more rows than this, random starts are tried on a sample
_SHARED_CLASSES = 6
_LEAST_CELLS = 512  # up to this many cells, padding costs less than compiling again


class Finisher:
    """Serves any number of classes up to `class_slots` with few compilations."""

    def __init__(self, rows: Rows, plan: Plan, class_slots: int) -> None:
        self.rows, self.plan = rows, plan
        self._options = EmOptions(
            plan.max_iter, class_slots=class_slots, least_cells=_LEAST_CELLS if plan.searches else 1
        )
        if is_small(rows):
            self._options = self._options._replace(
                class_slots=-(-class_slots // _SHARED_CLASSES) * _SHARED_CLASSES,
                least_cells=_LEAST_CELLS if plan.searches else _LEAST_CELLS // 4,
                shared=True,
            )
        self._alone = self._options._replace(lanes=1)

    def finish(self, start: Estimate) -> Estimate:
        """The maximum that EM reaches from `start`."""
        return estimate(start.structure, start.n_modes, self.rows, [start.parameters], self._alone)[0]

    def hold(self, start: Estimate) -> Estimate:
        """The parameters nearest `start` that have its numbers of modes, with their likelihood."""
        once = self._alone._replace(max_steps=1)
        return replace(
            estimate(start.structure, start.n_modes, self.rows, [start.parameters], once)[0], converged=True
        )

    def from_random_starts(
        self, structure: Structure, n_modes: Int[np.ndarray, "classes blocks"]
    ) -> list[Estimate]:
        """The maxima of the last few starts, best first."""
        n_classes = len(n_modes)
        rng = self.plan.rng(Stream.EM, n_classes)
        starts = random_starts(rng, structure, n_classes, self.plan.starts if n_classes > 1 else 1)
        if min(len(self.rows.weights), self.rows.weights.sum()) <= _TRIAL_ROWS:
            return estimate(structure, n_modes, self.rows, starts, self._options)

        def finish(trial: Estimate) -> Estimate:
            proportions, cell_probs = trial.parameters
            # Cells that the sample lacks must not start at 0, where EM would leave them.
            return self.finish(
                replace(trial, parameters=Parameters(proportions, cell_probs + 1 / _TRIAL_ROWS))
            )

        sample = subsample(self.rows, _TRIAL_ROWS, self.plan.rng(Stream.EM_SAMPLE))
        finished = in_threads(finish, estimate(structure, n_modes, sample, starts, self._options)[:2])
        return sorted(finished, key=lambda found: -found.loglik)
