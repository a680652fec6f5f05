"""Traces and ranks for the report. ArviZ draws every chain alike, which is illegible with hundreds."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.stats import rankdata

from cmm_jax.plots.parts import canvas
from cmm_jax.plots.parts.lettering import as_written, shorten

_MOST_LINES, _MOST_POINTS = 8, 250
_MOST_BINS, _LEAST_IN_A_BIN = 20, 10
_TITLE_EMS = 44.0

Draws = Float[np.ndarray, "chains draws"]


def draw_chains(quantities: Mapping[str, Draws], n_groups: int, ax: Axes) -> Axes:
    """A row for each quantity, over the whole figure of `ax`. Chain c is in group c modulo `n_groups`."""
    figure = ax.figure
    assert isinstance(figure, Figure)
    ax.remove()
    size = 9.5, 0.6 + 1.9 * len(quantities)
    axes = figure.subplots(len(quantities), 2, squeeze=False, width_ratios=(3, 2))
    titles = shorten([name[0].upper() + name[1:] for name in quantities], _TITLE_EMS)
    for (left, right), title, draws in zip(axes, titles, quantities.values(), strict=True):
        ranks = (rankdata(draws).reshape(draws.shape) - 0.5) / draws.size
        groups = _straying(ranks, n_groups)
        _traces(canvas.prepare(left, *size, ("left", "bottom")), draws, groups)
        left.set_title(title, loc="left", fontsize=canvas.FONT, fontweight="bold", **as_written([title]))
        word = "chain" if n_groups == len(draws) else "group"
        parts = {f"{word} {number}": ranks[chains] for number, chains in groups.items()}
        if len(draws) == 1:
            parts = dict(zip(("first half", "second half"), np.array_split(ranks, 2, axis=1), strict=True))
        _ranks(canvas.prepare(right, *size), parts)
    choice = f"In colour: the {_MOST_LINES} that stray most. " * (n_groups > _MOST_LINES)
    means = "In colour: each group's mean. " * (n_groups < len(draws))
    canvas.caption(
        left, "Draw", f"{means}{choice}In grey: all {len(draws):,} chains." * bool(means or choice)
    )
    canvas.caption(right, "Rank among all draws, from lowest to highest")
    return left


def _straying(ranks: Draws, n_groups: int) -> dict[int, slice]:
    """The chains of each group that is shown: those whose ranks are least uniform."""
    groups = [slice(number, None, n_groups) for number in range(n_groups)]
    own = [np.sort(ranks[chains], axis=None) for chains in groups]
    distances = [np.abs(one - np.linspace(0, 1, len(one))).max() for one in own]
    return {number: groups[number] for number in sorted(np.argsort(distances)[-_MOST_LINES:].tolist())}


def _traces(ax: Axes, draws: Draws, groups: Mapping[int, slice]) -> None:
    shown = np.arange(draws.shape[1])[:: -(-draws.shape[1] // _MOST_POINTS)]
    is_crowded = len(draws) > len(groups)
    if is_crowded:
        lines = list(np.dstack(np.broadcast_arrays(shown, draws[:, shown])))
        ax.add_collection(LineCollection(lines, colors=canvas.GREY, alpha=0.25, lw=0.4, rasterized=True))
    for place, chains in enumerate(groups.values()):
        means, marker = draws[chains, shown].mean(axis=0), "." * (len(shown) == 1)
        ax.plot(
            shown, means, color=canvas.colour(place), lw=0.7 + 0.3 * is_crowded, alpha=0.85, marker=marker
        )
    ax.margins(x=0)
    ax.locator_params(axis="x", integer=True, nbins=5)
    ax.locator_params(axis="y", nbins=4)


def _ranks(ax: Axes, parts: Mapping[str, Draws]) -> None:
    """A histogram for each part, with dashes at the height of a uniform one."""
    n_bins = int(np.clip(min(one.size for one in parts.values()) // _LEAST_IN_A_BIN, 2, _MOST_BINS))
    edges = np.linspace(0, 1, n_bins + 1)
    heights = np.array([np.histogram(one, edges)[0] * n_bins / max(one.size, 1) for one in parts.values()])
    unit, floors = 0.9 / max(heights.max(), 1.5), -np.arange(len(parts))
    for place, (own, floor) in enumerate(zip(heights, floors, strict=True)):
        ax.stairs(floor + unit * own, edges, baseline=floor, fill=True, color=canvas.colour(place))
    ax.hlines(floors + unit, 0, 1, color=canvas.DARK, lw=0.6, ls="--")
    canvas.label_rows(ax, floors + 0.35, list(parts), canvas.FONT - 1)
    ax.set(xticks=[], xlim=(0, 1), ylim=(floors[-1], 1))
