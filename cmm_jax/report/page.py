"""One HTML file that tells the whole fit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from cmm_jax import plots
from cmm_jax.errors import CmmError
from cmm_jax.plots.parts import canvas, choice, shown_rows
from cmm_jax.plots.parts.drawn import Shown
from cmm_jax.plots.parts.lettering import SEPARATOR
from cmm_jax.plots.study import draw_membership, draw_outcome
from cmm_jax.report.render import Chapter, Part, as_picture, or_reason, render
from cmm_jax.results.checks.association import MOST_CROSSED_LEVELS
from cmm_jax.results.paper.collection import Effort, own_rows, paper_tables
from cmm_jax.results.paper.model_tables import differing_rows
from cmm_jax.results.paper.printed import Printed
from cmm_jax.results.posterior.intervals import DrawnRegression
from cmm_jax.results.study.coefficients import Regression, fitted_regression
from cmm_jax.results.study.second_steps import Asked, SecondSteps, second_steps
from cmm_jax.results.text import summary
from cmm_jax.results.text.blocks import mode_sections, scale_section
from cmm_jax.results.text.document import Table
from cmm_jax.results.text.marks import about_the_means, marks
from cmm_jax.results.text.other_solutions import solutions_section
from cmm_jax.results.views.fit_view import FitView
from cmm_jax.runtime.atomic import PathLike, check_output, write_text

_MOST_RESIDUALS = 10
_MARKS = 3
_MOST_VARIABLES = 40
_MOST_CURVES = 8
_MOST_GRIDDED = 12  # nominal variables beside ordered ones; of more, the plot chooses
_MOST_WORK = 4e10  # a few seconds
_MOST_TABLE_ROWS = 1000


def write_report(fit: FitView, path: PathLike, table: Any, asked: Asked, *, overwrite: bool = False) -> None:
    """`table` gives a loaded model its rows back, for the parts that need them."""
    check_output(path, overwrite=overwrite)
    fit._classes.order_from(asked.reference)
    steps, paper_notes = second_steps(fit._record, fit._candidate, table, asked), list[str]()
    paper = _paper_tables(fit, table, asked, steps, paper_notes)
    page = render(
        "fit",
        fit=fit,
        percent=canvas.percent,
        overview=summary.overview(fit._record, fit.n_classes),
        titles=fit._classes.titles,
        colours=[canvas.colour(class_) for class_ in range(fit.n_classes)],
        marks=marks(fit._record, fit._estimate, _MARKS),
        about_means=list(about_the_means(fit._codebook)),
        chapters=[
            *_questions(fit),
            *_variables_chapter(fit),
            *_solution_chapter(fit, table),
            *_model_chapters(fit),
            *_mean_chapter(fit, paper),
            *(_profile_chapter(fit, one) for one in paper if one.name == "Profiles"),
            *_study_chapters(fit, asked, steps),
            *_row_chapters(fit, table),
        ],
        paper_tables=paper,
        paper_notes=list(dict.fromkeys(paper_notes + steps.group_notes)),
        block_tables=list(mode_sections(fit._record, fit._estimate)),
    )
    write_text(path, page, overwrite=overwrite)


def _questions(fit: FitView) -> Iterator[Chapter]:
    if asked := [[one.name, one.question] for one in fit._codebook.variables if one.question]:
        yield Chapter("Questions", [Table(["column", "question"], "<<", asked)])


def _variables_chapter(fit: FitView) -> Iterator[Chapter]:
    parts: list[Part] = [*summary.about_the_variables(fit._record, fit._estimate)]
    if fit.n_classes > 1:
        ranked = fit.variables.sort_values("importance", ascending=False, kind="stable")
        rows = [
            [row.Index, str(row.block), "yes" * row.shared, "yes" * row.bound, canvas.percent(row.importance)]
            for row in ranked.head(_MOST_VARIABLES).itertuples()
        ]
        parts.append(as_picture("The importance of each variable", plots.variables, fit))
        parts.append(Table(["variable", "block", "shared", "bound", "importance"], "<><<>", rows))
        if len(ranked) > _MOST_VARIABLES:
            parts.append(f"fit.variables lists the other {len(ranked) - _MOST_VARIABLES:,}.")
    if parts:
        yield Chapter("Variables", parts)


def _model_chapters(fit: FitView) -> Iterator[Chapter]:
    if len(fit.candidates) > 1:
        picture = as_picture("The criteria against the number of classes", plots.criteria, fit)
        yield Chapter("Number of classes", [picture, *summary.selection_section(fit._record).parts])
    for section in scale_section(fit._record, fit._estimate):
        yield Chapter(section.title, list(section.parts))
    if fit.modes.empty:
        return
    about = (
        "A block is a group of variables that depend on each other within a class. Its modes are the "
        "combinations of levels that stand out in that class; the others share the rest equally."
    )
    picture = as_picture("The probability of the modes, by block and class", plots.modes, fit)
    yield Chapter("Modes", [about, picture])


def _mean_chapter(fit: FitView, paper: list[Printed]) -> Iterator[Chapter]:
    for means in (one for one in paper if one.name == "Means"):
        shown, about, note = means_to_draw(fit)
        picture = as_picture(about, plots.profile_lines, fit, variables=shown, intervals=False)
        table = Table(means.header, means.align, means.rows)
        parts: list[Part] = [picture, f"{note}." * bool(note), table, means.note]
        for more in (one for one in paper if one.name == "Deviations"):
            parts += [f"{more.caption}.", Table(more.header, more.align, more.rows), more.note]
        yield Chapter("Means", list(filter(None, parts)))


def means_to_draw(fit: Shown) -> tuple[list[str], str, str]:
    """The names, what their picture shows, and a note on any that are left out."""
    codebook, noun = fit._codebook, "item" if fit._codebook.measured else "ordered item"
    shown = [codebook.names[one] for one in choice.telling_among(fit, codebook.numeric, _MOST_VARIABLES)]
    note = choice.left_out_note(fit, len(shown), len(codebook.numeric), f"{noun}s")
    return shown, f"The mean of each {noun} by class", note


def _profile_chapter(fit: FitView, profiles: Printed) -> Chapter:
    parts: list[Part] = []
    if fit._codebook.ordered:
        about = "The levels of each ordered item, by class"
        parts += [f"{about}.", as_picture(about, plots.level_bars, fit)]
    if nominal := [one.name for one in fit._codebook.variables if one.kind == "nominal"]:
        named = nominal if fit._codebook.numeric and len(nominal) <= _MOST_GRIDDED else None
        picture = as_picture("The probability of the levels, by class", plots.profiles, fit, variables=named)
        parts += ["Each variable on its own. One with two levels shows only its second.", picture]
    if (differing := differing_rows(profiles)).rows:
        parts += [
            "The picture shows the model. In the variables below, it differs from the rows beyond chance, so "
            "describe the classes by the observed shares.",
            differing,
        ]
    return Chapter("Profiles", parts)


def _paper_tables(
    fit: FitView, table: Any, asked: Asked, steps: SecondSteps, notes: list[str]
) -> list[Printed]:
    found = []
    try:
        sample = own_rows(fit, table, None)
    except CmmError as error:
        sample = None
        notes.append(str(error))
    for one in paper_tables(fit, sample, steps, asked.reference, Effort(most_work=_MOST_WORK), notes):
        rest = len(one.rows) - _MOST_TABLE_ROWS
        note = f"fit.export (cmm export) gives the other {rest:,} rows. " * (rest > 0)
        found.append(one._replace(rows=one.rows[:_MOST_TABLE_ROWS], note=note + one.note))
    return found


def _study_chapters(fit: FitView, asked: Asked, found: SecondSteps) -> Iterator[Chapter]:
    if fit._record.covariates is not None and fit.n_classes > 1:
        regression = fitted_regression(fit._record, fit.n_classes, asked.reference)
        yield Chapter("Covariates", list(_regression_parts(regression)))
    if asked.regress is not None:
        held = _regression_parts(found.regression) if found.regression else ()
        yield Chapter("Regression with the classes held", [*found.regression_notes, *held])
    if asked.outcomes is not None:
        parts: list[Part] = ["Corrected for classification error.", *found.outcome_notes]
        for one in found.outcomes:
            parts += [as_picture(f"{one.name} by class", draw_outcome, one), *one.text()]
        yield Chapter("Outcomes", parts)


def _regression_parts(regression: Regression) -> Iterator[Part]:
    yield from regression.section().parts
    yield from membership_pictures(regression)


def membership_pictures(regression: Regression | DrawnRegression) -> Iterator[Part]:
    sources = regression.covariates.sources
    for source in sources[:_MOST_CURVES]:
        description = f"The probability of each class against {source.name}"
        yield or_reason(as_picture, description, draw_membership, regression, source.name)
    if len(sources) > _MOST_CURVES:
        yield "cmm_jax.plots.membership draws the other covariates."


def _solution_chapter(fit: FitView, table: Any) -> Iterator[Chapter]:
    if len(fit.solutions) > 1:
        parts: list[Part] = [*solutions_section(fit._candidate, fit.total_weight).parts]
        if table is not None or fit._record.training is not None:
            parts.append(as_picture("The rows' classes in two solutions", plots.solutions, fit, table=table))
        yield Chapter("Solutions", parts)


def _row_chapters(fit: FitView, table: Any) -> Iterator[Chapter]:
    absent = "The map and the checks of dependence are left out"
    if table is None and fit._record.training is None:
        remedy = "To add them, pass the fitted table: fit.report(path, table=table)."
        yield Chapter("Map and dependence", [f"{absent}, as a saved model holds no rows. {remedy}"])
        return
    shown_rows.all_rows(fit, table, None)  # a table that does not match the model is an error, not a remark
    if sum(fit._codebook.n_levels) > MOST_CROSSED_LEVELS:
        reason = f"they are slow past {MOST_CROSSED_LEVELS:,} levels. cmm_jax.plots draws them on request."
        yield Chapter("Map and dependence", [f"{absent}: {reason}"])
        return
    method = "factor analysis of mixed data" if fit._codebook.measured else "multiple correspondence analysis"
    about = (
        f"The rows on the first two dimensions of a {method}. Rows with similar "
        "answers lie close together, and a little noise parts equal ones."
    )
    picture = or_reason(as_picture, "The rows, marked by class", plots.class_map, fit, table)
    yield Chapter("Map", [about, picture])
    if len(fit._codebook.names) > 1:
        parts: list[Part] = [
            "Cramér's V runs from 0 for independent variables to 1. If the model holds, the upper half is "
            "pale outside the blocks. Small classes darken it by chance, and grey marks a variable that "
            "shows one level only.",
            as_picture("The blocks over a heat map of Cramér's V", plots.blocks, fit, table),
            "The pairs that the model reproduces worst follow. As a rule of thumb, a residual above 4 "
            "points to dependence that it misses.",
            or_reason(_residuals, fit, table),
        ]
        yield Chapter("Dependence", parts)


def _residuals(fit: FitView, table: Any) -> Table:
    rows = []
    for pair in fit.bivariate_residuals(table).head(_MOST_RESIDUALS).itertuples():
        figures = f"{pair.chi2:,.1f}", f"{pair.df:,}", f"{pair.bvr:,.2f}"
        rows.append([SEPARATOR.join([pair.first, pair.second]), "yes" if pair.same_block else "no", *figures])
    return Table(["pair", "same block", "χ²", "df", "residual (χ²/df)"], "<<>>>", rows)
