"""A question that is in the table twice: as one column of choices, and as a 0/1 column for each."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from cmm_jax.data.frames import column_names
from cmm_jax.data.labels import level_key, listing
from cmm_jax.data.survey.choices import distinct_cells
from cmm_jax.data.survey.doubts import Doubt, pasted
from cmm_jax.errors import CmmError

_JOINT = re.compile(r"[\W_]+")
_TICKED = (1, "yes", "true", "y", "checked", "selected")
_MOST_ROWS_SEEN = 2000


class Repeat(NamedTuple):
    """`is_single` says that no row has two of the `parts`, which makes them dummies of one answer."""

    summary: str
    parts: list[str]
    is_single: bool

    @property
    def spare(self) -> list[str]:
        return self.parts if self.is_single else [self.summary]

    def doubt(self, given: Mapping[str, Any]) -> Doubt:
        return Doubt(
            f"Column {self.summary!r} repeats its own 0/1 columns, {listing(self.parts)}, so the question "
            f"would count twice. Leave one form out with {pasted(given, exclude=self.spare)}.",
            {"exclude": self.spare},
        )


def repeated_questions(frame: pd.DataFrame, chosen: Sequence[int]) -> Iterator[Repeat]:
    """Among the `chosen` columns, as KoboToolbox's `water` beside `water/well` and `water/tap`."""
    names, rows = column_names(frame), frame.iloc[:_MOST_ROWS_SEEN]
    places = {names[place]: place for place in chosen}
    families: dict[str, dict[str, str]] = {}
    for name in places:
        for joint in _JOINT.finditer(name):
            # The question's own name may end in a sign, as "Which?/tap" does.
            for stem in {name[:end] for end in range(*joint.span())} & places.keys():
                families.setdefault(stem, {})[name] = name[joint.end() :].rstrip("]").casefold()
    for stem, choices in families.items():
        try:
            at, cells = distinct_cells(rows.iloc[:, places[stem]])
            ticks = {name: _ticks(rows.iloc[:, places[name]]) for name in choices}
        except CmmError:  # nested values, which are refused elsewhere
            continue
        texts = ["" if cell is None else str(cell).casefold() for cell in cells]
        parts = [name for name, choice in choices.items() if _agrees(ticks[name], choice, texts, at)]
        if len(parts) >= 2:
            yield Repeat(stem, parts, bool(np.sum([ticks[name] for name in parts], axis=0).max() == 1))


def _ticks(column: pd.Series) -> Bool[np.ndarray, " rows"]:
    places, cells = distinct_cells(column)
    keys = (None if isinstance(one, tuple | None) else level_key(one, merge_case=True) for one in cells)
    return np.array([key in _TICKED for key in keys])[places]


def _agrees(ticks: Bool[np.ndarray, " rows"], choice: str, texts: list[str], places: np.ndarray) -> bool:
    """Every ticked row names the choice, and no row that holds just that choice is unticked."""
    names_it = np.array([choice in text for text in texts])[places]
    is_it = np.array([choice == text for text in texts])[places]
    return bool(choice and ticks.any() and names_it[ticks].all() and ticks[is_it].all())
