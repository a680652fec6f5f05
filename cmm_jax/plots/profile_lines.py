"""The usual figure of a latent class paper: the items across, and a line for each class."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import as_labels, level_key, listing
from cmm_jax.errors import CmmError
from cmm_jax.plots.parts import canvas, choice, lettering
from cmm_jax.results.paper.intervals import Intervals
from cmm_jax.results.tables import fitted_sample
from cmm_jax.results.views.fit_view import FitView, warning_of_notes

_MOST_POINTS = 48
_LABEL_EMS = 24.0
_SPREAD = 0.4  # of the distance between two points, over which their classes lie
_LINES = ("-", "--", "-.", ":")


def profile_lines(
    fit: FitView,
    table: Any = None,
    *,
    variables: Any = None,
    levels: Any = None,
    intervals: bool = True,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each class's probability of the items' levels, with 95% intervals and the classes' sizes in the legend.

    Args:
        table, weights: The fitted rows, which a loaded model needs for the intervals.
        variables: Column names, in the order to draw them. By default the most telling ones that fit.
        levels: The labels to show, such as "agree". By default the second of two levels, and all of more.
    """
    choice.check_fit(fit)
    codebook, margins = fit._codebook, choice.margins(fit)
    named = None if variables is None else choice.named_variables(codebook.names, variables)
    codes = _codes(codebook, margins, named, levels)
    titles, size = canvas.class_titles(fit._classes, fit.proportions), canvas.given_size(ax)
    legend = canvas.width_of(titles) + 0.7
    room = _MOST_POINTS if size is None else max(int((size[0] - legend) / canvas.ROW), 4)
    shown = list(codes)
    if named is None:
        best = choice.most_telling(fit, [margins[one] for one in shown], list(map(len, codes.values())), room)
        shown = [shown[place] for place in best]
    points = [(one, code) for one in shown for code in codes[one]]
    probs = np.column_stack([margins[one][:, code] for one, code in points])
    columns = [fit._estimate.structure.first_levels[one] + code for one, code in points]
    has_rows = table is not None or fit._record.training is not None
    limits = _limits(fit, table, weights)[:, :, columns] if intervals and has_rows else None

    label_room = _LABEL_EMS if size is None else min(_LABEL_EMS, 0.35 * size[1] / canvas.EM)
    labels, common = _labels(codebook, points, label_room)
    tall, pitch = canvas.width_of(labels), min(0.6, max(canvas.ROW, 9 / len(points)))
    width = max(4.5, len(points) * pitch) if size is None else size[0] - legend
    is_level = tall + 0.1 < width / len(points)
    ax = canvas.prepare(ax, width + legend + 0.7, 3.7 + tall * (not is_level), ("left", "bottom"))
    # A line joins the levels of one variable, or variables that show one level each.
    neighbours = enumerate(itertools.pairwise(one for one, _ in points), start=1)
    breaks = [at for at, (one, other) in neighbours if one != other and len(codes[one] + codes[other]) > 2]
    handles = []
    for class_, own in enumerate(probs):
        shift = 0 if limits is None else _SPREAD * ((class_ + 0.5) / fit.n_classes - 0.5)
        across = np.arange(len(points), dtype=float) + shift
        line = (np.insert(values, breaks, np.nan) for values in (across, own))
        handles += ax.plot(*line, ls=_LINES[class_ % len(_LINES)], lw=1.5, ms=5, **canvas.look(class_))
        if limits is not None:
            ax.vlines(across, *limits[:, class_], color=canvas.colour(class_), lw=1.1, alpha=0.75)
    for place in breaks:
        ax.axvline(place - 0.5, color=canvas.GREY, alpha=0.25, lw=0.6)
    canvas.legend(ax, handles, titles, handlelength=3)
    upright = {} if is_level else canvas.UPRIGHT
    ax.set_xticks(range(len(points)), labels, fontsize=canvas.FONT, **upright, **lettering.as_written(labels))
    ax.set(xlim=(-0.5, len(points) - 0.5), ylim=(-0.03, 1.03))
    ax.grid(True, axis="y", color=canvas.GREY, alpha=0.2)
    meaning = f"Probability of {common}" + ", with 95% interval" * (limits is not None)
    ax.set_ylabel(meaning, fontsize=canvas.FONT, **lettering.as_written([meaning]))
    n_lacking = len(margins) - len(codes) if named is None else 0
    is_outside = limits is not None and bool((abs(probs.clip(*limits) - probs) > 0.005).any())
    canvas.caption(
        ax,
        choice.left_out_note(fit, len(shown), len(codes), "variables"),
        f"{n_lacking} variable(s) have no such level" * (n_lacking > 0),
        choice.cut_note(codebook, shown) * (levels is None),
        "Points are the model's probabilities, and intervals are for the rows' own shares" * is_outside,
        "No intervals: a loaded model needs the table" * (intervals and not has_rows),
    )
    return ax


def _codes(
    codebook: Codebook, margins: list[np.ndarray], named: list[int] | None, levels: Any
) -> dict[int, list[int]]:
    """The levels to show, for each variable that has any."""
    wanted = range(len(margins)) if named is None else named
    if levels is None:
        return {one: choice.levels_shown(margins[one]).tolist() for one in wanted}
    keys = {level_key(label): label for label in as_labels(choice.listed(levels, "levels"))}
    known = {one: list(map(level_key, codebook.variables[one].levels)) for one in wanted}
    absent = [label for key, label in keys.items() if not any(key in own for own in known.values())]
    if absent or not keys:
        raise CmmError(
            f"`levels` has {listing(absent if keys else [levels])}, which none of these variables has. The "
            f"first has {listing(codebook.variables[wanted[0]].levels)}."
        )
    codes = {one: [code for code, key in enumerate(own) if key in keys] for one, own in known.items()}
    if named is not None and (lacking := [codebook.names[one] for one in named if not codes[one]]):
        raise CmmError(f"{listing(lacking)} has none of these `levels`. Add one of its own, or leave it out.")
    return {one: own for one, own in codes.items() if own}


def _limits(fit: FitView, table: Any, weights: Any) -> np.ndarray:
    """The lower and the upper ones, by class and level."""
    with warning_of_notes(stacklevel=3) as notes:
        sample = fitted_sample(fit._record, fit._estimate, table, weights)
        found = Intervals(fit._record, fit._candidate, sample, notes).profiles()
    return found[["lower", "upper"]].to_numpy().reshape(-1, fit.n_classes, 2).T


def _labels(codebook: Codebook, points: list[tuple[int, int]], room: float) -> tuple[list[str], str]:
    """The points' labels, and what their probability is of. A level that all share is said once."""
    levels = {str(codebook.variables[one].levels[code]) for one, code in points}
    if len(levels) == 1:
        names = lettering.shorten(codebook.names, room)
        return [names[one] for one, _ in points], f"“{lettering.shorten(levels, 10)[0]}”"
    short = lettering.short_levels(codebook, room / 2)
    widest = max(lettering.ems(short[one][code]) for one, code in points)
    names = lettering.shorten(codebook.names, room - math.ceil(widest) - 1)
    return [f"{names[one]} = {short[one][code]}" for one, code in points], "the level"
