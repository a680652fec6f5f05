"""Class profiles as a shaded table."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import listing
from cmm_jax.errors import CmmError
from cmm_jax.plots.parts import canvas, choice, lettering
from cmm_jax.plots.parts.drawn import Drawn, fit_or_draws
from cmm_jax.results.posterior.intervals import mean_and_limits

_GAP = 0.3  # between variables, in rows
_INTERVAL_EMS = 9.0  # of a cell that spells out its interval


def profiles(fit: Any, *, variables: Any = None, ax: Axes | None = None) -> Axes:
    """The probability of each level in each class. A variable with two levels shows only its second.

    One with more than 12 shows the 12 that are likeliest in some class. An interval is a line along the foot
    of its cell, whose width runs from 0 to 1.

    Args:
        fit: A fit, or the result of `cmm.sample`, whose cells have their central 95% intervals too.
        variables: Column names. By default the most telling ones that fit.
    """
    fit = fit_or_draws(fit)
    is_drawn = isinstance(fit, Drawn)
    codebook, margins = fit._codebook, choice.margins(fit)
    levels = list(map(choice.levels_shown, margins))
    room = canvas.label_room(ax, fit.n_classes)
    labels, headed = _labels(codebook, levels, room)
    heights = [headed + len(codes) + _GAP for codes in levels]
    if variables is None:
        shown = choice.telling_among(
            fit, codebook.categorical or codebook.measured, canvas.row_room(ax), heights
        )
    else:
        shown = choice.named_variables(codebook.names, variables)
    if measured := [codebook.names[one] for one in shown if one in codebook.measured]:
        raise CmmError(
            f"{listing(measured)}, being continuous or counts, have no levels. Use plots.profile_lines."
        )
    rows = [label for one in shown for label in labels[one]]
    *starts, n_rows = np.cumsum([0, *(heights[one] for one in shown)])
    places = np.concatenate(
        [start + headed + np.arange(len(levels[one])) for one, start in zip(shown, starts, strict=True)]
    )

    margin, wanted = canvas.width_of(rows), canvas.lane_for(fit, 1.3 if is_drawn else 0.62) * fit.n_classes
    width = canvas.lanes_width(ax, margin, max(wanted, 6.0 if headed else 3.6))
    ax = canvas.prepare(ax, width + margin + 0.2, n_rows * canvas.ROW * (1.2 if is_drawn else 1) + 1.1)
    font, lane = canvas.font_for(ax, n_rows), width / fit.n_classes
    if headed:
        names = lettering.shorten(codebook.names, canvas.title_room(width))
        for one, start in zip(shown, starts, strict=True):
            canvas.draw_title(ax, [names[one]], start, font)
    values = choice.by_variable(codebook, fit.level_probs) if is_drawn else margins
    probs = np.concatenate([values[one][..., levels[one]] for one in shown], axis=-1)
    _draw_cells(ax, mean_and_limits(probs) if is_drawn else probs[None], places, font, 72 * lane / font)
    canvas.label_rows(ax, places, rows, font)
    canvas.label_classes(ax, fit, lane)
    ax.set_ylim(places[-1] + 0.5, -0.9 if headed else -0.5)
    note = (
        ""
        if variables is not None
        else choice.left_out_note(fit, len(shown), len(codebook.categorical), "variables")
    )
    about = ["Posterior mean, with the 95% interval as a line", fit.mixing_note] if is_drawn else []
    canvas.caption(
        ax, "Probability of the level in the class", *about, note, choice.cut_note(codebook, shown)
    )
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
    ax: Axes,
    values: Float[np.ndarray, "1_or_3 classes rows"],
    places: Float[np.ndarray, " rows"],
    font: float,
    lane_ems: float,
) -> None:
    """The estimates, and any limits. Every other strip of the mesh is the blank between two cells."""
    probs, limits = values[0], values[1:]
    mesh = np.full((2 * probs.shape[1] - 1, 2 * probs.shape[0] - 1), np.nan)
    mesh[::2, ::2] = probs.T
    across, down = np.arange(len(probs))[:, None] + [0.015, 0.985], places[:, None] + [-0.48, 0.48]
    shades = canvas.SHADES.with_extremes(bad="none")
    ax.pcolormesh(across.ravel(), down.ravel(), mesh, cmap=shades, clim=(0, 1))
    if len(limits):
        starts, ends = (across[:, :1] + np.diff(across) * limits).reshape(2, -1)
        inks = [canvas.ink_on(canvas.SHADES(probability)) for probability in probs.ravel()]
        ax.hlines(np.tile(places + 0.36, len(probs)), starts, ends, colors=inks, lw=1.2)
    if lane_ems <= 2.4:
        return
    for (class_, row), probability in np.ndenumerate(probs):
        ink = canvas.ink_on(canvas.SHADES(probability)) if probability >= 0.005 else canvas.GREY
        is_spelled = len(limits) and lane_ems > _INTERVAL_EMS
        after = " ({:.2f}–{:.2f})".format(*limits[:, class_, row]) if is_spelled else ""
        height = places[row] - 0.08 * bool(len(limits))
        canvas.write_probability(ax, class_ + 0.5, height, probability, font, ink, "center", after)
