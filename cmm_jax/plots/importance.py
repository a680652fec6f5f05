"""Which variables make the classes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from cmm_jax.plots.parts import canvas
from cmm_jax.plots.parts.choice import check_fit
from cmm_jax.plots.parts.lettering import shorten
from cmm_jax.results.posterior import summaries
from cmm_jax.results.views.fit_view import FitView

_MOST_ROWS = 30


def variables(fit: FitView, *, ax: Axes | None = None) -> Axes:
    """The `importance` of `fit.variables`, largest first, with shared and bound variables marked."""
    check_fit(fit)
    table = fit.variables.sort_values(["importance", "shared"], ascending=[False, True], kind="stable")
    notes = [
        ("shared" if row.shared else canvas.percent(row.importance)) + ", bound" * row.bound
        for row in table.itertuples()
    ]
    ax, n_shown = _bars(ax, table["importance"], notes, table["shared"])
    rest = table.iloc[n_shown:]
    left_out = f"{len(rest):,} more matter less; {rest['shared'].sum():,} of them are shared."
    meaning = "Share of the uncertainty about the class that the variable removes"
    canvas.caption(ax, meaning, left_out * bool(len(rest)))
    return ax


def variable_probabilities(idata: Any, *, ax: Axes | None = None) -> Axes:
    """`cmm.variable_probabilities`, largest first."""
    found = summaries.variable_probabilities(idata).sort_values(ascending=False, kind="stable")
    ax, n_shown = _bars(ax, found, list(map(canvas.percent, found)), found < 0.5)
    rest = found.iloc[n_shown:]
    left_out = f"{len(rest):,} more are at most {canvas.percent(rest.max())}." if len(rest) else ""
    canvas.caption(ax, "Probability that the variable's block differs between the classes", left_out)
    return ax


def _bars(ax: Axes | None, shares: pd.Series, notes: list[str], faint: pd.Series) -> tuple[Axes, int]:
    """The first `shares`, and how many there was room for."""
    shown = shares.iloc[: min(canvas.row_room(ax), _MOST_ROWS)]
    labels = shorten(shown.index, canvas.label_room(ax))
    ax = canvas.prepare(ax, canvas.width_of(labels) + 4.6, canvas.ROW * len(shown) + 1.0, ("left", "bottom"))
    font, places = canvas.font_for(ax, len(shown) + 2), np.arange(len(shown))
    ax.barh(places, shown, 0.7, color=canvas.colour(0))
    for place, share, note, is_faint in zip(places, shown, notes, faint, strict=False):
        ink = canvas.GREY if is_faint else canvas.DARK
        style: dict[str, Any] = {"fontsize": font, "va": "center", "color": ink}
        ax.annotate(note, (share, place), (3, 0), textcoords="offset points", **style)
    canvas.label_rows(ax, places, labels, font)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.set_xlim(0, max(1.3 * shown.max(), 0.1))
    ax.set_xticks([tick for tick in ax.get_xticks() if tick <= min(1, ax.get_xlim()[1])])
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return ax, len(shown)
