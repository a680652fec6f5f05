"""Finding the levels of one column, and refusing a column that is not categorical."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.data.bins import make_bins
from cmm_jax.data.codebook import Variable
from cmm_jax.data.frames import distinct_labels, tally
from cmm_jax.data.labels import Label, as_number, level_key, listing, sort_key, unpadded
from cmm_jax.data.limits import MAX_LEVELS
from cmm_jax.data.markers import Markers
from cmm_jax.errors import CmmError
from cmm_jax.model.structure import MISSING

# Past these numbers of different values a column is taken for something other than categories.
MANY_IF_ALL_DIFFER = 9
MANY_IF_FRACTIONAL = 15
MANY_IF_MOSTLY_UNIQUE = 20
MANY_WHOLE_NUMBERS = 30

_DOUBTFUL_LEVELS = ("?", "inf", "-inf", "Inf", "-Inf")


@dataclass(frozen=True)
class ColumnOptions:
    markers: Markers
    bins: Any
    categorical: bool
    merge_case: bool
    keep_unused: bool


class EncodedColumn(NamedTuple):
    variable: Variable
    codes: Int[np.ndarray, " rows"]
    assumed_gaps: Counter[Label]
    notices: list[str]


def encode_column(
    name: str, column: pd.Series, weights: Float[np.ndarray, " rows"], options: ColumnOptions
) -> EncodedColumn:
    """The column's variable and codes. Rows are visited only by NumPy; the rest works on distinct labels."""
    places, labels = distinct_labels(column)
    counts, totals = tally(places, len(labels)), tally(places, len(labels), weights)
    markers = options.markers
    answers = {
        at: label for at, label in enumerate(labels) if label is not None and not markers.is_gap(label)
    }
    used = [place for place in answers if totals[place] > 0]
    if not used:
        raise CmmError(f"Column {name!r} has no values. Leave it out with {_exclusion(name)}.")

    if options.bins is None:
        declared = answers.values() if options.keep_unused else [answers[place] for place in used]
        spellings = _group_spellings(list(declared), options.merge_case)
        # A row that stands for several people counts as several, so frequency tables are not identifiers.
        n_answers = max(counts[used].sum(), totals[used].sum() if weights.min() >= 1 else 0)
        _refuse_non_categorical(name, column, [answers[place] for place in used], n_answers, options)
        variable = _plain_variable(name, column, spellings, options)
        notices = list(_level_notices(variable, spellings, options))
    else:
        variable, notices = _binned_variable(name, [answers[p] for p in used], totals[used], options), []

    codes = np.full(len(labels), MISSING, np.int16)
    weightless = []
    for place in np.flatnonzero(counts).tolist():
        code = variable.code_of(answers.get(place))
        if code is None:
            weightless.append(answers[place])
        else:
            codes[place] = code
    if weightless:
        notices.append(f"Column {name!r} holds {listing(weightless)} only in rows of weight 0: not a level.")
    return EncodedColumn(variable, codes[places], markers.count_assumed(labels, counts), notices)


def _group_spellings(labels: Sequence[Label], merge_case: bool) -> list[list[Label]]:
    """The ways in which each level is written, levels in order of first appearance."""
    groups: dict[Label, list[Label]] = defaultdict(list)
    for label in dict.fromkeys(labels):
        groups[level_key(label, merge_case=merge_case)].append(label)
    return list(groups.values())


def _plain_variable(
    name: str, column: pd.Series, spellings: list[list[Label]], options: ColumnOptions
) -> Variable:
    if len(spellings) > MAX_LEVELS:
        raise CmmError(
            f"Column {name!r} has {len(spellings):,} levels, and the limit is {MAX_LEVELS:,}. "
            f"Merge rare levels, or leave it out with {_exclusion(name)}."
        )
    levels = [_preferred_spelling(group) for group in spellings]
    if not (isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered):
        levels.sort(key=sort_key)
    return Variable(name, tuple(levels), None, options.markers.named, options.merge_case)


