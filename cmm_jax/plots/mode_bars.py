"""The paper's bar plot of the modes, with a lane for each class so that ten stay as readable as two."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from cmm_jax.arguments import whole_number
from cmm_jax.data.codebook import Codebook
from cmm_jax.errors import CmmError
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.measurement.modes.smoothing import block_modes
from cmm_jax.model.measurement.protocol import Part
from cmm_jax.plots.parts import canvas, choice, lettering
from cmm_jax.results.modes import nominal_part
from cmm_jax.results.views.fit_view import FitView

_FEWEST_CELLS = 6
_GAP = 0.45  # between blocks, in rows
_INSET = 0.03  # on both sides of a bar's track, in lanes
_TRACK = 1 - 2 * _INSET


class _Panel(NamedTuple):
    """One block: a row for each cell shown, then one for the others if there are any."""

    labels: list[str]
    probs: Float[np.ndarray, "classes rows"]
    in_modes: Float[np.ndarray, "classes rows"]

    @property
    def pitch(self) -> float:
        """The distance between its rows, which is above 1 if a label wraps."""
        return max(map(canvas.height_of, self.labels))


def modes(fit: FitView, *, blocks: Any = None, top: int | None = None, ax: Axes | None = None) -> Axes:
    """The probability of each nominal block's modes in each class.

    Every class's first mode is listed before any class's second. Unlike in the paper, each class has a lane
    of its own, so that colour is not needed to tell them apart.

    Args:
        blocks: Block numbers, as places in `fit.blocks`. By default the most telling ones that fit.
        top: The most modes listed for a block; the rest are summed. By default 6, or one for each class.
    """
    choice.check_fit(fit)
    most = max(_FEWEST_CELLS, fit.n_classes) if top is None else whole_number(top, "top", 1)
    part = nominal_part(fit._estimate, "`plots.modes`")
    codebook = fit._codebook.of_variables(part.variables)
    panels = _panels(codebook, part.items, most, canvas.label_room(ax, fit.n_classes))
    margin = canvas.width_of([label for panel in panels for label in panel.labels])
    width = canvas.lanes_width(ax, margin, max(canvas.lane_for(fit, 0.8) * fit.n_classes, 6.0))
    names = lettering.shorten(codebook.names, room := canvas.title_room(width))
    titles = [lettering.wrap([names[one] for one in block], room) for block in part.items.structure.blocks]
    pairs = zip(titles, panels, strict=True)
    heights = [len(title) + panel.pitch * len(panel.labels) + _GAP for title, panel in pairs]
    shown = _shown(fit, part, blocks, heights, canvas.row_room(ax))
    excess = max((heights[block] - canvas.row_room(ax)) / panels[block].pitch for block in shown)
    if top is None and excess > 0:  # one block alone is too tall
        return modes(fit, blocks=blocks, top=max(most - math.ceil(excess), 1), ax=ax)

    n_rows = sum(heights[block] for block in shown)
    ax = canvas.prepare(ax, width + margin + 0.2, n_rows * canvas.ROW + 1.0)
    font, lane = canvas.font_for(ax, n_rows), width / fit.n_classes
    places: list[float] = []
    for block, start in zip(shown, np.cumsum([0, *(heights[block] for block in shown)]), strict=False):
        panel, title = panels[block], titles[block]
        rows = start + len(title) - 0.5 + panel.pitch * (np.arange(len(panel.labels)) + 0.5)
        canvas.draw_title(ax, title, start, font)
        _draw_bars(ax, panel, rows)
        _write_values(ax, panel, rows, font, lane)
        places.extend(rows)
    canvas.label_rows(ax, places, [label for block in shown for label in panels[block].labels], font)
    canvas.label_classes(ax, fit, lane)
    ax.set_ylim(n_rows - _GAP - 0.4, -0.9)
    note = "" if blocks is not None else choice.left_out_note(fit, len(shown), len(panels), "blocks")
    canvas.caption(ax, "Probability in the class. Solid bars are modes.", note)
    return ax


def _panels(codebook: Codebook, items: Modes, top: int, label_room: float) -> list[_Panel]:
    structure, probs = items.structure, items.params
    levels = lettering.short_levels(codebook, label_room)
    mass, rank = np.zeros(probs.shape), np.full(probs.shape[1], np.inf)
    for found in block_modes(items):
        mass[found.class_, found.cells] = found.probs
        rank[found.cells] = np.minimum(rank[found.cells], np.arange(len(found.cells)))
    panels = []
    for number, (block, span) in enumerate(zip(structure.blocks, structure.spans, strict=True)):
        # Every class's first mode comes before any class's second, so that no lane stays empty.
        order = span.start + np.lexsort([-mass[:, span].max(axis=0), rank[span]])
        cells, rest = np.split(order, [min(top, np.isfinite(rank[span]).sum())])
        cells = cells[np.argsort(-mass[:, cells].sum(axis=0), kind="stable")]
        named = structure.cell_levels(number)[np.append(cells, rest[:1]) - span.start]
        answers = ([levels[one][code] for one, code in zip(block, codes, strict=True)] for codes in named)
        names = ["\n".join(lettering.wrap(own, label_room)) for own in answers]
        if len(rest) > 1:
            names[-1] = f"({len(rest):,} others)"
        groups = [*cells[:, None], rest][: len(names)]
        totals = (np.transpose([part[:, group].sum(axis=1) for group in groups]) for part in (probs, mass))
        panels.append(_Panel(names, *totals))
    return panels


def _shown(fit: FitView, part: Part[Modes], blocks: Any, heights: list[float], room: int) -> list[int]:
    if blocks is None:
        probs, spans = part.items.params, part.items.structure.spans
        return choice.most_telling(fit, [probs[:, span] for span in spans], heights, room)
    numbers = [whole_number(block, "blocks", 0) for block in choice.listed(blocks, "blocks")]
    if max(numbers) >= (count := len(fit.blocks)):
        raise CmmError(f"`blocks` has {max(numbers)}, but the blocks are numbered 0 to {count - 1}.")
    if ordered := [number for number in numbers if number not in part.blocks]:
        raise CmmError(f"Block {ordered[0]} is ordered, so it has no modes. Draw it with plots.level_bars.")
    return np.searchsorted(part.blocks, numbers).tolist()


def _draw_bars(ax: Axes, panel: _Panel, rows: Float[np.ndarray, " rows"]) -> None:
    """Three layers: a grey track of length 1, the probability in a tint, and its modes' part in full."""
    colours = [canvas.colour(class_) for class_, _ in np.ndindex(panel.probs.shape)]
    classes, middles = np.reshape(np.meshgrid(range(len(panel.probs)), rows, indexing="ij"), (2, -1, 1))
    track = (np.ones(panel.probs.shape), canvas.GREY, 0.1)
    for lengths, colour, alpha in (track, (panel.probs, colours, 0.3), (panel.in_modes, colours, 1.0)):
        across = classes + _INSET + _TRACK * lengths.reshape(-1, 1) * [0, 1, 1, 0]
        boxes = list(np.dstack([across, middles + np.array([-0.4, -0.4, 0.4, 0.4])]))
        ax.add_collection(PolyCollection(boxes, facecolors=colour, alpha=alpha, linewidths=0))


def _write_values(
    ax: Axes, panel: _Panel, rows: Float[np.ndarray, " rows"], font: float, lane: float
) -> None:
    digits = 2.5 * font / 72 / lane  # the width of a number, in lanes
    if digits > _TRACK / 2:
        return
    for (class_, row), probability in np.ndenumerate(panel.probs):
        if probability >= 0.005:
            inside = _TRACK * (1 - probability) < digits
            on_colour = inside and _TRACK * (probability - panel.in_modes[class_, row]) < digits / 2
            across = class_ + _INSET + _TRACK * probability + (-0.1 if inside else 0.1) * digits
            ink = canvas.ink_on(canvas.colour(class_)) if on_colour else None
            side = "right" if inside else "left"
            canvas.write_probability(ax, across, rows[row], probability, font, ink, side)
