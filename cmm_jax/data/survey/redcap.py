"""REDCap's status column of each form, and the zeros that it exports for a form never opened."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool

from cmm_jax.data.frames import NestedValues, column_names, distinct_labels
from cmm_jax.data.labels import USUAL_MARKERS, Label, Weights, level_key, listing
from cmm_jax.data.survey.doubts import Doubt

_BOX = re.compile(r".+___\w+|.+\(choice=.*\)")
_STATUS = re.compile(r".+_complete|Complete\?(\.\d+)?")
_INCOMPLETE, _UNTICKED = (0, "incomplete"), (0, "unchecked")
_STATUSES = (*_INCOMPLETE, 1, 2, "unverified", "complete")
_EMPTY = (None, *(marker.casefold() for marker in USUAL_MARKERS))


def own_columns(frame: pd.DataFrame) -> set[str]:
    """REDCap's identifier, events, repeats and statuses, if the names show that it made the table."""
    names = column_names(frame)
    marked = {name for name in names if name.startswith("redcap_")}
    marked |= {"Event Name", "Repeat Instrument", "Repeat Instance", "Data Access Group"}.intersection(names)
    identifier = {"record_id", "Record ID"}.intersection(names)
    has_marks = any(name.startswith(("redcap_", "Repeat Inst")) or _BOX.fullmatch(name) for name in names)
    if not identifier and not has_marks:
        return set()
    statuses = {names[place] for place in _statuses(frame)}
    stamps = {name.removesuffix("_complete") + "_timestamp" for name in statuses}.intersection(names)
    return marked | identifier | statuses | stamps if marked or statuses else set()


def unopened_forms(frame: pd.DataFrame, chosen: Sequence[int], weights: Weights) -> Iterator[Doubt]:
    """A form's fields stand before its status, and after that of the form before."""
    names, ends = column_names(frame), _statuses(frame)
    for start, end in zip([-1, *ends], ends, strict=False):
        fields = [place for place in chosen if start < place < end]
        if not (boxes := [place for place in fields if _BOX.fullmatch(names[place])]):
            continue
        rows = _holds(frame.iloc[:, end], _INCOMPLETE) & (weights > 0)
        for place in boxes:
            rows &= _holds(frame.iloc[:, place], _UNTICKED)
        if rows.any():
            yield Doubt(
                f"In {rows.sum():,} row(s), {names[end]!r} says that the form is incomplete and none of its "
                f"tick boxes ({listing((names[place] for place in boxes), 3)}) is ticked. REDCap exports a "
                "form that was never opened as zeros, which read as 'no' and can make a class of their own. "
                "Only you can tell whether these were opened. If not, drop those rows or empty those cells."
            )


def _statuses(frame: pd.DataFrame) -> list[int]:
    """A question such as `school_complete` has only 0 and 1, where a finished form has 2."""
    named = (place for place, name in enumerate(column_names(frame)) if _STATUS.fullmatch(name))
    return [
        place
        for place in named
        if _holds(column := frame.iloc[:, place], (*_STATUSES, *_EMPTY)).all()
        and (_holds(column, _STATUSES[3:]).any() or not _holds(column, (1,)).any())
    ]


def _holds(column: pd.Series, keys: Sequence[Label | None]) -> Bool[np.ndarray, " rows"]:
    try:
        places, labels = distinct_labels(column)
    except NestedValues:
        return np.zeros(len(column), bool)
    return np.array([(one and level_key(one, merge_case=True)) in keys for one in labels])[places]
