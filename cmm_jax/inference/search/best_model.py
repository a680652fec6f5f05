"""From rows to the solutions for a number of classes: latent classes, classes first, the best density."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.em.estimate import Estimate
from cmm_jax.inference.gibbs.explorer import Explorer
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.neighbours import nearest_variables
from cmm_jax.inference.plan import ALL_MODES, FREE, Plan, Stream, capped_modes
from cmm_jax.inference.rows import Rows, subsample
from cmm_jax.inference.search.agreement import adjusted_rand
from cmm_jax.inference.search.binding_limits import binding_limits
from cmm_jax.inference.search.classes_first import best_blocks_within
from cmm_jax.inference.search.climbing.ascent import Model, regroup
from cmm_jax.inference.search.climbing.catalogue import Catalogue
from cmm_jax.inference.search.climbing.conversion import as_estimate, as_model, settle, shares_under
from cmm_jax.inference.search.climbing.move_book import MoveBook
from cmm_jax.inference.search.climbing.terrain import Terrain
from cmm_jax.inference.search.finishing import Finisher
from cmm_jax.inference.search.objective import tie_margin
from cmm_jax.inference.search.outcome import Outcome, Solution
from cmm_jax.inference.search.population import Evolution
from cmm_jax.inference.search.solutions import KEPT_CLASSES, Labelled, rank_solutions
from cmm_jax.inference.search.summits import Summits
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.threads import in_threads, n_cores

SEARCH_ROWS = 10_000  # more distinct rows than this are searched on a sample first
_ALL_RELATED = 24  # with no more variables than these, any may join any
_NEIGHBOURS = 5
_LATENT_CLASS_SHARE = 0.15  # of the budget
_RIVAL_MARGINS = 10  # on large data, rivals further behind than this are not fitted to all rows


class Search:
    """Fits any number of classes up to `class_slots`. `effort` scales the work that a search may do."""

    def __init__(
        self, rows: Rows, plan: Plan, class_slots: int, *, gibbs_starts: bool = False, effort: float = 1.0
    ) -> None:
        self.rows, self.plan, self.effort = rows, plan, effort
        self.total_weight = float(rows.weights.sum())
        self._finisher = Finisher(rows, plan, class_slots)
        self._explorer = Explorer(rows, plan, class_slots) if gibbs_starts and plan.searches else None
        self._singles = Structure.independent(plan.n_levels)
        self._sampled = min(len(rows.weights), self.total_weight) > SEARCH_ROWS
        self._sample = subsample(rows, SEARCH_ROWS, plan.rng(Stream.SEARCH_SAMPLE)) if self._sampled else rows

    def run(
        self,
        n_classes: int,
        progress: Callable[[float], None] = lambda _: None,
        deadline: float = np.inf,
        known: Sequence[Estimate] = (),
    ) -> Outcome:
        """`deadline` is a time of `time.monotonic`. The search also starts from the `known` models."""
        plain = Terrain(
            self._sample,
            MoveBook(Catalogue(self.plan.n_levels, self.plan.limits)),
            self.plan.rng(Stream.CLIMB, n_classes),
            n_modes=ALL_MODES,
            blocks_held=True,
            deadline=deadline,
        )
        if self.plan.searches:
            outcome = self._search(plain, n_classes, progress, known)
        else:
            outcome = self._fit_given(plain, n_classes, known)
        solutions = list(outcome.solutions)
        if self.plan.prefer == "classes":
            solutions.sort(key=lambda solution: not solution.classes_first)
        return replace(outcome, estimate=solutions[0].estimate, solutions=tuple(solutions))

    def _fit_given(self, plain: Terrain, n_classes: int, known: Sequence[Estimate]) -> Outcome:
        structure, finisher = self.plan.blocks, self._finisher
        assert structure is not None
        all_modes = capped_modes(self._singles, n_classes, ALL_MODES)
        n_modes = capped_modes(structure, n_classes, self.plan.n_modes)
        latent_class = finisher.from_random_starts(self._singles, all_modes)
        is_latent_class = structure == self._singles and np.array_equal(n_modes, all_modes)
        found = latent_class if is_latent_class else finisher.from_random_starts(structure, n_modes)
        bics = tuple(one.bic(self.total_weight) for one in found)
        found = sorted([*found, *map(finisher.finish, known)], key=lambda one: -one.loglik)
        labelled = [self._label(plain, Solution(one, 1)) for one in found]
        if is_latent_class:
            anchored = labelled.pop(0)
            classes = anchored.labels
        else:
            classes = self._classes(plain, latent_class[0])
            model = Model(plain.catalogue.partition(structure.blocks), np.eye(n_classes)[:, classes])
            anchored = self._anchor(plain, replace(as_estimate(plain, model), n_modes=n_modes), classes)
        solutions = rank_solutions(labelled, anchored, classes, plain.rows.weights, self.total_weight)
        baseline = latent_class[0].bic(self.total_weight)
        return Outcome(solutions[0].estimate, bics, False, (), baseline, tuple(solutions))

    def _search(
        self, plain: Terrain, n_classes: int, progress: Callable[[float], None], known: Sequence[Estimate]
    ) -> Outcome:
        plan, budget = self.plan, self._budget(plain, n_classes)
        latent_class = self._latent_class(plain, n_classes, budget)
        classes = self._classes(plain, latent_class)
        held_classes = np.eye(n_classes)[:, classes]
        terrain, neighbours = self._terrain(plain, held_classes)
        first_blocks = [terrain.catalogue.partition((plan.blocks or self._singles).blocks)]
        anchor, one_class = (
            Model(first_blocks[0], shares) for shares in (held_classes, held_classes.sum(0)[None])
        )
        for model in (anchor, one_class):
            regroup(terrain, [model], thorough=True)
        first_blocks.append(one_class.blocks)
        founders = [
            replace(anchor),
            *(as_model(terrain, one) for one in (*self._from_gibbs(n_classes), *known)),
        ]
        progress(0.15)

        summits = Summits(terrain)
        evolution = Evolution(terrain, n_classes, first_blocks, budget, summits.add)
        tops = evolution.run(plan.chains, founders, lambda share: progress(0.15 + 0.7 * share))
        distinct = summits.distinct()
        best = evolution.best.score
        if self._sampled:
            distinct = [
                one for one in distinct if best - one[0].score < _RIVAL_MARGINS * tie_margin(2 * best) / 2
            ]
        anchor = best_blocks_within(terrain, anchor, budget / 8, evolution.best.blocks)

        whole = replace(terrain, rows=self.rows) if self._sampled else terrain
        models = [model for model, _ in distinct]
        if self._sampled:
            models = [as_model(whole, as_estimate(terrain, model)) for model in models]
            anchor = Model(anchor.blocks, np.eye(n_classes)[:, self._classes(whole, latent_class)])
        else:
            regroup(whole, models[:1], thorough=True)
        regroup(whole, [anchor])
        settle(whole, models)
        finished = in_threads(self._finisher.finish, [as_estimate(whole, model) for model in models])
        counts = [count for _, count in distinct]
        labelled = [self._label(terrain, Solution(*one)) for one in zip(finished, counts, strict=True)]
        if plan.blocks in (None, self._singles) and plan.n_modes in (FREE, ALL_MODES):
            labelled.append(Labelled(Solution(latent_class, 1), classes))
        anchored = self._anchor(terrain, as_estimate(whole, anchor), classes)
        solutions = rank_solutions(labelled, anchored, classes, terrain.rows.weights, self.total_weight)
        chosen = next(one for one in solutions if one.classes_first or plan.prefer == "density").estimate
        return Outcome(
            estimate=chosen,
            chain_bics=(),
            searched=True,
            limits_hit=() if plan.blocks else binding_limits(terrain, as_model(terrain, chosen), neighbours),
            latent_class_bic=latent_class.bic(self.total_weight),
            solutions=tuple(solutions),
            shortfalls=tuple(2 * (max(tops) - top) for top in tops),
            out_of_time=plain.cut_short or terrain.cut_short,
        )

    def _budget(self, terrain: Terrain, n_classes: int) -> float:
        """Work for a search whose parts do not meet sooner. A unit takes about a nanosecond."""
        n_rows, n_variables = terrain.rows.codes.shape
        size = n_variables**0.85 * n_classes**0.8 * (n_rows / 150) ** 0.2 * (1.6 if terrain.has_gaps else 1)
        return (
            1e9
            * min(0.25 + 0.025 * size, 2.5 + 0.008 * size)
            * self.effort
            * max(1, self.plan.chains / Plan.chains)
        )

    def _latent_class(self, plain: Terrain, n_classes: int, budget: float) -> Estimate:
        singles = plain.catalogue.partition(self._singles.blocks)
        best = Model(singles, np.ones((1, len(plain.rows.weights))))
        if n_classes > 1:
            evolution = Evolution(plain, n_classes, [singles], _LATENT_CLASS_SHARE * budget)
            evolution.run(max(2, self.plan.starts // 4))
            best = evolution.best
        start = as_estimate(plain, best)
        # Cells that a sample lacks must not start at 0, where EM would leave them.
        lifted = start.parameters._replace(
            cell_probs=start.parameters.cell_probs + self._sampled / SEARCH_ROWS
        )
        return self._finisher.finish(replace(start, parameters=lifted))

    def _terrain(
        self, plain: Terrain, shares: np.ndarray
    ) -> tuple[Terrain, Int[np.ndarray, "variables near"]]:
        """The terrain of the search, and the variables that each depends on most within the classes."""
        plan, n_variables = self.plan, len(self.plan.n_levels)
        within = nearest_variables(plain.rows, plan.n_levels, _NEIGHBOURS, shares)
        related = np.full((n_variables, n_variables), n_variables <= _ALL_RELATED)
        for neighbours in (within, nearest_variables(plain.rows, plan.n_levels, _NEIGHBOURS)):
            np.put_along_axis(related, neighbours, True, axis=1)
        book = MoveBook(plain.catalogue, related | related.T)
        return replace(
            plain, book=book, n_modes=int(plan.n_modes), blocks_held=plan.blocks is not None
        ), within

    def _from_gibbs(self, n_classes: int) -> list[Estimate]:
        if self._explorer is None:
            return []
        _, candidates = self._explorer.explore(n_classes, lambda _: None)
        return [
            Estimate(own[0].structure, own[0].n_modes, own[0].start, -np.inf, False) for own in candidates
        ]

    def _anchor(self, terrain: Terrain, start: Estimate, classes: Int[np.ndarray, " rows"]) -> Labelled:
        """The maximum near `start` if it keeps the `classes`, and otherwise `start` itself."""
        free = self._label(terrain, Solution(self._finisher.finish(start), 1))
        if adjusted_rand(classes, free.labels[None], terrain.rows.weights)[0] >= KEPT_CLASSES:
            return free
        return self._label(terrain, Solution(self._finisher.hold(start), 1, held=True))

    def _label(self, terrain: Terrain, solution: Solution) -> Labelled:
        return Labelled(solution, self._classes(terrain, solution.estimate))

    def _classes(self, terrain: Terrain, estimate: Estimate) -> Int[np.ndarray, " rows"]:
        return shares_under(terrain, estimate, self.total_weight).argmax(axis=0)


def memory_needed(n_rows: int, plan: Plan, n_classes: int, *, gibbs_starts: bool = False) -> float:
    """A rough count of the bytes that a search holds at once, meant to catch jobs that plainly cannot fit."""
    n_variables = len(plan.n_levels)
    cells = plan.blocks.total_cells if plan.blocks else sum(plan.n_levels)
    per_start = 8.0 * n_classes * cells
    needed = 14.0 * n_rows * n_variables + per_start * (2 * plan.starts + 100 * min(n_cores(), plan.starts))
    if plan.searches:
        needed += plan.chains * 80.0 * min(n_rows, SEARCH_ROWS) * n_classes
        needed += n_rows * (30.0 * n_variables + 80.0 * n_classes)
    if plan.searches and gibbs_starts:
        slots = (
            cells if plan.blocks else SweepShape.for_search(plan.n_levels, n_classes, plan.limits).cell_slots
        )
        needed += plan.chains * (8.0 * n_rows + 8.0 * 40 * n_classes * slots)
    return needed
