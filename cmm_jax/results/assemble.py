"""From the outcomes of the search to the record behind a `Fit`."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import entr

from cmm_jax.data.encode import Encoded
from cmm_jax.data.labels import MISSING
from cmm_jax.data.study.reading import Background, has_answers
from cmm_jax.errors import CmmError
from cmm_jax.inference.em.smoothing import smoothed_parameters
from cmm_jax.inference.regression.logit import log_priors
from cmm_jax.inference.regression.sample import Sample
from cmm_jax.inference.search.agreement import adjusted_rand
from cmm_jax.inference.search.outcome import Outcome
from cmm_jax.results.modes import canonical
from cmm_jax.results.prediction import score_rows
from cmm_jax.results.record import Candidate, Record, with_solutions
from cmm_jax.results.study.coefficients import reordered
from cmm_jax.results.tables import as_sample
from cmm_jax.results.text.cautions import cautions


def assemble(
    encoded: Encoded,
    outcomes: Sequence[Outcome],
    *,
    criterion: str = "bic",
    settings: Mapping[str, Any],
    cv: Mapping[int, tuple[float, float]] | None = None,
    background: Background = Background(),  # noqa: B008
    bound: tuple[tuple[int, ...], ...] = (),
) -> Record:
    """`outcomes` differ in their number of classes. Emits no warning.

    `cv` holds the held-out log-likelihood a row, and its standard error, by number of classes.
    """
    if criterion == "cv" and cv is None:
        raise CmmError("criterion='cv' needs cross-validation. Pass a number of folds as `cv`.")
    rows = as_sample(encoded, background)
    fitted = ~np.isnan(rows.predictors[:, 0]) & (has_answers(rows.codes) | background.counts_unanswered)
    by_size = {outcome.estimate.n_classes: outcome for outcome in outcomes}
    candidates = {size: _candidate(rows, by_size[size], cv[size] if cv else None) for size in sorted(by_size)}
    record = Record(
        codebook=encoded.codebook,
        n_rows=int(fitted.sum()),
        total_weight=float(encoded.weights.sum()),
        n_missing=int(np.count_nonzero(encoded.codes == MISSING, axis=1)[fitted].sum()),
        notices=encoded.notices,
        criterion=criterion,
        # Through JSON now, so that they read the same after loading.
        settings=json.loads(
            json.dumps(dict(settings), allow_nan=False, default=lambda value: value.tolist())
        ),
        candidates=candidates,
        training=encoded,
        background=background,
        bound=bound,
    )
    return _warned(record, candidates)


def showing(record: Record, n_classes: int, number: int) -> Record:
    """The record with another of the solutions in view at this number of classes."""
    candidate = record.candidates[n_classes]
    if number == candidate.shown:
        return record
    outcome = replace(candidate.outcome, estimate=candidate.outcome.solutions[number].estimate)
    return _warned(record, {n_classes: replace(candidate, outcome=outcome, shown=number)})


def renamed(record: Record, n_classes: int, names: Any) -> Record:
    """The record with the classes in view named, and in the order of `names`."""
    candidate = record.candidates[n_classes]
    order, checked = candidate.classes.renaming(names)
    estimate, solutions = reordered(record, candidate, order), list(candidate.outcome.solutions)
    solutions[candidate.shown] = replace(candidate.solution, estimate=estimate)
    outcome = replace(candidate.outcome, estimate=estimate, solutions=tuple(solutions))
    changed = replace(candidate, outcome=outcome, names={**candidate.names, candidate.shown: checked})
    return _warned(record, {n_classes: changed})


def _warned(record: Record, changed: Mapping[int, Candidate]) -> Record:
    record = replace(record, candidates={**record.candidates, **changed})
    warned = {size: replace(one, warnings=tuple(cautions(record, size))) for size, one in changed.items()}
    return replace(record, candidates={**record.candidates, **warned})


def _candidate(rows: Sample, outcome: Outcome, cv: tuple[float, float] | None) -> Candidate:
    total_weight = float(rows.weights.sum())
    solutions = tuple(
        replace(one, estimate=canonical(one.estimate))
        for one in with_solutions(outcome, total_weight).solutions
    )
    entropies, labels = [], np.zeros((len(solutions), len(rows.weights)), np.int16)
    for solution, own in zip(solutions, labels, strict=True):
        structure, parameters = solution.estimate.structure, solution.estimate.parameters
        priors = log_priors(solution.estimate, rows.predictors)
        entropies.append(
            float(
                np.sum(rows.weights @ entr(score_rows(structure, parameters, rows.codes, priors).class_probs))
            )
        )
        if len(solutions) > 1:
            smoothed = smoothed_parameters(solution.estimate, total_weight)
            own[:] = score_rows(structure, smoothed, rows.codes, priors).class_probs.argmax(axis=1)
    return Candidate(
        outcome=replace(outcome, estimate=solutions[0].estimate, solutions=solutions),
        entropies=tuple(entropies),
        agreements=tuple(tuple(adjusted_rand(own, labels, rows.weights).tolist()) for own in labels),
        cv=None if cv is None else (float(cv[0]), float(cv[1])),
    )
