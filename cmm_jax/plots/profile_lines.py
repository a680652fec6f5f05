"""The usual figure of a latent class paper: the items across, and a line for each class."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import as_labels, level_key, listing
from cmm_jax.errors import CmmError
from cmm_jax.plots.parts import canvas, choice, lettering
from cmm_jax.plots.parts.drawn import Drawn, Shown, fit_or_draws
from cmm_jax.results.means import each_level, mean_sums, scores
from cmm_jax.results.paper.intervals import Intervals
from cmm_jax.results.posterior.intervals import mean_and_limits
from cmm_jax.results.tables import fitted_sample
from cmm_jax.results.views.fit_view import warning_of_notes

_MEAN = -1  # in place of a level
_MOST_POINTS = 48
_MOST_TICKS = 11
_LABEL_EMS = 24.0
_SPREAD = 0.4  # of the distance between two points, over which their classes lie
_LINES = ("-", "--", "-.", ":")


Points = list[tuple[int, int]]


class _Axis(NamedTuple):
    """The upright one. Means on one scale are drawn in its units, and all else from 0 to 1.

    Beside a measured variable all points are standard scores, and each has its own `lowest` and `span`.
    """

    meaning: str
    note: str = ""
    lowest: float | Float[np.ndarray, " points"] = 0.0
    span: float | Float[np.ndarray, " points"] = 1.0
    ticks: dict[float, str] | None = None

    def place(self, shares: np.ndarray) -> np.ndarray:
        return self.lowest + self.span * shares


def profile_lines(
    fit: Any,
    table: Any = None,
    *,
    variables: Any = None,
    levels: Any = None,
    intervals: bool = True,
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A line for each class, through the items' means, and the probabilities of nominal ones' levels.

    Each point has its 95% interval, and the legend the classes' sizes. With a continuous item or a count, all
    points are standardised: in standard deviations from the mean of all rows.

    An ordered item's point is its mean, scaled from 0 to 1 where the scales differ. An interval is that of
    the rows' own share, so a floor can put the model's point outside it.

    Args:
        fit: A fit, or the result of `cmm.sample`, which gives posterior means and central intervals.
        table, weights: The fitted rows, which a loaded model needs for the intervals.
        variables: Column names, in the order to draw them. By default the most telling ones that fit.
        levels: The labels to show, such as "agree". By default the second of two levels, and all of more;
            of an ordered item the mean.
    """
    fit = fit_or_draws(fit, table=table, weights=weights)
    is_drawn = isinstance(fit, Drawn)
    codebook, margins = fit._codebook, choice.margins(fit)
    named = None if variables is None else choice.named_variables(codebook.names, variables)
    codes = _codes(codebook, margins, named, levels)
    titles, size = canvas.class_titles(fit._classes, fit.proportions), canvas.given_size(ax)
    legend = canvas.width_of(titles) + 0.7
    room = _MOST_POINTS if size is None else max(int((size[0] - legend) / canvas.ROW), 4)
    shown = list(codes)
    if named is None:
        best = choice.most_telling(fit, [margins[one] for one in shown], list(map(len, codes.values())), room)
        shown = [shown[place] for place in best]
    points = [(one, code) for one in shown for code in codes[one]]
    has_rows = is_drawn or table is not None or fit._record.training is not None
    probs, *bounds = _shares(fit, points, table, weights, intervals=intervals and has_rows)
    limits = np.array(bounds) if bounds else None

    is_standard = any(one in codebook.measured for one, _ in points)
    axis = _standard_axis(fit, points) if is_standard else _axis(codebook, points)
    label_room = _LABEL_EMS if size is None else min(_LABEL_EMS, 0.35 * size[1] / canvas.EM)
    labels = _labels(codebook, points, label_room)
    tall, pitch = canvas.width_of(labels), min(0.6, max(canvas.ROW, 9 / len(points)))
    legend += canvas.width_of(["", *(axis.ticks or {}).values()])
    width = max(4.5, len(points) * pitch) if size is None else size[0] - legend
    is_level = tall + 0.1 < width / len(points)
    ax = canvas.prepare(ax, width + legend + 0.7, 3.7 + tall * (not is_level), ("left", "bottom"))
    probs, limits = axis.place(probs), None if limits is None else axis.place(limits)
    # A line joins the levels of one variable, or variables that show one level each, or means.
    breaks = [
        at
        for at, ((one, code), (other, next_code)) in enumerate(itertools.pairwise(points), start=1)
        if one != other and (len(codes[one] + codes[other]) > 2 or (code == _MEAN) != (next_code == _MEAN))
    ]
    handles = []
    for class_, own in enumerate(probs):
        shift = 0 if limits is None else _SPREAD * ((class_ + 0.5) / fit.n_classes - 0.5)
        across = np.arange(len(points), dtype=float) + shift
        line = (np.insert(values, breaks, np.nan) for values in (across, own))
        handles += ax.plot(*line, ls=_LINES[class_ % len(_LINES)], lw=1.5, ms=5, **canvas.look(class_))
        if limits is not None:
            ax.vlines(across, *limits[:, class_], color=canvas.colour(class_), lw=1.1, alpha=0.75)
    for place in breaks:
        ax.axvline(place - 0.5, color=canvas.GREY, alpha=0.25, lw=0.6)
    canvas.legend(ax, handles, titles, handlelength=3)
    upright = {} if is_level else canvas.UPRIGHT
    ax.set_xticks(range(len(points)), labels, fontsize=canvas.FONT, **upright, **lettering.as_written(labels))
    ax.set_xlim(-0.5, len(points) - 0.5)
    if is_standard:
        ax.axhline(0, color=canvas.GREY, lw=0.8, zorder=0)
    else:
        ax.set_ylim(*axis.place(np.array([-0.03, 1.03])))
    if axis.ticks:
        ax.set_yticks(
            list(axis.ticks), list(axis.ticks.values()), **lettering.as_written(axis.ticks.values())
        )
    ax.grid(True, axis="y", color=canvas.GREY, alpha=0.2)
    meaning = axis.meaning + f", with 95% {'posterior ' * is_drawn}interval" * (limits is not None)
    ax.set_ylabel(meaning, fontsize=canvas.FONT, **lettering.as_written([meaning]))
    n_lacking = len(margins) - len(codes) if named is None else 0
    is_outside = limits is not None and bool((abs(probs.clip(*limits) - probs) > 0.005 * axis.span).any())
    canvas.caption(
        ax,
        choice.left_out_note(fit, len(shown), len(codes), "variables"),
        f"{n_lacking} variable(s) have no such level" * (n_lacking > 0),
        choice.cut_note(codebook, [one for one, code in points if code != _MEAN]) * (levels is None),
        axis.note,
        fit.mixing_note
        if is_drawn
        else "Points are the model's values, and intervals are for the rows' own" * is_outside,
        "No intervals: a loaded model needs the table" * (intervals and not has_rows),
    )
    return ax


