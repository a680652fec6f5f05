"""Finding the levels of one column, and refusing a column that is not categorical."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.data.bins import make_bins
from cmm_jax.data.frames import NestedValues, distinct_labels, has_own_order, tally
from cmm_jax.data.labels import MISSING, Label, Weights, as_number, level_key, listing, sort_key, unpadded
from cmm_jax.data.limits import MAX_LEVELS, MAX_ORDERED_LEVELS
from cmm_jax.data.markers import Markers
from cmm_jax.data.survey.choices import NO, holds_lists
from cmm_jax.data.survey.doubts import Doubt, pasted
from cmm_jax.data.survey.gap_codes import suspect_codes
from cmm_jax.data.survey.metadata import are_dates
from cmm_jax.data.survey.notes import NO_NOTE, ColumnNote
from cmm_jax.data.survey.pieces import looks_like_multiple_choice
from cmm_jax.data.survey.scales import natural_order
from cmm_jax.data.survey.twins import near_twins
from cmm_jax.data.variable import Kind, Variable
from cmm_jax.errors import CmmError

# Past these numbers of different values a column is taken for something other than categories.
MANY_IF_ALL_DIFFER = 9
MANY_DATES = 12
MANY_IF_FRACTIONAL = 15
MANY_IF_MOSTLY_UNIQUE = 20
MANY_WHOLE_NUMBERS = 30

SORTED = "sorted"
_DOUBTFUL_LEVELS = ("?", "inf", "-inf", "Inf", "-Inf")
_MOST_LABELS_SEEN = 5000

OrderSource = Literal["levels", "bins", "categories"] | None


@dataclass(frozen=True)
class ColumnOptions:
    """`order` is this column's own entry of `levels`, and `shared_order` the one for any column it fits.

    `not_blank` holds the usual markers that stay gaps under `blank_as_no`.
    """

    markers: Markers
    bins: Any = None
    categorical: bool = False
    merge_case: bool = False
    keep_unused: bool = False
    blank_as_no: bool = False
    order: Sequence[Label] | None = None
    shared_order: Sequence[Label] | None = None
    only_sort: bool = False
    note: ColumnNote = NO_NOTE
    not_blank: tuple[Label, ...] = ()
    ordered: bool = False
    measured: Kind | None = None


@dataclass(eq=False)
class EncodedColumn:
    """`order_from` is what `declared` the order, with any unused levels. `kept` is its `not_missing`."""

    variable: Variable
    codes: Int[np.ndarray, " rows"]
    assumed_gaps: Counter[Label]
    doubts: list[Doubt]
    gap_codes: list[Label] = field(default_factory=list)
    has_blanks: bool = False
    lists_choices: bool = False
    note: ColumnNote = NO_NOTE
    order_from: OrderSource = None
    declared: Sequence[Label] = ()
    kept: tuple[Label, ...] = ()


@dataclass(frozen=True)
class Refused:
    """A column that cannot be clustered as it stands. `other_remedy` is what helps besides leaving it out."""

    name: str
    reason: str
    other_remedy: tuple[str, ...] = ()
    lists_choices: bool = False


def encode_column(
    name: str, column: pd.Series, weights: Weights, options: ColumnOptions
) -> EncodedColumn | Refused:
    """The column's variable and codes. Rows are visited only by NumPy; the rest works on distinct labels."""
    try:
        places, labels = distinct_labels(column)
    except NestedValues:
        reason = "holds lists or other nested values, not labels"
        return Refused(name, reason, lists_choices=holds_lists(column))
    counts, totals = tally(places, len(labels)), tally(places, len(labels), weights)
    markers = options.markers.for_labels(options.note, labels)
    assumed = markers.count_assumed(labels, counts)
    markers = markers.naming(options.not_blank)
    options = replace(options, markers=markers)
    answers = markers.answers(labels)
    used = [place for place in answers if totals[place] > 0]
    if not used and not options.blank_as_no:
        return Refused(name, "has no values")
    blanks = np.array([markers.is_blank(label) for label in labels])[places]

    doubts: list[Doubt] = []
    if options.bins is not None:
        doubts += _measure_labels(name, answers, used, options.note)
    seen: Counter[Label] = Counter()
    for place in used:
        seen[answers[place]] += int(counts[place])
    if options.bins is None:
        # A row that stands for several people counts as several, so frequency tables are not identifiers.
        n_answers = max(counts[used].sum(), totals[used].sum() if weights.min() >= 1 else 0)
        if refused := _refusal(name, column, list(seen), n_answers, options):
            return refused
        written = answers.values() if options.keep_unused else seen
        spellings = _group_spellings(written, options.merge_case)
        if len(spellings) > MAX_LEVELS:
            return Refused(name, f"has {len(spellings):,} levels, and the limit is {MAX_LEVELS:,}")
        variable = _plain_variable(name, column, spellings, bool(weights[blanks].any()), options)
        doubts += _level_doubts(variable, spellings, seen, options)
    else:
        variable = _binned_variable(name, [answers[p] for p in used], totals[used], options)
    variable = replace(variable, question=options.note.question, coded=options.note.coded)

    codes = np.full(len(labels), MISSING, np.int16)
    weightless = []
    for place in [*np.flatnonzero(counts).tolist(), -1]:
        code = variable.code_of(answers.get(place, labels[place]))
        if code is not None:
            codes[place] = code
        elif place in answers:
            weightless.append(answers[place])
    if weightless:
        text = f"Column {name!r} holds {listing(weightless)} only in rows of weight 0: not a level."
        doubts.append(Doubt(text))
    note = options.note if options.bins is None else NO_NOTE  # bins have put the codes in the labels' place
    kept = {*map(level_key, markers.kept), *(note.codes.get(str(label)) for label in markers.kept)}
    order_from, declared = _declared_order(variable, column, answers.values(), options)
    return EncodedColumn(
        variable,
        codes[places],
        Counter() if options.blank_as_no and not options.not_blank else assumed,
        doubts,
        gap_codes=[code for code in suspect_codes(seen, note) if code not in kept],
        has_blanks=bool(blanks.any()) and options.bins is None and not options.blank_as_no,
        lists_choices=not options.categorical and options.bins is None and looks_like_multiple_choice(seen),
        note=note,
        order_from=order_from,
        declared=declared,
        kept=markers.kept,
    )


