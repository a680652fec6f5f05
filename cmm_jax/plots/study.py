"""Class probabilities against a covariate, and outcomes by class."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from cmm_jax.data.frames import find_column
from cmm_jax.data.labels import as_list, listing
from cmm_jax.errors import CmmError
from cmm_jax.plots.parts import canvas
from cmm_jax.plots.parts.drawn import Drawn, fit_or_draws
from cmm_jax.plots.parts.lettering import as_written, shorten
from cmm_jax.results.classes import Classes
from cmm_jax.results.posterior.intervals import DrawnRegression
from cmm_jax.results.posterior.uses.outcomes import outcomes as drawn_outcomes
from cmm_jax.results.study import outcomes as outcome_tables
from cmm_jax.results.study import steps
from cmm_jax.results.study.coefficients import Regression

_WIDTH, _CAPTION_EMS = 7.0, 60
_MOST_ROWS = 20
_SPREAD = 0.6  # of a row, over which its classes lie


def membership(
    fit: Any,
    covariate: Any = None,
    table: Any = None,
    *,
    formula: Any = None,
    weights: Any = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Each class's probability against one covariate, by default the first, with 95% intervals.

    The other covariates are at their median or commonest level. A fit with covariates needs no `table`. With
    a `formula`, or for a fit without covariates, the curves are those of `fit.regress` on `table`, which
    takes the `options`. In place of a fit, the result of `cmm.sample` with covariates gives posterior means
    and central intervals.
    """
    fit = fit_or_draws(fit, table=table, formula=formula, weights=weights, **options)
    regression: Regression | DrawnRegression
    note = ""
    if isinstance(fit, Drawn):
        regression, note = DrawnRegression.of(fit.idata), fit.mixing_note
    elif formula is None and (fit._record.covariates is not None or covariate is None):
        if options:
            raise CmmError(f"{listing(options)} would apply to a second step only. Give a `formula` too.")
        regression = fit._regression
    else:
        regression = fit._second_step(steps.regress, formula or [covariate], table, weights, options)
    names = [source.name for source in regression.covariates.sources]
    place = 0 if covariate is None else find_column(names, covariate, "covariate")
    return draw_membership(regression, names[place], ax, note)


