"""The options `continuous` and `poisson`: which columns they name, and reading those as numbers."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from cmm_jax.data.frames import (
    NestedValues,
    column_names,
    column_places,
    distinct_labels,
    match_column,
    tally,
)
from cmm_jax.data.labels import MISSING, Weights, as_label, as_list, level_key, listing
from cmm_jax.data.levels import ColumnOptions, EncodedColumn, Refused
from cmm_jax.data.markers import Markers
from cmm_jax.data.study.columns import SideColumn
from cmm_jax.data.survey.doubts import Doubt, pasted
from cmm_jax.data.survey.gap_codes import codes_in_column
from cmm_jax.data.survey.notes import ColumnNote
from cmm_jax.data.variable import MOMENTS, Kind, Variable
from cmm_jax.errors import CmmError
from cmm_jax.value_codes import as_codes, as_values

_OTHER_READINGS = ("ordered", "categorical", "bins", "levels", "multiple_choice")
_KINDS: tuple[Kind, ...] = "poisson", "continuous"
_LARGEST = 1e150  # whose square is still a number
_FEW_VALUES, _FEW_ROWS, _MOST_TOLD = 5, 25, 12
_OUTLIER_SHARE = 0.75  # of a column's variance
_PILE_AT_AN_END, _PILE_WITHIN = 0.1, 0.25  # of the rows
_PILE_HEIGHT = 3  # times the next commonest value
_ROWS_SEEN = 20_000
_EXACT = 1e-7  # the share of a column's variance that others leave, and rounding could explain
_SPARE_ROWS = 10


def measured_kinds(
    frame: pd.DataFrame, chosen: Sequence[int], options: Sequence[ColumnOptions], given: Mapping[str, Any]
) -> dict[int, Kind]:
    """By the columns' places. `continuous=True` takes the numeric ones that no other option names."""
    names, setting, uses = column_names(frame), given.get("continuous"), dict[int | None, str]()
    for option in _OTHER_READINGS:
        value = given.get(option)
        is_list = option != "levels" and not isinstance(value, bool | np.bool_)
        uses |= {
            match_column(names, name): option
            for name in (value if isinstance(value, Mapping) else as_list(value) * is_list)
        }
    for option in _KINDS:
        value = given.get(option)
        is_switch = isinstance(value, bool | np.bool_)
        if isinstance(value, Mapping) or (option == "poisson" and is_switch and value):
            every = "True, or " * (option == "continuous")
            raise CmmError(f"`{option}` must be {every}a list of columns; got {listing([value])}.")
        for place in () if is_switch else column_places(names, value, option):
            if uses.setdefault(place, option) != option:
                raise CmmError(
                    f"The column {names[place]!r} is in both `{uses[place]}` and `{option}`. Name it in one."
                )
    if isinstance(setting, bool | np.bool_) and setting:
        remedy = "name the column in `categorical` (--categorical)"
        for place in (one for one in chosen if one not in uses and not options[one].blank_as_no):
            column = frame.iloc[:, place]
            with contextlib.suppress(NestedValues):  # the reading of levels refuses those
                if column.dtype.kind != "b" and SideColumn(names[place], column, options[place]).is_numeric(
                    remedy
                ):
                    uses[place] = "continuous"
        if "continuous" not in uses.values():
            raise CmmError(
                "`continuous` is True, and no column that is left for it holds numbers. For decimal commas, "
                "read the file with decimal=',' (--decimal ,)."
            )
    return {place: kind for kind in _KINDS for place in chosen if uses.get(place) == kind}


def read_values(
    name: str, column: pd.Series, options: ColumnOptions, kind: Kind
) -> Float[np.ndarray, " rows"]:
    """NaN in the gaps."""
    values = SideColumn(name, column, options).numbers()
    is_bad = np.abs(values) > _LARGEST
    if kind == "poisson":
        is_bad |= (values < 0) | (values % 1 > 0)
    if is_bad.any():
        row, is_count = int(is_bad.argmax()), kind == "poisson"
        wanted = "whole counts from 0 up" if is_count else f"numbers within {_LARGEST:g}"
        raise CmmError(
            f"Column {name!r} must hold {wanted}, "
            f"and has {as_label(values[row]):.15g} in row {column.index[row]} ({is_bad.sum():,} such in "
            "all). If that marks a gap, name it in `missing` (--missing)."
            + " If the column is no count, name it in `continuous` (--continuous)."
            * is_count
        )
    return values


def encode_new(variable: Variable, column: pd.Series, note: ColumnNote) -> Int[np.ndarray, " rows"]:
    options = ColumnOptions(Markers(variable.missing), blank_as_no=variable.blank is not None, note=note)
    return as_codes(read_values(variable.name, column, options, variable.kind))


