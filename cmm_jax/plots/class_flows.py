"""How the rows move between the classes of two solutions."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from cmm_jax.arguments import whole_number
from cmm_jax.errors import CmmError
from cmm_jax.inference.agreement import cross_counts
from cmm_jax.plots.parts import canvas, choice, lettering, shown_rows
from cmm_jax.results.solutions import main_rival
from cmm_jax.results.views.fit_view import FitView

_GAP = 0.03  # between classes, as a share of all rows
_BAR = 0.04
_BANDS = 4.3  # their width, in inches


def solutions(
    fit: FitView, other: int | None = None, *, table: Any = None, weights: Any = None, ax: Axes | None = None
) -> Axes:
    """Bands from this fit's classes to those of another solution, as wide as the rows that they share.

    Args:
        other: A row of `fit.solutions`. By default a tied one, classes first, or else the next best.
    """
    choice.check_fit(fit)
    other = main_rival(fit._candidate, fit.total_weight) if other is None else other
    if other is None:
        raise CmmError("The search found one clustering only, so there is no other to compare it with.")
    other = whole_number(other, "other", 0)
    rival, rows = fit.solution(other), shown_rows.all_rows(fit, table, weights)
    left, right = (shown_rows.class_probs(one, rows).argmax(axis=1) for one in (fit, rival))
    counts = cross_counts(left, right[None], rows.weights, fit.n_classes)[0]
    # Each class on the right stands level with its sources, so that few bands cross.
    order = np.argsort(np.arange(fit.n_classes) @ counts / (counts.sum(axis=0) + 1e-9), kind="stable")
    flows = counts[:, order] / counts.sum()

    titles = [canvas.class_titles(one._classes) for one in (fit, rival)]
    margins = [max(1.35, canvas.width_of(own) + 0.9) for own in titles]
    ax = canvas.prepare(ax, _BANDS + sum(margins), max(3.6, 0.42 * fit.n_classes))
    left_tops = _draw_bars(ax, counts.sum(axis=1), np.arange(fit.n_classes), titles[0], on_left=True)
    right_tops = _draw_bars(ax, counts.sum(axis=0), order, titles[1], on_left=False)
    starts = left_tops[:, None] + flows.cumsum(axis=1) - flows
    ends = right_tops + flows.cumsum(axis=0) - flows
    across = np.linspace(0, 1, 40)
    for source, target in zip(*np.nonzero(flows), strict=True):
        start, end = starts[source, target], ends[source, target]
        top = start + (end - start) * across**2 * (3 - 2 * across)
        bottom = top + flows[source, target]
        ax.fill_between(across, top, bottom, color=canvas.colour(source), alpha=0.5, lw=0)

    ax.set_xlim(-margins[0] / _BANDS, 1 + margins[1] / _BANDS)
    ax.set(ylim=(1 + _GAP * fit.n_classes, -_GAP), yticks=[])
    ax.set_xticks([0, 1], [_title(one) for one in (fit, rival)], fontsize=canvas.FONT)
    ax.tick_params(axis="x", length=0, labeltop=True, labelbottom=False)
    agreement = fit._candidate.agreements[fit._candidate.shown][other]
    canvas.caption(ax, f"Each row in its likeliest class. Agreement (adjusted Rand index): {agreement:.2f}")
    return ax


def _draw_bars(
    ax: Axes, sizes: Float[np.ndarray, " classes"], order: np.ndarray, titles: list[str], *, on_left: bool
) -> Float[np.ndarray, " classes"]:
    """Returns the top of each bar, in the order drawn."""
    heights = sizes[order] / sizes.sum()
    tops = (heights + _GAP).cumsum() - heights - _GAP
    colours = [canvas.colour(class_) if on_left else canvas.DARK for class_ in order]
    ax.bar(-_BAR / 2 if on_left else 1 + _BAR / 2, heights, _BAR, tops, color=colours)
    place, side = (-1.5 * _BAR, "right") if on_left else (1 + 1.5 * _BAR, "left")
    style = {"ha": side, "va": "center", "fontsize": canvas.FONT, **lettering.as_written(titles)}
    for class_, middle in zip(order, tops + heights / 2, strict=True):
        ax.text(place, middle, f"{titles[class_]}: {sizes[class_]:,.0f}", **style)
    return tops


def _title(fit: FitView) -> str:
    kind = " (classes first)" * fit._candidate.solution.classes_first
    return f"Solution {fit._candidate.shown}{kind}\nextended BIC {fit.ebic:,.1f}"
