"""What the plots share: axes, sizes and colours. Nothing here changes Matplotlib's settings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from matplotlib.figure import Figure

from cmm_jax.errors import CmmError
from cmm_jax.plots.parts.drawn import Shown
from cmm_jax.plots.parts.lettering import as_written, ems, folded, shorten
from cmm_jax.results.classes import Classes

FONT = 9.0
EM = FONT / 72  # lengths are in inches
ROW = 0.2

GREY = "#8a9099"
DARK = "#1c2733"
ACCENT = "#e76300"
_BLUES = ["#f6f9fc", "#a9cdef", "#3f90da", "#0d3566"]
SHADES = LinearSegmentedColormap.from_list("cmm", _BLUES).with_extremes(bad="#d9d9d9")
UPRIGHT: dict[str, Any] = {"rotation": 90, "rotation_mode": "anchor", "ha": "right", "va": "center"}

# Petroff's sequence for colour-blind readers (arXiv:2107.02270). Shape or position always repeats the colour.
_COLOURS = "#3f90da #ffa90e #bd1f01 #94a4a2 #832db6 #a96b59 #e76300 #b9ac70 #717581 #92dadd".split()  # noqa: SIM905
_MARKERS = "o^sDvPX<*>p"
_WIDEST_LABEL = 30.0
_WIDEST_NAME = 20.0
_WIDEST_LANES = 40.0
_MOST_ROWS = 56


class _Sheet(Figure):
    """A figure that pyplot does not know of, and that a plot may resize."""


def offscreen_axes() -> Axes:
    return _Sheet(layout="constrained").add_subplot()


def given_size(ax: Axes | None) -> tuple[float, float] | None:
    """The width and height of the caller's axes, or None if the plot may choose them."""
    if ax is not None and not isinstance(ax, Axes):
        raise CmmError(f"`ax` must be one Matplotlib Axes; got {type(ax).__name__}.")
    if ax is None or isinstance(ax.figure, _Sheet):
        return None
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return box.width / ax.figure.dpi, box.height / ax.figure.dpi


def row_room(ax: Axes | None) -> int:
    """How many labelled rows can be read."""
    size = given_size(ax)
    return _MOST_ROWS if size is None else max(int((size[1] - 0.3) / (0.85 * ROW)), 4)


def label_room(ax: Axes | None, n_lanes: int = 0) -> float:
    """The widest label of a row, in ems, that leaves room for the lanes beside it."""
    size = given_size(ax)
    if size is None:
        return _WIDEST_LABEL
    width = size[0] / EM
    return min(_WIDEST_LABEL, max(min(0.45 * width, width - 2.4 * n_lanes), 8.0))


def width_of(labels: Sequence[str]) -> float:
    return EM * max(ems(line) for label in labels for line in label.split("\n"))


def height_of(label: str) -> float:
    """In rows."""
    return 1 + 0.9 * label.count("\n")


def lanes_width(ax: Axes | None, margin: float, wanted: float) -> float:
    """What the lanes get beside labels that are `margin` wide."""
    size = given_size(ax)
    return min(wanted, _WIDEST_LANES) if size is None else max(size[0] - margin, 1.0)


def title_room(width: float) -> float:
    """In ems of the usual type; bold runs wider."""
    return width / EM / 1.15 - 1


def draw_title(ax: Axes, lines: Sequence[str], row: float, font: float) -> None:
    """The heading of a group of rows, across the lanes."""
    style = {"fontsize": font, "fontweight": "bold", "va": "center", "in_layout": False, **as_written(lines)}
    for number, line in enumerate(lines):
        ax.text(0.03, row + number - 0.05, line, **style)


def write_probability(
    ax: Axes, x: float, y: float, value: float, font: float, ink: Any, side: str, after: str = ""
) -> None:
    style: dict[str, Any] = {"ha": side, "va": "center_baseline", "in_layout": False}
    ax.text(x, y, f"{value:.2f}{after}", fontsize=0.85 * font, color=ink, **style)


def prepare(ax: Axes | None, width: float, height: float, spines: Sequence[str] = ()) -> Axes:
    """The axes to draw on, with only these `spines`. The size applies unless the figure is the caller's."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(width, height), layout="constrained").add_subplot()
    elif given_size(ax) is None and isinstance(ax.figure, Figure):
        ax.figure.set_size_inches(width, height)
    for side, spine in ax.spines.items():
        spine.set(visible=side in spines, color=GREY)
    ax.grid(False)
    ax.minorticks_off()
    ax.tick_params(labelsize=FONT, color=GREY)
    return ax


def font_for(ax: Axes, n_rows: float) -> float:
    """The usual font, or a smaller one if the caller's axes are too low for it."""
    size = given_size(ax)
    return FONT if size is None else min(FONT, 72 * 0.72 * max(size[1] - 0.3, 0.3) / n_rows)


def label_rows(ax: Axes, places: Any, labels: Sequence[str], font: float) -> None:
    ax.set_yticks(places, labels, fontsize=font, va="center", linespacing=1.1, **as_written(labels))
    ax.tick_params(axis="y", length=0)


def lane_for(fit: Shown, usual: float) -> float:
    """The width of a class's lane: the `usual` one, or more if a word of its name needs it."""
    words = [word for name in fit._classes.names for word in name.split()]
    return max(usual, EM * (min(max(map(ems, words), default=0), _WIDEST_NAME / 2) + 0.4))


def class_titles(classes: Classes, proportions: Any = None) -> list[str]:
    """For a legend, with the `proportions` if they are given."""
    titles = shorten(classes.titles, _WIDEST_NAME)
    if proportions is None:
        return titles
    return [f"{title} ({percent(share)})" for title, share in zip(titles, proportions, strict=True)]


def label_classes(ax: Axes, fit: Shown, lane: float) -> None:
    """Head the lane from k to k + 1, which is `lane` inches wide, with class k and its share."""
    word = "Class " if lane > 5.5 * EM else ""
    font, names = min(FONT, 72 * lane / 2.9), fit._classes.names
    heads = folded(names, 72 * lane / font - 0.3) or [f"{word}{class_}" for class_ in range(fit.n_classes)]
    titles = [f"{head}\n{percent(share)}" for head, share in zip(heads, fit.proportions, strict=True)]
    places = [class_ + 0.5 for class_ in range(fit.n_classes)]
    ax.set_xticks(places, titles, fontsize=font, **as_written(names))
    ax.tick_params(axis="x", length=0, labeltop=True, labelbottom=False)
    ax.set_xlim(0, fit.n_classes)


def caption(ax: Axes, *lines: str) -> None:
    ax.set_xlabel("\n".join(filter(None, lines)), fontsize=FONT - 0.5, labelpad=8, **as_written([]))


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], **place: Any) -> None:
    """The labels are set afterwards, since a legend may drop those that start with an underscore."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} | place
    box = ax.legend(handles, ["-"] * len(labels), frameon=False, fontsize=FONT, **place)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **as_written(labels))


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def look(number: int) -> dict[str, Any]:
    return {"color": colour(number), "marker": marker(number)}


def ink_on(background: Any) -> str:
    red, green, blue = to_rgb(background)
    return DARK if 0.3 * red + 0.59 * green + 0.11 * blue > 0.55 else "white"


def percent(share: float) -> str:
    """Rounding never makes a rare thing impossible, or a common one certain."""
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"
