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
from cmm_jax.inference.agreement import adjusted_rand
from cmm_jax.inference.search.outcome import Outcome
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.results.checks.association import CrossedRows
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
    fitted = rows.has_covariates(otherwise=True) & (
        has_answers(rows.codes, rows.known) | background.counts_unanswered
    )
    by_size = {outcome.estimate.n_classes: outcome for outcome in outcomes}
    crossed = CrossedRows(encoded.codebook, rows.without_covariates(), encoded.ratings)
    candidates = {
        size: _candidate(rows, crossed, by_size[size], cv[size] if cv else None, background)
        for size in sorted(by_size)
    }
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
    if order[: (n_known := record.background.n_known)] != list(range(n_known)):
        raise CmmError(
            f"The first {n_known} classes are known, and keep their places. List them first, in order."
        )
    estimate, solutions = reordered(record, candidate, order), list(candidate.outcome.solutions)
    solutions[candidate.shown] = replace(candidate.solution, estimate=estimate)
    outcome = replace(candidate.outcome, estimate=estimate, solutions=tuple(solutions))
    changed = replace(candidate, outcome=outcome, names={**candidate.names, candidate.shown: checked})
    return _warned(record, {n_classes: changed})


def _warned(record: Record, changed: Mapping[int, Candidate]) -> Record:
    record = replace(record, candidates={**record.candidates, **changed})
    warned = {size: replace(one, warnings=tuple(cautions(record, size))) for size, one in changed.items()}
    return replace(record, candidates={**record.candidates, **warned})


def _candidate(
    rows: Rows, crossed: CrossedRows, outcome: Outcome, cv: tuple[float, float] | None, background: Background
) -> Candidate:
    total_weight, names = float(rows.weights.sum()), background.class_names(outcome.estimate.n_classes)
    found = with_solutions(outcome, total_weight).solutions
    solutions, entropies, labels = [], [], np.zeros((len(found), len(rows.weights)), np.int16)
    for solution, own in zip(found, labels, strict=True):
        estimate = replace(solution.estimate, measurement=solution.estimate.measurement.canonical())
        class_probs = score_rows(estimate, rows).class_probs
        estimate = replace(estimate, measurement=estimate.measurement.as_answered(rows, class_probs))
        solutions.append(replace(solution, estimate=estimate))
        entropies.append(float(np.sum(rows.weights @ entr(class_probs))))
        if len(found) > 1:
            own[:] = score_rows(estimate.smoothed(total_weight), rows).class_probs.argmax(axis=1)
    return Candidate(
        outcome=replace(outcome, estimate=solutions[0].estimate, solutions=tuple(solutions)),
        entropies=tuple(entropies),
        agreements=tuple(tuple(adjusted_rand(own, labels, rows.weights).tolist()) for own in labels),
        cv=None if cv is None else (float(cv[0]), float(cv[1])),
        names=dict.fromkeys(range(len(found)), names) if names else {},
        misfits={
            number: pair for number, one in enumerate(solutions) if (pair := crossed.misfit(one.estimate))
        },
    )
