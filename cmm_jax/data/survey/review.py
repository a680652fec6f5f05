"""The doubts that concern several columns at once, each told in one message."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from cmm_jax.data.frames import NestedValues, column_names, distinct_labels
from cmm_jax.data.labels import MISSING, Label, as_number, listing, sort_key
from cmm_jax.data.levels import EncodedColumn, Refused
from cmm_jax.data.markers import assumed_notice, own_labels
from cmm_jax.data.survey.doubts import Doubt, pasted
from cmm_jax.data.survey.gap_codes import code_behind, codes_in_column
from cmm_jax.data.survey.notes import ColumnNote, read_notes
from cmm_jax.data.survey.summaries import Repeat
from cmm_jax.errors import CmmError

_MOST_REASONS = 12
_FEWEST_TELLING_COLUMNS = 3
_MOST_ROWS_SEEN = 1000
_LIMESURVEY_BOX = re.compile(r"\w+\[\w+\]")
_NOT_SHOWN = (
    " LimeSurvey writes N/A for a question that was not shown. pandas.read_csv turns that into a blank, and "
    "cmm.read_table keeps it apart."
)

Options = Mapping[str, Any]


def review(
    coded: Sequence[EncodedColumn],
    refused: Sequence[Refused],
    metadata: Sequence[str],
    given: Options,
    repeats: Sequence[Repeat],
    left_out: pd.DataFrame,
) -> Iterator[Doubt]:
    """`metadata` names the chosen columns that a survey tool added, and `left_out` holds those not chosen."""
    spare = {name for repeat in repeats for name in repeat.spare}
    for repeat in repeats:
        yield replace(repeat.doubt(given), refuses=any(one.name in repeat.spare for one in refused))
    refused = [one for one in refused if one.name not in spare]
    yield from _unusable(refused, metadata, coded, given)
    answers = [column for column in coded if column.variable.name not in {*metadata, *spare}]
    listed = [one.name for one in refused if one.lists_choices]
    if several := listed + [column.variable.name for column in answers if column.lists_choices]:
        nested = [one.name for one in refused if one.lists_choices and not one.other_remedy]
        other = f" The cells of {listing(nested)} are nested lists; if they are no answers, use `exclude`."
        yield Doubt(
            f"Column(s) {listing(several, 20)} look like multiple choice, with several choices in a cell, so "
            "that each combination would be a level. To make a yes/no column of each choice, pass "
            f"{pasted(given, multiple_choice=several)}.{other * bool(nested)}",
            {"multiple_choice": several},
            refuses=bool(listed),
        )
    yield from gap_code_doubts(answers, given, left_out)
    for column in answers:
        yield from column.doubts
    single = [one for one in coded if one.variable.name not in spare and len(one.variable.levels) == 1]
    boxes = [column.variable.name for column in single if column.has_blanks and column in answers]
    if boxes:
        may_hide = all(map(_LIMESURVEY_BOX.fullmatch, boxes)) and not any(one.assumed_gaps for one in single)
        yield Doubt(
            f"Set aside as constant, with one level and blanks: {listing(boxes, 20)}. If they are tick "
            f"boxes, read a blank as 'no' with {pasted(given, blank_as_no=boxes)}.{_NOT_SHOWN * may_hide}",
            {"blank_as_no": boxes},
        )
    if constant := [column.variable.name for column in single if column.variable.name not in boxes]:
        yield Doubt(f"Set aside as constant, with only one level: {listing(constant, 20)}.")
    if assumed_gaps := sum((column.assumed_gaps for column in coded), Counter()):
        yield Doubt(assumed_notice(assumed_gaps))


def repeated_names(names: Sequence[str], chosen: Sequence[int], given: Options) -> Iterator[Doubt]:
    counts = Counter(names[place] for place in chosen)
    if repeated := [name for name, count in counts.items() if count > 1]:
        text = f"Duplicate column names: {listing(repeated)}."
        if given.get("columns") is not None:
            raise CmmError(f"{text} Name each column once in `columns` (--columns).")
        yield Doubt(
            f"{text} Give each column a name of its own, or leave them out with "
            f"{pasted(given, exclude=repeated)}.",
            {"exclude": repeated},
            refuses=True,
        )


def _unusable(
    refused: Sequence[Refused], metadata: Sequence[str], coded: Sequence[EncodedColumn], given: Options
) -> Iterator[Doubt]:
    unusable = [one for one in refused if not one.lists_choices]
    names = [one.name for one in unusable]
    added = [name for name in metadata if name not in names]
    if not unusable and not any(len(one.variable.levels) > 1 and one.variable.name in added for one in coded):
        return
    reasons = [f"Column {one.name!r} {one.reason}." for one in unusable[:_MOST_REASONS]]
    if rest := names[_MOST_REASONS:]:
        reasons.append(f"Nor can {len(rest):,} more be clustered.")
    if added:
        reasons.append(f"The survey tool added {listing(added, 30)}, which would be clustered as answers.")
    left_out = names + added
    them = "them" if len(left_out) > 1 else "it"
    reasons.append(f"Leave {them} out with {pasted(given, exclude=left_out)}.")
    remedies = (one.other_remedy for one in unusable[:_MOST_REASONS] if one.name not in metadata)
    reasons += dict.fromkeys(sentence for sentences in remedies for sentence in sentences)
    yield Doubt(" ".join(reasons), {"exclude": left_out}, refuses=bool(unusable))


def gap_code_doubts(
    columns: Sequence[EncodedColumn], given: Options, others: pd.DataFrame
) -> Iterator[Doubt]:
    """`others` are the table's other columns, which a list of markers would reach too."""
    found = {column.variable.name: column.gap_codes for column in columns if column.gap_codes}
    if not found:
        return
    codes = sorted({code for own in found.values() for code in own}, key=sort_key)
    # One list serves every column only if it takes no answer from any.
    is_answer = any(
        column.variable.bins is not None
        or (column.variable.is_measured and not column.gap_codes)
        or code in codes
        for column in columns
        for level in column.variable.levels
        if (code := code_behind(level, column.note)) not in column.gap_codes
    )
    notes = read_notes(others)
    is_answer = is_answer or any(_has_answer(one, codes, notes[str(name)]) for name, one in others.items())
    pairs = (pair for one in columns for pair in one.note.codes.items() if pair[1] in one.gap_codes)
    labels = dict.fromkeys(f"{code} is {label!r}" for label, code in pairs)
    labelled = f" ({', '.join(list(labels)[:_MOST_REASONS])})" * bool(labels)
    missing = found if is_answer else codes
    yield Doubt(
        f"The code(s) {listing(codes, 12)}{labelled} stand apart from the other values of "
        f"{listing(found, 20)}, and were taken for answers. If they mark gaps, pass "
        f"{pasted(given, missing=missing)}; if not, name them in `not_missing` (--not-missing).",
        {"missing": missing},
    )


