"""The account of a fit that a newcomer reads first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cmm_jax.data.labels import listing
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.normals import Normals
from cmm_jax.results.record import Record, n_near_best
from cmm_jax.results.selection import CRITERION_NAMES, best_n_classes, criteria, fall_in_loglik
from cmm_jax.results.study.coefficients import fitted_regression
from cmm_jax.results.text.blocks import mean_section, mode_sections, scale_section
from cmm_jax.results.text.cautions import counted, runs_of
from cmm_jax.results.text.document import Section, Table, as_html, as_text, joined, short, some
from cmm_jax.results.text.marks import about_the_means, marks
from cmm_jax.results.text.other_solutions import has_notable_rival, solutions_section
from cmm_jax.results.variables import importance, scales

_CLASS_LINES = 18  # so that the classes fit on one screen

_SELECTION_COLUMNS = {
    "loglik": ("log-likelihood", ",.2f"),
    "n_params": ("parameters", ","),
    "ebic": ("extended BIC", ",.2f"),
    "bic": ("BIC", ",.2f"),
    "aic": ("AIC", ",.2f"),
    "sabic": ("adjusted BIC", ",.2f"),
    "icl": ("ICL", ",.2f"),
    "cv": ("held out", ".4f"),
    "entropy": ("entropy", ".2f"),
    "smallest_class": ("smallest class", ".1%"),
    "latent_class_bic": ("latent class BIC", ",.2f"),
}


class Summary(str):
    """Text that Jupyter shows as HTML."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(record: Record, n_classes: int, *, full: bool = False) -> Summary:
    sections = list(_sections(record, n_classes, full))
    summary = Summary(as_text(sections))
    summary._html = as_html(sections)
    return summary


def _sections(record: Record, n_classes: int, full: bool) -> Iterator[Section]:
    candidate = record.candidates[n_classes]
    estimate, n_solutions = candidate.outcome.estimate, len(candidate.outcome.solutions)
    if candidate.warnings:
        yield Section("Warnings", candidate.warnings)
    title = f"Conditional Modes Model with {counted(n_classes, 'class')}"
    yield Section(
        title, list(_classes(record, estimate)) if n_classes > 1 else ["All rows are in one class."]
    )
    if sentences := list(about_the_variables(record, estimate)):
        yield Section("Variables", sentences)
    yield from scale_section(record, estimate)
    if record.notices:
        yield Section("Notes on the data", record.notices)
    yield Section("The fit", overview(record, n_classes))
    if len(record.candidates) > 1:
        yield selection_section(record)
    if (
        (full and n_solutions > 1)
        or candidate.solution.held
        or has_notable_rival(candidate, record.total_weight)
    ):
        yield solutions_section(candidate, record.total_weight)
    if record.covariates is not None and n_classes > 1:
        yield fitted_regression(record, n_classes).section()
    if full:
        yield from mean_section(record, estimate)
        yield from mode_sections(record, estimate)
    else:
        last = "mean" if record.codebook.numeric else "mode"
        yield Section("More", [f"fit.summary(full=True) (--full) adds every solution, block and {last}."])


def overview(record: Record, n_classes: int) -> list[str]:
    """The data, the fit, the search and identifiability, a sentence each."""
    outcome = record.candidates[n_classes].outcome
    estimate, n_variables = outcome.estimate, len(record.codebook.names)
    weighted = "" if record.total_weight == record.n_rows else f" of total weight {record.total_weight:,.8g}"
    design = []
    if (sampling := record.sampling) is not None:
        weighted = ""
        clusters = f", {counted(sampling.n_clusters, 'cluster')}" * (sampling.clusters is not None)
        strata = f", {sampling.n_strata:,} strata" * (sampling.n_strata > 1)
        design.append(
            f"Design: sampling weights{strata}{clusters}. Criteria and sizes use the effective sample size, "
            f"{record.total_weight:,.1f}, and standard errors are design-based."
        )
    if known := record.background.known:
        design.append(
            f"Known: a row with a label in {known.column!r} is in that class: {listing(known.labels, 12)}."
        )
    missing = f"{counted(record.n_missing, 'cell')} ({record.n_missing / (record.n_rows * n_variables):.1%})"
    n_agreeing, n_runs = n_near_best(outcome, record.total_weight)
    established = estimate.measurement.is_identifiable
    return [
        f"Data: {counted(record.n_rows, 'row')}{weighted} and {counted(n_variables, 'variable')}; "
        f"{missing if record.n_missing else 'no cell'} read as missing.",
        *design,
        f"Fit: log-likelihood {estimate.loglik:.2f}, {counted(estimate.n_params, 'parameter')}, "
        f"BIC {estimate.bic(record.total_weight):.2f}, "
        f"extended BIC {estimate.extended_bic(record.total_weight):.2f} (smaller is better).",
        "The ordinary latent class model with as many classes "
        + (f"has BIC {outcome.latent_class_bic:.2f}." if outcome.latent_class_bic < np.inf else "collapses."),
        f"Search: {n_agreeing} of {runs_of(outcome, n_runs)} reached the best model or came near it."
        + f" {counted(outcome.n_collapsed, 'start')} collapsed on to ties or a few rows, and dropped out."
        * bool(outcome.n_collapsed),
        "Identifiability: established, so enough rows would determine the parameters."
        if established
        else "Identifiability: not established. The test is only sufficient, so the model may still be "
        "identifiable; fit.solutions and fit.stability() show how firm the classes are.",
    ]


