"""From the solutions that the items gave to the maxima of the joint likelihood, ranked anew."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain

import jax
import numpy as np
from jaxtyping import Float, Int

from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.inference.errors.coefficients import two_step, with_covariance, with_items_held
from cmm_jax.inference.errors.information import FirstStep
from cmm_jax.inference.plan import Plan, Stream
from cmm_jax.inference.search.best_model import latent_class_model, uncollapsed
from cmm_jax.inference.search.outcome import Outcome, Solution
from cmm_jax.inference.search.solutions import Labelled, rank_solutions
from cmm_jax.inference.sharing import finish_uncontradicted
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.items import Measured
from cmm_jax.model.measurement.protocol import Items
from cmm_jax.model.membership.logit import Logit
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows, subsample
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.threads import in_threads

_TRIAL_ROWS = 1500  # on more rows than this, random starts are tried on a sample


def em_options(max_steps: int = Plan.max_iter, class_slots: int = 1) -> EmOptions:
    """On a CPU starts run one at a time, so that one program serves a race and a single start."""
    lanes = 1 if jax.default_backend() == "cpu" else 4
    return EmOptions(max_steps, trial_steps=7, lanes=lanes, class_slots=class_slots, roomy=True)


def add_covariates(
    outcome: Outcome, sample: Rows, plan: Plan, class_slots: int, *, errors: bool = True
) -> Outcome:
    """The blocks and numbers of modes of each solution stay. Where they were given, random starts join in."""
    sample, options = sample.counted(), em_options(plan.max_iter, class_slots)
    total_weight = float(sample.weights.sum())

    def maximise(start: Estimate) -> Estimate:
        return climb([start.off_boundary()], sample, options)[0].by_size(plan.n_known)

    def classify(estimate: Estimate) -> Int[np.ndarray, " rows"]:
        return score_rows(estimate, sample).class_probs.argmax(axis=1)

    def finish(start: Estimate, *, hold: bool = False) -> Estimate:
        if hold:
            return with_items_held(start, sample, options).by_size(plan.n_known)
        return finish_uncontradicted(start, maximise, classify, sample)

    def label(solution: Solution) -> Labelled:
        return Labelled(solution, classify(solution.estimate))

    def from_solution(one: Solution) -> list[Solution]:
        return [replace(one, estimate=finish(one.estimate, hold=one.held), classes_first=False)]

    def from_random_starts() -> list[Solution]:
        rng = plan.rng(Stream.JOINT_EM, outcome.estimate.n_classes)
        is_long = len(sample.weights) > _TRIAL_ROWS
        tried = subsample(sample, _TRIAL_ROWS, rng) if is_long else sample
        finalists = climb(outcome.estimate.random_starts(rng, plan.starts), tried, options)
        return [
            Solution(one.by_size(plan.n_known), 1)
            for one in ([finish(finalists[0])] if is_long else finalists)
        ]

    before = outcome.solutions or (Solution(outcome.estimate, 1),)
    jobs: list[Callable[[], list[Solution]]] = [partial(from_solution, one) for one in before]
    jobs += [from_random_starts] * (not outcome.searched and outcome.estimate.n_classes > 1)
    found = list(chain(*in_threads(operator.call, jobs)))
    anchored = found[next((place for place, one in enumerate(before) if one.classes_first), 0)]
    found = uncollapsed(found)
    anchored = anchored if anchored.estimate.collapsed is None else found[0]

    singles = Structure.independent(plan.n_levels)
    blank = latent_class_model(plan, singles, outcome.estimate.n_classes)
    plain = [
        one
        for one in found
        if one.estimate.structure == singles
        and np.all(one.estimate.measurement.class_params == blank.class_params)
    ]
    if len(plain) == len(found):
        anchored = max(plain, key=lambda one: one.estimate.loglik)
        latent_class = anchored.estimate
    else:
        margins = _with_profiles(blank, anchored.estimate.measurement.profiles())
        latent_class = finish(replace(anchored.estimate, measurement=margins))
    first, *others = map(label, [anchored, *(one for one in found if one is not anchored)])
    # Repeats and noise can capture the plain latent classes, and the search has already guarded against that.
    is_anchor = plan.share or plan.bound or latent_class is anchored.estimate
    classes = first.labels if is_anchor else classify(latent_class)
    solutions = rank_solutions(others, first, classes, sample.weights, total_weight)
    if plan.prefer == "classes":
        solutions.sort(key=lambda solution: not solution.classes_first)
    if errors:
        solutions = [replace(one, estimate=with_errors(one, sample)) for one in solutions]
    runs = [] if outcome.searched else [one.estimate.bic(total_weight) for one in found if not one.held]
    return replace(
        outcome,
        estimate=solutions[0].estimate,
        solutions=tuple(solutions),
        chain_bics=tuple(sorted(runs)),
        latent_class_bic=min(
            one.bic(total_weight) for one in (latent_class, *(one.estimate for one in plain))
        ),
    )


def _with_profiles(blank: Items, profiles: Float[np.ndarray, "classes levels"]) -> Items:
    """The latent class model with these. The parameters of modes that are all free are their profiles."""
    parts = [(part.items, profiles[:, part.levels]) for part in blank.parts]
    return blank.with_params(
        np.hstack([one.params_for(own) if isinstance(one, Measured) else own for one, own in parts])
    )


def with_errors(solution: Solution, sample: Rows) -> Estimate:
    """Held classes came from the items alone, so their coefficients are two-step estimates."""
    if not solution.held:
        return with_covariance(solution.estimate, sample)
    first = FirstStep(solution.estimate.without_covariates(), sample.without_covariates(), held=True)
    covariance = two_step(first, sample).membership.covariance
    own = solution.estimate.membership
    return replace(solution.estimate, membership=Logit(own.coefficients, own.proportions, covariance))
