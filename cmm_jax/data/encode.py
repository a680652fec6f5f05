"""From a table to integer codes, at fitting."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from cmm_jax.data import frames
from cmm_jax.data.codebook import Codebook
from cmm_jax.data.frames import by_column, column_names, column_places, is_column_name
from cmm_jax.data.labels import EVERY_COLUMN, MISSING, Label, Weights, as_labels, as_list, level_key, listing
from cmm_jax.data.levels import SORTED, ColumnOptions, EncodedColumn, Refused, encode_column
from cmm_jax.data.limits import MAX_VARIABLES
from cmm_jax.data.markers import Markers, as_written, assumed_notice, beside_blanks, column_markers
from cmm_jax.data.measured import about_the_values, measure_column, measured_kinds
from cmm_jax.data.ordered import ordered_places, put_in_order
from cmm_jax.data.survey import redcap, review
from cmm_jax.data.survey.choices import Split, plan_split
from cmm_jax.data.survey.doubts import Doubt, pasted
from cmm_jax.data.survey.metadata import metadata_columns
from cmm_jax.data.survey.notes import ColumnNote, read_notes
from cmm_jax.data.survey.ratings import Ratings, rating_scales
from cmm_jax.data.survey.skips.cross_counts import Column
from cmm_jax.data.survey.skips.follow_ups import FollowUps, Settled, declared_in, outer_first, skip_labels
from cmm_jax.data.survey.skips.gates import Asked, DeclaredGates, spellings, with_gaps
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
    weights: Weights
    index: pd.Index  # type: ignore[assignment]  # hides tuple.index, which nobody needs here
    notices: tuple[str, ...]
    gated: pd.DataFrame | None = None
    ratings: tuple[str, ...] = ()  # the variables for which to offer `ordered`


@dataclass
class Reading:
    """Every chosen column, coded or refused, and every doubt."""

    frame: pd.DataFrame
    weights: Weights
    doubts: list[Doubt]
    coded: list[EncodedColumn] = field(default_factory=list)
    refused: list[Refused] = field(default_factory=list)
    splits: list[Split] = field(default_factory=list)
    faulty: list[str] = field(default_factory=list)  # columns whose own options do not fit them
    follow_ups: list[FollowUps] = field(default_factory=list)  # those whose skips were read as gaps
    gates: list[Gate] = field(default_factory=list)
    loose_skips: list[Match] = field(default_factory=list)
    ratings: Ratings = field(default_factory=dict)  # sought only if `ordered` is not given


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
    codes = np.column_stack([column.codes for column in varying])
    notices = tuple(doubt.text for doubt in reading.doubts)
    gated = {name for one in reading.follow_ups for name in (one.gate, *one.columns)}
    gated |= {split.column for split in reading.splits if gated.intersection(split.names)}
    as_given = reading.frame.loc[:, [name in gated for name in codebook.table]].copy() if gated else None
    ratings = tuple(column.variable.name for column in reading.ratings)
    return Encoded(codebook, codes, reading.weights, reading.frame.index, notices, as_given, ratings)


def read_columns(table: Any, given: Mapping[str, Any]) -> Reading:
    """`given` holds any options of `encode_table`. A fault in one column does not hide those of others."""
    if unknown := sorted(given.keys() - {*CODING_OPTIONS, IS_SAMPLED}):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    notices: list[str] = []
    frame = frames.as_frame(table, notices)
    if frame.empty:
        raise CmmError(f"The table is empty: it has {len(frame)} rows and {frame.shape[1]} columns.")
    names = column_names(frame)
    chosen = _choose_columns(names, given.get("columns"), given.get("exclude"), given.get("weights"))
    require_memory(6 * len(frame) * len(chosen), "Coding the table", "Use fewer rows or columns.")
    weights = frames.read_weights(frame, given.get("weights"))
    if not 0 < weights.sum() < np.inf:
        raise CmmError(f"The weights add up to {weights.sum():g}; the total must be finite, not zero.")

    reading = Reading(frame, weights, [*map(Doubt, notices), *review.repeated_names(names, chosen, given)])
    chosen = [place for place in chosen if names.count(names[place]) == 1]
    left_out = frame.iloc[:, sorted(set(range(len(names))) - set(chosen))]
    options = column_options(frame, given)
    for place in ordered_places(names, given.get("ordered")).intersection(chosen):
        options[place] = replace(options[place], ordered=True)
    for place, kind in measured_kinds(frame, chosen, options, given).items():
        options[place] = replace(options[place], measured=kind)
    _Coder(reading, options, given).code_columns(chosen)
    # Columns that the user picked, or called categorical, are meant to be clustered.
    added = metadata_columns(names) | redcap.own_columns(frame) if given.get("columns") is None else set()
    metadata = [names[place] for place in chosen if names[place] in added and not options[place].categorical]
    categorical = [column for column in reading.coded if not column.variable.is_measured]
    usable = {column.variable.name for column in categorical}
    reading.doubts += review.second_header(frame, [place for place in chosen if names[place] in usable])
    repeats = list(repeated_questions(frame, chosen))
    reading.doubts += review.review(reading.coded, reading.refused, metadata, given, repeats, left_out)
    reading.doubts += redcap.unopened_forms(frame, chosen, weights)
    reading.doubts += review.codes_without_effect(frame, categorical, given.get("missing"))
    reading.doubts += put_in_order(reading.coded, names, reading.splits, reading.follow_ups, given)
    if given.get("ordered") is None:
        reading.ratings = rating_scales(categorical, weights, skip_labels(reading.follow_ups))
    reading.doubts += about_the_values(reading.coded, given)
    reading.doubts += _whole_table_doubts(reading, options[0].shared_order)
    return reading


class _Coder:
    """Fills a `Reading`. Skips behind declared gates are gaps from the start. Then more are looked for."""

    def __init__(self, reading: Reading, options: Sequence[ColumnOptions], given: Mapping[str, Any]) -> None:
        self.reading, self.options, self.given = reading, options, given
        self.frame, self.names = reading.frame, column_names(reading.frame)
        setting, several = given.get("follow_ups"), given.get("multiple_choice")
        self.skips = setting if isinstance(setting, Settled) else Settled(setting, taken=None)
        settings = several if isinstance(several, Mapping) else dict.fromkeys(as_list(several))
        self.splitting = by_column(self.names, settings, "multiple_choice")
        # Who is asked does not depend on weights, except that a frequency stands for so many people.
        self.weights, self.people = reading.weights, (reading.weights > 0).astype(float)
        if given.get(IS_SAMPLED):
            self.weights = self.weights / self.weights.max()
        elif not (self.weights % 1).any():
            self.people = self.weights
        groups = declared_in(self.skips.setting)
        self.declared = DeclaredGates(groups, self.frame, self.people, options, [*self.splitting], self._code)

    def code_columns(self, chosen: Sequence[int]) -> None:
        reading = self.reading
        for place in chosen:
            try:
                results = self._code(place, *self.declared.reading_of(place), reading)
            except CmmError as error:
                reading.doubts.append(Doubt(str(error), refuses=True))
                reading.faulty.append(self.names[place])
                continue
            reading.coded += [result for result in results if isinstance(result, EncodedColumn)]
            reading.refused += [result for result in results if isinstance(result, Refused)]
        reading.doubts += self.declared.doubts()
        if self.skips.setting is False:
            return
        others = self._unclustered_gates(chosen)
        acted_on = self._guess_skips(others)
        coded = [*self.declared.gates.values(), *reading.coded]
        variables = {one.variable.name: one.variable for one in coded}
        reading.follow_ups = outer_first([*self.declared.follow_ups(variables, reading.splits), *acted_on])
        for gate in dict.fromkeys(others[one.gate] for one in reading.follow_ups if one.gate in others):
            totals = frames.tally(gate.codes, len(gate.variable.levels), self.weights)
            reading.gates.append(Gate(gate.variable, tuple((totals / totals.sum()).round(9).tolist())))

    def _code(
        self, place: int, own: ColumnOptions, asked: Asked, told: Reading | None = None
    ) -> list[EncodedColumn | Refused]:
        """Doubts and splits are added to `told`."""
        told = told or Reading(self.frame, self.weights, [])
        name, column = self.names[place], self.frame.iloc[:, place]
        rows = slice(None) if asked is None else asked
        if own.blank_as_no:
            column = as_written(column, own.note)
            told.doubts += review.lost_markers(name, own.note)
        if own.measured:
            results = [measure_column(name, column.iloc[rows], self.weights[rows], own, own.measured)]
        elif place in self.splitting:
            results = list(self._split(told, place, column.iloc[rows], self.weights[rows], own))
        else:
            results = [encode_column(name, column.iloc[rows], self.weights[rows], own)]
        for one in results:
            if asked is not None and isinstance(one, EncodedColumn):
                answers, one.codes = one.codes, np.full(len(asked), MISSING, one.codes.dtype)
                one.codes[asked] = answers
        return results

    def _split(
        self, told: Reading, place: int, column: pd.Series, weights: Weights, own: ColumnOptions
    ) -> Iterator[EncodedColumn | Refused]:
        """The yes/no columns of a multiple-choice column. The split itself is added to `told`."""
        name, markers = self.names[place], own.markers.naming(own.not_blank)
        split, notices = plan_split(name, column, self.splitting[place], markers, own.blank_as_no)
        if assumed := beside_blanks([(column, own.markers)]):
            notices.append(assumed_notice(assumed))
        told.doubts += map(Doubt, notices)
        frames.refuse_duplicates([*dict.fromkeys(self.names), *split.names])
        told.splits.append(split)
        parts = split.parts(column)
        answered_anyway = replace(split, blank_as_no=True).parts(column)[split.names[0]].notna()
        if n_blank := int((answered_anyway & parts[split.names[0]].isna()).sum()):
            text = (
                f"Column {name!r} is blank in {n_blank:,} row(s), read as missing. If a blank means that "
                f"nothing was chosen, pass {pasted(self.given, blank_as_no=[name])}."
            )
            told.doubts.append(Doubt(text, {"blank_as_no": [name]}))
        plain = ColumnOptions(Markers(), note=ColumnNote(own.note.question))
        for part, values in parts.items():
            result = encode_column(part, pd.Series(values), weights, plain)
            yield replace(result, has_blanks=False) if isinstance(result, EncodedColumn) else result

    def _unclustered_gates(self, chosen: Sequence[int]) -> dict[str, EncodedColumn]:
        """The declared ones, and the other columns that hold a few labels under a name of their own."""
        names, clustered = self.names, [one.variable.name for one in self.reading.coded]
        found = {name: one for name, one in self.declared.gates.items() if name not in clustered}
        taken = {*chosen, *self.splitting, *_weights_place(names, self.given.get("weights"))}
        for place in sorted(set(range(len(names))) - taken):
            if names.count(names[place]) == 1 and _has_few_labels(self.frame.iloc[:, place]):
                with contextlib.suppress(CmmError):  # nobody asked for this column to be read
                    (result,) = self._code(place, *self.declared.reading_of(place))
                    found = {names[place]: result, **found} if isinstance(result, EncodedColumn) else found
        return found

    def _guess_skips(self, others: Mapping[str, EncodedColumn]) -> Sequence[FollowUps]:
        """The guesses that are acted on. Their columns are coded again, with the skips as gaps."""
        reading, (setting, taken, every_spelling) = self.reading, self.skips
        kept = dict(zip(self.names, (own.markers.kept for own in self.options), strict=True))
        columns = [
            Column(one.variable, one.codes, one.variable.name not in others, kept.get(one.variable.name, ()))
            for one in (*reading.coded, *others.values())
            if not one.variable.is_measured
        ]
        guesses = guess_follow_ups(columns, self.people)
        acted_on, reading.loose_skips = guesses.sure if taken is None else taken, guesses.loose
        reading.doubts += skip_doubts(acted_on, [*guesses.sure, *guesses.doubtful], setting)
        clustered = [one.variable.name for one in reading.coded]
        for name, label in skip_labels(acted_on).items():
            if name in clustered and label is not None:
                own, asked = self.declared.reading_of(place := self.names.index(name))
                found = spellings(self.frame.iloc[:, place], label, own.merge_case) if every_spelling else []
                own = with_gaps(replace(own, categorical=True), [label, *found])
                (again,) = self._code(place, own, asked)
                assert isinstance(again, EncodedColumn)
                reading.coded[clustered.index(name)] = again
        return acted_on


def _has_few_labels(column: pd.Series) -> bool:
    try:
        return column.nunique() <= _MOST_GATE_LABELS
    except (TypeError, NotImplementedError):  # it holds lists
        return False


def _weights_place(names: Sequence[str], weights: Any) -> list[int]:
    return column_places(names, weights, "weights") if is_column_name(weights) else []


def _choose_columns(names: Sequence[str], columns: Any, exclude: Any, weights: Any) -> list[int]:
    left_out = {*frames.find_columns(names, exclude, "exclude"), *_weights_place(names, weights)}
    wanted = range(len(names)) if columns is None else column_places(names, columns, "columns")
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
    names, notes = column_names(frame), read_notes(frame)
    bins, levels = given.get("bins"), given.get("levels")
    if not isinstance(bins, Mapping | None):
        raise CmmError(f"`bins` must map column names to bins, as in {{'age': 4}}; got {bins!r}.")
    binned = by_column(names, bins or {}, "bins")
    trusted = set(column_places(names, given.get("categorical"), "categorical"))
    boxes = set(column_places(names, given.get("blank_as_no"), "blank_as_no"))
    only_sort = isinstance(levels, str) and levels == SORTED
    orders = {} if only_sort or levels is None else _orders(levels)
    shared_order = orders.pop(EVERY_COLUMN, None)
    own_orders = by_column(names, orders, "levels")
    all_markers = column_markers(names, given.get("missing"), given.get("not_missing"))
    written = {place: as_written(frame.iloc[:, place], notes[names[place]]) for place in sorted(boxes)}
    not_blank = beside_blanks((column, all_markers[place]) for place, column in written.items())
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
            note=notes[names[place]],
            not_blank=tuple(not_blank) if place in boxes else (),
        )
        for place, markers in enumerate(all_markers)
    ]


def _orders(levels: Any) -> dict[Any, tuple[Label, ...]]:
    orders = {}
    for column, labels in (levels if isinstance(levels, Mapping) else {EVERY_COLUMN: levels}).items():
        order = orders[column] = as_labels(labels)
        if isinstance(labels, set | frozenset) or not 2 <= len(order) == len(set(map(level_key, order))):
            raise CmmError(
                "`levels` must be 'sorted', a list of two or more different labels, or such lists by "
                f"column, as in {{'size': ['small', 'large']}}; got {listing([labels])}."
            )
    return orders


def _whole_table_doubts(reading: Reading, shared_order: Sequence[Label] | None) -> Iterator[Doubt]:
    variables = [column.variable for column in reading.coded]
    _refuse_too_many(len(variables))
    if shared_order is not None:
        listed = {level_key(label, merge_case=True) for label in shared_order}
        for variable in variables:
            absent = [level for level in variable.levels if level_key(level, merge_case=True) not in listed]
            if absent and len(variable.levels) - len(absent) >= 2:
                name = variable.name
                yield Doubt(f"Column {name!r} keeps its order: `levels` lacks its {listing(absent)}.")
        if not any(level_key(level, merge_case=True) in listed for one in variables for level in one.levels):
            yield Doubt(f"No column has the labels that `levels` lists: {listing(shared_order)}.")
    if not any(doubt.refuses for doubt in reading.doubts) and all(len(one.levels) < 2 for one in variables):
        boxes = "".join(f" {doubt.text}" for doubt in reading.doubts if "blank_as_no" in doubt.options)
        names = listing(variable.name for variable in variables)
        text = f"Every column is constant ({names}), so there is nothing to cluster.{boxes}"
        yield Doubt(text, refuses=True)