def _has_answer(column: pd.Series, codes: Sequence[Label], note: ColumnNote) -> bool:
    """Whether one of the codes is an ordinary value of a column that is no identifier."""
    spellings = [*codes, *map(str, codes), *(label for label, code in note.codes.items() if code in codes)]
    try:
        places, labels = distinct_labels(column[column.isin(spellings)])
        if not len(places) or column.is_unique:
            return False
        held = {code_behind(labels[place] or 0, note) for place in set(places)}
        return not held <= set(codes_in_column(column, note))
    except (NestedValues, TypeError, NotImplementedError):
        return False


def lost_markers(name: str, note: ColumnNote) -> Iterator[Doubt]:
    """For a column of `blank_as_no` whose markers `read_table` could not know to keep."""
    if "" in note.erased:
        markers = [label for label in note.erased if label != ""]
        yield Doubt(
            f"In column {name!r}, read_table made blanks of {listing(markers)}, so those cells now read as "
            "'no' too. To keep them gaps, read the file with them in `not_missing` and not in `missing`, and "
            "name them in the fit's `missing`."
        )


def codes_without_effect(frame: pd.DataFrame, coded: list[EncodedColumn], missing: Any) -> Iterator[Doubt]:
    """A code cannot mark a gap once another reader has put its label in its place."""
    names, notes = column_names(frame), read_notes(frame)
    named = {names[place]: labels for place, labels in own_labels(names, missing, "missing").items()}
    for column in coded:
        name, levels = column.variable.name, column.variable.levels
        codes = [label for label in named.get(name, ()) if as_number(label) is not None]
        is_worded = all(as_number(level) is None for level in levels) and column.variable.bins is None
        if codes and is_worded and not notes[name].codes and (column.codes != MISSING).all():
            yield Doubt(
                f"`missing` names {listing(codes)} for column {name!r}, which holds only words: "
                f"{listing(levels)}. If one of these stands for that code, name the word."
            )


def second_header(frame: pd.DataFrame, places: Sequence[int]) -> Iterator[Doubt]:
    """Question texts that no tool marked show as a first row of words that no other row has."""
    texts = []
    for place in places:
        at, labels = distinct_labels(frame.iloc[:_MOST_ROWS_SEEN, place])
        first = labels[at[0]]
        if first is None or len(set(at[1:].tolist())) >= 0.75 * len(at[1:]):
            continue
        if as_number(first) is not None or (at[1:] == at[0]).any():
            return
        texts.append(first)
    if len(texts) >= _FEWEST_TELLING_COLUMNS:
        yield Doubt(
            f"The first row ({listing(texts, 3)}) looks like a second header: its values occur in no other "
            "row. If it is one, drop it with table.iloc[1:], or leave its line out with `skip` (--skip)."
        )
