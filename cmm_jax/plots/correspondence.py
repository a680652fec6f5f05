"""The rows on a multiple correspondence map."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle

from cmm_jax.arguments import whole_number
from cmm_jax.data.frames import tally
from cmm_jax.errors import CmmError
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING
from cmm_jax.plots.parts import canvas, choice, lettering, shown_rows
from cmm_jax.results.checks.indicators import Standards, indicators_of, standards_of
from cmm_jax.results.tables import known_labels
from cmm_jax.results.views.fit_view import FitView
from cmm_jax.runtime.memory import require_memory
from cmm_jax.runtime.shapes import chunks

_MOST_POINTS = 5000
_MOST_LABELS = 20
_LEGEND_ROWS = 20
_MOST_VECTOR_POINTS = 500


class Analysis(NamedTuple):
    """The principal axes of the table of level indicators. A gap counts as the variable's average."""

    shares: Float[np.ndarray, " levels"]
    inertias: Float[np.ndarray, " dimensions"]
    directions: Float[np.ndarray, "levels dimensions"]
    standards: Standards


def class_map(
    fit: FitView,
    table: Any = None,
    *,
    dimensions: tuple[int, int] = (1, 2),
    labels: Any = None,
    jitter: float = 0.02,
    weights: Any = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The rows on two dimensions of a multiple correspondence analysis, marked by their likeliest class.

    With continuous columns or counts it is a factor analysis of mixed data.

    The shares of the inertia have no Benzécri correction. A gap counts as the variable's average.

    Args:
        table, weights: The rows to draw; the fitted ones by default. A row of weight 3 is three points.
        dimensions: Numbered from 1 by falling inertia.
        labels: Known groups to mark instead of the classes: a value for each row, or a column of `table`.
        jitter: The largest random shift, as a share of each dimension's range. It parts equal rows.
        seed: For the jitter, and for the choice of 5,000 points from a larger table.
    """
    choice.check_fit(fit)
    if not (isinstance(jitter, numbers.Real) and 0 <= float(jitter) <= 1):
        raise CmmError(f"`jitter` must be a number from 0 to 1; got {jitter!r}.")
    rng, rows = np.random.default_rng(whole_number(seed, "seed", 0)), shown_rows.all_rows(fit, table, weights)
    analysis = analyse(n_levels := fit._codebook.n_levels, shown_rows.at_most(rows), fit._codebook.measured)
    pair = _pair(dimensions, len(analysis.inertias))
    drawn = shown_rows.draw_rows(rows.weights, _MOST_POINTS, rng)
    if labels is None:
        groups = shown_rows.class_probs(fit, rows.take(drawn)).argmax(axis=1)
        names = canvas.class_titles(fit._classes, fit.proportions)
    else:
        every_group, names = _groups(known_labels(fit._record, labels, table))
        groups = every_group[drawn]
    points = (
        _centred(n_levels, analysis.shares, rows.codes[drawn], analysis.standards)
        @ analysis.directions[:, pair]
    )
    points += jitter * np.ptp(points, axis=0) * rng.uniform(-1, 1, points.shape)

    n_columns = math.ceil(len(names) / _LEGEND_ROWS)
    ax = canvas.prepare(ax, 5.8 + n_columns * (canvas.width_of(names) + 0.5), 4.8, ("left", "bottom"))
    _draw_points(ax, points, groups)
    keys = [Line2D([], [], ls="", **canvas.look(one)) for one in range(len(names))]
    canvas.legend(ax, keys, names, ncols=n_columns, handletextpad=0.2)
    shares = analysis.inertias / analysis.inertias.sum()
    across, up = (f"Dimension {one + 1} ({shares[one]:.1%} of the inertia)" for one in pair)
    sampled = max(rows.weights.sum(), np.count_nonzero(rows.weights)) > _MOST_POINTS
    canvas.caption(ax, across, f"A random sample of {len(drawn):,} rows" * bool(sampled))
    ax.set_ylabel(up, fontsize=canvas.FONT - 0.5, **lettering.as_written([]))
    return ax


def analyse(n_levels: tuple[int, ...], rows: Rows, measured: Sequence[int] = ()) -> Analysis:
    total = sum(n_levels)
    require_memory(40 * total**2 + 24 * _MOST_POINTS * total, "The map", "Fit fewer columns or levels.")
    standards, columns = standards_of(rows, measured), enumerate(rows.codes.T)
    counts = [
        np.ones(2) if one in standards else tally(codes, n_levels[one], rows.weights)
        for one, codes in columns
    ]
    shares = np.concatenate([count / (count.sum() or 1.0) for count in counts])
    covariance = np.zeros((total, total))
    for chunk in chunks(len(rows.codes), total):
        scaled = _centred(n_levels, shares, rows.codes[chunk], standards) * np.sqrt(rows.weights[chunk, None])
        covariance += scaled.T @ scaled / rows.weights.sum()
    inertias, directions = np.linalg.eigh(covariance)
    real = np.flatnonzero(inertias > 1e-10)[::-1]
    directions = directions[:, real]
    # The sign of an eigenvector is arbitrary; fixing it keeps a map the same on every machine.
    signs = np.sign(directions[np.abs(directions).round(9).argmax(axis=0), np.arange(len(real))])
    return Analysis(shares, inertias[real], directions * signs, standards)


def _centred(
    n_levels: tuple[int, ...],
    shares: Float[np.ndarray, " levels"],
    codes: Int[np.ndarray, "rows variables"],
    standards: Standards,
) -> Float[np.ndarray, "rows levels"]:
    """Indicators less their means, scaled so that plain distance is the χ² distance."""
    shows, is_shown = indicators_of(n_levels, codes, standards), np.repeat(codes != MISSING, n_levels, axis=1)
    scale = np.divide(1, np.sqrt(shares * len(n_levels)), out=np.zeros(len(shares)), where=shares > 0)
    return (shows - shares) * scale * is_shown


def _pair(dimensions: Any, available: int) -> list[int]:
    pair = [whole_number(one, "dimensions", 1) for one in choice.listed(dimensions, "dimensions")]
    if available < 2:
        raise CmmError("These rows vary along fewer than two dimensions, so there is no map to draw.")
    if len(pair) != 2 or max(pair) > available:
        raise CmmError(
            f"`dimensions` must be two different numbers from 1 to {available}; got {dimensions!r}."
        )
    return [one - 1 for one in pair]


def _groups(known: pd.Series) -> tuple[Int[np.ndarray, " rows"], list[str]]:
    groups, values = pd.factorize(known, sort=True)
    if len(values) > _MOST_LABELS:
        raise CmmError(
            f"`labels` has {len(values):,} values; a map can tell {_MOST_LABELS} apart. Group them."
        )
    names = lettering.shorten(values, 20) + ["(missing)"] * bool((groups < 0).any())
    return np.where(groups < 0, len(values), groups), names


def _draw_points(ax: Axes, points: Float[np.ndarray, "points 2"], groups: Int[np.ndarray, " points"]) -> None:
    """As one collection in random order, so that no group hides the others."""
    for line in (ax.axhline, ax.axvline):
        line(0, color=canvas.GREY, alpha=0.3, lw=0.8, zorder=0)
    styles = [MarkerStyle(canvas.marker(group)) for group in range(groups.max() + 1)]
    shapes = [style.get_path().transformed(style.get_transform()) for style in styles]
    size, colours = np.clip(600 / math.sqrt(len(points)), 10, 40), list(map(canvas.colour, groups))
    across, up = points.T
    dots = ax.scatter(across, up, size, colours, alpha=0.8, edgecolors="white", linewidths=0.25)
    dots.set_rasterized(len(points) > _MOST_VECTOR_POINTS)
    dots.set_paths([shapes[group] for group in groups])
