"""Classes and blocks can each stand in for the other, so they are sought together, from many sides.

An *attempt* races some starts under one set of blocks, and then regroups the items and runs EM in turn for as
long as the extended BIC falls. Its starts are random, or come from the best model with a class more or less.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from jaxtyping import Int

from cmm_jax.errors import Collapsed
from cmm_jax.inference.agreement import SAME_CLUSTERING, adjusted_rand
from cmm_jax.inference.em.climb import climb
from cmm_jax.inference.plan import Plan, Stream
from cmm_jax.inference.search.best_model import Maxima, Search
from cmm_jax.inference.search.host_search import near_the_best
from cmm_jax.inference.search.mixed.proposals import Columns, NominalColumns, Proposer, columns_by_kind
from cmm_jax.inference.search.outcome import Outcome, Solution, tie_margin
from cmm_jax.inference.search.regrouping import binding_limits
from cmm_jax.inference.search.space import partition_of
from cmm_jax.inference.search.trial_em import Trial
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.normals import Normals
from cmm_jax.model.measurement.scales.items import Scales
from cmm_jax.model.measurement.scales.layout import MOST_NODES, finer
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.threads import in_threads

# Classes that have absorbed a trait leave too little of its correlations, and too few classes too much.
_TRUSTS = 1.0, 0.3, 4.0
_TOLERANCE, _TRIAL_STEPS = 1e-2, 7
_MOST_ROUNDS, _MOST_FINISHED = 6, 3
_LEAST_GAIN = 0.5  # in extended BIC
_ROUGH_GRID, _FINE_GRID = 2e-2, 2e-3  # how far a grid twice as fine may move a row's log-likelihood
_DONE_BY_TOP, _DONE_BY_FINISH = 0.5, 0.75  # rough shares of the time, for the progress bar


class MixedSearch(Search):
    """The search of a plan with ordered or measured items. Its trials are compiled EM, in a few shapes."""

    def run(self, n_classes: int) -> Outcome:
        if not self.plan.searches:
            return super().run(n_classes)
        if isinstance(outcome := self._outcomes[n_classes], Collapsed):
            raise outcome
        return outcome

    def one_class_ebic(self) -> float:
        return self._ebic(self._one_class())

    def _one_class(self) -> Estimate:
        start = Proposer(self._space, self._columns, np.ones((1, len(self._space.rows.weights)))).regrouped()
        return self._settled(self._on_fine_grid(self._trial(start), rough=True))

    @cached_property
    def _columns(self) -> list[Columns]:
        return columns_by_kind(self._space)

    @cached_property
    def _outcomes(self) -> dict[int, Outcome | Collapsed]:
        """All at once, since one number of classes has too few jobs to fill the cores."""

        def run(n_classes: int) -> Outcome | Collapsed:
            try:
                return Search.run(self, n_classes)
            except Collapsed as error:
                return error

        in_threads(self._search_longer, [count for count in self._contenders if count > 1])
        self.advance(_DONE_BY_FINISH)
        counts = sorted(self._counts, reverse=True)
        return dict(zip(counts, in_threads(run, counts), strict=True))

    def _maxima(self, n_classes: int) -> Maxima:
        singles = Structure.independent(self.plan.n_levels)
        latent_class, *others = self._with_all_modes(singles, n_classes)
        if not self.plan.searches:
            found = [latent_class, *others, *map(self._finisher.finish, self._starts_from)]
            return Maxima(latent_class, latent_class, [Solution(one, 1) for one in found])
        attempts, has_a_chance = self._attempts[n_classes], n_classes in self._contenders
        if not (attempts := [one for one in attempts if one.collapsed is None]):
            last = (
                self._attempts[n_classes][0] if self.plan.blocks else self._finish(self._blockless[n_classes])
            )
            return Maxima(latent_class, last, [Solution(last, 1)])
        ebics = np.array(list(map(self._ebic, attempts)))
        distinct: dict[int, int] = {}
        classes = np.array(list(map(self._classes, attempts)))
        for place in ebics.argsort().tolist():
            is_alike = adjusted_rand(classes[place], classes, self._space.rows.weights) >= SAME_CLUSTERING
            twin = next((other for other in distinct if is_alike[other]), place)
            distinct[twin] = distinct.get(twin, 0) + 1
        is_hurried = self._space.deadline.cut_short
        kept = list(distinct)[: _MOST_FINISHED if has_a_chance and not is_hurried else 1]
        found = in_threads(self._finish, [attempts[place] for place in kept])
        blockless = self._blockless[n_classes]
        if scales := found[0].part(Scales):  # it has no trait, and on the others' grid needs no new program
            blockless = blockless.with_fields(Scales, n_nodes=scales.items.n_nodes)
        blockless = self._finish(blockless)
        solutions = [Solution(one, distinct[place]) for one, place in zip(found, kept, strict=True)]
        solutions += [Solution(blockless, 1)] * (self.plan.blocks is None)
        return Maxima(latent_class, blockless, solutions, tuple(ebics - ebics.min()))

    @cached_property
    def _attempts(self) -> dict[int, list[Estimate]]:
        """A short search up through the numbers of classes, and down again."""
        space, counts = self._space, self._counts
        self._blockless, found = dict[int, Estimate](), {1: [self._one_class()]}
        for count in sorted({*counts, *(count - 1 for count in counts if not self._starts_from)} - {0}):
            rng, below = self.plan.rng(Stream.CLIMB, count), self._best(found[max(found)])
            races = [self._splits(below, count, rng), *([start] for start in self._starts_from)]
            jobs = [partial(self._attempt, starts) for starts in races if count > 1]
            jobs.append(partial(self._from_no_blocks, count, below, rng))
            found[count] = in_threads(operator.call, jobs)
            self.advance(_DONE_BY_TOP * count / max(counts))
        for count in sorted(found, reverse=True):
            if count > 1 and count + 1 in found and not space.deadline.is_late():
                found[count].append(self._attempt(self._drops(self._best(found[count + 1]))))
        return found

    @cached_property
    def _contenders(self) -> Sequence[int]:
        scores = {count: -min(map(self._ebic, self._attempts[count])) / 2 for count in self._counts}
        return () if self._starts_from else near_the_best(scores) if self._race else self._counts

    def _search_longer(self, n_classes: int) -> None:
        """Half the `chains`, and the others unless two attempts have met at the best."""
        attempts, rng = self._attempts[n_classes], self.plan.rng(Stream.CLIMB, n_classes, 1)
        for number in range(self.plan.chains):
            first, second = sorted(map(self._ebic, attempts))[:2]
            have_met = second - first < tie_margin(first) and 2 * number >= self.plan.chains
            if have_met or self._space.deadline.is_late():
                break
            best = self._best(attempts)
            if number % 2:
                starts = self._drops(self._trial(*self._splits(best, n_classes + 1, rng)))
            else:
                starts = best.random_starts(rng, self._n_starts)
            attempts.append(self._attempt(starts))

    def _from_no_blocks(self, n_classes: int, like: Estimate, rng: np.random.Generator) -> Estimate:
        """Items that go with no other start as shared, or noise in many of them would draw the classes."""
        space, units = self._space, self.plan.units
        guesses = rng.dirichlet(np.ones(n_classes), len(space.rows.weights)).T
        model = Proposer(space, self._columns, guesses, like).with_blocks(units).measurement
        is_shared = np.zeros(len(units.blocks), bool)
        if space.pairs is not None and (~space.pairs.isolated).sum() >= space.min_blocks:
            is_shared = np.bincount(units.labels, ~space.pairs.isolated) == 0
        start = Estimate.even(model.sharing(is_shared))
        found = self._trial(*start.random_starts(rng, self._n_starts if n_classes > 1 else 1))
        found = self._best([found, self._trial(self._proposer(found).with_blocks(units))])
        self._blockless[n_classes] = found
        if n_classes == 1:
            return like
        return found if space.deadline.is_late() else self._attempt([self._proposer(found).regrouped()])

    def _attempt(self, starts: Sequence[Estimate]) -> Estimate:
        return self._settled(self._trial(*starts))

    def _settled(self, model: Estimate) -> Estimate:
        tried = {_choices(model)}
        for _ in range(_MOST_ROUNDS):
            if self._space.deadline.is_late():
                break
            proposer, scales = self._proposer(model), model.part(Scales)
            starts = [proposer.regrouped(trust) for trust in _TRUSTS]
            may_spread = scales is not None and max(scales.items.structure.n_levels) > 2
            if scales and may_spread and self.plan.share and model.n_classes > 1:
                starts.append(model.with_fields(Scales, spreads=not scales.items.spreads))
            new = {_choices(start): start for start in starts if _choices(start) not in tried}
            if not new:
                break
            tried.update(new)
            best = self._best(in_threads(self._trial, list(new.values())))
            if self._ebic(best) >= self._ebic(model) - _LEAST_GAIN:
                break
            model = best
        return model

    def _splits(self, model: Estimate, n_classes: int, rng: np.random.Generator) -> list[Estimate]:
        """Starts with more classes, in which each of the model's in turn gives up part of its rows."""
        starts, items = list[Estimate](), model.measurement.off_boundary(1e-3)
        if model.n_classes == 1:
            items = items.sharing(np.zeros(len(items.structure.blocks), bool))
        for first in range(max(model.n_classes, self._n_starts)):
            grown, sizes = items, model.proportions.tolist()
            for parent in ((first + more) % model.n_classes for more in range(n_classes - model.n_classes)):
                grown, sizes[parent] = grown.with_one_more(parent, rng), sizes[parent] / 2
                sizes.append(sizes[parent])
            if starts:  # they differ only in their parameters
                grown = starts[0].measurement.with_params(grown.params)
            starts.append(Estimate(grown, Proportions(np.array(sizes))))
        return starts

    def _drops(self, model: Estimate) -> list[Estimate]:
        """Starts that each lack one class. Labels keep theirs."""
        starts, model = list[Estimate](), model.off_boundary(1e-3)
        for dropped in range(self.plan.n_known, model.n_classes):
            kept = np.delete(np.arange(model.n_classes), dropped)
            sizes = model.proportions[kept] + 1e-3
            starts.append(Estimate(model.measurement.in_order(kept), Proportions(sizes / sizes.sum())))
        return [
            replace(one, measurement=starts[0].measurement.with_params(one.measurement.params))
            for one in starts
        ]

    def _trial(self, *starts: Estimate, rows: Rows | None = None, rough: bool = True) -> Estimate:
        """Float32 is three times as fast. Without `rough` it runs the program that finishes models."""
        options = self._finisher.options
        options = options._replace(
            tolerance=_TOLERANCE,
            trial_steps=_TRIAL_STEPS,
            finalists=2,
            lanes=1,
            rough=rough and options.heavy,
        )
        if len(starts) > 1 and self._space.deadline.is_late():
            starts = starts[:1]
        return self._guarded(lambda own: climb(own, rows or self._rows_for(own[0]), options)[0], starts)

    def _guarded(self, run: Callable[[Sequence[Estimate]], Estimate], starts: Sequence[Estimate]) -> Estimate:
        """Where the variances are the search's to choose, a free block that collapses is made equal."""
        while (found := run(starts)).collapsed is not None and self.plan.variances is None:
            normals = found.part(Normals)
            assert normals is not None
            block = int(normals.items.structure.labels[normals.variables == found.collapsed][0])
            if normals.items.is_equal[block]:
                break
            starts = [
                one.with_fields(Normals, equal=tuple(sorted((*normals.items.equal, block)))) for one in starts
            ]
        return found

    def _finish(self, start: Estimate) -> Estimate:
        def finish(own: Estimate) -> Estimate:
            return self._guarded(lambda starts: Search._finish(self, starts[0]), [own])

        checked = self._on_fine_grid(found := finish(self._on_fine_grid(start)))
        return found if checked is found else finish(checked)

    def _freed(self, start: Estimate) -> Estimate:
        return self._trial(start, rough=False)

    def _on_fine_grid(self, model: Estimate, rough: bool = False) -> Estimate:
        rows, tolerance = self._rows_for(model), _ROUGH_GRID if rough else _FINE_GRID
        while (part := model.part(Scales)) and part.items.loadings.any() and part.items.n_nodes < MOST_NODES:
            closer = model.with_fields(Scales, n_nodes=finer(part.items.n_nodes))
            change = (
                score_rows(closer.off_boundary(), rows).loglik - score_rows(model.off_boundary(), rows).loglik
            )
            if np.average(np.abs(change), weights=rows.weights) < tolerance:
                break
            model = self._trial(closer, rough=rough)
        return model

    def _with_classes_held(self, classes: Int[np.ndarray, " rows"], model: Estimate) -> Estimate:
        start = Proposer(self._space, self._columns, np.eye(model.n_classes)[:, classes], model).regrouped()
        held = self._trial(start, rows=self._space.rows._replace(known=classes), rough=False)
        return held.smoothed(self._space.total_weight)

    def _limits_hit(self, chosen: Estimate) -> tuple[str, ...]:
        largest = max(len(one) for one in chosen.structure.blocks if one[0] not in self.plan.nominal)
        hit = {"max_block_size"} if 1 < largest == self.plan.limits.max_block_size else set()
        for nominal in (one for one in self._columns if isinstance(one, NominalColumns)):
            blocks = partition_of(chosen.modes.structure)
            memberships = score_rows(chosen.off_boundary(), self._space.rows).class_probs.T
            hit.update(binding_limits(nominal.space, Trial(blocks, memberships)))
        return tuple(sorted(hit))

    def _classes(self, estimate: Estimate) -> Int[np.ndarray, " rows"]:
        return score_rows(estimate.smoothed(self.total_weight), self._space.rows).class_probs.argmax(axis=1)

    def _proposer(self, model: Estimate) -> Proposer:
        memberships = score_rows(model, self._rows_for(model)).class_probs.T
        return Proposer(self._space, self._columns, memberships, model)

    def _rows_for(self, model: Estimate) -> Rows:
        """A model on the way up may have fewer classes than there are labels."""
        rows = self._space.rows
        return rows if model.n_classes >= self.plan.n_known else rows._replace(known=None)

    def _ebic(self, model: Estimate) -> float:
        return model.extended_bic(self._space.total_weight)

    def _best(self, models: Sequence[Estimate]) -> Estimate:
        return min(models, key=self._ebic)

    @property
    def _n_starts(self) -> int:
        return max(2, self.plan.starts // 4)


def search_for(plan: Plan) -> type[Search]:
    return MixedSearch if plan.is_mixed else Search


def with_confirmed_repeats(rows: Rows, plan: Plan, counts: Sequence[int]) -> Plan:
    """Without the guessed sets of ordered items that a trait describes better, such as a steep scale's.

    One class decides, since further ones could be invented for what a real repeat leaves unexplained.
    """

    def without(*sets: tuple[int, ...]) -> Plan:
        return replace(plan, bound=tuple(one for one in plan.bound if one not in sets))

    def ebic(own: Plan) -> float:
        return MixedSearch(rows, replace(own, share=False), counts).one_class_ebic()

    if not (guessed := [one for one in plan.bound if one[0] in plan.ordered]):
        return plan
    with_all, *others = in_threads(ebic, [plan, *map(without, guessed)])
    return without(*(one for one, own in zip(guessed, others, strict=True) if own < with_all))


def _choices(model: Estimate) -> tuple[object, ...]:
    scales, normals = model.part(Scales), model.part(Normals)
    return model.structure, scales and scales.items.spreads, normals and normals.items.equal, model.n_params
