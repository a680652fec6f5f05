"""From rows to the solutions for each number of classes: latent classes, classes first, the best density."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from cmm_jax.errors import Collapsed
from cmm_jax.inference.agreement import adjusted_rand
from cmm_jax.inference.plan import ALL_MODES, FREE, Plan, Stream, capped_modes
from cmm_jax.inference.repeats import compare_pairs
from cmm_jax.inference.search import host_search
from cmm_jax.inference.search.finishing import Finisher
from cmm_jax.inference.search.gibbs_search import explore
from cmm_jax.inference.search.local_search import LocalSearch
from cmm_jax.inference.search.outcome import Outcome, Solution
from cmm_jax.inference.search.regrouping import Regrouper, binding_limits
from cmm_jax.inference.search.solutions import KEPT_CLASSES, MOST_SOLUTIONS, Labelled, rank_solutions
from cmm_jax.inference.search.space import Deadline, Space, partition_of
from cmm_jax.inference.search.trial_em import Trial, as_estimate, as_trial
from cmm_jax.inference.sharing import finish_uncontradicted
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.counts import Counts
from cmm_jax.model.measurement.measured.normals import Normals
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.measurement.product import side_by_side
from cmm_jax.model.measurement.protocol import Items
from cmm_jax.model.rows import Rows, subsample
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.threads import in_threads, n_cores
from cmm_jax.value_codes import halved

SEARCH_ROWS = 10_000  # larger data is searched on a sample of this size first


class Maxima(NamedTuple):
    """`blockless` is the latent class model with sets bound and variables shared."""

    latent_class: Estimate
    blockless: Estimate
    solutions: list[Solution]
    shortfalls: tuple[float, ...] = ()


class Search:
    """Fits any of the `counts` of classes, by Gibbs chains if `gibbs`. `deadline` is of `time.monotonic`.

    With `race`, a count that clearly loses after a short search gets no longer one. Nor does any if there are
    `starts_from` models to start from.
    """

    def __init__(
        self,
        rows: Rows,
        plan: Plan,
        counts: Sequence[int],
        *,
        gibbs: bool = False,
        race: bool = False,
        deadline: float = math.inf,
        starts_from: Sequence[Estimate] = (),
    ) -> None:
        self.rows = rows
        self.plan = plan
        self._counts = counts
        self._race = race
        self._starts_from = starts_from
        self.total_weight = float(rows.weights.sum())
        self._finisher = Finisher(rows, plan, max(counts))
        self._in_chains = gibbs and plan.searches
        if min(len(rows.weights), self.total_weight) > SEARCH_ROWS:
            rows = subsample(rows, SEARCH_ROWS, plan.rng(Stream.SEARCH_SAMPLE))
        levels = rows._replace(codes=halved(rows.codes, plan.measured))
        pairs = compare_pairs(levels, plan.n_levels) if plan.share else None
        self._space = Space(rows, plan, pairs, Deadline(deadline))
        self._searches: dict[int, list[LocalSearch]] = {}
        # For a search that does the work of all counts in its first `run`. It gets the share that is done.
        self.advance: Callable[[float], None] = lambda share: None

    def run(self, n_classes: int) -> Outcome:
        """The whole search for one number of classes."""
        plan, space, size = self.plan, self._space, self.total_weight
        latent_class, blockless, found, shortfalls = self._maxima(n_classes)
        classes, found = self._classes(blockless), uncollapsed(found)
        labelled = [Labelled(one, self._classes(one.estimate)) for one in found]
        first = self._classes_first(classes, labelled)
        others = [one for one in labelled if one is not first]
        solutions = rank_solutions(others, first, classes, space.rows.weights, size)
        if plan.prefer == "classes":
            solutions.sort(key=lambda solution: not solution.classes_first)
        chosen = solutions[0].estimate
        return Outcome(
            estimate=chosen,
            chain_bics=() if plan.searches else tuple(one.estimate.bic(size) for one in found),
            searched=plan.searches,
            limits_hit=() if plan.blocks else self._limits_hit(chosen),
            latent_class_bic=latent_class.bic(size),
            solutions=tuple(solutions),
            shortfalls=shortfalls,
            out_of_time=space.deadline.cut_short,
            blockless_ebic=None
            if plan.blocks or blockless.collapsed is not None
            else blockless.extended_bic(size),
            n_collapsed=self._finisher.dropped.count(n_classes),
        )

    def _maxima(self, n_classes: int) -> Maxima:
        return (self._on_host if self.plan.searches and not self._in_chains else self._on_device)(n_classes)

    def _limits_hit(self, chosen: Estimate) -> tuple[str, ...]:
        return binding_limits(self._space, as_trial(self._space, chosen, self.total_weight))

    def _on_host(self, n_classes: int) -> Maxima:
        if not self._searches:
            self._searches = host_search.short_searches(self._space, self._counts, self._starts_from)
            self._longer = host_search.contenders(self._searches) if self._race else self._counts
        *simpler, full = self._searches[n_classes]
        if (has_a_chance := n_classes in self._longer) and not self._starts_from:
            host_search.search_longer([*simpler, full])
        starts = [host_search.finalists(search, self.rows, 1)[0] for search in simpler]
        starts += host_search.finalists(full, self.rows, MOST_SOLUTIONS if has_a_chance else 2)
        found = in_threads(lambda start: Solution(self._finish(start[0]), start[1]), starts)
        latent_class, blockless = found[0].estimate, found[len(simpler) - 1].estimate
        solutions = found[len(simpler) :]
        if self.plan.blocks is None and (len(simpler) > 1 or self.plan.n_modes in (FREE, ALL_MODES)):
            solutions.append(Solution(blockless, 1))
        return Maxima(latent_class, blockless, solutions, full.shortfalls())

    def _on_device(self, n_classes: int) -> Maxima:
        """Compiled EM from the best models of Gibbs chains, or for a given model from random starts."""
        plan, finisher, size = self.plan, self._finisher, self.total_weight

        def from_chain(start: Estimate) -> Estimate:
            """With the modes and shared blocks that the extended BIC prefers."""
            return self._finish(as_estimate(self._space, as_trial(self._space, start, size)))

        found = self._with_all_modes(Structure.independent(plan.n_levels), n_classes)
        latent_class = found[0]
        blockless = self._with_all_modes(plan.units, n_classes)[0] if plan.bound else latent_class
        if self._in_chains:
            by_chain = [
                in_threads(from_chain, own)
                for own in explore(self._space, self.rows, n_classes, max(self._counts))
            ]
            ebics = np.array([min(one.extended_bic(size) for one in own) for own in by_chain])
            solutions = [Solution(one, 1) for own in by_chain for one in own]
            return Maxima(latent_class, blockless, solutions, tuple((ebics - ebics.min()).tolist()))
        assert plan.blocks is not None
        n_modes = capped_modes(plan.blocks, n_classes, plan.n_modes)
        if plan.blocks != latent_class.structure or not np.array_equal(n_modes, latent_class.modes.n_modes):
            found = finisher.from_random_starts(Modes.uniform(plan.blocks, n_modes))
        found += map(finisher.finish, self._starts_from)
        return Maxima(latent_class, blockless, [Solution(one, 1) for one in found])

    def _with_all_modes(self, structure: Structure, n_classes: int) -> list[Estimate]:
        return self._finisher.from_random_starts(latent_class_model(self.plan, structure, n_classes))

    def _classes_first(self, classes: Int[np.ndarray, " rows"], found: Sequence[Labelled]) -> Labelled:
        """The best blocks for the `classes`: at the nearest maximum if that keeps them, or else held."""

        def keeps_them(one: Labelled) -> bool:
            agreement = adjusted_rand(classes, one.labels[None], self._space.rows.weights)
            return bool(agreement >= KEPT_CLASSES) and one.solution.estimate.collapsed is None

        best = min(found, key=lambda one: one.solution.estimate.extended_bic(self.total_weight))
        if keeps_them(best):
            return best
        start = self._with_classes_held(classes, best.solution.estimate)
        free = start
        for step in (self._freed, self._finish):
            free = step(free)
            if not keeps_them(labelled := Labelled(Solution(free, 1), self._classes(free))):
                break
        else:
            return labelled
        if (estimate := self._finisher.finish(start, hold=True)).collapsed is not None:
            return best
        return Labelled(Solution(estimate, 1, held=True), self._classes(estimate))

    def _freed(self, start: Estimate) -> Estimate:
        """A rough climb, if one is much cheaper than finishing."""
        return start

    def _with_classes_held(self, classes: Int[np.ndarray, " rows"], model: Estimate) -> Estimate:
        held = Trial(partition_of(self.plan.blocks or self.plan.units), np.eye(model.n_classes)[:, classes])
        Regrouper(self._space, [held]).regroup([held])
        start = as_estimate(self._space, held)
        if self.plan.searches:
            return start
        n_modes = capped_modes(model.structure, model.n_classes, self.plan.n_modes)
        return replace(start, measurement=replace(start.modes, n_modes=n_modes))

    def _finish(self, start: Estimate) -> Estimate:
        return finish_uncontradicted(start, self._finisher.finish, self._classes, self._space.rows)

    def _classes(self, estimate: Estimate) -> Int[np.ndarray, " rows"]:
        return as_trial(self._space, estimate, self.total_weight).memberships.argmax(axis=0)


def uncollapsed(solutions: Sequence[Solution]) -> list[Solution]:
    if sound := [one for one in solutions if one.estimate.collapsed is None]:
        return sound
    raise Collapsed(solutions[0].estimate.collapsed or 0, solutions[0].estimate.n_classes)


def latent_class_model(plan: Plan, structure: Structure, n_classes: int) -> Items:
    """Every level is free, in ordered items too. Variances are equal, unless the plan has them free."""
    kinds: dict[tuple[int, ...], Items] = {}
    if variables := tuple(sorted(plan.nominal + plan.ordered)):
        own = structure.of_variables(variables)
        kinds[variables] = Modes.uniform(own, capped_modes(own, n_classes, ALL_MODES))
    if variables := plan.continuous:
        own, standards = structure.of_variables(variables), [plan.standards[one] for one in variables]
        equal = range(len(own.blocks) * (plan.variances != "free"))
        kinds[variables] = Normals.uniform(own, n_classes, standards, equal)
    if variables := plan.poisson:
        standards = [plan.standards[one] for one in variables]
        kinds[variables] = Counts.uniform(structure.of_variables(variables), n_classes, standards)
    return side_by_side(list(kinds.values()), list(kinds))


def memory_needed(n_rows: int, plan: Plan, n_classes: int) -> float:
    """A rough count of the bytes that a search holds at once, meant to catch jobs that plainly cannot fit."""
    n_variables = len(plan.n_levels)
    n_columns = plan.blocks.total_cells if plan.blocks and not plan.is_mixed else sum(plan.n_levels)
    per_start = 8.0 * n_classes * n_columns
    needed = 14.0 * n_rows * n_variables + per_start * (2 * plan.starts + 100 * min(n_cores(), plan.starts))
    if plan.searches:
        needed += plan.chains * 80.0 * (min(n_rows, SEARCH_ROWS) * n_classes + per_start)
        needed += n_rows * (30.0 * n_variables + 80.0 * n_classes)
    needed += 80.0 * n_rows * len(plan.measured)
    n_traits = min(len(plan.ordered) // 2, 16)  # as many as there is room for at first
    return needed + n_rows * 8.0 * n_classes * n_traits * n_cores()
