"""A column that is not clustered, read as numbers or as levels."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from cmm_jax.data.frames import as_floats, distinct_labels, tally
from cmm_jax.data.labels import MISSING, Label, as_number, level_key, listing, sort_key
from cmm_jax.data.levels import ColumnOptions, own_no, preferred_spelling
from cmm_jax.data.markers import as_written
from cmm_jax.data.matching import Matching
from cmm_jax.data.survey.choices import NO
from cmm_jax.errors import CmmError

MOST_LEVELS = 100
UNSEEN = -2
_DRESSED_NUMBER = re.compile(r"[-+(]?[$€£¥]?\s?[-+]?\d+([.,'’\s]\d+)*([eE][-+]?\d+)?\s?[%$€£]?[-)]?")


class SideColumn:
    """A covariate or an outcome. `gaps` marks its empty cells and its markers.

    Under `blank_as_no`, `blank` is the value that an empty cell has. It is found unless it is given.
    """

    def __init__(
        self, name: str, column: pd.Series, options: ColumnOptions, blank: Label | None = None
    ) -> None:
        self.name, self.options, self.blank = name, options, blank
        self.markers = options.markers.naming(options.not_blank)
        self.written = as_written(column, options.note) if options.blank_as_no else column
        self._column = column = self._filled() if options.blank_as_no else column
        self._holds_numbers = column.dtype.kind in "iuf"
        self.gaps: Bool[np.ndarray, " rows"]
        if self._holds_numbers:  # a million distinct numbers need no labels
            numbers = as_floats(column)
            named = [as_number(marker) for marker in self.markers.for_labels(options.note, ()).named]
            self.gaps = np.isnan(numbers) | np.isin(numbers, [n for n in named if n is not None])
        else:
            places, labels = distinct_labels(column)
            markers = self.markers.for_labels(options.note, labels)
            self.gaps = np.array(list(map(markers.is_gap, labels)))[places]
        self._respelled: dict[Label, Label] = {}

    def _filled(self) -> pd.Series:
        places, labels = distinct_labels(self.written)
        if self.blank is None:
            answers = self.markers.answers(labels).values()
            fallback = 0 if all(as_number(label) is not None for label in answers) else NO
            self.blank = fallback if (own := own_no(answers)) is None else own
        cells = np.array([self.blank if self.markers.is_blank(label) else label for label in labels], object)
        return pd.Series(cells[places], self.written.index, object)

    def is_numeric(self, remedy: str) -> bool:
        """Many numbers with a stray word among them are refused, since either reading may be wrong."""
        if self._holds_numbers:
            return True
        labels = self.levels(~self.gaps, most=None)
        words = [label for label in labels if isinstance(label, bool) or as_number(label) is None]
        if words and len(labels) - len(words) > max(10, len(words)):
            commas = " For decimal commas, read the file with decimal=',' (--decimal ,)."
            raise CmmError(
                f"Column {self.name!r} holds numbers and also {listing(words)}. If that marks a gap, name it "
                f"in `missing` (--missing).{commas * bool(self.dressed_numbers(words))} If the values are "
                f"categories, {remedy}."
            )
        # A measure whose only value labels are those of its gaps is still a measure.
        codes = self.options.note.codes
        is_measure = bool(codes) and not any(label in codes for label in labels)
        return not words and (is_measure or not isinstance(self._column.dtype, pd.CategoricalDtype))

    @staticmethod
    def dressed_numbers(words: Sequence[Label]) -> list[Label]:
        """The words that are numbers with a unit or another notation, such as 1,200 or 45%."""
        return [word for word in words if _DRESSED_NUMBER.fullmatch(str(word))]

    def numbers(self) -> Float[np.ndarray, " rows"]:
        """NaN in the gaps."""
        values = as_floats(self._column)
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
        spellings: dict[Label, list[Label]] = {}
        for label, count in zip(labels, tally(places[used & ~self.gaps], len(labels)), strict=True):
            if count and label is not None:
                spellings.setdefault(self.key(label), []).append(label)
        found = [
            own[0] if as_number(own[0]) is not None else preferred_spelling(own) for own in spellings.values()
        ]
        if most is not None and len(found) > most:
            raise CmmError(
                f"Column {self.name!r} has {len(found):,} levels, such as {listing(found, 3)}, and "
                f"the limit is {most}. Merge some, or turn it into numbers."
            )
        if not isinstance(self._column.dtype, pd.CategoricalDtype):
            found.sort(key=lambda label: (label != self.blank, sort_key(label)))
        return tuple(found)

    def codes(self, levels: Sequence[Label]) -> Int[np.ndarray, " rows"]:
        """Each row's place in `levels`, or MISSING, or UNSEEN."""
        places, labels = distinct_labels(self._column)
        known = {self.key(level): code for code, level in enumerate(levels)}
        keys = [None if label is None else self.key(self._respelled.get(label, label)) for label in labels]
        codes = [MISSING if key is None else known.get(key, UNSEEN) for key in keys]
        return np.where(self.gaps, MISSING, np.array(codes)[places])

    def respell(self, levels: Sequence[Label], matching: Matching) -> None:
        """From now on, read labels that differ from these only in case or spacing as these."""
        unseen = self.levels(self.codes(levels) == UNSEEN, most=None)
        self._respelled |= matching.respell(self.name, unseen, levels)

    def key(self, label: Label) -> Label:
        """True is spelled True, TRUE or true, depending on the program that wrote it."""
        own = level_key(label, merge_case=self.options.merge_case)
        return {"true": 1, "false": 0}.get(str(label).lower(), own)
