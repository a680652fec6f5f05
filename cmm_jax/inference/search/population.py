"""Independent searches that evolve side by side until enough of them have met at one model.

Each keeps a few models and climbs from changes to them. Searches that stall apart are joined in pairs, so
an easy table stops early and a hard one ends with two large, still independent, searches.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from cmm_jax.inference.plan import FREE
from cmm_jax.inference.search.breeding import Litter, breed, fresh_start
from cmm_jax.inference.search.climbing.ascent import Model, climb, regroup, run_em
from cmm_jax.inference.search.climbing.catalogue import Blocks
from cmm_jax.inference.search.climbing.reassembly import reassemble
from cmm_jax.inference.search.climbing.terrain import Terrain
from cmm_jax.inference.search.climbing.variation import tilt_modes
from cmm_jax.inference.search.objective import tie_margin

_KEPT = 3  # models of a search; one more with each joining
_SAME = 0.05  # in nats
_TWINS = 0.02  # in nats a row
_BLUR, _BLUR_STEPS = 0.3, 6
_TRIAL_STEPS = 6
_PATIENCE = 3  # generations without a better model
_REFINED = (0,) * 8 + (1, 1, 2, 2)  # the ranks of the parents in a round of refining
_LARGEST_BROOD = 32
_OVERTIME = 2.5  # budgets for searches that are not even tied


class Evolution:
    """`budget` is in the units of `Terrain.work`. `on_summit` sees the end of every climb."""

    def __init__(
        self,
        terrain: Terrain,
        n_classes: int,
        first_blocks: Sequence[Blocks],
        budget: float,
        on_summit: Callable[[Model], None] = lambda _: None,
    ) -> None:
        self.terrain, self.n_classes, self.first_blocks = terrain, n_classes, first_blocks
        self.budget, self.on_summit = budget, on_summit
        self._searches: list[list[Model]] = []
        self._n_kept = _KEPT
        self._reassembled: set[tuple[int, Blocks]] = set()

    @property
    def best(self) -> Model:
        return max((models[0] for models in self._searches), key=lambda model: model.score)

    def run(
        self,
        n_searches: int,
        founders: Sequence[Model] = (),
        progress: Callable[[float], None] = lambda _: None,
    ) -> list[float]:
        """Returns the best score of each search that stayed independent. Founders are dealt out in turn."""
        terrain, begun = self.terrain, self.terrain.work
        self._searches = [[] for _ in range(n_searches)]
        starts = [(place % n_searches, Litter([model])) for place, model in enumerate(founders)]
        starts += [
            (place, fresh_start(terrain, self.first_blocks, self.n_classes, place))
            for place in range(n_searches)
        ]
        self._raise(starts)
        affordable = self.budget * len(starts) / (terrain.work - begun)
        brood = int(max(n_searches, min(affordable / 10, _LARGEST_BROOD)))
        # Where climbs are dear, many small searches would use up the budget before any got far.
        joining_pace = (0.5 if brood > 2 * n_searches else 0.2) / max(1, (n_searches - 1).bit_length())
        stalled = 0
        while True:
            tops = [models[0].score for models in self._searches]
            spent = (terrain.work - begun) / self.budget
            progress(min(spent, 1.0))
            shortfalls = 2 * (max(tops) - np.array(tops)) / tie_margin(2 * max(tops))
            n_met = int((shortfalls < 0.25).sum())
            met = n_met >= min(len(tops), max(2, len(tops) / 2))
            # A wide plateau makes searches meet early, so unless all have met they go on for a while.
            sure = stalled >= _PATIENCE * (1 if n_met > 2 else 2) and (n_met == n_searches or spent > 0.5)
            if (met and sure) or terrain.is_late():
                break
            if spent >= (1 if (shortfalls < 1).sum() >= min(2, len(tops)) else _OVERTIME):
                self._pool(brood)
                break
            if len(tops) > 2 and not met:
                if stalled >= _PATIENCE or spent > joining_pace * (1 + self._n_kept - _KEPT):
                    self._join()
                    stalled = 0
            elif not met:
                self._reassemble()
            self._breed(brood)
            stalled = 0 if self.best.score > max(tops) + _SAME else stalled + 1
        self._refine_modes()
        return tops

    def _refine_modes(self) -> None:
        """Models that differ in a few modes are many and nearly level, so they get a search of their own."""
        if self.terrain.n_modes != FREE or self.n_classes == 1:
            return
        self._searches = [self._select([model for models in self._searches for model in models])]
        stalled, limit = 0, self.terrain.work + self.budget / 3
        while stalled < 2 and self.terrain.work < limit and not self.terrain.is_late():
            best, (models,) = self.best.score, self._searches
            parents = [models[place % len(models)] for place in _REFINED]
            self._raise([(0, Litter([tilt_modes(self.terrain, parent)])) for parent in parents])
            stalled = 0 if self.best.score > best + _SAME else stalled + 1

    def _pool(self, brood: int) -> None:
        """A last effort, in which the searches that have not met learn from each other."""
        while len(self._searches) > 1:
            self._join()
        for _ in range(2 * _PATIENCE):
            best = self.best.score
            self._breed(brood)
            if self.best.score < best + _SAME or self.terrain.is_late():
                return

    def _join(self) -> None:
        pairs = [self._searches[first : first + 2] for first in range(0, len(self._searches), 2)]
        self._n_kept += 1
        self._searches = [self._select([model for models in pair for model in models]) for pair in pairs]

    def _select(self, models: list[Model]) -> list[Model]:
        kept: list[Model] = []
        for model in sorted(models, key=lambda model: -model.score):
            if len(kept) < self._n_kept and not any(self._are_twins(model, other) for other in kept):
                kept.append(model)
        return kept

    def _are_twins(self, model: Model, other: Model) -> bool:
        if abs(model.score - other.score) < _SAME:
            return True
        if model.blocks != other.blocks:
            return False
        apart = np.abs(model.row_logliks - other.row_logliks) @ self.terrain.rows.weights
        return bool(apart < _TWINS * self.terrain.total_weight)

    def _breed(self, brood: int) -> None:
        places = [place % len(self._searches) for place in range(brood)]
        self._raise(
            [(place, breed(self.terrain, self._searches[place], self.first_blocks)) for place in places]
        )

    def _reassemble(self) -> None:
        children = []
        for place, (top, *_) in enumerate(self._searches):
            if (place, top.blocks) not in self._reassembled:
                model = reassemble(self.terrain, top, self.budget / 8)
                self._reassembled |= {(place, top.blocks), (place, model.blocks)}
                if model.blocks != top.blocks:
                    children.append((place, Litter([model])))
        self._raise(children)

    def _raise(self, litters: list[tuple[int, Litter]]) -> None:
        """Climb from the best of each litter, and offer the summit to the search that it came from."""
        terrain, searches = self.terrain, self._searches
        regroup(terrain, [litter.tries[0] for _, litter in litters if litter.regroup_first])
        known = {(place, model.blocks) for place, models in enumerate(searches) for model in models}
        litters = [
            (place, litter)
            for place, litter in litters
            if not (litter.regroup_first and (place, litter.tries[0].blocks) in known)
        ]
        tilted = [model for _, litter in litters for model in litter.tries if model.tilts is not None]
        run_em(terrain, tilted, _TRIAL_STEPS)
        if self.n_classes > 1:
            blurred = [model for _, litter in litters if litter.blurred for model in litter.tries]
            run_em(terrain, blurred, _BLUR_STEPS, blur=_BLUR)
        run_em(
            terrain, [model for _, (tries, *_) in litters if len(tries) > 1 for model in tries], _TRIAL_STEPS
        )
        children = [(place, self._best_novelty(litter.tries, searches[place])) for place, litter in litters]
        bars = [searches[place][0].score if searches[place] else -np.inf for place, _ in children]
        climb(terrain, [child for _, child in children], bars)
        for place, child in children:
            self.on_summit(child)
            searches[place].append(child)
        self._searches = list(map(self._select, searches))

    def _best_novelty(self, tries: list[Model], known: list[Model]) -> Model:
        """The best try has often only slid back to its parent."""
        if len(tries) == 1:
            return tries[0]
        ranked = sorted(tries, key=lambda model: -model.score)
        novel = (model for model in ranked if not any(self._are_twins(model, other) for other in known))
        chosen = next(novel, ranked[0])
        chosen.score = -np.inf
        return chosen