def _preferred_spelling(group: list[Label]) -> Label:
    """A choice that does not depend on the order of the rows."""
    number = as_number(group[0])
    if len(group) > 1 and number is not None:
        return number
    return max(group, key=lambda label: (str(label).isascii(), str(label)))


def _binned_variable(
    name: str, values: list[Label], totals: Float[np.ndarray, " values"], options: ColumnOptions
) -> Variable:
    bins = make_bins(name, options.bins, values, totals.tolist())
    filled = {bins.label_of(name, value) for value in values}
    levels = tuple(label for label in bins.labels if options.keep_unused or label in filled)
    return Variable(name, levels, bins, options.markers.named)


def _refuse_non_categorical(
    name: str, column: pd.Series, labels: list[Label], n_answers: float, options: ColumnOptions
) -> None:
    if options.categorical:
        return
    keys = {level_key(label, merge_case=options.merge_case) for label in labels}
    numbers = [key for key in keys if not isinstance(key, str)]
    n_fractions = sum(isinstance(number, float) for number in numbers)
    all_differ = len(keys) == n_answers and len(keys) > MANY_IF_ALL_DIFFER
    scattered = len(keys) > MAX_LEVELS or len(keys) > max(MANY_IF_MOSTLY_UNIQUE, n_answers / 2)
    fractional = len(numbers) > MANY_IF_FRACTIONAL and 4 * n_fractions > len(keys)
    if not (all_differ or scattered or (fractional and not isinstance(column.dtype, pd.CategoricalDtype))):
        return
    kind = "looks like an identifier or free text"
    remedy = f"Leave it out with {_exclusion(name)}"
    if 2 * len(numbers) > len(keys):
        kind = "looks continuous" if n_fractions else "looks like an identifier or a continuous measure"
        remedy += f", or bin it with {_binning(name)}"
    if len(keys) > MAX_LEVELS:
        remedy += f". The limit is {MAX_LEVELS:,} levels"
    else:
        remedy += ". If each value really is a level, name the column in `categorical` (--categorical)"
    raise CmmError(
        f"Column {name!r} {kind}: it has {len(keys):,} different values in {len(column):,} rows, "
        f"such as {listing(labels[:3])}. {remedy}."
    )


def _level_notices(variable: Variable, spellings: list[list[Label]], options: ColumnOptions) -> Iterator[str]:
    name, levels = variable.name, variable.levels
    text = [level for level in levels if as_number(level) is None]
    twins = [group for group in _group_spellings(text, merge_case=True) if len(group) > 1]
    if twins:
        yield (
            f"Column {name!r} has labels that differ only in case, kept as separate levels: "
            f"{'; '.join(map(listing, twins[:6]))}. To merge them, pass merge_case=True (--merge-case)."
        )
    if dotted := [level for level in text if str(level).endswith(".") and str(level)[:-1] in text]:
        yield (
            f"Column {name!r} has {listing(dotted)} both with and without the full stop, kept as separate "
            "levels. If they are one answer, mend the data."
        )
    for group in spellings:
        if len(set(map(unpadded, group))) > 1 and as_number(group[0]) is not None:
            yield f"Column {name!r} has {listing(group)}, which are one number and were read as one level."
    for doubtful in _DOUBTFUL_LEVELS:
        if doubtful in levels and doubtful not in options.markers.kept:
            yield (
                f"Column {name!r} has the level {doubtful!r}. If it marks a gap, pass "
                f"missing={doubtful!r} (--missing={doubtful!r})."
            )
    if len(levels) - len(text) > MANY_WHOLE_NUMBERS and not options.categorical:
        yield (
            f"Column {name!r} has {len(levels)} different numbers, each taken as a level. If it is a "
            f"measurement, bin it with {_binning(name)}."
        )


def _exclusion(name: str) -> str:
    return f"exclude=[{name!r}] (--exclude {name!r})"


def _binning(name: str) -> str:
    return f"bins={{{name!r}: 3}} (--bin {name + '=q3'!r})"
