"""Class profiles as a shaded table."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes

from cmm_jax.data.codebook import Codebook
from cmm_jax.plots.parts import canvas, choice, lettering
from cmm_jax.results.views.fit_view import FitView

_GAP = 0.3  # between variables, in rows


def profiles(fit: FitView, *, variables: Any = None, ax: Axes | None = None) -> Axes:
    """The probability of each level in each class. A variable with two levels shows only its second.

    Args:
        variables: Column names. By default the most telling ones that fit.
    """
    choice.check_fit(fit)
    codebook, margins = fit._codebook, choice.margins(fit)
    levels = list(map(choice.levels_shown, margins))
    room = canvas.label_room(ax, fit.n_classes)
    labels, headed = _labels(codebook, levels, room)
    heights = [headed + len(codes) + _GAP for codes in levels]
    if variables is None:
        shown = choice.most_telling(fit, margins, heights, canvas.row_room(ax))
    else:
        shown = choice.named_variables(codebook.names, variables)
    rows = [label for one in shown for label in labels[one]]
    *starts, n_rows = np.cumsum([0, *(heights[one] for one in shown)])
    places = np.concatenate(
        [start + headed + np.arange(len(levels[one])) for one, start in zip(shown, starts, strict=True)]
    )

    margin, wanted = canvas.width_of(rows), canvas.lane_for(fit, 0.62) * fit.n_classes
    width = canvas.lanes_width(ax, margin, max(wanted, 6.0 if headed else 3.6))
    ax = canvas.prepare(ax, width + margin + 0.2, n_rows * canvas.ROW + 1.1)
    font, lane = canvas.font_for(ax, n_rows), width / fit.n_classes
    if headed:
        names = lettering.shorten(codebook.names, canvas.title_room(width))
        for one, start in zip(shown, starts, strict=True):
            canvas.draw_title(ax, [names[one]], start, font)
    probs = np.concatenate([margins[one][:, levels[one]] for one in shown], axis=1)
    _draw_cells(ax, probs, places, font if lane > 2.4 * font / 72 else None)
    canvas.label_rows(ax, places, rows, font)
    canvas.label_classes(ax, fit, lane)
    ax.set_ylim(places[-1] + 0.5, -0.9 if headed else -0.5)
    note = "" if variables is not None else choice.left_out_note(fit, len(shown), len(margins), "variables")
    canvas.caption(ax, "Probability of the level in the class", note, choice.cut_note(codebook, shown))
    return ax


def _labels(
    codebook: Codebook, levels: list[Int[np.ndarray, " shown"]], room: float
) -> tuple[list[list[str]], bool]:
    """Each variable's row labels, and whether the names are so long that they go in headings instead."""
    names = lettering.shorten(codebook.names, math.inf)
    short = lettering.short_levels(codebook, room)
    alone = [[own[code] for code in codes] for own, codes in zip(short, levels, strict=True)]
    named = [[f"{name} = {level}" for level in own] for name, own in zip(names, alone, strict=True)]
    headed = any(lettering.ems(label) > room for own in named for label in own)
    return alone if headed else named, headed


def _draw_cells(
    ax: Axes, probs: Float[np.ndarray, "classes rows"], places: Float[np.ndarray, " rows"], font: float | None
) -> None:
    """Every other strip of the mesh is the blank between two cells."""
    mesh = np.full((2 * probs.shape[1] - 1, 2 * probs.shape[0] - 1), np.nan)
    mesh[::2, ::2] = probs.T
    across, down = np.arange(len(probs))[:, None] + [0.015, 0.985], places[:, None] + [-0.48, 0.48]
    shades = canvas.SHADES.with_extremes(bad="none")
    ax.pcolormesh(across.ravel(), down.ravel(), mesh, cmap=shades, clim=(0, 1))
    if font is None:
        return
    for (class_, row), probability in np.ndenumerate(probs):
        ink = canvas.ink_on(canvas.SHADES(probability)) if probability >= 0.005 else canvas.GREY
        canvas.write_probability(ax, class_ + 0.5, places[row], probability, font, ink, "center")