def outcomes(
    fit: Any,
    column: Any,
    table: Any,
    *,
    covariates: Any = None,
    weights: Any = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """One outcome of `fit.outcomes`: each class's mean, or its share of each level, with 95% intervals.

    In place of a fit, the result of `cmm.sample` gives those of `cmm.outcomes`, which takes the `options`.
    """
    fit = fit_or_draws(fit, covariates=covariates)
    if len(as_list(column)) != 1:
        raise CmmError(
            "A plot shows one outcome, since their units differ. Call it once for each, with `ax`."
        )
    if isinstance(fit, Drawn):
        if options.pop("contrasts", False):
            raise CmmError("The plot shows each class, not `contrasts`. cmm.outcomes gives those as a table.")
        estimates = drawn_outcomes(fit.idata, column, table, weights=weights, **options)
        note = fit.mixing_note * (options.get("clustering") is None)
        return _outcome(
            estimates, fit._classes, ax, "Posterior means, corrected for classification error", note
        )
    step = partial(outcome_tables.outcomes, covariates=covariates)
    (found,) = fit._second_step(step, column, table, weights, options)
    return draw_outcome(found, ax)


def draw_membership(
    regression: Regression | DrawnRegression, name: str, ax: Axes | None, note: str = ""
) -> Axes:
    curves = regression.curves(name).rename(columns={"probability": "estimate", "value": "level"})
    (short,) = shorten([name], _CAPTION_EMS / 2)
    others = "Other covariates at their median or commonest level" * (len(regression.covariates.sources) > 1)
    if regression.covariates.levels_of(name):
        caption = f"Probability of each class by {short}, with 95% intervals"
        return _dots(curves, regression.classes, ax, caption, others, note)
    ax = canvas.prepare(ax, _WIDTH, 3.6, ("left", "bottom"))
    handles = []
    for class_, own in curves.groupby("class"):
        colour = canvas.colour(class_)
        ax.fill_between(own["level"], own["lower"], own["upper"], color=colour, alpha=0.18, lw=0)
        handles += ax.plot(own["level"], own["estimate"], lw=1.8, markevery=0.15, ms=5, **canvas.look(class_))
    canvas.legend(ax, handles, canvas.class_titles(regression.classes))
    ax.set_ylim(0, 1)
    ax.margins(x=0)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_ylabel("Probability of the class, with 95% interval", fontsize=canvas.FONT)
    ax.set_xlabel("\n".join(filter(None, [short, others, note])), fontsize=canvas.FONT, **as_written([short]))
    return ax


def draw_outcome(found: outcome_tables.OutcomeMeans, ax: Axes | None) -> Axes:
    return _outcome(found.estimates(), found.classes, ax, *shorten([found.method], _CAPTION_EMS))


def _outcome(table: pd.DataFrame, classes: Classes, ax: Axes | None, *notes: str) -> Axes:
    (short,) = shorten(table["outcome"][:1], _CAPTION_EMS / 2)
    table["class"] = classes.index().get_indexer(table["class"])
    if table["level"][0] != outcome_tables.NO_LEVEL:
        caption = f"Shares of {short} in each class, with 95% intervals"
        return _dots(table, classes, ax, caption, *notes)
    ax = canvas.prepare(ax, _WIDTH, 1.0 + 1.6 * canvas.ROW * len(table), ("bottom",))
    for class_, own in table.groupby("class"):
        _intervals(ax, own, [class_], class_)
    canvas.label_rows(ax, table["class"], canvas.class_titles(classes), canvas.FONT)
    ax.set_ylim(len(table) - 0.5, -0.5)
    _caption(ax, f"Mean of {short}, with 95% intervals", *notes)
    return ax


def _dots(table: pd.DataFrame, classes: Classes, ax: Axes | None, *caption: str) -> Axes:
    """A row for each level, and in it a dot for each class."""
    places, levels = pd.factorize(table["level"])
    n_classes, table = table["class"].nunique(), table.assign(place=places)
    room = min(_MOST_ROWS, max(canvas.row_room(ax) // 2, 2))
    differences = table.groupby("place")["estimate"].agg(np.ptp)
    shown = np.sort(differences.sort_values(ascending=False, kind="stable").index[:room])
    note = f"The {len(shown)} of {len(levels)} levels in which the classes differ most"
    labels = shorten([levels[place] for place in shown], canvas.label_room(ax))
    height = 1.2 + len(shown) * canvas.ROW * max(1.5, 0.7 * n_classes)
    ax = canvas.prepare(ax, _WIDTH - 1 + canvas.width_of(labels), height, ("bottom",))
    offsets = (np.arange(n_classes) - (n_classes - 1) / 2) * _SPREAD / n_classes
    by_class = table[table["place"].isin(shown)].groupby("class")
    handles = [_intervals(ax, own, np.arange(len(shown)) + offsets[one], one) for one, own in by_class]
    for row in range(1, len(shown)):
        ax.axhline(row - 0.5, color=canvas.GREY, alpha=0.25, lw=0.6)
    canvas.legend(ax, handles, canvas.class_titles(classes))
    canvas.label_rows(ax, range(len(shown)), labels, canvas.font_for(ax, len(shown)))
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlim=(-0.02, 1.02))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    _caption(ax, *caption, note * (len(shown) < len(levels)))
    return ax


def _intervals(ax: Axes, own: pd.DataFrame, heights: Any, class_: int) -> Any:
    ax.hlines(heights, own["lower"], own["upper"], color=canvas.colour(class_), lw=1.6)
    return ax.plot(own["estimate"], heights, ls="", ms=6, **canvas.look(class_))[0]


def _caption(ax: Axes, *lines: str) -> None:
    ax.grid(True, axis="x", color=canvas.GREY, alpha=0.2)
    ax.set_xlabel("\n".join(filter(None, lines)), fontsize=canvas.FONT, **as_written(lines))
