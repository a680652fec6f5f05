"""All of a paper's tables, in their order, for the exported files and the report alike."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from cmm_jax.errors import CmmError
from cmm_jax.model.rows import Rows
from cmm_jax.results.means import each_level, mean_sums
from cmm_jax.results.paper import enumeration, model_tables, study_tables
from cmm_jax.results.paper.classification import classification
from cmm_jax.results.paper.intervals import Intervals, plain_table
from cmm_jax.results.paper.printed import Printed
from cmm_jax.results.study.coefficients import fitted_regression
from cmm_jax.results.study.second_steps import SecondSteps
from cmm_jax.results.tables import fitted_sample
from cmm_jax.results.views.fit_view import FitView

_NO_ROWS = (
    "A loaded model holds no rows, so the classification, the intervals, the odds ratios and the LMR "
    "p-values are left out. Pass the fitted table to add them."
)
_TOO_SLOW = "are left out, as they take long for a model of this size. fit.export (cmm export) gives them."


class Effort(NamedTuple):
    """Errors take about rows × parameters² operations. Those that need more than `most_work` are left out."""

    n_replicates: int = 0
    seed: int = 0
    progress: bool | None = None
    most_work: float = math.inf


def own_rows(fit: FitView, table: Any, weights: Any) -> Rows | None:
    """The rows behind the fit: those that it holds, or else the table's."""
    if fit._record.training is not None:
        return fitted_sample(fit._record, fit._estimate, None, None)
    return None if table is None else fitted_sample(fit._record, fit._estimate, table, weights)


def paper_tables(
    fit: FitView, sample: Rows | None, steps: SecondSteps, reference: Any, effort: Effort, notes: list[str]
) -> Iterator[Printed]:
    """`notes` gets the sentences on what is left out or in doubt."""
    if sample is None and effort.n_replicates:
        raise CmmError(
            "The bootstrap test needs the fitted rows, and a loaded model holds none. Pass the table."
        )
    notes += [_NO_ROWS] * (sample is None)
    sample = sample and sample.merged()
    yield from _choice_tables(fit, sample, effort)
    yield from _class_tables(fit, sample, reference, effort, notes)
    if fit._record.covariates is not None and fit.n_classes > 1:
        yield study_tables.regression_table(
            fitted_regression(fit._record, fit.n_classes, reference), held=False
        )
    if steps.regression is not None:
        yield study_tables.regression_table(steps.regression, held=True)
    if steps.outcomes:
        yield from study_tables.outcome_tables(steps.outcomes)
    if steps.groups is not None:
        yield from study_tables.group_tables(steps.groups, fit._classes)


def _is_slow(sample: Rows, n_params: float, effort: Effort) -> bool:
    return (len(sample.weights) + 5 * n_params) * n_params**2 > effort.most_work


def _choice_tables(fit: FitView, sample: Rows | None, effort: Effort) -> Iterator[Printed]:
    record, rows = fit._record, sample or enumeration.NO_ROWS
    if sample is not None and _is_slow(sample, 2 * math.hypot(*fit.selection["n_params"]), effort):
        rows = f"The LMR p-values {_TOO_SLOW}"
    table = enumeration.enumeration(record, rows)
    if sample is not None and effort.n_replicates:
        table = enumeration.with_bootstrap(
            table, record, sample, effort.n_replicates, enumeration.N_STARTS, effort.seed, effort.progress
        )
    return model_tables.enumeration_tables(record, fit.n_classes, table)


def _class_tables(
    fit: FitView, sample: Rows | None, reference: Any, effort: Effort, notes: list[str]
) -> Iterator[Printed]:
    record, candidate, classes, intervals = fit._record, fit._candidate, fit._classes, None
    codebook = record.codebook
    width = max(fit.n_params, fit.n_classes * sum(codebook.n_levels))
    if sample is not None and _is_slow(sample, 2 * width, effort):
        notes.append(f"The intervals and the odds ratios {_TOO_SLOW}")
    elif sample is not None:
        intervals = Intervals(record, candidate, sample, notes)
    if sample is not None and fit.n_classes > 1:
        found = classification(record, candidate, sample, notes)
        yield from model_tables.classification_tables(record, found, intervals and intervals.proportions())
    yield from model_tables.block_tables(record, candidate)
    if codebook.numeric:
        yield from model_tables.scale_tables(codebook, fit._estimate)
        means = intervals.means() if intervals else plain_table(candidate, mean_sums(codebook), sample)
        yield model_tables.mean_table(codebook, classes, means)
        yield from model_tables.spread_tables(codebook, candidate, means)
    if not codebook.categorical:
        return
    profiles = intervals.profiles() if intervals else plain_table(candidate, each_level(codebook), sample)
    yield model_tables.profile_table(codebook, classes, profiles)
    if intervals is not None and fit.n_classes > 1:
        order = classes.order_from(reference)
        for kind in sorted({variable.kind for variable in codebook.variables if not variable.is_measured}):
            odds = intervals.odds_ratios(order[0], cumulative=kind == "ordered")
            yield from model_tables.odds_tables(codebook, classes, order, odds, profiles, kind)
