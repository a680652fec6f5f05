"""A column that is not clustered, read as numbers or as levels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from cmm_jax.data.frames import distinct_labels, tally
from cmm_jax.data.labels import MISSING, Label, as_number, level_key, listing, sort_key
from cmm_jax.data.markers import Markers
from cmm_jax.data.survey.notes import ColumnNote
from cmm_jax.errors import CmmError

MOST_LEVELS = 100
UNSEEN = -2


class SideColumn:
    """A covariate, an outcome, or the strata or clusters. `gaps` marks its empty cells and its markers."""

    def __init__(self, name: str, column: pd.Series, markers: Markers, note: ColumnNote) -> None:
        self.name, self._column = name, column
        self._numbers: Float[np.ndarray, " rows"] | None = None
        self.gaps: Bool[np.ndarray, " rows"]
        if column.dtype.kind in "iuf":  # a million distinct numbers need no labels
            self._numbers = column.to_numpy(np.float64, na_value=np.nan)
            named = [as_number(marker) for marker in markers.for_labels(note, ()).named]
            self.gaps = np.isnan(self._numbers) | np.isin(self._numbers, [n for n in named if n is not None])
        else:
            places, labels = distinct_labels(column)
            self.gaps = np.array(list(map(markers.for_labels(note, labels).is_gap, labels)))[places]

    def is_numeric(self, remedy: str) -> bool:
        """Numbers with a stray word among them are refused, since either reading may be wrong."""
        if self._numbers is not None:
            return True
        labels = self.levels(~self.gaps, most=None)
        words = [label for label in labels if isinstance(label, bool) or as_number(label) is None]
        if words and len(labels) - len(words) > max(10, len(words)):
            raise CmmError(
                f"Column {self.name!r} holds numbers and also {listing(words)}. If that marks a gap, name it "
                f"in `missing` (--missing). If the values are categories, {remedy}."
            )
        return not words and not isinstance(self._column.dtype, pd.CategoricalDtype)

    def numbers(self) -> Float[np.ndarray, " rows"]:
        """NaN in the gaps."""
        values = self._numbers
        if values is None:
            places, labels = distinct_labels(self._column)
            values = np.array([None if one is None else as_number(one) for one in labels], float)[places]
        if (bad := ~self.gaps & ~np.isfinite(values)).any():
            row = int(bad.argmax())
            raise CmmError(
                f"Column {self.name!r} must hold finite numbers, and has {str(self._column.iloc[row])!r} in "
                f"row {self._column.index[row]}. Correct it, or name it in `missing` (--missing)."
            )
        return np.where(self.gaps, np.nan, values)

    def levels(self, used: Bool[np.ndarray, " rows"], most: int | None = MOST_LEVELS) -> tuple[Label, ...]:
        """The labels of the `used` rows: in a categorical column's own order, and otherwise sorted."""
        places, labels = distinct_labels(self._column)
        found: dict[Label, Label] = {}
        for label, count in zip(labels, tally(places[used & ~self.gaps], len(labels)), strict=True):
            if count and label is not None:
                found.setdefault(level_key(label), label)
        if most is not None and len(found) > most:
            raise CmmError(
                f"Column {self.name!r} has {len(found):,} levels, such as {listing(found.values(), 3)}, and "
                f"the limit is {most}. Merge some, or turn it into numbers."
            )
        is_declared = isinstance(self._column.dtype, pd.CategoricalDtype)
        return tuple(found.values() if is_declared else sorted(found.values(), key=sort_key))

    def codes(self, levels: Sequence[Label]) -> Int[np.ndarray, " rows"]:
        """Each row's place in `levels`, or MISSING, or UNSEEN."""
        places, labels = distinct_labels(self._column)
        known = {_key(level): code for code, level in enumerate(levels)}
        codes = np.array([MISSING if label is None else known.get(_key(label), UNSEEN) for label in labels])
        return np.where(self.gaps, MISSING, codes[places])

    def labels_at(self, rows: Bool[np.ndarray, " rows"]) -> str:
        return listing(self.levels(rows, most=None))


def _key(label: Label) -> Label:
    """True is spelled True, TRUE or true, depending on the program that wrote it."""
    return {"true": 1, "false": 0}.get(str(label).lower(), level_key(label))
