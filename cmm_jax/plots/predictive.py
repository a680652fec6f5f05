"""The posterior predictive check, by cell or by pair."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cmm_jax.arguments import whole_number
from cmm_jax.data.codebook import Codebook
from cmm_jax.errors import CmmError
from cmm_jax.plots.parts import canvas, lettering
from cmm_jax.results.posterior import predictive
from cmm_jax.results.posterior.container import codebook_of
from cmm_jax.results.posterior.pairs import about_the_pairs

_PAIR = ["variable", "variable_2"]
_NAME_EMS = 14.0


def predictive_check(
    idata: Any, *, order: int = 2, by: str = "cell", top: int = 20, ax: Axes | None = None
) -> Axes:
    """The cells, or the pairs of variables, that the model reproduces worst. The worst pair leads.

    A band is the central 95% of the replicates, and a point the observed value. The rows are picked for being
    the worst, so judge the model by the caption. A pair is judged on its whole table, so one that is marked
    can have its Cramér's V inside the band.

    Args:
        idata: The result of `cmm.sample`.
        order: 1 for the count of each level, 2 for that of each pair of levels.
        by: "cell" or "pair", as for `cmm.predictive_check`.
        top: The most cells or pairs to show.
    """
    top = whole_number(top, "top", 1)
    found = predictive.predictive_check(idata, order=order, by=by)
    if by == "pair":
        return draw_pairs(found, top, ax)
    cells = found.assign(marked=~found["observed"].between(found["lower"], found["upper"]))
    # The 1 keeps a cell that is nearly always empty from looking far off.
    cells["distance"] = (cells["observed"] - cells["expected"]).abs() / (cells["upper"] - cells["lower"] + 1)
    cells = cells.sort_values(["marked", "distance"], ascending=False)
    worst, lead = cells.head(top), ["The replicates are too few to judge the pairs."] * (order == 2)
    if order == 2:
        with contextlib.suppress(CmmError):
            pairs = predictive.pair_check(idata)
            worst, lead = _by_pair(cells, pairs, top), _lead(pairs)
    worst = worst.copy()
    worst[["lower", "upper", "observed"]] -= worst[["expected"]].to_numpy()
    labels = _labels(worst, codebook_of(idata), order, canvas.label_room(ax))
    ax, n_shown = _bands(ax, worst, labels, ["Observed, inside", "Outside"], len(lead))
    counts = f"Outside their band: {cells['marked'].sum():,} of all {len(cells):,} cells."
    choice = f" {n_shown:,} are shown." if n_shown < len(cells) else ""
    _caption(ax, *lead, "Count, less the mean count of the replicates", counts + choice)
    return ax


def draw_pairs(pairs: pd.DataFrame, top: int, ax: Axes | None) -> Axes:
    worst, room = pairs.head(top).rename(columns={"flagged": "marked"}), canvas.label_room(ax)
    names = list(dict.fromkeys(worst[_PAIR].to_numpy().ravel()))
    short = dict(zip(names, lettering.shorten(names, room), strict=True))
    labels = [
        "\n".join(lettering.wrap([short[one], short[other]], room)) for one, other in worst[_PAIR].values
    ]
    ax, n_shown = _bands(ax, worst, labels, ["Observed", "Beyond chance"], 3)
    choice = f" The worst {n_shown:,} are shown." if n_shown < len(pairs) else ""
    _caption(ax, *_lead(pairs), f"Across is V, but a pair's whole table is judged.{choice}")
    return ax


def _lead(pairs: pd.DataFrame) -> list[str]:
    return about_the_pairs(pairs, lettering.shorten(pairs.loc[0, _PAIR], _NAME_EMS))


def _caption(ax: Axes, *lines: str) -> None:
    canvas.caption(ax, *lines)
    ax.xaxis.label.set(**lettering.as_written(lines))


def _by_pair(cells: pd.DataFrame, pairs: pd.DataFrame, top: int) -> pd.DataFrame:
    """The worst cells, in the order of their pairs. The worst pair has one at least."""
    ranked = cells.merge(pairs[_PAIR].reset_index(names="rank"), how="left")
    chosen = pd.Index([ranked["rank"].idxmin()]).append(ranked.index).unique()[:top]
    return ranked.loc[chosen].sort_values("rank", kind="stable")


def _bands(
    ax: Axes | None, worst: pd.DataFrame, labels: Sequence[str], keys: Sequence[str], n_lead: int
) -> tuple[Axes, int]:
    """A band and a point for each line that there is room for, and the number of those."""
    pitch = max(map(canvas.height_of, labels))
    if canvas.given_size(ax):
        worst = worst.head(max(int((canvas.row_room(ax) - n_lead) / pitch) - 1, 1))
        labels = labels[: len(worst)]
    height = (pitch * len(worst) + 0.8 * n_lead) * canvas.ROW + 1.4
    ax = canvas.prepare(ax, 5.0 + canvas.width_of(labels), height, ("bottom",))
    rows, marked = np.arange(len(worst)), worst["marked"].to_numpy()
    lower, upper, observed = worst[["lower", "upper", "observed"]].to_numpy().T
    ax.axvline(0, color=canvas.GREY, lw=0.8)
    ax.use_sticky_edges = False
    handles = [
        ax.barh(rows, upper - lower, 0.6 / pitch, lower, color=canvas.colour(0), alpha=0.3, linewidth=0)[0],
        ax.scatter(observed[~marked], rows[~marked], 22, canvas.colour(0), marker="o", zorder=3),
        ax.scatter(observed[marked], rows[marked], 26, canvas.colour(2), marker="D", zorder=3),
    ]
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "handletextpad": 0.4, "columnspacing": 1.2}
    canvas.legend(ax, handles, ["95% of replicates", *keys], ncols=3, **place)
    canvas.label_rows(ax, rows, labels, canvas.font_for(ax, pitch * len(worst) + n_lead))
    ax.set_ylim(len(worst) - 0.4, -0.6)
    return ax, len(worst)


def _labels(cells: pd.DataFrame, codebook: Codebook, order: int, room: float) -> list[str]:
    """`name = level` for each side of a cell, on one line if there is room."""
    names, levels = lettering.shorten(codebook.names, room), lettering.short_levels(codebook, room)
    labels = []
    for cell in cells.to_dict("records"):
        answers = []
        for side in ("", "_2")[:order]:
            one = codebook.names.index(cell[f"variable{side}"])
            name, level = names[one], levels[one][codebook.variables[one].levels.index(cell[f"level{side}"])]
            between = " " if lettering.ems(name + level) <= room else "\n"
            answers.append(f"{name} ={between}{level}")
        labels.append("\n".join(lettering.wrap(answers, room)))
    return labels
