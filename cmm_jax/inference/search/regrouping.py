"""Better blocks for given memberships: merge, split, move and swap while that helps."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, reduce
from itertools import groupby
from operator import itemgetter, or_
from typing import NamedTuple

import numpy as np

from cmm_jax.inference.neighbours import nearest_variables
from cmm_jax.inference.plan import Limits
from cmm_jax.inference.search.block_counts import BlockCounts
from cmm_jax.inference.search.space import Space, block_of, partition_of, variables_of
from cmm_jax.inference.search.trial_em import Trial, batches
from cmm_jax.runtime.threads import in_threads

_CLEAR_GAIN, _LOOK_AHEAD, _MOST_CELLS = 5.0, 8, 16_384  # for a limit to be reported, and how far past it
_NEIGHBOURS = 6  # with four, the best blocks of the votes were missed more often
_TYPICAL_CELLS = 100  # of a block that is tried, for cutting the work into batches

# For two blocks, of which the second may be empty: one side of each new cut through their variables.
Cuts = dict[tuple[int, int], list[int]]


class Score(NamedTuple):
    """What a block adds to a trial's score at `best`, of which `saving` comes from being shared."""

    best: float
    saving: float


def score_blocks(
    space: Space, trials: Sequence[Trial], blocks: Sequence[Iterable[int]]
) -> list[dict[int, Score]]:
    """The scores of each trial's `blocks`, if the rows keep their memberships."""
    wanted = [(place, block) for place, own in enumerate(blocks) for block in own if block]
    n_classes, found = len(trials[0].memberships), [{0: Score(0.0, 0.0)} for _ in trials]

    def score(part: slice) -> None:
        groups = {place: [block for _, block in own] for place, own in groupby(wanted[part], itemgetter(0))}
        counter = BlockCounts(space, list(groups.values()))
        memberships = np.stack([trials[place].memberships for place in groups], 1)
        modes = counter.fit(counter.count(memberships))
        savings = counter.savings(modes, memberships).clip(0)
        best = modes.scores[:n_classes].sum(axis=0) + savings
        for (place, block), *values in zip(wanted[part], best.tolist(), savings.tolist(), strict=True):
            found[place][block] = Score(*values)

    in_threads(score, batches([len(space.rows.weights) + _TYPICAL_CELLS * n_classes] * len(wanted)))
    return found


def _total(space: Space, scores: dict[int, Score], blocks: Iterable[int]) -> float:
    """The classes must keep `min_blocks` of their own, which then save nothing."""
    values, savings = zip(*map(scores.__getitem__, blocks), strict=True)
    return sum(values) - sum(sorted(savings)[: space.min_blocks])


def one_class_trial(space: Space) -> Trial:
    """With the blocks that explain all dependence by themselves."""
    trial = Trial(partition_of(space.plan.blocks or space.plan.units), np.ones((1, len(space.rows.weights))))
    Regrouper(space, [trial]).regroup([trial])
    return trial


def binding_limits(space: Space, trial: Trial) -> tuple[str, ...]:
    """The limits that the blocks break if they may, by moves that clearly help."""
    limits = space.plan.limits
    wider = Limits(1, max(limits.max_block_cells, min(_LOOK_AHEAD * limits.max_block_cells, _MOST_CELLS)))
    freed = Space(space.rows, replace(space.plan, limits=wider), space.pairs, space.deadline)
    Regrouper(freed, [trial], n_neighbours=1, least_gain=_CLEAR_GAIN).regroup([trial], n_rounds=1)
    shapes = [space.shape(block) for block in trial.blocks if not space.allows(block)]
    broken = sorted({name for shape in shapes for name in limits.broken_by_block(shape)})
    return tuple(broken) if space.has_enough(trial.blocks) else ("min_blocks", *broken)


