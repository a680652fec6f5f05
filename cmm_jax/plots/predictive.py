"""The posterior predictive check, cell by cell."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cmm_jax.arguments import whole_number
from cmm_jax.data.codebook import Codebook
from cmm_jax.plots.parts import canvas, lettering
from cmm_jax.results.posterior import predictive
from cmm_jax.results.posterior.container import codebook_of


def predictive_check(idata: Any, *, order: int = 2, top: int = 20, ax: Axes | None = None) -> Axes:
    """The cells of the one-way or two-way tables that the model reproduces worst.

    Args:
        idata: The result of `cmm.sample`.
        order: 1 for the count of each level, 2 for that of each pair of levels.
        top: The most cells to show.
    """
    top = whole_number(top, "top", 1)
    cells = predictive.predictive_check(idata, order=order)
    cells["outside"] = ~cells["observed"].between(cells["lower"], cells["upper"])
    # The 1 keeps a cell that is nearly always empty from looking far off.
    cells["distance"] = (cells["observed"] - cells["expected"]).abs() / (cells["upper"] - cells["lower"] + 1)
    worst = cells.sort_values(["outside", "distance"], ascending=False).head(top)
    labels = _labels(worst, codebook_of(idata), order, canvas.label_room(ax))
    pitch = max(map(canvas.height_of, labels))
    if canvas.given_size(ax):
        worst = worst.head(int(canvas.row_room(ax) / pitch) - 1 or 1)
        labels = labels[: len(worst)]

    ax = canvas.prepare(ax, 5.0 + canvas.width_of(labels), pitch * len(worst) * canvas.ROW + 1.4, ("bottom",))
    rows, outside = np.arange(len(worst)), worst["outside"].to_numpy()
    lower, upper, observed = worst[["lower", "upper", "observed"]].sub(worst["expected"], axis=0).to_numpy().T
    ax.axvline(0, color=canvas.GREY, lw=0.8)
    ax.use_sticky_edges = False
    handles = [
        ax.barh(rows, upper - lower, 0.6 / pitch, lower, color=canvas.colour(0), alpha=0.3, linewidth=0)[0],
        ax.scatter(observed[~outside], rows[~outside], 22, canvas.colour(0), marker="o", zorder=3),
        ax.scatter(observed[outside], rows[outside], 26, canvas.colour(2), marker="D", zorder=3),
    ]
    keys = ["95% of replicates", "Observed, inside", "Outside"]
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "handletextpad": 0.4, "columnspacing": 1.2}
    canvas.legend(ax, handles, keys, ncols=3, **place)
    canvas.label_rows(ax, rows, labels, canvas.font_for(ax, pitch * len(worst)))
    ax.set_ylim(len(worst) - 0.4, -0.6)
    counts = f"Outside their band: {cells['outside'].sum():,} of all {len(cells):,} cells."
    choice = f"The worst {len(worst):,} are shown." if len(worst) < len(cells) else ""
    canvas.caption(ax, "Count, less the mean count of the replicates", counts, choice)
    return ax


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