def selection_section(record: Record) -> Section:
    rows = {size: criteria(candidate, record.total_weight) for size, candidate in record.candidates.items()}
    best = best_n_classes(record)
    hidden = {"ebic", "aic", "sabic", "icl"} - {record.criterion}
    columns = {name: form for name, form in _SELECTION_COLUMNS.items() if name in rows[best].keys() - hidden}
    cells = [
        [f"{'* ' * (size == best)}{size}", *(format(row[name], form) for name, (_, form) in columns.items())]
        for size, row in rows.items()
    ]
    header = ["classes", *(title for title, _ in columns.values())]
    note = f"* Best by {CRITERION_NAMES[record.criterion]}. Entropy near 1 means well separated classes."
    falls = filter(None, (fall_in_loglik(record, size) for size in rows))
    return Section("Number of classes", [Table(header, ">" * len(header), cells), note, *falls])


def _classes(record: Record, estimate: Estimate) -> Iterator[Table | str]:
    rows, found = [], marks(record, estimate, int(np.clip(_CLASS_LINES // estimate.n_classes, 1, 4)))
    labels = record.candidates[estimate.n_classes].classes.labels
    for label, share, own in zip(labels, estimate.proportions, found, strict=True):
        lead = [short(label), f"{share:.1%}", f"{share * record.total_weight:,.0f}"]
        for mark in own:
            rows.append([*lead, *mark.figures("{:.0%}".format), mark.text])
            lead = [""] * len(lead)
        if not own:
            rows.append([*lead, "", "", "(nothing stands out)"])
    yield Table(["class", "proportion", "rows", "here", "elsewhere", "what sets it apart"], ">>>>><", rows)
    key = ['"Here" is within the class, and "elsewhere" is in all the other classes.']
    if any(mark.is_mean for own in found for mark in own):
        key += ["A figure without % is a mean.", *about_the_means(record.codebook)]
    yield " ".join(key)


def about_the_variables(record: Record, estimate: Estimate) -> Iterator[str]:
    """Which make the classes, which do not, which count as one, and which go together."""
    names, structure, weights = record.codebook.names, estimate.structure, importance(estimate)

    def sets(groups: Sequence[Sequence[int]]) -> str:
        return some([joined([names[variable] for variable in group]) for group in groups], separator="; ")

    if telling := [variable for variable in np.argsort(-weights, kind="stable")[:5] if weights[variable] > 0]:
        listed = some([f"{short(names[variable])} ({weights[variable]:.0%})" for variable in telling])
        yield f"Most telling of a row's class, with the share of the uncertainty each removes: {listed}."
    if shared := [
        short(names[variable]) for variable in np.flatnonzero(estimate.structure.is_shared[structure.labels])
    ]:
        yield (
            f"Shared, that is, constrained to be equal in all classes: {some(shared)}. "
            "fit.profiles(observed=True) shows how far the rows differ."
        )
    if record.bound:
        yield (
            "Kept in one block, so that their likeness is not taken for a class (bind=False lets them "
            f"part): {sets(record.bound)}."
        )
    told = {*record.bound, *(structure.blocks[one] for one in scales(estimate))}
    if joint := [block for block in structure.blocks if len(block) > 1 and block not in told]:
        yield f"Blocks, whose variables go together within a class (local dependence): {sets(joint)}."
    if (normals := estimate.part(Normals)) and estimate.n_classes > 1:
        free = normals.variables[~normals.items.is_equal[normals.items.structure.labels]]
        others = ", and equal for the other continuous ones" * (len(free) < len(normals.variables))
        yield (
            f"Variances are free in each class for {some([short(names[one]) for one in free])}{others}."
            if len(free)
            else "Variances are equal in all classes."
        )