def _codes(
    codebook: Codebook, margins: list[np.ndarray], named: list[int] | None, levels: Any
) -> dict[int, list[int]]:
    """The levels to show, for each variable that has any."""
    wanted = range(len(margins)) if named is None else named
    if levels is None:
        return {
            one: [_MEAN] if one in codebook.numeric else choice.levels_shown(margins[one]).tolist()
            for one in wanted
        }
    keys = {level_key(label): label for label in as_labels(choice.listed(levels, "levels"))}
    known = {
        one: list(map(level_key, codebook.variables[one].levels)) * (one in codebook.categorical)
        for one in wanted
    }
    absent = [label for key, label in keys.items() if not any(key in own for own in known.values())]
    if absent or not keys:
        raise CmmError(
            f"`levels` has {listing(absent if keys else [levels])}, which none of these variables has. The "
            f"first has {listing(codebook.variables[wanted[0]].levels)}."
        )
    codes = {one: [code for code, key in enumerate(own) if key in keys] for one, own in known.items()}
    if named is not None and (lacking := [codebook.names[one] for one in named if not codes[one]]):
        raise CmmError(f"{listing(lacking)} has none of these `levels`. Add one of its own, or leave it out.")
    return {one: own for one, own in codes.items() if own}


def _shares(
    fit: Shown, points: Points, table: Any, weights: Any, *, intervals: bool
) -> Float[np.ndarray, "1_or_3 classes points"]:
    """The estimates, and then any lower and upper limits. A mean is given as a share of its range."""
    found, values = None, np.empty((1 + 2 * intervals, fit.n_classes, len(points)))
    variables, codes = np.transpose(points)
    with warning_of_notes(stacklevel=3) as notes:
        if intervals and not isinstance(fit, Drawn):
            sample = fitted_sample(fit._record, fit._estimate, table, weights)
            found = Intervals(fit._record, fit._candidate, sample, notes)
        for own, make, view in (
            (codes == _MEAN, mean_sums, Intervals.means),
            (codes != _MEAN, each_level, Intervals.profiles),
        ):
            if own.any():
                sums = make(fit._codebook)
                columns = np.searchsorted(sums.variable, variables[own]) + codes[own].clip(0)
                if isinstance(fit, Drawn):
                    drawn = mean_and_limits(sums.shares(fit.level_probs)[..., columns])
                    values[..., own] = drawn[: len(values)]
                    continue
                values[0][:, own] = sums.shares(fit._estimate.measurement.profiles())[:, columns]
                if found:
                    limits = view(found)[["lower", "upper"]].to_numpy().reshape(-1, fit.n_classes, 2).T
                    values[1:, :, own] = ((limits - sums.lowest) / sums.span)[..., columns]
    return values