class Regrouper:
    """Scoring blocks is most of a search's work, so most moves are never scored.

    A unit is offered only to blocks with a variable on which it depends most, within the classes of one of
    the `guides`. And a move that has lost by far more than chance is not tried again.
    """

    def __init__(
        self, space: Space, guides: Sequence[Trial], n_neighbours: int = _NEIGHBOURS, least_gain: float = 1e-3
    ) -> None:
        self.space, self._cuts, self._least_gain = space, Cuts(), least_gain
        self._bad_loss = 1.5 + 0.15 * np.sqrt(space.total_weight)
        near = np.zeros((len(space.by_variable),) * 2, bool)
        for guide in guides if space.plan.blocks is None else ():
            found = nearest_variables(space.rows, space.plan.n_levels, n_neighbours, guide.memberships)
            np.put_along_axis(near, found, True, axis=1)
        masks = [block_of(np.flatnonzero(row)) for row in near | near.T]
        self.reach = cache(lambda block: reduce(or_, (masks[one] for one in variables_of(block)), 0))

    def regroup(self, trials: Sequence[Trial], n_rounds: int = 1000) -> None:
        """In place. The trials' scores stay those of their last EM step."""
        known: list[dict[int, Score]] = [{} for _ in trials]
        while (n_rounds := n_rounds - 1) >= 0 and any(untried := list(map(self._untried, trials))):
            wanted = [
                {*trial.blocks, *_sides(cuts)} - scores.keys() if cuts else ()
                for trial, cuts, scores in zip(trials, untried, known, strict=True)
            ]
            for place, new in enumerate(score_blocks(self.space, trials, wanted)):
                known[place] |= new
                if untried[place]:
                    self._move(trials[place], untried[place], known[place])

    def _untried(self, trial: Trial) -> Cuts:
        pairs = {
            (max(block, other), min(block, other))
            for block in (set(trial.blocks) - trial.settled if self.space.plan.blocks is None else ())
            for other in (0, *(other for other in trial.blocks if other & self.reach(block) & ~block))
        }
        trial.settled = frozenset(trial.blocks)
        self._cuts |= {pair: self._new_cuts(*pair) for pair in pairs - self._cuts.keys()}
        return {pair: self._cuts[pair] for pair in pairs if self._cuts[pair]}

    def _new_cuts(self, first: int, second: int) -> list[int]:
        """Merge, or move one unit. Swaps are many, and pay only where the blocks are too full to merge."""
        space, both = self.space, first | second
        leaving = [unit for unit in space.units_in(first) if unit & self.reach(second) or not second]
        coming = [unit for unit in space.units_in(second) if unit & self.reach(first)]
        swaps = [] if space.allows(both) else [out | back for out in leaving for back in coming]
        cuts = {max(first ^ change, second ^ change) for change in (second, *leaving, *coming, *swaps)}
        return [cut for cut in cuts - {first} if space.allows(cut) and space.allows(both ^ cut)]

    def _move(self, trial: Trial, untried: Cuts, scores: dict[int, Score]) -> None:
        """Make the helpful moves, the best first, passing over those whose blocks are gone."""
        space, blocks, helpful = self.space, set(trial.blocks), []
        # A split that loses may still help, by freeing a block to be shared.
        least = _total(space, scores, blocks) - sum(scores[one].best for one in blocks) + self._least_gain
        for (one, other), cuts in untried.items():
            before = scores[one].best + scores[other].best
            gains = {cut: scores[cut].best + scores[one ^ other ^ cut].best - before for cut in cuts}
            self._cuts[one, other] = [cut for cut in cuts if gains[cut] > least - self._bad_loss]
            helpful += [(gain, one, other, cut) for cut, gain in gains.items() if gain > least]
        for _, one, other, cut in sorted(helpful, reverse=True):
            moved = (blocks - {one, other} | {cut, one ^ other ^ cut}) - {0}
            is_possible = {one, other} - {0} <= blocks and space.has_enough(moved)
            if (
                is_possible
                and _total(space, scores, moved) - _total(space, scores, blocks) > self._least_gain
            ):
                blocks = moved
        trial.blocks = tuple(sorted(blocks))


def _sides(untried: Cuts) -> Iterable[int]:
    return (
        side for (one, other), cuts in untried.items() for cut in cuts for side in (cut, one ^ other ^ cut)
    )
