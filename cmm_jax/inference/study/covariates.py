"""From the solutions that the items gave to the maxima of the joint likelihood, ranked anew."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.em.climb import Estimate, random_starts
from cmm_jax.inference.errors.coefficients import FirstStep, two_step, with_covariance
from cmm_jax.inference.plan import ALL_MODES, Plan, Stream, capped_modes
from cmm_jax.inference.search.outcome import Outcome, Solution
from cmm_jax.inference.search.solutions import Labelled, rank_solutions
from cmm_jax.inference.sharing import finish_uncontradicted
from cmm_jax.inference.study.joint import Joint
from cmm_jax.model.design import Sample
from cmm_jax.model.membership.logit import Logit, Regressed
from cmm_jax.model.order import by_falling_proportion
from cmm_jax.model.rows import Rows, subsample
from cmm_jax.model.structure import Structure

_TRIAL_ROWS = 1500  # on more rows than this, random starts are tried on a sample


def add_covariates(outcome: Outcome, sample: Sample, plan: Plan, *, errors: bool = True) -> Outcome:
    """The blocks and numbers of modes of each solution stay. Where they were given, random starts join in."""
    sample = sample.counted()
    total_weight, logit = float(sample.weights.sum()), Logit(sample.predictors, sample.weights)

    @cache
    def joint(structure: Structure) -> Joint:
        return Joint(structure, sample, logit)

    def maximise(start: Estimate, *, hold: bool = False) -> Regressed:
        return by_falling_proportion(joint(start.structure).maximise(start, plan.max_iter, hold=hold))

    def classify(estimate: Estimate) -> Int[np.ndarray, " rows"]:
        return joint(estimate.structure).shares(estimate).argmax(axis=0)

    def finish(start: Estimate, *, hold: bool = False) -> Regressed:
        if hold:
            return maximise(start, hold=True)
        return finish_uncontradicted(start, maximise, classify, Rows(sample.codes, sample.weights))

    def label(solution: Solution) -> Labelled:
        return Labelled(solution, classify(solution.estimate))

    known = outcome.solutions or (Solution(outcome.estimate, 1),)
    found = [replace(one, estimate=finish(one.estimate, hold=one.held), classes_first=False) for one in known]
    anchored = found[next((place for place, one in enumerate(known) if one.classes_first), 0)]
    if not outcome.searched and outcome.estimate.n_classes > 1:
        finalists = _from_random_starts(outcome.estimate, sample, plan)
        if len(sample.weights) > _TRIAL_ROWS:
            finalists = list(map(finish, finalists[:1]))
        found += [Solution(by_falling_proportion(one), 1) for one in finalists]

    singles = Structure.independent(plan.n_levels)
    all_modes = capped_modes(singles, outcome.estimate.n_classes, ALL_MODES)
    plain = [
        one
        for one in found
        if one.estimate.structure == singles and np.all(one.estimate.n_modes == all_modes)
    ]
    if len(plain) == len(found):
        anchored = max(plain, key=lambda one: one.estimate.loglik)
        latent_class = anchored.estimate
    else:
        shares = joint(anchored.estimate.structure).shares(anchored.estimate)
        latent_class = finish(joint(singles).from_shares(shares, all_modes))
    others = [label(one) for one in found if one is not anchored]
    # Repeats and noise can capture the plain latent classes, and the search has already guarded against that.
    classes = label(anchored if plan.share or plan.bound else Solution(latent_class, 1)).labels
    solutions = rank_solutions(others, label(anchored), classes, sample.weights, total_weight)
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


def with_errors(solution: Solution, sample: Sample) -> Regressed:
    """Held classes came from the items alone, so their coefficients are two-step estimates."""
    estimate = solution.estimate
    assert isinstance(estimate, Regressed)
    if not solution.held:
        return with_covariance(estimate, sample)
    items_alone = Estimate(estimate.structure, estimate.n_modes, estimate.parameters, estimate.loglik, True)
    first = FirstStep(items_alone, sample._replace(predictors=sample.predictors[:, :1]), held=True)
    return replace(estimate, covariance=two_step(first, sample).covariance)


def _from_random_starts(model: Estimate, sample: Sample, plan: Plan) -> Sequence[Regressed]:
    rng = plan.rng(Stream.JOINT_EM, model.n_classes)
    if len(sample.weights) > _TRIAL_ROWS:
        places = np.arange(len(sample.weights))[:, None]
        drawn = subsample(Rows(places, sample.weights), _TRIAL_ROWS, rng)
        sample = sample.take(drawn.codes[:, 0])._replace(weights=drawn.weights)
    joint = Joint(model.structure, sample)
    starts = [
        replace(model, parameters=one)
        for one in random_starts(rng, model.structure, model.n_classes, plan.starts)
    ]
    return joint.race(starts, plan.max_iter)