def _declared_order(
    variable: Variable, column: pd.Series, answers: Iterable[Label], options: ColumnOptions
) -> tuple[OrderSource, Sequence[Label]]:
    if variable.bins is not None:
        return "bins", variable.bins.labels
    listed = options.order or options.shared_order
    if listed and {*map(variable.key, variable.levels)} <= {*map(variable.key, listed)}:
        return "levels", [label for label in listed if not options.markers.is_gap(label)]
    return ("categories", list(answers)) if has_own_order(column) else (None, ())


def _measure_labels(name: str, answers: dict[int, Label], used: list[int], note: ColumnNote) -> list[Doubt]:
    """In a binned column a value label such as "89 or older" gives way to its code. Changes `answers`."""
    worded = {at: answers[at] for at in used if answers[at] in note.codes and as_number(answers[at]) is None}
    answers.update({at: note.codes[str(label)] for at, label in worded.items()})
    pairs = "; ".join(f"{listing([label])} as {answers[at]}" for at, label in list(worded.items())[:12])
    text = f"Column {name!r} is binned by its codes: {pairs}. If one marks a gap, name it in `missing`."
    return [Doubt(text)] if worded else []


def _group_spellings(labels: Iterable[Label], merge_case: bool) -> list[list[Label]]:
    """The ways in which each level is written, levels in order of first appearance."""
    groups: dict[Label, list[Label]] = defaultdict(list)
    for label in dict.fromkeys(labels):
        groups[level_key(label, merge_case=merge_case)].append(label)
    return list(groups.values())


def _plain_variable(
    name: str, column: pd.Series, spellings: list[list[Label]], has_blanks: bool, options: ColumnOptions
) -> Variable:
    levels = [preferred_spelling(group) for group in spellings]
    if options.only_sort and not options.ordered:
        if not (isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered):
            levels.sort(key=sort_key)
    elif not has_own_order(column):
        levels = natural_order(sorted(levels, key=sort_key))
    blank = None
    if options.blank_as_no:
        blank = own_no(levels)
        if blank is None and (has_blanks or not levels):
            levels.insert(0, blank := NO)
    levels = _in_given_order(name, levels, options)
    return Variable(name, tuple(levels), None, options.markers.named, options.merge_case, blank)


def own_no(levels: Iterable[Label]) -> Label | None:
    """The level that a blank joins under `blank_as_no`, if the column has one."""
    return next((level for level in levels if level_key(level, merge_case=True) in (NO, "false", 0)), None)


def _in_given_order(name: str, levels: list[Label], options: ColumnOptions) -> list[Label]:
    order = options.shared_order if options.order is None else options.order
    if order is None:
        return levels
    found = {level_key(level, merge_case=options.merge_case): level for level in levels}
    wanted = {level_key(label, merge_case=options.merge_case): label for label in order}
    if absent := [level for key, level in found.items() if key not in wanted]:
        if options.order is None:
            return levels
        raise CmmError(
            f"Column {name!r} holds {listing(absent)}, which `levels` (--levels) does not list for it. Add "
            "it there or, if it marks a gap, name it in `missing` (--missing)."
        )
    unused = options.keep_unused and len(wanted) <= MAX_LEVELS
    return [
        found.get(key, label)
        for key, label in wanted.items()
        if key in found or (unused and not options.markers.is_gap(label))
    ]


def preferred_spelling(group: list[Label]) -> Label:
    """A choice that does not depend on the order of the rows."""
    number = as_number(group[0])
    if len(group) > 1 and number is not None:
        return number
    return max(group, key=lambda label: (str(label).isascii(), str(label)))


