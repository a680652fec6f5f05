"""The doubts about covariates and outcomes, found by the code that finds those of clustered columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cmm_jax.data.frames import column_names
from cmm_jax.data.labels import Weights, as_number, listing
from cmm_jax.data.levels import EncodedColumn, encode_column
from cmm_jax.data.markers import assumed_notice
from cmm_jax.data.study.columns import SideColumn
from cmm_jax.data.survey.doubts import Doubt, pasted
from cmm_jax.data.survey.gap_codes import telling_rows
from cmm_jax.data.survey.review import codes_without_effect, gap_code_doubts, lost_markers

# How a column is used: as the user's C(...) asked, as levels because of what it holds, or as numbers.
ASKED, LEVELS, NUMBERS = "asked", "levels", "numbers"


def side_doubts(
    frame: pd.DataFrame, uses: Mapping[SideColumn, str], weights: Weights, given: Mapping[str, Any]
) -> Iterator[Doubt]:
    """`given` holds the table options."""
    coded = {column: found for column, use in uses.items() if (found := _coded(column, use, weights))}
    others = frame.loc[:, ~np.isin(column_names(frame), [column.name for column in uses])]
    yield from gap_code_doubts(list(coded.values()), given, others)
    yield from codes_without_effect(frame, list(coded.values()), given.get("missing"))
    for column, found in coded.items():
        yield from found.doubts
        yield from _own_doubts(column, found, uses[column], given)
    if assumed := sum((found.assumed_gaps for found in coded.values()), Counter()):
        yield Doubt(assumed_notice(assumed))


def _coded(column: SideColumn, use: str, weights: Weights) -> EncodedColumn | None:
    """As if it were clustered. A measure's ends show its gap codes, and its many values are no fault."""
    cells, options = column.written, replace(column.options, bins=None, order=None, shared_order=None)
    if use == NUMBERS:
        rows = telling_rows(np.where(weights > 0, column.numbers(), np.nan)) & (weights > 0)
        cells, weights = cells[rows], weights[rows]
    for categorical in (True,) if use == NUMBERS else (options.categorical, True):
        found = encode_column(column.name, cells, weights, replace(options, categorical=categorical))
        if isinstance(found, EncodedColumn):
            return found
    return None


def _own_doubts(
    column: SideColumn, found: EncodedColumn, use: str, given: Mapping[str, Any]
) -> Iterator[Doubt]:
    """Those whose remedy is another one than for a clustered column."""
    name, levels = column.name, found.variable.levels
    if column.options.blank_as_no:
        yield from lost_markers(name, column.options.note)
    if len(levels) == 1 and found.has_blanks:
        yield Doubt(
            f"Column {name!r} is constant, with one level and blanks. If it is a tick box, read a blank as "
            f"'no' with {pasted(given, blank_as_no=[name])}.",
            {"blank_as_no": [name]},
        )
    elif len(levels) == 1:
        yield Doubt(f"Column {name!r} is constant, with only one level: {listing(levels)}.")
    if found.lists_choices:
        yield Doubt(
            f"Column {name!r} looks like multiple choice, with several choices in a cell, so that each "
            "combination is a level. Add a yes/no column for each choice to the table, and use those."
        )
    if use == NUMBERS and column.options.categorical:
        yield Doubt(
            f"Column {name!r} is read as numbers, although `categorical` names it. "
            f"For levels, write C({name})."
        )
    if use == LEVELS:
        yield from _numbers_as_levels(column, found, given)


def _numbers_as_levels(column: SideColumn, found: EncodedColumn, given: Mapping[str, Any]) -> Iterator[Doubt]:
    name, levels = column.name, found.variable.levels
    words = [level for level in levels if isinstance(level, bool) or as_number(level) is None]
    keep = f"If the values are categories, write C({name})."
    if dressed := column.dressed_numbers(words):
        yield Doubt(
            f"Column {name!r} is read as levels and not as numbers, because of values such as "
            f"{listing(dressed, 3)}. For a slope or a mean, write plain numbers; for decimal commas, read "
            f"the file with decimal=',' (--decimal ,). {keep}"
        )
    elif words and len(levels) - len(words) >= 2:
        gaps = {name: [word for word in words if not any(map(str.isdigit, str(word)))]}
        remedy = f"If that marks a gap, pass {pasted(given, missing=gaps)}. " if gaps[name] else ""
        yield Doubt(
            f"Column {name!r} holds numbers and also {listing(words)}, so it is read as levels, which gives "
            f"shares or contrasts in place of a mean or a slope. {remedy}{keep}",
            {"missing": gaps} if gaps[name] else {},
        )
