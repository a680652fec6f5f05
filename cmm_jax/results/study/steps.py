"""The fit as the first of two steps, and the regression that holds its classes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from cmm_jax.data.labels import listing
from cmm_jax.data.study.covariates import Covariates, Predictors, Request
from cmm_jax.data.study.design import (
    effective_weights,
    is_sampling,
    read_design,
    sampling_weights_notice,
)
from cmm_jax.data.study.reading import has_answers, stored_reading
from cmm_jax.errors import CmmError
from cmm_jax.inference.errors.coefficients import two_step
from cmm_jax.inference.errors.information import FirstStep
from cmm_jax.model.design import Design
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.rows import Rows
from cmm_jax.options import DESIGN_OPTIONS
from cmm_jax.results.record import Candidate, Record
from cmm_jax.results.study.coefficients import Regression
from cmm_jax.results.tables import mismatch, read_sample
from cmm_jax.runtime.memory import require_memory

Options = Mapping[str, Any]

_OPTIONS = ("weights", *DESIGN_OPTIONS, "missing", "not_missing", "merge_case", "blank_as_no")
_HELD = (
    "This fit's classes were held, so it is no maximum of the likelihood, and the first step's share of the "
    "standard errors is approximate."
)
_UNIDENTIFIED = (
    "The items do not determine these classes: others fit as well and would give other results, which the "
    "standard errors do not show. Use fewer classes or more items."
)


class Steps(NamedTuple):
    """`other` is the second step's sample, unless that is the first's. `paired`: both have the same rows."""

    first: FirstStep
    other: Rows | None
    paired: bool

    @property
    def second(self) -> Rows:
        return self.other or self.first.sample


def require_room_for_errors(n_params: int, n_rows: int, n_coefficients: int) -> None:
    """The information is a square of all parameters, and the logit's has a term for each row."""
    n_bytes = 8 * (8.0 * n_params**2 + 4.0 * n_rows * n_coefficients)
    require_memory(
        n_bytes, f"Standard errors for {n_params:,} parameters", "Use fewer columns, classes or terms."
    )


def reading_options(record: Record, frame: pd.DataFrame, options: Options) -> dict[str, Any]:
    """How a second step reads its columns: as the fit did, and as the `options` add."""
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise CmmError(f"A second step has no option {listing(unknown)}. It takes {listing(_OPTIONS, 12)}.")
    return stored_reading(record.settings, frame, options)


def first_step(
    estimate: Estimate, held: bool, sample: Rows, notes: list[str], n_quantities: int = 0, advance: Any = None
) -> FirstStep:
    """The fit on its own rows, with the reasons to doubt its errors. `advance` takes the share done."""
    first = FirstStep(estimate, sample, held=held)
    first.derivatives.advance = advance or first.derivatives.advance
    what = f"Standard errors for {estimate.n_params:,} parameters"
    require_memory(first.n_bytes(n_quantities), what, "Use fewer columns or classes, or fit.bootstrap().")
    notes += [_HELD] * held + [_UNIDENTIFIED] * (not first.is_identified)
    return first


def both_steps(
    record: Record,
    candidate: Candidate,
    frame: pd.DataFrame,
    options: Options,
    notes: list[str],
    order: Sequence[int] = (),
) -> Steps:
    """The fit on its rows, in `frame`'s order if it holds them, and `frame` with the weights asked for."""
    estimate, weights = candidate.outcome.estimate, options.get("weights")

    def read(weights: Any) -> Rows:  # a row of weight 0 may hold any level
        return read_sample(record, frame, weights, "missing", design=False, notices=[])

    own = second = read(weights)
    fault = mismatch(record, estimate, own)
    paired = fault is None or (weights is not None and not mismatch(record, estimate, own := read(None)))
    if not paired:
        if record.training is None or record.sampling is not None:
            reason = (
                "A loaded model holds no rows, so" if record.sampling is None else "Under a survey design"
            )
            raise CmmError(f"{reason} the standard errors need {fault}")
        own = read_sample(record, None, None, "error")
        second = read_sample(record, frame, weights, "error", notices=notes)
        if n_blank := (~has_answers(second.codes, second.known) & (second.weights == 0)).sum():
            notes.append(f"{n_blank:,} of {len(frame):,} rows have no answer at all, and are left out.")
    is_own = fault is None
    second = with_design(record, frame, second, options, notes, is_checked=is_own and weights is None)
    if not (is_own or (paired and second.design)):
        notes.append("These are not the fitted rows and weights. The classes and their errors are the fit's.")
    order = order or range(estimate.n_classes)
    first = first_step(estimate.in_order(order), candidate.solution.held, own.in_order(order), notes)
    return Steps(first, None if is_own and second.design is None else second.in_order(order), paired)


