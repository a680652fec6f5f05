"""Declared gates at fitting: the rows that each one closes, and what fills their follow-ups."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool

from cmm_jax.data.frames import NestedValues, column_names, distinct_labels, find_column, match_column, tally
from cmm_jax.data.labels import MISSING, Label, Weights, as_number, level_key, listing, sort_key
from cmm_jax.data.levels import ColumnOptions, EncodedColumn, Refused
from cmm_jax.data.survey.choices import NO, Split
from cmm_jax.data.survey.doubts import Doubt
from cmm_jax.data.survey.notes import ColumnNote
from cmm_jax.data.survey.skips.follow_ups import CLOSED, OPEN, UNKNOWN, FollowUps, Sides, outer_first, shut
from cmm_jax.data.survey.skips.rule import says_skipped
from cmm_jax.data.variable import Variable
from cmm_jax.errors import CmmError

Asked = Bool[np.ndarray, " rows"] | None  # the rows in which a column was asked, if it is a follow-up
# Codes the column at a place, from the rows that were asked. A multiple-choice column gives several.
Coder = Callable[[int, ColumnOptions, Asked], Sequence[EncodedColumn | Refused]]


class DeclaredGates:
    """Gates are read before their follow-ups, which are then coded from the rows that were asked."""

    def __init__(
        self,
        declared: Sequence[FollowUps],
        frame: pd.DataFrame,
        people: Weights,
        options: Sequence[ColumnOptions],
        split_places: Sequence[int],
        code: Coder,
    ) -> None:
        self._frame, self._people, self._options = frame, people, options
        self._names = column_names(frame)
        self._split_names = [self._names[place] for place in split_places]
        self._behind: dict[str, Sides] = {}
        self._fillers: dict[str, Label | None] = {}
        self._groups: list[FollowUps] = []
        self._n_dropped: dict[str, float] = {}
        self.gates: dict[str, EncodedColumn] = {}
        # A choice of a multiple-choice column can be a gate, but is skipped with its column.
        wanted = {self._by_source(one): one.gate for one in declared}
        _refuse_circles(ordered := outer_first(wanted))
        for group in ordered:
            place = self._names.index(group.gate or "")
            own, asked = self.reading_of(place)
            if own.measured:
                raise CmmError(
                    f"The gate {group.gate!r} in `follow_ups` is also in `{own.measured}`, and a gate needs "
                    "levels. Add a column that says who was asked, and name that."
                )
            gate = _gate_among(code(place, replace(own, categorical=True), asked), wanted[group], group.gate)
            variable = gate.variable
            closed = _closed_labels(variable, group.closed, own.note)
            if variable.name == group.gate:
                sides = variable.sides(closed, frame.iloc[:, place], own.note)
            else:
                sides = variable.sides(closed, pd.Series(variable.decode(gate.codes)))
            sides = shut(self._behind, group, sides)
            share = round(float(people @ (sides == CLOSED) / (people @ (sides != UNKNOWN))), 6)
            self._groups.append(replace(group, gate=variable.name, closed=closed, share=share))
            self.gates[variable.name] = gate

    def _by_source(self, group: FollowUps) -> FollowUps:
        def source(name: str) -> str:
            parts_of = [one for one in self._split_names if name.startswith(f"{one}: ")]
            is_part = parts_of and match_column(self._names, name) is None
            return parts_of[0] if is_part else self._names[find_column(self._names, name, "follow_ups")]

        gate, columns = source(group.gate or ""), tuple(dict.fromkeys(map(source, group.columns)))
        return replace(group, gate=gate, columns=columns)

    def reading_of(self, place: int) -> tuple[ColumnOptions, Asked]:
        """A column's options, and the rows that were asked if it is a follow-up.

        Its filler is the label in most skipped cells. One that nobody gave as an answer is a gap in any row.
        """
        name, column, options = self._names[place], self._frame.iloc[:, place], self._options[place]
        if (sides := self._behind.get(name)) is None:
            return options, None
        skipped = _tallies(column, options, self._people * (sides == CLOSED))
        answers = _tallies(column, options, self._people * (sides == OPEN))
        most = max(sorted(skipped, key=sort_key), key=skipped.__getitem__, default=None)
        filler = most if most is not None and skipped[most] > self._people @ (sides == CLOSED) / 2 else None
        self._fillers[name] = filler
        dropped = [n for one, n in skipped.items() if one != filler and not says_skipped(one)]
        self._n_dropped[name] = sum(dropped)
        if filler is not None and all(_key(one, options) != _key(filler, options) for one in answers):
            options = with_gaps(options, [filler, *spellings(column, filler, options.merge_case)])
        return options, sides != CLOSED

    def follow_ups(self, variables: Mapping[str, Variable], splits: Sequence[Split]) -> list[FollowUps]:
        """The declarations by variable, with one group for each label. Other columns play no part."""
        by_split, groups = {split.column: split for split in splits}, []
        for group in self._groups:
            by_label: dict[Label | None, list[str]] = {}
            for name in group.columns:
                if split := by_split.get(name):
                    by_label.setdefault(NO if split.blank_as_no else None, []).extend(split.names)
                elif variable := variables.get(name):
                    by_label.setdefault(_label_in(variable, self._fillers[name]), []).append(name)
            groups += [replace(group, columns=tuple(own), label=label) for label, own in by_label.items()]
        return groups

    def doubts(self) -> Iterator[Doubt]:
        if dropped := {name: count for name, count in self._n_dropped.items() if count}:
            gates = dict.fromkeys(one.gate for one in self._groups if dropped.keys() & set(one.columns))
            yield Doubt(
                f"{sum(dropped.values()):,.0f} answer(s) in {listing(dropped, 20)} stand behind a closed "
                f"gate ({listing(gates)}), and were read as gaps. If those people were asked, correct the "
                "gate's cells or `follow_ups` (--gate)."
            )


def with_gaps(options: ColumnOptions, labels: Sequence[Label]) -> ColumnOptions:
    """With these `labels` as further markers of a gap."""
    named = tuple(dict.fromkeys([*options.markers.named, *labels]))
    return replace(options, markers=replace(options.markers, named=named))


def spellings(column: pd.Series, label: Label, merge_case: bool) -> list[Label]:
    key = partial(level_key, merge_case=merge_case)
    cells = (one for one in distinct_labels(column)[1] if one is not None)
    return sorted((one for one in cells if key(one) == key(label)), key=repr)


def _key(label: Label, options: ColumnOptions) -> Label:
    return level_key(label, merge_case=options.merge_case)


def _tallies(column: pd.Series, options: ColumnOptions, people: Weights) -> dict[Label, float]:
    """The people who hold each label that is no gap, under one of its spellings."""
    try:
        places, labels = distinct_labels(column)
    except NestedValues:
        return {}
    answers = options.markers.for_labels(options.note, labels).answers(labels)
    counts = tally(places, len(labels), people).tolist()
    held = [(label, counts[place]) for place, label in answers.items() if counts[place]]
    spelled: dict[Label, Label] = {}
    found: dict[Label, float] = {}
    for label, count in sorted(held, key=lambda pair: repr(pair[0]), reverse=True):
        spelling = spelled.setdefault(_key(label, options), label)
        found[spelling] = found.get(spelling, 0) + count
    return found


def _label_in(variable: Variable, filler: Label | None) -> Label | None:
    """What `impute` and `simulate` write for a skip. A binned column has no place for it."""
    if variable.bins is not None or filler is None:
        return variable.blank
    code = variable.code_of(filler)
    if variable.is_measured:
        return filler if code == MISSING or as_number(filler) is not None else None
    return filler if code == MISSING else None if code is None else variable.levels[code]


def _gate_among(
    results: Sequence[EncodedColumn | Refused], wanted: str | None, source: str | None
) -> EncodedColumn:
    for refused in (one for one in results if isinstance(one, Refused)):
        raise CmmError(f"The gate {refused.name!r} in `follow_ups` {refused.reason}. Name another column.")
    coded = [one for one in results if isinstance(one, EncodedColumn)]
    names = [one.variable.name for one in coded]
    if (place := match_column(names, wanted)) is None:
        raise CmmError(
            f"The gate {wanted!r} in `follow_ups` must be one choice of the multiple-choice column "
            f"{source!r}: {listing(names, 12)}."
        )
    return coded[place]


def _closed_labels(gate: Variable, given: Sequence[Label], note: ColumnNote) -> tuple[Label, ...]:
    """The gate's levels in its own order and spelling, and then any of its markers, such as "Refused"."""
    by_code = {} if note.coded else {code: label for label, code in note.codes.items()}
    codes, markers = set(), []
    for written in given:
        label = gate.as_fitted(by_code.get(level_key(written), written), note)
        is_measure = gate.bins is not None and label not in (*gate.levels, *gate.missing)
        if label is None or is_measure or (code := gate.code_of(label)) is None:
            raise CmmError(
                f"`follow_ups` closes the gate {gate.name!r} at {written!r}, which is not among its levels: "
                f"{listing(gate.levels, 12)}. Use one of those."
            )
        if code == MISSING:
            markers.append(label)
        else:
            codes.add(code)
    if len(gate.levels) < 2 and not codes:
        raise CmmError(
            f"The gate {gate.name!r} in `follow_ups` has one level, {listing(gate.levels)}. If "
            f"{listing(markers)} is its other answer, name that in `not_missing` (--not-missing)."
        )
    if len(codes) == len(gate.levels):
        raise CmmError(
            f"`follow_ups` closes the gate {gate.name!r} at all its levels, {listing(gate.levels, 12)}, so "
            "nobody would be asked. List only the answers that skip the follow-ups, or `exclude` those."
        )
    return (*(gate.levels[code] for code in sorted(codes)), *dict.fromkeys(markers))


def _refuse_circles(ordered: Sequence[FollowUps]) -> None:
    for number, group in enumerate(ordered):
        if group.gate in group.columns:
            raise CmmError(f"In `follow_ups`, the gate {group.gate!r} is among its own 'columns'. Remove it.")
        if any(group.gate in later.columns for later in ordered[number:]):
            raise CmmError(
                f"In `follow_ups`, the gates {listing(dict.fromkeys(one.gate for one in ordered[number:]))} "
                "are follow-ups of each other, in a circle. Take the outermost out of the others' 'columns'."
            )
