"""The fit as the first of two steps, and the regression that holds its classes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from cmm_jax.data.labels import listing
from cmm_jax.data.study.covariates import Request
from cmm_jax.data.study.reading import stored_markers
from cmm_jax.errors import CmmError
from cmm_jax.inference.regression.errors import FirstStep, two_step
from cmm_jax.inference.regression.sample import Sample
from cmm_jax.results.record import Candidate, Record
from cmm_jax.results.study.coefficients import Regression
from cmm_jax.results.tables import mismatch, read_sample
from cmm_jax.runtime.memory import require_memory

_HELD = (
    "This fit's classes were held, so it is no maximum of the likelihood, and the first step's share of the "
    "standard errors is approximate."
)
_UNIDENTIFIED = (
    "The items do not determine these classes: others fit as well and would give other results, which the "
    "standard errors do not show. Use fewer classes or more items."
)


def require_room_for_errors(n_params: int, n_rows: int, n_coefficients: int) -> None:
    """The information is a square of all parameters, and the logit's has a term for each row."""
    n_bytes = 8 * (8.0 * n_params**2 + 4.0 * n_rows * n_coefficients)
    require_memory(
        n_bytes, f"Standard errors for {n_params:,} parameters", "Use fewer columns, classes or terms."
    )


def first_step(
    record: Record, candidate: Candidate, frame: pd.DataFrame, weights: Any, notes: list[str]
) -> tuple[FirstStep, Sample | None]:
    """The fit on its rows, in `frame`'s order if it holds them. Any other rows of `frame` come second."""
    estimate, held = candidate.outcome.estimate, candidate.solution.held
    require_room_for_errors(estimate.n_params, len(frame), estimate.n_classes**2)
    notes += [_HELD] * held
    sample = read_sample(record, frame, weights, "missing")  # a row of weight 0 may hold any level
    own, other = sample, None
    if (fault := mismatch(record, estimate, sample)) is not None:
        if record.training is None or record.sampling is not None:
            reason = (
                "A loaded model holds no rows, so" if record.sampling is None else "Under a survey design"
            )
            raise CmmError(f"{reason} the standard errors need {fault}")
        own, other = read_sample(record, None, None, "error"), read_sample(record, frame, weights, "error")
        notes.append("These are not the fitted rows and weights. The classes and their errors are the fit's.")
    first = FirstStep(estimate, own, held=held)
    notes += [_UNIDENTIFIED] * (not first.is_identified)
    return first, other


def refuse_items(record: Record, names: Iterable[str], role: str) -> None:
    clustered = {*record.codebook.names, *(split.column for split in record.codebook.splits)}
    if items := [name for name in names if name in clustered]:
        raise CmmError(
            f"{listing(items)} was clustered, so the classes are partly made of it and it cannot be {role}. "
            "Fit again with it in `exclude`, or read its probabilities in fit.profiles()."
        )


def regress(
    record: Record, candidate: Candidate, formula: Any, frame: pd.DataFrame, weights: Any, notes: list[str]
) -> Regression:
    """`notes` gets the sentences to warn of."""
    if candidate.outcome.estimate.n_classes < 2:
        raise CmmError("This fit has one class, so there is no membership to explain. Fit two or more.")
    request = Request(frame, formula, "formula", *stored_markers(record.settings, frame))
    refuse_items(record, request.columns, "a covariate")
    first, other = first_step(record, candidate, frame, weights, notes)
    sample = other or first.sample
    kept = sample.weights * request.complete
    if not kept.any():
        raise CmmError(f"{request.gaps_text()}, so none is left. Leave that covariate out.")
    if not request.complete.all():
        notes.append(f"{request.gaps_text()} and are left out of the regression.")
    covariates, predictors = request.learn(kept)
    n_coefficients = first.estimate.n_classes * len(covariates.names)
    require_room_for_errors(first.estimate.n_params + n_coefficients, len(frame), n_coefficients)
    estimate = two_step(first, sample._replace(weights=kept, predictors=predictors))
    if not estimate.converged:
        notes.append("The regression did not converge, so its estimates may be short of the maximum.")
    regression = Regression(covariates, estimate, record.design_df)
    notes += regression.cautions()
    return regression
