"""From a table to integer codes, at fitting."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.frames import (
    as_frame,
    by_column,
    column_names,
    find_column,
    find_columns,
    is_column_name,
    read_weights,
    refuse_duplicates,
)
from cmm_jax.data.labels import EVERY_COLUMN, MISSING, Label, as_labels, as_list, level_key, listing
from cmm_jax.data.levels import SORTED, ColumnOptions, EncodedColumn, Refused, encode_column
from cmm_jax.data.limits import MAX_VARIABLES
from cmm_jax.data.markers import Markers, as_written, assumed_notice, beside_blanks, column_markers
from cmm_jax.data.survey import redcap
from cmm_jax.data.survey.choices import Split, plan_split
from cmm_jax.data.survey.doubts import Doubt, pasted
from cmm_jax.data.survey.metadata import metadata_columns
from cmm_jax.data.survey.notes import NO_NOTE, ColumnNote, read_notes
from cmm_jax.data.survey.review import (
    codes_without_effect,
    lost_markers,
    repeated_names,
    review,
    second_header,
)
from cmm_jax.data.survey.skips.cross_counts import Column
from cmm_jax.data.survey.skips.follow_ups import FollowUps, Settled, declared_in, outer_first, skip_labels
from cmm_jax.data.survey.skips.gates import DeclaredGates, spellings, with_gaps
from cmm_jax.data.survey.skips.notices import skip_doubts
from cmm_jax.data.survey.skips.rule import Match, guess_follow_ups
from cmm_jax.data.survey.summaries import repeated_questions
from cmm_jax.data.variable import Gate
from cmm_jax.errors import CmmError
from cmm_jax.options import CODING_OPTIONS
from cmm_jax.runtime.memory import require_memory

# A table option that no user gives: the weights are sampling weights, so their scale means nothing.
IS_SAMPLED = "_is_sampled"
_MOST_GATE_LABELS = 100  # in a column that is left out, counting markers and other spellings


class Encoded(NamedTuple):
    """A table ready for the model. The caller turns each of `notices` into a warning.

    `gated` holds the gates and follow-ups as they were given, where a skip can still be told from a gap.
    """

    codebook: Codebook
    codes: Int[np.ndarray, "rows variables"]
    weights: Float[np.ndarray, " rows"]
    index: pd.Index  # type: ignore[assignment]  # hides tuple.index, which nobody needs here
    notices: tuple[str, ...]
    gated: pd.DataFrame | None = None

    @property
    def n_missing(self) -> int:
        return int(np.count_nonzero(self.codes == MISSING))


@dataclass
class Reading:
    """Every chosen column, coded or refused, and every doubt."""

    frame: pd.DataFrame
    weights: Float[np.ndarray, " rows"]
    coded: list[EncodedColumn]
    refused: list[Refused]
    splits: list[Split]
    doubts: list[Doubt]
    faulty: list[str] = field(default_factory=list)  # columns whose own options do not fit them
    follow_ups: list[FollowUps] = field(default_factory=list)  # those whose skips were read as gaps
    gates: list[Gate] = field(default_factory=list)
    loose_skips: list[Match] = field(default_factory=list)


def encode_table(table: Any, **options: Any) -> Encoded:
    """Find the levels of the chosen columns and code every row. The options are `CODING_OPTIONS`."""
    reading = read_columns(table, options)
    if refusals := [doubt.text for doubt in reading.doubts if doubt.refuses]:
        raise CmmError(" ".join(refusals))
    varying = [column for column in reading.coded if len(column.variable.levels) > 1]
    codebook = Codebook(
        tuple(column.variable for column in varying),
        tuple(column.variable.name for column in reading.coded if len(column.variable.levels) == 1),
        tuple(reading.splits),
        tuple(column_names(reading.frame)),
        tuple(reading.follow_ups),
        tuple(reading.gates),
    )
    codes = np.ascontiguousarray(np.array([column.codes for column in varying]).T)
    notices = tuple(doubt.text for doubt in reading.doubts)
    gated = {name for one in reading.follow_ups for name in (one.gate, *one.columns)}
    gated |= {split.column for split in reading.splits if gated.intersection(split.names)}
    as_given = reading.frame.loc[:, [name in gated for name in codebook.table]].copy() if gated else None
    return Encoded(codebook, codes, reading.weights, reading.frame.index, notices, as_given)


def read_columns(table: Any, given: Mapping[str, Any]) -> Reading:
    """`given` holds any options of `encode_table`. A fault in one column does not hide those of others."""
    if unknown := sorted(given.keys() - {*CODING_OPTIONS, IS_SAMPLED}):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    notices: list[str] = []
    frame = as_frame(table, notices)
    if frame.empty:
        raise CmmError(f"The table is empty: it has {len(frame)} rows and {frame.shape[1]} columns.")
    names = column_names(frame)
    chosen = _choose_columns(names, given.get("columns"), given.get("exclude"), given.get("weights"))
    require_memory(6 * len(frame) * len(chosen), "Coding the table", "Use fewer rows or columns.")
    weights = read_weights(frame, given.get("weights"))
    if not 0 < weights.sum() < np.inf:
        raise CmmError(f"The weights add up to {weights.sum():g}; the total must be finite, not zero.")

    reading = Reading(frame, weights, [], [], [], list(map(Doubt, notices)))
    reading.doubts += repeated_names(names, chosen, given)
    chosen = [place for place in chosen if names.count(names[place]) == 1]
    left_out = frame.iloc[:, sorted(set(range(len(names))) - set(chosen))]
    options = column_options(frame, given)
    _code_columns(reading, chosen, options, given)
    # Columns that the user picked, or called categorical, are meant to be clustered.
    added = metadata_columns(names) | redcap.own_columns(frame) if given.get("columns") is None else set()
    metadata = [names[place] for place in chosen if names[place] in added and not options[place].categorical]
    usable = {column.variable.name for column in reading.coded}
    reading.doubts += second_header(frame, [place for place in chosen if names[place] in usable])
    repeats = list(repeated_questions(frame, chosen))
    reading.doubts += review(reading.coded, reading.refused, metadata, given, repeats, left_out)
    reading.doubts += redcap.unopened_forms(frame, chosen, weights)
    reading.doubts += codes_without_effect(names, reading.coded, given.get("missing"), read_notes(frame))
    reading.doubts += _whole_table_doubts(reading, options[0].shared_order)
    return reading


def _code_columns(
    reading: Reading, chosen: Sequence[int], options: Sequence[ColumnOptions], given: Mapping[str, Any]
) -> None:
    """Skips behind declared gates are gaps from the start. The table is then searched for more."""
    frame, names, setting = reading.frame, column_names(reading.frame), given.get("follow_ups")
    setting, taken, every_spelling = setting if isinstance(setting, Settled) else (setting, None, True)
    splitting = _choice_settings(names, given.get("multiple_choice"))
    # Who is asked does not depend on weights, except that a frequency stands for so many people.
    weights, people = reading.weights, (reading.weights > 0).astype(float)
    if given.get(IS_SAMPLED):
        weights = weights / weights.max()
    elif not (weights % 1).any():
        people = weights

    def code(
        place: int, own: ColumnOptions, asked: Bool[np.ndarray, " rows"] | None, told: Reading | None = None
    ) -> list[EncodedColumn | Refused]:
        """Doubts and splits are added to `told`."""
        told = told or replace(reading, splits=[], doubts=[])
        name, column, rows = names[place], frame.iloc[:, place], slice(None) if asked is None else asked
        if own.blank_as_no:
            column = as_written(column, own.note)
            told.doubts += lost_markers(name, own.note)
        if place in splitting:
            results = list(_split(told, name, column.iloc[rows], weights[rows], splitting[place], own, given))
        else:
            results = [encode_column(name, column.iloc[rows], weights[rows], own)]
        for one in results:
            if asked is not None and isinstance(one, EncodedColumn):
                answers, one.codes = one.codes, np.full(len(asked), MISSING, np.int16)
                one.codes[asked] = answers
        return results

    declared = DeclaredGates(declared_in(setting), frame, people, options, list(splitting), code)
    for place in chosen:
        try:
            results = code(place, *declared.reading_of(place), reading)
        except CmmError as error:
            reading.doubts.append(Doubt(str(error), refuses=True))
            reading.faulty.append(names[place])
            continue
        reading.coded += [result for result in results if isinstance(result, EncodedColumn)]
        reading.refused += [result for result in results if isinstance(result, Refused)]
    reading.doubts += declared.doubts()
    if setting is False:
        return
    clustered = [one.variable.name for one in reading.coded]
    others = {name: one for name, one in declared.gates.items() if name not in clustered}
    for place in _possible_gates(frame, [*chosen, *splitting], given.get("weights")):
        with contextlib.suppress(CmmError):  # nobody asked for this column to be read
            (result,) = code(place, *declared.reading_of(place))
            others = {names[place]: result, **others} if isinstance(result, EncodedColumn) else others

    kept = dict(zip(names, (own.markers.kept for own in options), strict=True))
    columns = [
        Column(one.variable, one.codes, one.variable.name not in others, kept.get(one.variable.name, ()))
        for one in (*reading.coded, *others.values())
    ]
    guesses = guess_follow_ups(columns, people)
    acted_on, reading.loose_skips = guesses.sure if taken is None else taken, guesses.loose
    reading.doubts += skip_doubts(acted_on, [*guesses.sure, *guesses.doubtful], setting)
    for name, label in skip_labels(acted_on).items():
        if name in clustered and label is not None:
            own, asked = declared.reading_of(place := names.index(name))
            found = spellings(frame.iloc[:, place], label, own.merge_case) if every_spelling else []
            own = with_gaps(replace(own, categorical=True), [label, *found])
            (again,) = code(place, own, asked)
            assert isinstance(again, EncodedColumn)
            reading.coded[clustered.index(name)] = again

    variables = {one.variable.name: one.variable for one in (*declared.gates.values(), *reading.coded)}
    reading.follow_ups = outer_first([*declared.follow_ups(variables, reading.splits), *acted_on])
    for name in dict.fromkeys(one.gate for one in reading.follow_ups if one.gate in others):
        gate = others[name or ""]
        totals = np.bincount(gate.codes + 1, weights, len(gate.variable.levels) + 1)[1:]
        reading.gates.append(Gate(gate.variable, tuple((totals / totals.sum()).round(9).tolist())))


def _possible_gates(frame: pd.DataFrame, taken: Sequence[int], weights: Any) -> Iterator[int]:
    """The other columns that hold a few labels, under a name of their own."""
    names = column_names(frame)
    spare = set(range(len(names))) - {*taken, *_places(names, [weights] * is_column_name(weights), "weights")}
    for place in sorted(spare):
        with contextlib.suppress(TypeError, NotImplementedError):  # it holds lists
            if names.count(names[place]) == 1 and frame.iloc[:, place].nunique() <= _MOST_GATE_LABELS:
                yield place


def _places(names: Sequence[str], wanted: Any, option: str) -> list[int]:
    return [find_column(names, name, option) for name in as_list(wanted)]


def _choose_columns(names: Sequence[str], columns: Any, exclude: Any, weights: Any) -> list[int]:
    left_out = set(find_columns(names, exclude, "exclude"))
    if is_column_name(weights):
        left_out.add(find_column(names, weights, "weights"))
    wanted = range(len(names)) if columns is None else _places(names, columns, "columns")
    chosen = [place for place in wanted if place not in left_out]
    if not chosen:
        raise CmmError("No column is left to cluster. Check `columns`, `exclude` and `weights`.")
    _refuse_too_many(len(chosen))
    return chosen


def _refuse_too_many(n_columns: int) -> None:
    if n_columns > MAX_VARIABLES:
        raise CmmError(
            f"The table has {n_columns:,} columns to cluster, and the limit is {MAX_VARIABLES:,}. "
            "Choose some with `columns` (--columns)."
        )


def column_options(frame: pd.DataFrame, given: Mapping[str, Any]) -> list[ColumnOptions]:
    names, notes, bins, levels = (
        column_names(frame),
        read_notes(frame),
        given.get("bins"),
        given.get("levels"),
    )
    if not isinstance(bins, Mapping | None):
        raise CmmError(f"`bins` must map column names to bins, as in {{'age': 4}}; got {bins!r}.")
    binned = by_column(names, bins or {}, "bins")
    trusted = set(_places(names, given.get("categorical"), "categorical"))
    boxes = set(_places(names, given.get("blank_as_no"), "blank_as_no"))
    only_sort = isinstance(levels, str) and levels == SORTED
    orders = {} if only_sort else _orders(levels)
    shared_order = orders.pop(EVERY_COLUMN, None)
    own_orders = by_column(names, orders, "levels")
    all_markers = column_markers(names, given.get("missing"), given.get("not_missing"))
    not_blank = beside_blanks(
        (as_written(frame.iloc[:, place], notes.get(names[place], NO_NOTE)), all_markers[place])
        for place in sorted(boxes)
    )
    return [
        ColumnOptions(
            markers,
            bins=binned.get(place),
            categorical=place in trusted,
            merge_case=bool(given.get("merge_case")),
            keep_unused=bool(given.get("keep_unused")),
            blank_as_no=place in boxes,
            order=own_orders.get(place),
            shared_order=shared_order,
            only_sort=only_sort,
            note=notes.get(names[place], NO_NOTE),
            not_blank=tuple(not_blank) if place in boxes else (),
        )
        for place, markers in enumerate(all_markers)
    ]


def _orders(levels: Any) -> dict[Any, tuple[Label, ...]]:
    if levels is None:
        return {}
    orders = {}
    for column, labels in (levels if isinstance(levels, Mapping) else {EVERY_COLUMN: levels}).items():
        order = orders[column] = as_labels(labels)
        if isinstance(labels, set | frozenset) or not 2 <= len(order) == len(set(map(level_key, order))):
            raise CmmError(
                "`levels` must be 'sorted', a list of two or more different labels, or such lists by "
                f"column, as in {{'size': ['small', 'large']}}; got {listing([labels])}."
            )
    return orders


def _choice_settings(names: Sequence[str], wanted: Any) -> dict[int, Any]:
    settings = wanted if isinstance(wanted, Mapping) else dict.fromkeys(as_list(wanted))
    return by_column(names, settings, "multiple_choice")


def _split(
    reading: Reading,
    name: str,
    column: pd.Series,
    weights: Float[np.ndarray, " rows"],
    setting: Any,
    options: ColumnOptions,
    given: Mapping[str, Any],
) -> Iterator[EncodedColumn | Refused]:
    """The yes/no columns of a multiple-choice column. The split itself is added to `reading`."""
    markers = options.markers.naming(options.not_blank)
    split, notices = plan_split(name, column, setting, markers, options.blank_as_no)
    if assumed := beside_blanks([(column, options.markers)]):
        notices.append(assumed_notice(assumed))
    reading.doubts += map(Doubt, notices)
    refuse_duplicates([*dict.fromkeys(column_names(reading.frame)), *split.names])
    reading.splits.append(split)
    parts = split.parts(column)
    answered_anyway = replace(split, blank_as_no=True).parts(column)[split.names[0]].notna()
    if n_blank := int((answered_anyway & parts[split.names[0]].isna()).sum()):
        text = (
            f"Column {name!r} is blank in {n_blank:,} row(s), read as missing. If a blank means that nothing "
            f"was chosen, pass {pasted(given, blank_as_no=[name])}."
        )
        reading.doubts.append(Doubt(text, {"blank_as_no": [name]}))
    plain = ColumnOptions(Markers(), note=ColumnNote(options.note.question))
    for part, values in parts.items():
        result = encode_column(part, pd.Series(values), weights, plain)
        yield replace(result, has_blanks=False) if isinstance(result, EncodedColumn) else result


def _whole_table_doubts(reading: Reading, shared_order: Sequence[Label] | None) -> Iterator[Doubt]:
    variables = [column.variable for column in reading.coded]
    _refuse_too_many(len(variables))
    if shared_order is not None:
        listed = {level_key(label, merge_case=True) for label in shared_order}
        for variable in variables:
            absent = [level for level in variable.levels if level_key(level, merge_case=True) not in listed]
            if absent and len(variable.levels) - len(absent) >= 2:
                yield Doubt(
                    f"Column {variable.name!r} keeps its order: `levels` lacks its {listing(absent)}."
                )
        if not any(level_key(level, merge_case=True) in listed for one in variables for level in one.levels):
            yield Doubt(f"No column has the labels that `levels` lists: {listing(shared_order)}.")
    if not any(doubt.refuses for doubt in reading.doubts) and all(len(one.levels) < 2 for one in variables):
        boxes = "".join(f" {doubt.text}" for doubt in reading.doubts if "blank_as_no" in doubt.options)
        names = listing(variable.name for variable in variables)
        yield Doubt(
            f"Every column is constant ({names}), so there is nothing to cluster.{boxes}", refuses=True
        )