def _axis(codebook: Codebook, points: Points) -> _Axis:
    scales = [codebook.variables[one] for one, code in points if code == _MEAN]
    if not scales:
        common = _common_level(codebook, points)
        return _Axis(f"Probability of {f'“{lettering.shorten([common], 10)[0]}”' if common else 'the level'}")
    ranges, has_levels = (
        {(scores(one).min(), np.ptp(scores(one))) for one in scales},
        len(scales) < len(points),
    )
    if has_levels or len(ranges) > 1:
        note = "A mean is rescaled, from 0 at the low end of its scale to 1 at the high end"
        return _Axis("Probability or rescaled mean" if has_levels else "Rescaled mean", note)
    levels, ticks = scales[0].levels, None
    if len(levels) <= _MOST_TICKS and all(one.levels == levels for one in scales):
        ticks = dict(zip(scores(scales[0]), lettering.shorten(levels, _LABEL_EMS / 2), strict=True))
    return _Axis("Mean", "", *ranges.pop(), ticks)


def _standard_axis(fit: Shown, points: Points) -> _Axis:
    margins, moments = choice.margins(fit), []
    for one, code in points:
        variable, overall = fit._codebook.variables[one], fit.proportions @ margins[one]
        if variable.is_measured:
            moments.append((0.0, 1.0))
            continue
        values = scores(variable) if code == _MEAN else np.eye(len(overall))[code]
        values = (values - values.min()) / np.ptp(values)
        moments.append((overall @ values, np.sqrt(overall @ (values - overall @ values) ** 2) + 1e-9))
    centres, deviations = np.transpose(moments)
    note = "In standard deviations from the mean of all rows"
    return _Axis("Standardised mean", note, -centres / deviations, 1 / deviations)


def _common_level(codebook: Codebook, points: Points) -> str:
    """A level that all points share is said once."""
    levels = {"" if code == _MEAN else str(codebook.variables[one].levels[code]) for one, code in points}
    return levels.pop() if len(levels) == 1 else ""


def _labels(codebook: Codebook, points: Points, room: float) -> list[str]:
    short, is_said = lettering.short_levels(codebook, room / 2), _common_level(codebook, points)
    levels = ["" if is_said or code == _MEAN else short[one][code] for one, code in points]
    widest = max(map(lettering.ems, levels))
    names = lettering.shorten(codebook.names, room - math.ceil(widest) - bool(widest))
    return [names[one] + f" = {level}" * bool(level) for (one, _), level in zip(points, levels, strict=True)]
