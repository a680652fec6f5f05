"""Heat maps over pairs of variables, with the variables of a block side by side."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from cmm_jax.plots.parts import canvas, choice, lettering, shown_rows
from cmm_jax.results.checks.association import association, association_by_class
from cmm_jax.results.posterior import summaries
from cmm_jax.results.views.fit_view import FitView

_SMALLEST_FONT = 7.0
_WIDEST_NAME = 18.0


def blocks(
    fit: FitView, table: Any = None, *, variables: Any = None, weights: Any = None, ax: Axes | None = None
) -> Axes:
    """The blocks, outlined over Cramér's V: of all rows below the diagonal, and within classes above it.

    The upper half is the mean over the predicted classes, weighted by their sizes. Grey means undefined.

    Args:
        table, weights: The rows to use; the fitted ones by default.
        variables: Column names, to look closely at part of a wide table.
    """
    choice.check_fit(fit)
    structure, names, measured = fit._estimate.structure, fit._codebook.names, fit._codebook.measured
    order = _order(names, structure.labels, variables)
    every_row = shown_rows.all_rows(fit, table, weights)
    rows = shown_rows.at_most(every_row)
    by_class = association_by_class(structure, shown_rows.class_probs(fit, rows), rows, measured)
    v, sizes = map(np.array, zip(*by_class, strict=True))
    within = np.ma.filled(np.ma.average(np.ma.masked_invalid(v), axis=0, weights=sizes), np.nan)
    overall, square = association(structure, rows, measured).v, np.ix_(order, order)
    values = np.where(np.tri(len(order), dtype=bool), overall[square], within[square])
    ax = _heat_map(ax, values, [names[one] for one in order], structure.labels[order], "Cramér's V")
    note = f"A random sample of {shown_rows.MOST_ROWS:,} rows" * shown_rows.is_sampled(every_row)
    canvas.caption(ax, "Outlined: blocks. Below the diagonal: all rows. Above: within classes.", note)
    return ax


def block_probabilities(idata: Any, *, variables: Any = None, ax: Axes | None = None) -> Axes:
    """The posterior probability that two variables share a block, with the likeliest partition outlined.

    Args:
        idata: The result of `cmm.sample`.
        variables: Column names, to look closely at part of a wide table.
    """
    table, best = summaries.block_probabilities(idata), summaries.top_partitions(idata, top=1).iloc[0]
    names = list(table.index)
    block_of = {name: number for number, block in enumerate(best["blocks"]) for name in block}
    labels = np.array([block_of[name] for name in names])
    order = _order(names, labels, variables)
    values = table.to_numpy()[np.ix_(order, order)]
    ax = _heat_map(ax, values, [names[one] for one in order], labels[order], "Probability of sharing a block")
    share = canvas.percent(best["probability"])
    canvas.caption(ax, f"Outlined: the likeliest partition ({share} of the draws)")
    return ax


def _order(names: Sequence[str], labels: Int[np.ndarray, " variables"], variables: Any) -> list[int]:
    chosen = range(len(names)) if variables is None else choice.named_variables(names, variables)
    return sorted(chosen, key=lambda one: (labels[one], one))


def _heat_map(
    ax: Axes | None,
    values: Float[np.ndarray, "variables variables"],
    names: Sequence[str],
    labels: Int[np.ndarray, " variables"],
    meaning: str,
) -> Axes:
    count, size = len(names), canvas.given_size(ax)
    names = lettering.shorten(names, min(_WIDEST_NAME, canvas.label_room(ax)))
    margin = canvas.width_of(names)
    side = np.clip(0.3 * count, 4.2, 7.5) if size is None else max(min(size[0] - 0.8, size[1]) - margin, 1.0)
    ax = canvas.prepare(ax, side + margin + 1.2, side + margin + 0.6)
    cell = 72 * side / count  # in points

    blank_diagonal = np.where(np.eye(count, dtype=bool), -1.0, values)
    shades = canvas.SHADES.with_extremes(under="none")
    image = ax.imshow(blank_diagonal, shades, vmin=0, vmax=1, interpolation="none", aspect="equal")
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0.0, 0.03, 1.0)))
    bar.set_label(meaning, fontsize=canvas.FONT)
    bar.ax.tick_params(labelsize=canvas.FONT - 1, length=0)
    bar.ax.spines[:].set_visible(False)
    _outline_blocks(ax, labels, np.clip(cell / 8, 0.7, 1.8))
    if cell > 3 * canvas.FONT:
        _write_values(ax, values)

    step = math.ceil(1.3 * _SMALLEST_FONT / cell)
    places, shown, font = range(0, count, step), names[::step], min(canvas.FONT, step * cell / 1.3)
    canvas.label_rows(ax, places, shown, font)
    ax.set_xticks(places, shown, fontsize=font, **canvas.UPRIGHT, **lettering.as_written(shown))
    ax.tick_params(length=2 * (step > 1))
    return ax


def _outline_blocks(ax: Axes, labels: Int[np.ndarray, " variables"], width: float) -> None:
    corner = -0.5
    for _, members in itertools.groupby(labels):
        size = len(list(members))
        outline = Rectangle(
            (corner, corner), size, size, fill=False, color=canvas.ACCENT, lw=width, clip_on=False
        )
        ax.add_artist(outline).set_in_layout(False)
        corner += size


def _write_values(ax: Axes, values: Float[np.ndarray, "variables variables"]) -> None:
    for (row, column), value in np.ndenumerate(values):
        if row != column and not np.isnan(value):
            ink, text = canvas.ink_on(canvas.SHADES(value)), f"{value:.2f}"
            ax.text(column, row, text, ha="center", va="center", fontsize=canvas.FONT - 1, color=ink)