def with_design(
    record: Record, frame: pd.DataFrame, sample: Rows, options: Options, notes: list[str], is_checked: bool
) -> Rows:
    """The fit's design, with each part that the `options` give in its place."""
    fitted = {} if record.sampling is None else record.sampling._asdict() | {"weight_type": "sampling"}
    design = {
        name: fitted.get(name) if options.get(name) is None else options[name] for name in DESIGN_OPTIONS
    }
    if fitted and design["weight_type"] == "frequency":
        raise CmmError(
            "The fit has sampling weights, so they cannot be frequencies here. Leave `weight_type` out."
        )
    if not is_sampling(**design):
        if not (is_checked or design["weight_type"] or record.settings.get("weight_type")):
            notes += sampling_weights_notice(
                sample.codes, sample.weights, math.prod(record.codebook.n_levels)
            )
        return sample
    found: list[str] = []
    units = read_design(frame, sample.weights, reading_options(record, frame, options) | design, found)[1]
    notes += [notice for notice in found if notice not in record.notices]
    weights = sample.weights if fitted else effective_weights(sample.weights)
    return sample._replace(weights=weights, design=Design(*units))


def refuse_items(record: Record, names: Iterable[str], role: str) -> None:
    clustered = {*record.codebook.names, *(split.column for split in record.codebook.splits)}
    clustered |= {record.background.known.column} if record.background.known else set()
    if items := [name for name in names if name in clustered]:
        raise CmmError(
            f"{listing(items)} was clustered, so the classes are partly made of it and it cannot be {role}. "
            "Fit again with it in `exclude`, or read its probabilities in fit.profiles()."
        )


def learn_covariates(
    request: Request, weights: Float[np.ndarray, " rows"], left_out_of: str, notes: list[str]
) -> tuple[Covariates, Predictors, Float[np.ndarray, " rows"]]:
    """With the weights of the rows that have them all."""
    notes += (doubt.text for doubt in request.doubts(weights))
    kept = weights * request.complete
    if not kept.any():
        raise CmmError(f"{request.gaps_text()}, so none is left. Leave that covariate out.")
    if not request.complete.all():
        notes.append(f"{request.gaps_text()} and are left out of {left_out_of}.")
    return (*request.learn(kept), kept)


def regress(
    record: Record,
    candidate: Candidate,
    formula: Any,
    frame: pd.DataFrame,
    options: Options,
    notes: list[str],
    reference: Any = None,
) -> Regression:
    """`notes` gets the sentences to warn of."""
    if candidate.outcome.estimate.n_classes < 2:
        raise CmmError("This fit has one class, so there is no membership to explain. Fit two or more.")
    request = Request(frame, formula, "formula", **reading_options(record, frame, options))
    refuse_items(record, request.columns, "a covariate")
    order = candidate.classes.order_from(reference)
    found = both_steps(record, candidate, frame, options, notes, order)
    first, sample = found.first, found.second
    covariates, predictors, kept = learn_covariates(request, sample.weights, "the regression", notes)
    n_coefficients = first.estimate.n_classes * len(covariates.names)
    require_room_for_errors(n_coefficients, len(frame), n_coefficients)
    sample = sample._replace(weights=kept, predictors=predictors)
    estimate = two_step(first, sample, paired=found.paired)
    if not estimate.converged:
        notes.append("The regression did not converge, so its estimates may be short of the maximum.")
    regression = Regression(covariates, estimate, sample.degrees_of_freedom(), candidate.classes, order)
    notes += regression.cautions()
    return regression
