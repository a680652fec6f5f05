"""Which variables make the classes."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from cmm_jax.plots.parts import canvas
from cmm_jax.plots.parts.choice import check_fit
from cmm_jax.plots.parts.lettering import shorten
from cmm_jax.results.fit_view import FitView

_MOST_ROWS = 30


def variables(fit: FitView, *, ax: Axes | None = None) -> Axes:
    """The `importance` of `fit.variables`, largest first, with shared and bound variables marked."""
    check_fit(fit)
    table = fit.variables.sort_values(["importance", "shared"], ascending=[False, True], kind="stable")
    shown, rest = (
        table.iloc[part] for part in np.split(np.arange(len(table)), [min(canvas.row_room(ax), _MOST_ROWS)])
    )
    labels = shorten(shown.index, canvas.label_room(ax))
    ax = canvas.prepare(ax, canvas.width_of(labels) + 4.6, canvas.ROW * len(shown) + 1.0, ("left", "bottom"))
    font, places = canvas.font_for(ax, len(shown) + 2), np.arange(len(shown))
    ax.barh(places, shown["importance"], 0.7, color=canvas.colour(0))
    for place, row in zip(places, shown.itertuples(), strict=True):
        note = ("shared" if row.shared else canvas.percent(row.importance)) + ", bound" * row.bound
        style: dict[str, Any] = {
            "fontsize": font,
            "va": "center",
            "color": canvas.GREY if row.shared else canvas.DARK,
        }
        ax.annotate(note, (row.importance, place), (3, 0), textcoords="offset points", **style)
    canvas.label_rows(ax, places, labels, font)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.set_xlim(0, max(1.3 * shown["importance"].max(), 0.1))
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= min(1, ax.get_xlim()[1])])
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    left_out = f"{len(rest):,} more matter less; {rest['shared'].sum():,} of them are shared." * bool(
        len(rest)
    )
    canvas.caption(ax, "Share of the uncertainty about the class that the variable removes", left_out)
    return ax
