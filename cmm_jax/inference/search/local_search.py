"""Iterated local search for one number of classes: change a model at random, climb, and keep the better.

A chain borrows only from chains that have dropped out, so two that meet have done so independently.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.agreement import SAME_CLUSTERING, adjusted_rand
from cmm_jax.inference.search import changes
from cmm_jax.inference.search.outcome import tie_margin
from cmm_jax.inference.search.regrouping import Regrouper
from cmm_jax.inference.search.space import BlockMasks
from cmm_jax.inference.search.trial_em import Trial, run_em

_STEPS = 5  # of EM at a time: enough to tell a hopeful trial, and few beside the cost of regrouping
_BLUR, _TILT = 0.3, 0.5  # rows added to a block, and the spread of the log of its modes' price
_PATIENCE = 4  # rounds without a gain, and twice as many while one chain is alone at the top
_PATIENCE_ON_FEW_ROWS = 12  # there rounds cost little, and a few chains often meet short of the best
_TRIES_ROWS, _MOST_TRIES = 3000, 8  # on few rows EM is nearly free and gets stuck most, so it has tries
_HOPEFUL = 0.2  # a climb goes on while a turn covers this share of the way to its chain's best
_MOST_FOUND = 8
_REVIVAL = 8  # rounds after which the chains that have dropped out of a confirmation start again


class Found(NamedTuple):
    """The best trial of one clustering, and how many climbs ended in that clustering."""

    trial: Trial
    labels: Int[np.ndarray, " rows"]
    n_climbs: int


class LocalSearch:
    """`leaders` holds each chain's best trial, and `found` the distinct clusterings, best first."""

    def __init__(self, regrouper: Regrouper, rng: np.random.Generator, n_classes: int, n_chains: int) -> None:
        self.regrouper, self.space, self.rng, self.n_classes = regrouper, regrouper.space, rng, n_classes
        self.leaders = [Trial((), np.empty(0))] * n_chains
        self.found: list[Found] = []
        self._teams = [[number] for number in range(n_chains)]  # a running chain, and those it has beaten
        n_tries = _TRIES_ROWS // (len(self.space.rows.weights) * n_classes)
        self._n_tries = int(np.clip(n_tries, 1, _MOST_TRIES if n_classes > 1 else 1))

    @property
    def best(self) -> Trial:
        return max(self.leaders, key=lambda trial: trial.score)

    def start(
        self, partitions: Sequence[BlockMasks], starts_from: Sequence[Trial], smaller: LocalSearch | None
    ) -> None:
        """Every other chain begins from its own best with a class less, if any, and the rest at random."""
        chains = list(range(len(self.leaders)))
        groups = [
            changes.split_class(self.space, self.rng, smaller.leaders[number], self._n_tries)
            if smaller is not None and number % 2
            else [Trial(partitions[number // 2 % len(partitions)], own) for own in self._random_classes()]
            for number in chains
        ]
        trials = self._best_tries(groups)
        for trial in trials:
            trial.settled = frozenset()
        self._advance(
            chains + [number % len(chains) for number in range(len(starts_from))], [*trials, *starts_from]
        )

    def learn_from(self, larger: LocalSearch) -> None:
        """Each chain tries its own best with a class more, less one class."""
        tries = range(self._n_tries)
        groups = [[changes.drop_class(self.space, self.rng, one) for _ in tries] for one in larger.leaders]
        self._advance(range(len(groups)), self._best_tries(groups))

    def shortfalls(self) -> tuple[float, ...]:
        """How far each chain is behind in extended BIC, unless it has the best one's classes."""
        labels = np.array([trial.memberships.argmax(axis=0) for trial in self.leaders])
        differs = adjusted_rand(self.found[0].labels, labels, self.space.rows.weights) < SAME_CLUSTERING
        return tuple((differs * [2 * (self.best.score - trial.score) for trial in self.leaders]).tolist())

    def improve(self, n_rounds: int) -> None:
        """Until the best has stood for a while. After every second round half the chains drop out."""
        n_stalled = 0
        for number in range(n_rounds):
            level = self.best.score + _least_gain(self.best)
            n_met = sum(trial.score > self.best.score - _least_gain(trial) for trial in self.leaders)
            is_rugged = self.space.has_few_rows and 2 * n_met <= len(self.leaders)
            patience = _PATIENCE_ON_FEW_ROWS if is_rugged else _PATIENCE
            if n_stalled >= patience * (1 if n_met > 1 else 2) or self.space.deadline.is_late():
                return
            self._play_round(halve=bool(number % 2))
            n_stalled = 0 if self.best.score > level else n_stalled + 1

    def confirm(self, n_rounds: int) -> None:
        """While one chain alone has the best model, the others all run again, to meet it or to pass it."""
        rivals: list[int] = []
        for number in range(n_rounds):
            margin = tie_margin(2 * self.best.score)
            behind = [place for place, gap in enumerate(self.shortfalls()) if gap > margin]
            if not 0 < len(behind) == len(self.leaders) - 1 or self.space.deadline.is_late():
                return
            if is_new := behind != rivals or number % _REVIVAL == 0:
                rivals, self._teams = behind, [[place] for place in behind]
            self._play_round(halve=not is_new and not number % 2)

    def _play_round(self, *, halve: bool) -> None:
        if halve and len(self._teams) > 2:
            pairs = (chain(*self._teams[first : first + 2]) for first in range(0, len(self._teams), 2))
            self._teams = [sorted(pair, key=lambda one: -self.leaders[one].score) for pair in pairs]
        teams = [self._teams[place % len(self._teams)] for place in range(2 * len(self.leaders))]
        self._advance([team[0] for team in teams], self._best_tries(list(map(self._change, teams))))

    def _change(self, team: Sequence[int]) -> list[Trial]:
        """Tries at one change, drawn about as often as it has paid on the tables of the validation."""
        space, rng, trial = self.space, self.rng, self.leaders[team[0]]
        others = [self.leaders[one].blocks for one in team if self.leaders[one].blocks != trial.blocks]
        classes, tries = self.n_classes > 1, range(self._n_tries)

        def shaken() -> BlockMasks:
            return changes.shake_blocks(self.regrouper, rng, trial.blocks)

        def with_blocks(blocks: BlockMasks) -> list[Trial]:
            return [Trial(blocks, trial.memberships, trial.settled.intersection(blocks))]

        options = [
            (1 + self._n_tries / 2, lambda: [Trial(shaken(), own) for own in self._random_classes()]),
            (
                2 * classes,
                lambda: changes.split_class(space, rng, changes.drop_class(space, rng, trial), len(tries)),
            ),
            (1.5 * classes, lambda: [changes.move_cell(space, rng, trial) for _ in tries]),
            (2 * (space.plan.blocks is None), lambda: with_blocks(shaken())),
            (
                bool(others),
                lambda: with_blocks(
                    changes.borrow_blocks(space, rng, trial.blocks, others[rng.integers(len(others))])
                ),
            ),
        ]
        return options[changes.draw(rng, np.array([chance for chance, _ in options]))][1]()

    def _random_classes(self) -> np.ndarray:
        return changes.random_classes(self.space, self.rng, self.n_classes, self._n_tries)

    def _best_tries(self, groups: Sequence[Sequence[Trial]]) -> list[Trial]:
        """Classes and modes hold each other in place, so EM first runs with modes blurred or mispriced."""
        tries = list(chain(*groups))
        tilted = [trial for trial in tries if trial.settled and self.rng.random() < 1 / 3]
        tilts = [self.rng.lognormal(0, _TILT, (self.n_classes + 1, len(trial.blocks))) for trial in tilted]
        run_em(self.space, tilted, _STEPS, tilts=tilts)
        run_em(self.space, [trial for trial in tries if trial not in tilted], _STEPS, blur=_BLUR)
        run_em(self.space, tries, _STEPS)
        return [max(group, key=lambda trial: trial.score) for group in groups]

    def _advance(self, chains: Sequence[int], trials: Sequence[Trial]) -> None:
        climb(self.regrouper, trials, [self.leaders[number].score for number in chains])
        for number, trial in zip(chains, trials, strict=True):
            self.leaders[number] = max(self.leaders[number], trial, key=lambda one: one.score)
            new = Found(trial, trial.memberships.argmax(axis=0), 1)
            labels = np.array([one.labels for one in (*self.found, new)])
            twin = (adjusted_rand(new.labels, labels, self.space.rows.weights) >= SAME_CLUSTERING).argmax()
            if twin < len(self.found):
                old = self.found.pop(twin)
                new = max(old, new, key=lambda one: one.trial.score)._replace(n_climbs=old.n_climbs + 1)
            self.found = sorted([*self.found, new], key=lambda one: -one.trial.score)[:_MOST_FOUND]


def climb(regrouper: Regrouper, trials: Sequence[Trial], bars: Sequence[float]) -> None:
    """Regroup and run EM by turns, in place. A trial without a bar to reach is judged by the best of them."""
    active = list(zip(trials, bars, strict=True))
    while active:
        earlier = [trial.score for trial, _ in active]
        regrouper.regroup([trial for trial, _ in active])
        run_em(regrouper.space, [trial for trial, _ in active], _STEPS)
        top = max(trial.score for trial in trials)
        active = [
            (trial, bar)
            for (trial, bar), before in zip(active, earlier, strict=True)
            if trial.score - before
            > max(_least_gain(trial) / 2, _HOPEFUL * ((bar if bar > -np.inf else top) - trial.score))
            and not regrouper.space.deadline.is_late()
        ]


def _least_gain(trial: Trial) -> float:
    """In nats: a tenth of a tie."""
    return tie_margin(2 * trial.score) / 20
