"""Compiled EM on all rows: from random starts, or from where the search has left a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.em.climb import EmOptions, Estimate, estimate, random_starts
from cmm_jax.inference.plan import Plan, Stream
from cmm_jax.model.measurement.modes.bundles import is_small
from cmm_jax.model.rows import Rows, subsample
from cmm_jax.model.structure import Parameters, Structure
from cmm_jax.runtime.threads import in_threads

_TRIAL_ROWS = 20_000  # on more rows than this, random starts are tried on a sample
_SHARED_CLASSES, _FEW_CELLS, _MANY_CELLS = 6, 128, 512


class Finisher:
    """Serves any number of classes up to `class_slots` with few compilations."""

    def __init__(self, rows: Rows, plan: Plan, class_slots: int) -> None:
        self.rows, self.plan, self._class_slots = rows, plan, class_slots

    def _options(self, structure: Structure) -> EmOptions:
        """Small problems are padded to a few common shapes, as that costs less than compiling again."""
        cells = _FEW_CELLS if structure.total_cells < _FEW_CELLS else _MANY_CELLS
        if not is_small(self.rows):
            cells = _MANY_CELLS if self.plan.searches else 1
            return EmOptions(self.plan.max_iter, class_slots=self._class_slots, least_cells=cells)
        slots = -(-self._class_slots // _SHARED_CLASSES) * _SHARED_CLASSES
        return EmOptions(self.plan.max_iter, class_slots=slots, least_cells=cells, shared=True)

    def finish(self, start: Estimate, *, hold: bool = False) -> Estimate:
        """The maximum that EM reaches from `start`; or with `hold`, only its likelihood."""
        options = self._options(start.structure)._replace(
            lanes=1, max_steps=1 if hold else self.plan.max_iter
        )
        found = estimate(start.structure, start.n_modes, self.rows, [start.parameters], options)[0]
        return replace(found, converged=found.converged or hold)

    def from_random_starts(
        self, structure: Structure, n_modes: Int[np.ndarray, "classes blocks"]
    ) -> list[Estimate]:
        """The maxima of the last few starts, best first."""
        n_classes, options = len(n_modes), self._options(structure)
        rng = self.plan.rng(Stream.EM, n_classes)
        starts = random_starts(rng, structure, n_classes, self.plan.starts if n_classes > 1 else 1)
        if min(len(self.rows.weights), self.rows.weights.sum()) <= _TRIAL_ROWS:
            return estimate(structure, n_modes, self.rows, starts, options)

        def finish(trial: Estimate) -> Estimate:
            proportions, cell_probs = trial.parameters
            # Cells that the sample lacks must not start at 0, where EM would leave them.
            return self.finish(
                replace(trial, parameters=Parameters(proportions, cell_probs + 1 / _TRIAL_ROWS))
            )

        sample = subsample(self.rows, _TRIAL_ROWS, self.plan.rng(Stream.EM_SAMPLE))
        finished = in_threads(finish, estimate(structure, n_modes, sample, starts, options)[:2])
        return sorted(finished, key=lambda found: -found.loglik)
