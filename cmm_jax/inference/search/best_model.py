"""From rows to the best model for a number of classes: chains put models forward and EM decides."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.em.estimate import EmOptions, Estimate, estimate, random_starts
from cmm_jax.inference.gibbs.explorer import Explorer
from cmm_jax.inference.gibbs.shortlist import Candidate
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.plan import ALL_MODES, FREE, Plan, Stream, capped_modes
from cmm_jax.inference.rows import Rows, subsample
from cmm_jax.inference.search.binding_limits import binding_limits
from cmm_jax.inference.search.outcome import Outcome
from cmm_jax.model.structure import Parameters, Structure
from cmm_jax.runtime.threads import in_threads, n_cores

_TRIAL_ROWS = 20_000  # on more rows than this, random starts are tried on a sample
_SCREEN_STEPS = 15
_FINISH_MARGIN = 20.0  # in BIC, after screening
_RESTARTED = 3  # the best few models also get random starts
_SMALL_LAYOUT = 2048  # up to this many cells, padding costs less than compiling again


class Search:
    """Fits any number of classes up to `class_slots`, compiling the sweep and EM once."""

    def __init__(self, rows: Rows, plan: Plan, class_slots: int) -> None:
        self.rows, self.plan = rows, plan
        self.total_weight = float(rows.weights.sum())
        self.explorer = Explorer(rows, plan, class_slots) if plan.searches else None
        self.large = len(rows.weights) > _TRIAL_ROWS
        cells = self.explorer.shape.cell_slots - self.explorer.shape.widths[-1] if self.explorer else 0
        self.em = EmOptions(
            max_steps=plan.max_iter, class_slots=class_slots, least_cells=min(cells + 1, _SMALL_LAYOUT)
        )

    def run(self, n_classes: int, progress: Callable[[float], None] = lambda _: None) -> Outcome:
        """`progress` is told the share of the work that is done."""
        plan, singles = self.plan, Structure.independent(self.plan.n_levels)
        all_modes = capped_modes(singles, n_classes, ALL_MODES)
        latent_class = self._from_random_starts(singles, all_modes)
        baseline = latent_class[0].bic(self.total_weight)
        if self.explorer is None:
            assert plan.blocks is not None
            n_modes = capped_modes(plan.blocks, n_classes, plan.n_modes)
            is_latent_class = plan.blocks == singles and np.array_equal(n_modes, all_modes)
            found = latent_class if is_latent_class else self._from_random_starts(plan.blocks, n_modes)
            return Outcome(found[0], tuple(one.bic(self.total_weight) for one in found), False, (), baseline)

        progress(0.1)
        chains, candidates = self.explorer.explore(n_classes, lambda share: progress(0.1 + 0.6 * share))
        by_chain = self._best_of_each(candidates)
        bics = tuple(found.bic(self.total_weight) for found in by_chain)
        winner = int(np.argmin(bics))
        best = by_chain[winner]
        limits_hit: tuple[str, ...] = ()
        if plan.blocks is None:
            limits_hit = binding_limits(
                chains[winner], self.explorer.full_data, self.explorer.shape, plan.limits
            )
        allows_latent_class = (
            plan.blocks in (None, singles) and np.isin(plan.n_modes, (FREE, ALL_MODES)).all()
        )
        if allows_latent_class and baseline < bics[winner]:
            best = latent_class[0]
        return Outcome(best, bics, True, limits_hit, baseline)

    def _from_random_starts(
        self, structure: Structure, n_modes: Int[np.ndarray, "classes blocks"]
    ) -> list[Estimate]:
        n_classes = len(n_modes)
        rng = self.plan.rng(Stream.EM, n_classes)
        starts = random_starts(rng, structure, n_classes, self.plan.starts if n_classes > 1 else 1)
        if not (self.large and self.total_weight > _TRIAL_ROWS):
            return estimate(structure, n_modes, self.rows, starts, self.em)

        def finish(trial: Estimate) -> Estimate:
            proportions, cell_probs = trial.parameters
            # Cells that the sample lacks must not start at 0, where EM would leave them.
            start = Parameters(proportions, cell_probs + 1 / _TRIAL_ROWS)
            return estimate(structure, trial.n_modes, self.rows, [start], self._alone)[0]

        sample = subsample(self.rows, _TRIAL_ROWS, self.plan.rng(Stream.EM_SAMPLE))
        finished = in_threads(finish, estimate(structure, n_modes, sample, starts, self.em)[:2])
        return sorted(finished, key=lambda found: -found.loglik)

    def _best_of_each(self, candidates: list[list[Candidate]]) -> list[Estimate]:
        """Each chain's best model. A few EM steps rank the models, and the leaders run to the end."""
        models: dict[tuple[Structure, bytes], list[Candidate]] = {}
        for candidate in (candidate for own in candidates for candidate in own):
            models.setdefault(candidate.model, []).append(candidate)
        options = self._alone if self.large else self.em

        def screen(same: list[Candidate]) -> Estimate:
            starts = [candidate.start for candidate in same[: options.lanes]]
            brief = options._replace(max_steps=min(_SCREEN_STEPS, options.max_steps))
            return estimate(same[0].structure, same[0].n_modes, self.rows, starts, brief)[0]

        def finish(job: tuple[int, Estimate]) -> Estimate:
            rank, found = job
            n_random = options.lanes - 1 if rank < _RESTARTED and found.n_classes > 1 else 0
            rng = self.plan.rng(Stream.EM, found.n_classes, rank)
            starts = [found.parameters, *random_starts(rng, found.structure, found.n_classes, n_random)]
            return estimate(found.structure, found.n_modes, self.rows, starts, options)[0]

        found = dict(zip(models, in_threads(screen, list(models.values())), strict=True))

        def bic(model: tuple[Structure, bytes]) -> float:
            return found[model].bic(self.total_weight)

        chosen = [min((candidate.model for candidate in own), key=bic) for own in candidates]
        ranked = sorted(dict.fromkeys(chosen), key=bic)
        leaders = [model for model in ranked if bic(model) <= bic(ranked[0]) + _FINISH_MARGIN]
        finished = in_threads(finish, list(enumerate(found[model] for model in leaders)))
        found.update(zip(leaders, finished, strict=True))
        return [found[model] for model in chosen]

    @property
    def _alone(self) -> EmOptions:
        return self.em._replace(lanes=1)


def memory_needed(n_rows: int, plan: Plan, n_classes: int) -> float:
    """A rough count of the bytes that a search holds at once, meant to catch jobs that plainly cannot fit."""
    n_variables = len(plan.n_levels)
    cells = plan.blocks.total_cells if plan.blocks else sum(plan.n_levels)
    per_start = 8.0 * n_classes * cells
    needed = 14.0 * n_rows * n_variables + per_start * (2 * plan.starts + 100 * min(n_cores(), plan.starts))
    if plan.searches:
        slots = (
            cells if plan.blocks else SweepShape.for_search(plan.n_levels, n_classes, plan.limits).cell_slots
        )
        needed += plan.chains * (8.0 * n_rows + 8.0 * 40 * n_classes * slots)
        needed += min(n_cores(), plan.chains) * 24.0 * n_rows * n_classes
    return needed
