"""Compiled EM on all rows: from random starts, or from where the search has left a model."""

from __future__ import annotations

from dataclasses import replace

from cmm_jax.inference.em.climb import EmOptions, climb, is_small
from cmm_jax.inference.plan import Plan, Stream
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.protocol import Items
from cmm_jax.model.rows import Rows, subsample
from cmm_jax.runtime.threads import in_threads

_TRIAL_ROWS = 20_000  # on more rows than this, random starts are tried on a sample
_SHARED_CLASSES = 6
_MANY_ANSWERS = 10_000


class Finisher:
    """Serves any number of classes up to `class_slots` with few compilations."""

    def __init__(self, rows: Rows, plan: Plan, class_slots: int) -> None:
        """Small problems are padded to a few common shapes, as that costs less than compiling again."""
        slots = -(-class_slots // _SHARED_CLASSES) * _SHARED_CLASSES if is_small(rows) else class_slots
        self.rows, self.plan = rows, plan
        # The shapes of the other kinds never change.
        roomy = bool(plan.nominal) and (is_small(rows) or plan.searches)
        heavy = len(rows.weights) * len(plan.ordered + plan.measured) > _MANY_ANSWERS
        self.dropped: list[int] = []
        self.options = EmOptions(
            plan.max_iter, class_slots=slots, roomy=roomy, heavy=heavy, dropped=self.dropped
        )

    def finish(self, start: Estimate, *, hold: bool = False) -> Estimate:
        """The maximum that EM reaches from `start`; or with `hold`, only its likelihood."""
        options = self.options._replace(lanes=1, max_steps=1 if hold else self.plan.max_iter)
        found = climb([start], self.rows, options)[0].by_size(self.plan.n_known)
        return replace(found, converged=found.converged or hold)

    def from_random_starts(self, model: Items) -> list[Estimate]:
        """The maxima of the last few starts, best first."""
        n_classes = len(model.params)
        count = self.plan.starts if n_classes > 1 else 1
        starts = Estimate.even(model).random_starts(self.plan.rng(Stream.EM, n_classes), count)
        if min(len(self.rows.weights), self.rows.weights.sum()) <= _TRIAL_ROWS:
            return [found.by_size(self.plan.n_known) for found in climb(starts, self.rows, self.options)]
        sample = subsample(self.rows, _TRIAL_ROWS, self.plan.rng(Stream.EM_SAMPLE))
        trials = [one.off_boundary(1 / _TRIAL_ROWS) for one in climb(starts, sample, self.options)[:2]]
        return sorted(in_threads(self.finish, trials), key=lambda found: -found.loglik)
