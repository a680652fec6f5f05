"""The levels of ordered items as stacked bars, with a lane for each class."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch

from cmm_jax.data.labels import Label, listing
from cmm_jax.errors import CmmError
from cmm_jax.plots.parts import canvas, choice, lettering
from cmm_jax.results.means import ordered_variables
from cmm_jax.results.views.fit_view import FitView

# From orange to blue, which colour-blind readers tell apart, through a grey that shows on white.
_STEPS = LinearSegmentedColormap.from_list("steps", ["#a84300", "#f5b36b", "#e3e3e0", "#8dbde9", "#174f92"])
_INSET = 0.03  # on both sides of a bar, in lanes
_TRACK = 1 - 2 * _INSET
_KEY_EMS = 16.0
_MOST_KEYS = 11


def level_bars(fit: FitView, *, variables: Any = None, ax: Axes | None = None) -> Axes:
    """A bar for each ordered item and class, divided by the probabilities of its levels from first to last.

    Args:
        variables: Names of ordered columns, in the order to draw them. By default the most telling that fit.
    """
    choice.check_fit(fit)
    codebook, margins = fit._codebook, choice.margins(fit)
    shown = choice.telling_among(
        fit, ordered_variables(codebook, "levels to stack").tolist(), canvas.row_room(ax)
    )
    note = choice.left_out_note(fit, len(shown), len(codebook.ordered), "ordered items")
    if variables is not None:
        shown, note = choice.named_variables(codebook.names, variables), ""
        if nominal := [codebook.names[one] for one in shown if one not in codebook.ordered]:
            raise CmmError(f"`variables` has {listing(nominal)}, with no order to stack. Use plots.profiles.")
    names = lettering.shorten(codebook.names, canvas.label_room(ax, fit.n_classes))
    labels, (places, keys) = (
        [names[one] for one in shown],
        _key([codebook.variables[one].levels for one in shown]),
    )

    margin = canvas.width_of(labels) + canvas.width_of(keys) + 0.6
    width = canvas.lanes_width(ax, margin, max(canvas.lane_for(fit, 1.7) * fit.n_classes, 4.0))
    ax = canvas.prepare(ax, width + margin + 0.2, max(len(shown), len(keys)) * canvas.ROW * 1.1 + 1.1)
    font, lane = canvas.font_for(ax, len(shown)), width / fit.n_classes
    for row, one in enumerate(shown):
        _draw_row(ax, margins[one], row, font, lane)
    canvas.label_rows(ax, range(len(shown)), labels, font)
    canvas.label_classes(ax, fit, lane)
    ax.set_ylim(max(len(shown), len(keys)) - 0.5, -0.6)
    canvas.legend(
        ax, [Patch(color=_STEPS(place)) for place in places], keys, handlelength=1, labelspacing=0.3
    )
    canvas.caption(ax, "Percentage of the class at each level", note)
    return ax


def _key(scales: list[tuple[Label, ...]]) -> tuple[list[float], list[str]]:
    """Places on the colour scale, and their labels: the levels themselves if all items have the same."""
    if len(set(scales)) > 1:
        return [0.0, 0.5, 1.0], ["First level", "Middle", "Last level"]
    labels = lettering.shorten(scales[0], _KEY_EMS)
    codes = np.linspace(0, len(labels) - 1, min(len(labels), _MOST_KEYS)).round().astype(int)
    return (codes / codes[-1]).tolist(), [labels[code] for code in codes]


def _draw_row(
    ax: Axes, probs: Float[np.ndarray, "classes levels"], row: int, font: float, lane: float
) -> None:
    colours = _STEPS(np.linspace(0, 1, probs.shape[1]))
    starts = np.arange(len(probs))[:, None] + _INSET + _TRACK * (probs.cumsum(axis=1) - probs)
    across = starts.reshape(-1, 1) + _TRACK * probs.reshape(-1, 1) * [0, 1, 1, 0]
    boxes = np.dstack(np.broadcast_arrays(across, row + np.array([-0.42, -0.42, 0.42, 0.42])))
    ax.add_collection(PolyCollection(list(boxes), facecolors=colours, edgecolors="white", linewidths=0.3))
    for class_, code in itertools.product(*map(range, probs.shape)):
        text, share = f"{100 * probs[class_, code]:.0f}", _TRACK * probs[class_, code]
        if share * lane > (lettering.ems(text) + 0.4) * 0.85 * font / 72:
            style: dict[str, Any] = {"ha": "center", "va": "center_baseline", "in_layout": False}
            ink = canvas.ink_on(colours[code])
            ax.text(starts[class_, code] + share / 2, row, text, fontsize=0.85 * font, color=ink, **style)