def measure_column(
    name: str, column: pd.Series, weights: Weights, options: ColumnOptions, kind: Kind
) -> EncodedColumn | Refused:
    """A constant column comes back as a nominal one with one level, to be set aside as those are."""
    values = read_values(name, column, options, kind)
    is_used = ~np.isnan(values) & (weights > 0)
    if not is_used.any():
        return Refused(name, "has no values")
    used, own = values[is_used], weights[is_used] / weights[is_used].max()
    assumed: Counter[Any] = Counter()
    if column.dtype.kind not in "iuf" and not options.blank_as_no:
        places, labels = distinct_labels(column)
        assumed = options.markers.count_assumed(labels, tally(places, len(labels)))
    if not np.ptp(used):
        return EncodedColumn(Variable(name, (as_label(used[0]) or 0,)), MISSING * ~is_used, assumed, [])
    centre = float(np.average(used, weights=own))
    scale = float(np.sqrt(np.average(((used - centre) / np.ptp(used)) ** 2, weights=own)) * np.ptp(used))
    variable = Variable(name, MOMENTS, None, options.markers.named, blank=0 if options.blank_as_no else None)
    variable = replace(variable, question=options.note.question, kind=kind, standard=(centre, scale))
    kept = set(map(level_key, options.markers.kept))
    return EncodedColumn(
        variable,
        as_codes(values),
        assumed,
        [],
        gap_codes=[code for code in codes_in_column(column[is_used], options.note) if code not in kept],
        note=options.note,
    )


def about_the_values(coded: Sequence[EncodedColumn], given: Mapping[str, Any]) -> Iterator[Doubt]:
    """What no normal law describes, with one sentence for all the columns that have the same fault."""
    columns = {one.variable.name: one for one in coded if one.variable.kind == "continuous"}
    few, numbering, piles, outliers = [], [], [], []
    for name, column in columns.items():
        values, (centre, scale) = as_values(column.codes[column.codes != MISSING]), column.variable.standard
        distinct, counts = np.unique(values, return_counts=True)
        (top, second), pile = np.sort(counts)[:-3:-1], distinct[counts.argmax()]
        least_share = _PILE_AT_AN_END if pile in distinct[[0, -1]] else _PILE_WITHIN
        farthest = max(distinct[[0, -1]], key=lambda value: abs(value - centre))
        if column.gap_codes or len(values) < _FEW_ROWS:
            continue
        if len(distinct) <= _FEW_VALUES:
            few.append(name)
        elif top > max(least_share * len(values), _PILE_HEIGHT * second, 2 * _FEW_VALUES):
            piles.append(f"{name!r} has a pile of {top / len(values):.0%} of its values at {pile:g}")
        elif top == 1 and (np.diff(distinct) == 1).all():
            numbering.append(name)
        elif ((farthest - centre) / scale) ** 2 > _OUTLIER_SHARE * len(values):
            outliers.append(f"{farthest:g} in {name!r}")
    if few:
        yield Doubt(
            f"The continuous column(s) {listing(few, 20)} have at most {_FEW_VALUES} different values, on "
            "which classes may settle as if each were a group. Name them in `ordered` (--ordered) instead, "
            "or without an order in `categorical` (--categorical)."
        )
    if piles:
        yield Doubt(
            f"Of the continuous columns, {'; '.join(piles[:_MOST_TOLD])}. No normal law describes that, so "
            "a class may form around it. If the value marks a gap, name it in `missing` (--missing). "
            "Otherwise cut the column with `bins` (--bin), or if it counts events, name it in `poisson` "
            "(--poisson)."
        )
    if numbering:
        yield Doubt(
            f"The continuous column(s) {listing(numbering)} number the rows, as an identifier does. Leave "
            f"any such out with {pasted(given, exclude=numbering)}.",
            {"exclude": numbering},
        )
    if outliers:
        yield Doubt(
            "One value makes most of its column's variance, and may hide what the others say of the "
            f"classes: {'; '.join(outliers[:_MOST_TOLD])}. Correct it, name it in `missing` (--missing), or "
            "take the column's logarithm."
        )
    yield from filter(None, [collinear(list(columns), [one.codes for one in columns.values()])])


def collinear(names: Sequence[str], codes: Sequence[Int[np.ndarray, " rows"]]) -> Doubt | None:
    """About the first of these continuous columns that earlier ones determine."""
    if len(names) < 2:
        return None
    values = np.column_stack([as_values(own[:: -(-len(own) // _ROWS_SEEN)]) for own in codes])
    shown: Bool[np.ndarray, "rows items"] = ~np.isnan(values)
    if shown.all(axis=1).sum() > len(names) + _SPARE_ROWS:
        groups = [np.arange(len(names))]
    else:  # too few whole rows, so each column is tried with its nearest few
        scores = np.ma.masked_invalid(values).anom(axis=0).filled(0)
        squares = np.sqrt((scores**2).T @ shown)
        closeness = np.abs(scores.T @ scores) / (squares * squares.T).clip(1e-300)
        groups = [np.sort(own[:size]) for size in (2, 8) for own in np.argsort(-closeness, axis=1)]
    for group in groups:
        whole = values[np.ix_(shown[:, group].all(axis=1), group)]
        if len(whole) <= len(group) + _SPARE_ROWS or not np.ptp(whole, axis=0).all():
            continue
        whole = (whole - whole.mean(axis=0)) / np.ptp(whole, axis=0)
        upper = np.asarray(np.linalg.qr(whole / np.linalg.norm(whole, axis=0), "r"))
        for last in np.flatnonzero(np.diag(upper) ** 2 < _EXACT)[:1]:
            slopes = np.linalg.solve(upper[:last, :last], upper[:last, last])
            name, others = names[group[last]], [names[one] for one in group[:last][np.abs(slopes) > 1e-3]]
            return Doubt(
                f"The continuous column {name!r} is collinear with {listing(others, 12)}: it is an exact "
                "linear function of that, as a total is of its parts. So it counts twice, and no block can "
                "hold them all. Leave it out with `exclude` (--exclude).",
                {"exclude": [name]},
            )
    return None
