"""The criteria and the marginal likelihood against the number of classes."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from cmm_jax.data.labels import listing
from cmm_jax.errors import CmmError
from cmm_jax.plots.parts import canvas, choice
from cmm_jax.results.views.fit_view import FitView

_TITLES = {
    "bic": "BIC",
    "icl": "ICL",
    "aic": "AIC",
    "latent_class_bic": "Latent class BIC",
    "sabic": "Adjusted BIC",
    "cv": "Held out",
    "ebic": "Extended BIC",
}
_MARGINAL_COLUMNS = ("log_marginal", "se", "probability")
_LEAST_LABELLED = 0.005


def criteria(fit: FitView, *, show: Any = None, ax: Axes | None = None) -> Axes:
    """Columns of `fit.selection` against the number of classes, with a ring on the best of each.

    Args:
        show: Any of "ebic", "bic", "icl", "aic", "sabic" and "latent_class_bic", or "cv" alone. By default
            the fit's criterion and, unless that is "cv", BIC, ICL and the latent class model's BIC.
    """
    choice.check_fit(fit)
    table, names = fit.selection.sort_index(), _names(fit, show)
    ax = canvas.prepare(ax, 7.0, 3.6, ("left", "bottom"))
    handles = []
    for name in names:
        number, values = list(_TITLES).index(name), table[name]
        colour, dashes = canvas.colour(number), "--" if name == "latent_class_bic" else "-"
        style: dict[str, Any] = {"zorder": 3 + (name == fit.criterion), "color": colour, "ls": dashes}
        handles += ax.plot(table.index, values, marker=canvas.marker(number), ms=5, lw=1.6, **style)
        if name == "cv":
            ax.vlines(table.index, values - table["cv_se"], values + table["cv_se"], color=colour)
        best = values.idxmax() if name == "cv" else values.idxmin()
        ax.scatter(best, values[best], 150, facecolors="none", edgecolors=colour, linewidths=1.2)
    handles.append(ax.axvline(fit.n_classes, color=canvas.GREY, ls=":", lw=1.2))
    labels = [*(_TITLES[name] for name in names), "This fit"]
    canvas.legend(ax, handles, labels)
    meaning = "Log-likelihood (larger is better)" if "cv" in names else "Criterion (smaller is better)"
    _label_axes(ax, table.index, "Number of classes", meaning, margin=0.08)
    _focus(ax, table[names])
    return ax


def marginal_likelihood(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The result of `cmm.marginal_likelihood`, with bars of two standard errors and each probability."""
    if not isinstance(table, pd.DataFrame) or table.empty or not set(_MARGINAL_COLUMNS) <= set(table):
        raise CmmError(f"Pass the result of `cmm.marginal_likelihood`; got {type(table).__name__}.")
    table = (table.set_index("n_classes") if "n_classes" in table else table).sort_index()
    ax = canvas.prepare(ax, 6.0, 3.6, ("left", "bottom"))
    ax.errorbar(table.index, table["log_marginal"], 2 * table["se"], ms=5, lw=1.6, **canvas.look(0))
    for count, value, error, probability in table[list(_MARGINAL_COLUMNS)].itertuples():
        if probability >= _LEAST_LABELLED:
            place: dict[str, Any] = {"xytext": (0, 6), "textcoords": "offset points", "ha": "center"}
            ax.annotate(f"{probability:.0%}", (count, value + 2 * error), fontsize=canvas.FONT, **place)
    across = "Number of classes, with its posterior probability"
    _label_axes(ax, table.index, across, "Log marginal likelihood", margin=0.15)
    return ax


def _label_axes(ax: Axes, counts: pd.Index, across: str, up: str, margin: float) -> None:
    ax.set_xlim(counts[0] - 0.5, counts[-1] + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    ax.margins(y=margin)
    ax.grid(True, axis="y", color=canvas.GREY, alpha=0.2)
    ax.set_xlabel(across, fontsize=canvas.FONT)
    ax.set_ylabel(up, fontsize=canvas.FONT)


def _focus(ax: Axes, shown: pd.DataFrame) -> None:
    """With too few classes the latent class model is so poor that it would flatten the other curves."""
    if "latent_class_bic" in shown and min(shown.shape) > 1:
        others = shown.drop(columns="latent_class_bic")
        low, high = shown.min(axis=None), max(others.max(axis=None), shown["latent_class_bic"].median())
        if high > low:
            ax.set_ylim(low - 0.08 * (high - low), high + 0.15 * (high - low))


def _names(fit: FitView, show: Any) -> list[str]:
    if show is None:
        show = "cv" if fit.criterion == "cv" else [fit.criterion, "bic", "icl", "latent_class_bic"]
    names = choice.listed(show, "show")
    if unknown := [name for name in names if name not in list(_TITLES)]:
        raise CmmError(f"`show` takes {', '.join(map(repr, _TITLES))}; got {listing(unknown)}.")
    if "cv" in names and "cv" not in fit.selection:
        raise CmmError("This fit has no held-out log-likelihood. Fit again with cv=5.")
    if "cv" in names and len(names) > 1:
        raise CmmError('"cv" is on another scale than the other criteria. Plot it alone, with show="cv".')
    return names
