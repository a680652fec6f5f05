"""The paper's search: Gibbs chains from varied starts, and the models that they put forward."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import Float

from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.clusterings.restarts import random_structure, state_at
from cmm_jax.inference.posterior.kernels.state import Effort
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Trace, Walker, segments
from cmm_jax.inference.search.changes import random_classes
from cmm_jax.inference.search.regrouping import one_class_trial
from cmm_jax.inference.search.space import Space, partition_of
from cmm_jax.inference.search.trial_em import Trial, as_estimate
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Parameters, Structure

_TRIES, _TRY_SWEEPS, _HELD_SWEEPS = 8, 12, 3
_UNITS = 10_000  # beyond these, equal rows share a class
_POLISH_SWEEPS, _POLISH_UNITS = 12, 250_000
_SHORTLIST_LENGTH = 4
_SCORE_MARGIN = 12.0  # models further than this below the chain's best evidence are not worth EM


class Shortlist:
    """One chain's partitions of highest evidence, and its most visited, each at its best draw."""

    def __init__(self, length: int) -> None:
        self._length, self._visits, self.kept = length, Counter[bytes](), dict[bytes, Trace]()

    def add(self, traces: Trace) -> None:
        for place, (score, leader) in enumerate(zip(traces.score, traces.leader, strict=True)):
            self._visits[blocks := leader.tobytes()] += 1
            if blocks not in self.kept or score > self.kept[blocks].score:
                self.kept[blocks] = jax.tree.map(lambda leaf, at=place: leaf[at].copy(), traces)
        ranked = sorted(self.kept, key=lambda blocks: -self.kept[blocks].score)
        close = [one for one in ranked if self.kept[one].score >= self.kept[ranked[0]].score - _SCORE_MARGIN]
        commonest = max(close, key=self._visits.__getitem__)
        self.kept = {blocks: self.kept[blocks] for blocks in (*close[: self._length], commonest)}


def explore(space: Space, rows: Rows, n_classes: int, class_slots: int) -> list[list[Estimate]]:
    """The starts for EM that each chain puts forward. Chains begin on the rows of `space`.

    Each chain is the best of several short tries, so that few are stuck in a poor region.
    """
    plan = replace(space.plan, share=False)
    target = Target(space.rows, plan, n_classes, class_slots=class_slots, max_units=_UNITS)
    rngs = [plan.rng(Stream.CHAIN, n_classes, number) for number in range(plan.chains)]
    shortlists, tries = [Shortlist(_SHORTLIST_LENGTH) for _ in rngs], []
    together = space.structure(one_class_trial(space).blocks)
    for turn in range(_TRIES if n_classes > 1 else 2):
        # Blocks that adapt to the starting classes can lose their dependence to them for good, so in every
        # other turn they are held at first.
        kinds = [plan.units, together, None, None]
        structures = [
            plan.blocks or kinds[turn % 4] or random_structure(rng, plan.units, plan.limits) for rng in rngs
        ]
        walkers = [
            _walker(rng, target, _start(space, rng, own, n_classes))
            for rng, own in zip(rngs, structures, strict=True)
        ]
        if turn % 2:
            walkers, _ = _run(target, walkers, _HELD_SWEEPS, shortlists, hold=True)
        tries.append(_run(target, walkers, _TRY_SWEEPS, shortlists))
    walkers = [
        tries[turn][0][chain] for chain, turn in enumerate(np.argmax([scores for _, scores in tries], axis=0))
    ]
    _run(target, walkers, plan.sweeps, shortlists)
    if rows is not space.rows:  # scores on a sample cannot be compared with those on all rows
        starts = [_as_estimate(target, next(iter(own.kept.values()))) for own in shortlists]
        target = replace(target, rows=rows, max_units=max(len(rows.weights), _POLISH_UNITS))
        walkers = [_walker(rng, target, start) for rng, start in zip(rngs, starts, strict=True)]
        _run(target, walkers, _POLISH_SWEEPS, shortlists := [Shortlist(1) for _ in rngs])
    return [[_as_estimate(target, trace) for trace in own.kept.values()] for own in shortlists]


def _start(space: Space, rng: np.random.Generator, structure: Structure, n_classes: int) -> Estimate:
    trial = Trial(partition_of(structure), random_classes(space, rng, n_classes, 1)[0])
    return as_estimate(space, trial).smoothed(space.total_weight)


def _walker(rng: np.random.Generator, target: Target, start: Estimate) -> Walker:
    return Walker.at(
        state_at(target, start.structure, Parameters(start.proportions, start.modes.params)), rng
    )


def _run(
    target: Target,
    walkers: list[Walker],
    n_sweeps: int,
    shortlists: Sequence[Shortlist],
    *,
    hold: bool = False,
) -> tuple[list[Walker], Float[np.ndarray, " chains"]]:
    """With each chain's last score."""
    setting, scores = target.setting, np.zeros(len(walkers))
    setting = setting._replace(effort=Effort(np.zeros(()))) if hold else setting
    for walkers, traces in segments(target, walkers, setting, n_sweeps):  # noqa: B007, B020
        scores = np.asarray(traces.score[:, -1])
        for chain, shortlist in enumerate(shortlists):
            shortlist.add(jax.tree.map(itemgetter(chain), traces))
    return walkers, scores


def _as_estimate(target: Target, trace: Trace) -> Estimate:
    structure, used = Structure.from_labels(target.plan.n_levels, trace.leader[:-1]), slice(target.n_classes)
    proportions, cell_probs = map(np.asarray, trace.parameters)
    n_modes = np.asarray(trace.n_modes)[[block[0] for block in structure.blocks], used].T
    return Estimate(
        Modes(structure, n_modes, cell_probs[used, : structure.total_cells]), Proportions(proportions[used])
    )
