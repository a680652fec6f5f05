"""What a file says of its columns beyond their cells. It travels with the DataFrame, in `attrs`."""

from __future__ import annotations

import contextlib
import json
from collections import defaultdict
from typing import Any, NamedTuple

import pandas as pd

from cmm_jax.data.labels import Label

_KEY = "cmm_jax"


class ColumnNote(NamedTuple):
    """`codes` gives the code behind each value label. `coded` says that the cells hold the codes.

    `erased` lists how the file wrote the column's gaps, "" for an empty cell, if a marker was among them.
    """

    question: str | None = None
    codes: dict[str, Label] = {}  # noqa: RUF012 (never changed)
    coded: bool = False
    erased: list[Label] = []  # noqa: RUF012 (never changed)


NO_NOTE = ColumnNote()


def read_notes(frame: pd.DataFrame) -> dict[str, ColumnNote]:
    """A column that has no note gets the empty one."""
    notes: dict[str, ColumnNote] = defaultdict(ColumnNote)
    with contextlib.suppress(ValueError, TypeError, AttributeError):  # a Parquet file can bring any attrs
        notes |= {name: ColumnNote(**note) for name, note in json.loads(frame.attrs.get(_KEY, "{}")).items()}
    return notes


def add_notes(frame: pd.DataFrame, **fields: dict[str, Any]) -> None:
    """Set fields of the notes, each given by column. They are kept as text, which pandas need not copy."""
    notes = read_notes(frame)
    for field, values in fields.items():
        for name, value in values.items():
            notes[name] = notes[name]._replace(**{field: value})
    if notes:
        frame.attrs[_KEY] = json.dumps({name: note._asdict() for name, note in notes.items()})
