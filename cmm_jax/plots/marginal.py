"""The marginal likelihood against the number of classes."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from cmm_jax.errors import CmmError
from cmm_jax.plots.parts import canvas

_COLUMNS = ("log_marginal", "se", "probability")
_LEAST_LABELLED = 0.005


def marginal_likelihood(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of `cmm.marginal_likelihood`, with bars of two standard errors and each probability."""
    if not isinstance(table, pd.DataFrame) or table.empty or not set(_COLUMNS) <= set(table):
        raise CmmError(f"Pass the result of `cmm.marginal_likelihood`; got {type(table).__name__}.")
    table = (table.set_index("n_classes") if "n_classes" in table else table).sort_index()
    ax = canvas.prepare(ax, 6.0, 3.6, ("left", "bottom"))
    ax.errorbar(
        table.index, table["log_marginal"], 2 * table["se"], color=canvas.colour(0), marker="o", ms=5, lw=1.6
    )
    for count, (value, error, probability) in zip(table.index, table[list(_COLUMNS)].to_numpy(), strict=True):
        if probability >= _LEAST_LABELLED:
            place: dict[str, Any] = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
            ax.annotate(f"{probability:.0%}", (count, value + 2 * error), fontsize=canvas.FONT, **place)
    ax.set_xlim(table.index[0] - 0.5, table.index[-1] + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    ax.margins(y=0.15)
    ax.grid(True, axis="y", color=canvas.GREY, alpha=0.2)
    ax.set_xlabel("Number of classes, with its posterior probability", fontsize=canvas.FONT)
    ax.set_ylabel("Log marginal likelihood", fontsize=canvas.FONT)
    return ax
