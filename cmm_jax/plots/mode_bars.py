"""The paper's bar plot of the modes, with a lane for each class so that ten stay as readable as two."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba

from cmm_jax.errors import CmmError
from cmm_jax.plots import canvas, choice, text
from cmm_jax.results.arguments import whole_number
from cmm_jax.results.fit import Fit
from cmm_jax.results.modes import block_modes, cell_labels

_FEWEST_CELLS = 6
_GAP = 0.45  # between blocks, in rows
_INSET = 0.03  # on both sides of a bar's track, in lanes
_BOLD = 1.15  # how much wider bold type runs


class _Panel(NamedTuple):
    """One block: a row for each cell shown, then one for the others if there are any."""

    labels: list[str]
    probs: Float[np.ndarray, "classes rows"]
    is_mode: Bool[np.ndarray, "classes rows"]


def modes(fit: Fit, *, blocks: Any = None, top: int | None = None, ax: Axes | None = None) -> Axes:
    """The probability of each block's modes in each class.

    Args:
        blocks: Block numbers, as places in `fit.blocks`. By default all that fit, the most telling first.
        top: The most modes listed for a block; the rest are summed. By default 6, or one for each class.
    """
    choice.check_fit(fit)
    top = max(_FEWEST_CELLS, fit.n_classes) if top is None else whole_number(top, "top", 1)
    panels = _panels(fit, top, canvas.label_room(ax))
    margin = canvas.width_of([label for panel in panels for label in panel.labels])
    size = canvas.given_size(ax)
    width = np.clip(0.8 * fit.n_classes, 6.0, 40.0) if size is None else max(size[0] - margin, 1.0)
    titles = [text.wrap(names, width / canvas.EM / _BOLD) for names in fit.blocks]
    heights = [len(title) + len(panel.labels) + _GAP for title, panel in zip(titles, panels, strict=True)]
    shown = _shown(fit, blocks, heights, canvas.row_room(ax))

    n_rows = sum(heights[block] for block in shown)
    ax = canvas.prepare(ax, width + margin + 0.2, n_rows * canvas.ROW + 1.0)
    font, lane = canvas.font_for(ax, n_rows), width / fit.n_classes
    places: list[float] = []
    for block, start in zip(shown, np.cumsum([0, *(heights[block] for block in shown)]), strict=False):
        rows = start + len(titles[block]) + np.arange(len(panels[block].labels))
        _draw_title(ax, titles[block], start, font)
        _draw_bars(ax, panels[block], rows, font, lane)
        places.extend(rows)
    canvas.label_rows(ax, places, [label for block in shown for label in panels[block].labels], font)
    canvas.label_classes(ax, fit, lane)
    ax.set_ylim(places[-1] + 0.6, -0.9)
    note = "" if blocks is not None else choice.left_out_note(fit, len(shown), len(panels), "blocks")
    canvas.caption(ax, "Probability in the class. Solid bars are modes.", note)
    return ax


def _panels(fit: Fit, top: int, label_room: float) -> list[_Panel]:
    structure, probs = fit._estimate.structure, np.asarray(fit._estimate.parameters.cell_probs)
    labels, is_mode = cell_labels(fit._codebook, structure), np.zeros(probs.shape, bool)
    for found in block_modes(fit._estimate):
        is_mode[found.class_, found.cells] = True
    mass = np.where(is_mode, probs, 0.0)
    panels = []
    for span in structure.spans:
        # Chosen by their peak, so that a small class keeps its main mode; listed by their total.
        by_peak = span.start + np.argsort(-mass[:, span].max(axis=0), kind="stable")
        cells, rest = np.split(by_peak, [min(top, is_mode[:, span].any(axis=0).sum())])
        cells = cells[np.argsort(-mass[:, cells].sum(axis=0), kind="stable")]
        names = [text.join(labels[cell], label_room) for cell in [*cells, *rest[:1]]]
        if len(rest) > 1:
            names[-1] = f"({len(rest):,} others)"
        groups = [*cells[:, None], rest][: len(names)]
        panels.append(
            _Panel(
                names,
                np.transpose([probs[:, group].sum(axis=1) for group in groups]),
                np.transpose([is_mode[:, group[0]] & (len(group) == 1) for group in groups]),
            )
        )
    return panels


def _shown(fit: Fit, blocks: Any, heights: list[float], room: int) -> list[int]:
    if blocks is None:
        probs, spans = np.asarray(fit._estimate.parameters.cell_probs), fit._estimate.structure.spans
        scores = [choice.separation(fit.proportions, probs[:, span]) for span in spans]
        return choice.most_telling(scores, heights, room)
    numbers = [whole_number(block, "blocks", 0) for block in choice.listed(blocks, "blocks")]
    if max(numbers) >= len(heights):
        raise CmmError(f"`blocks` has {max(numbers)}, but the blocks are numbered 0 to {len(heights) - 1}.")
    return numbers


def _draw_title(ax: Axes, lines: list[str], start: float, font: float) -> None:
    style = {"fontsize": font, "fontweight": "bold", "va": "center", "in_layout": False}
    for number, line in enumerate(lines):
        ax.annotate(
            line, (_INSET, start + number - 0.05), annotation_clip=False, **style, **text.as_written(lines)
        )


def _draw_bars(ax: Axes, panel: _Panel, rows: np.ndarray, font: float, lane: float) -> None:
    track, tracks, bars, colours = 1 - 2 * _INSET, [], [], []
    digits = 3.0 * font / 72 / lane  # the width of a number, in lanes
    for (class_, row), probability in np.ndenumerate(panel.probs):
        left, solid = class_ + _INSET, panel.is_mode[class_, row]
        end = left + track * probability
        tracks.append(_box(left, left + track, rows[row]))
        bars.append(_box(left, end, rows[row]))
        colours.append(to_rgba(canvas.colour(class_), 1.0 if solid else 0.3))
        if probability >= 0.005 and digits < 0.55:
            inside = end + digits > left + track
            ax.text(
                end + (-0.08 if inside else 0.08) * digits,
                rows[row],
                f"{probability:.2f}",
                ha="right" if inside else "left",
                va="center_baseline",
                fontsize=0.85 * font,
                color=canvas.ink_on(colours[-1]) if inside and solid else None,
                in_layout=False,
            )
    ax.add_collection(PolyCollection(tracks, facecolors=to_rgba(canvas.GREY, 0.1), linewidths=0))
    ax.add_collection(PolyCollection(bars, facecolors=colours, linewidths=0, label="_bars"))


def _box(left: float, right: float, row: float) -> list[tuple[float, float]]:
    return [(left, row - 0.4), (right, row - 0.4), (right, row + 0.4), (left, row + 0.4)]