def _binned_variable(
    name: str, values: list[Label], totals: Float[np.ndarray, " values"], options: ColumnOptions
) -> Variable:
    if options.blank_as_no or options.order is not None:
        raise CmmError(f"Column {name!r} is binned, so `levels` and `blank_as_no` cannot name it.")
    bins = make_bins(name, options.bins, values, totals.tolist())
    filled = {bins.label_of(name, value) for value in values}
    levels = tuple(label for label in bins.labels if options.keep_unused or label in filled)
    return Variable(name, levels, bins, options.markers.named)


def _refusal(
    name: str, column: pd.Series, labels: list[Label], n_answers: float, options: ColumnOptions
) -> Refused | None:
    if options.categorical:
        return None
    keys = {level_key(label, merge_case=options.merge_case) for label in labels}
    numbers = [key for key in keys if not isinstance(key, str)]
    n_fractions = sum(isinstance(number, float) for number in numbers)
    all_differ = len(keys) == n_answers and len(keys) > MANY_IF_ALL_DIFFER
    if options.ordered and len(keys) <= MAX_ORDERED_LEVELS and not all_differ:
        return None
    scattered = len(keys) > MAX_LEVELS or len(keys) > max(MANY_IF_MOSTLY_UNIQUE, n_answers / 2)
    fractional = len(numbers) > MANY_IF_FRACTIONAL and 4 * n_fractions > len(keys)
    if not (all_differ or scattered or (fractional and not isinstance(column.dtype, pd.CategoricalDtype))):
        return None
    kind, remedies = "holds dates" if are_dates(labels) else "looks like an identifier or free text", []
    if 2 * len(numbers) > len(keys):
        kind = "looks continuous" if n_fractions else "looks like an identifier or a continuous measure"
        remedies.append(
            f"Or cluster {name!r} as it is with {as_continuous(name)}, or bin it with {binning(name)}."
        )
    if len(keys) > (most := MAX_ORDERED_LEVELS if options.ordered else MAX_LEVELS):
        remedies.append(f"The limit is {most:,} levels{' for an ordered column' * options.ordered}.")
    else:
        remedies.append("If each value really is a level, name the column in `categorical` (--categorical).")
    reason = f"{kind}: it has {len(keys):,} different values in {len(column):,} rows, such as "
    lists_choices = looks_like_multiple_choice(labels[:_MOST_LABELS_SEEN])
    return Refused(name, reason + listing(labels[:2]), tuple(remedies), lists_choices)


def _level_doubts(
    variable: Variable, spellings: list[list[Label]], counts: Mapping[Label, int], options: ColumnOptions
) -> Iterator[Doubt]:
    name, levels = variable.name, variable.levels
    text = [level for level in levels if as_number(level) is None]
    twins = [group for group in _group_spellings(text, merge_case=True) if len(group) > 1]
    if twins:
        yield Doubt(
            f"Column {name!r} has labels that differ only in case, kept as separate levels: "
            f"{'; '.join(map(listing, twins[:6]))}. To merge them, pass merge_case=True (--merge-case).",
            {"merge_case": True},
        )
    by_level = {preferred_spelling(group): sum(counts.get(one, 0) for one in group) for group in spellings}
    near = near_twins({level: by_level[level] for level in text if by_level.get(level)})
    if near and options.order is None and not looks_like_multiple_choice(text):
        yield Doubt(
            f"Column {name!r} has {_twin_pairs(near, by_level)}, kept as separate levels. "
            "If they are one answer, mend the data."
        )
    for group in spellings:
        if len(set(map(unpadded, group))) > 1 and as_number(group[0]) is not None:
            yield Doubt(
                f"Column {name!r} has {listing(group)}, which are one number and were read as one level."
            )
    for doubtful in _DOUBTFUL_LEVELS:
        if doubtful in levels and doubtful not in options.markers.kept:
            yield Doubt(
                f"Column {name!r} has the level {doubtful!r}. If it marks a gap, pass "
                f"missing={doubtful!r} (--missing={doubtful!r}).",
                {"missing": [doubtful]},
            )
    if options.categorical:
        return
    if len(levels) - len(text) > MANY_WHOLE_NUMBERS and not options.ordered:
        yield Doubt(
            f"Column {name!r} has {len(levels)} different numbers, each taken as a level. If it is a "
            f"measurement, pass {as_continuous(name)}, or bin it with {binning(name)}."
        )
    if len(levels) > MANY_DATES and are_dates(levels):
        yield Doubt(
            f"Column {name!r} has {len(levels)} different dates, each taken as a level. If it is no answer, "
            "leave it out with `exclude` (--exclude).",
            {"exclude": [name]},
        )


def _twin_pairs(pairs: list[tuple[str, str]], counts: Mapping[Label, int]) -> str:
    return "; ".join(
        f"{listing([rare])} both with and without the full stop"
        if rare == f"{usual}."
        else f"{listing([rare])} ({counts[rare]:,} row(s)) beside {listing([usual])} ({counts[usual]:,})"
        for rare, usual in pairs[:6]
    )


def as_continuous(name: str) -> str:
    return pasted({}, continuous=[name])


def binning(name: str, count: int = 3) -> str:
    return f"bins={{{name!r}: {count}}} (--bin {f'{name}=q{count}'!r})"
