"""Which labels stand for a gap."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cmm_jax.data.frames import NestedValues, by_column, distinct_labels, tally
from cmm_jax.data.labels import EVERY_COLUMN, USUAL_MARKERS, Label, as_labels, as_number, level_key, listing
from cmm_jax.data.survey.notes import ColumnNote


@dataclass(frozen=True)
class Markers:
    """One column's markers: the usual ones, plus those the user `named`, less those the user `kept`."""

    named: tuple[Label, ...] = ()
    kept: tuple[Label, ...] = ()

    @cached_property
    def _named_keys(self) -> frozenset[Label]:
        keys = set(map(level_key, self.named))
        # Stata holds 0.1 in single precision, and it arrives as 0.10000000149.
        return frozenset(keys | {float(np.float32(key)) for key in keys if isinstance(key, float)})

    def for_labels(self, note: ColumnNote, labels: Iterable[Label | None]) -> Markers:
        """The markers of a column of value labels. A number names a code, not a label that spells it."""
        if not note.codes or not self.named:
            return self
        if note.coded:
            worded = (label for label in note.codes if as_number(label) is None)
            named = [note.codes[label] for label in worded if label in self.named]
            return Markers(tuple(dict.fromkeys([*self.named, *named])), self.kept)
        gaps = [label for label, code in note.codes.items() if level_key(code) in self._named_keys]
        spelled = {as_number(label) for label in set(note.codes).intersection(labels).difference(gaps)}
        plain = [marker for marker in self.named if as_number(marker) not in spelled - {None}]
        return Markers(tuple(dict.fromkeys([*plain, *gaps])), self.kept)

    def naming(self, labels: Iterable[Label]) -> Markers:
        """With these usual markers as gaps that are no blanks."""
        return Markers((*self.named, *filter(self.is_assumed, labels)), self.kept)

    def is_blank(self, label: Label | None) -> bool:
        """Empty, or a usual marker, which is how other programs write an empty cell."""
        return label is None or self.is_assumed(label)

    def is_assumed(self, label: Label | None) -> bool:
        """A gap only because the label is a usual marker, which the user should hear of."""
        return label in USUAL_MARKERS and label not in self.kept and label not in self.named

    def count_assumed(self, labels: Iterable[Label | None], counts: Iterable[int]) -> Counter[Label]:
        found: Counter[Label] = Counter()
        for label, count in zip(labels, counts, strict=True):
            if label is not None and count and self.is_assumed(label):
                found[label] += int(count)
        return found

    def is_gap(self, label: Label | None) -> bool:
        if label is None or self.is_assumed(label):
            return True
        return bool(self.named) and level_key(label) in self._named_keys

    def answers(self, labels: Iterable[Label | None]) -> dict[int, Label]:
        """The labels that are no gaps, by their places."""
        return {at: label for at, label in enumerate(labels) if label is not None and not self.is_gap(label)}


def own_labels(names: Sequence[str], setting: Any, option: str) -> dict[int, tuple[Label, ...]]:
    """The labels that an option gives for single columns, by the columns' places."""
    entries = setting.items() if isinstance(setting, Mapping) else ()
    return by_column(names, {name: as_labels(own) for name, own in entries if name != EVERY_COLUMN}, option)


def column_markers(names: Sequence[str], missing: Any, not_missing: Any) -> list[Markers]:
    """Each column's markers. Either option holds labels for all columns, or maps columns to labels."""

    def spread(setting: Any, option: str) -> list[tuple[Label, ...]]:
        shared = as_labels(setting.get(EVERY_COLUMN) if isinstance(setting, Mapping) else setting)
        own = own_labels(names, setting, option)
        return [shared + own.get(place, ()) for place in range(len(names))]

    return list(map(Markers, spread(missing, "missing"), spread(not_missing, "not_missing")))


def beside_blanks(columns: Iterable[tuple[pd.Series, Markers]]) -> Counter[Label]:
    """The usual markers of columns that have empty cells too, where a marker must mean something else."""
    found: Counter[Label] = Counter()
    has_blanks = False
    for column, markers in columns:
        try:
            places, labels = distinct_labels(column)
        except NestedValues:
            continue
        found += markers.count_assumed(labels, tally(places, len(labels)))
        has_blanks |= bool(np.array([label is None for label in labels])[places].any())
    return found if has_blanks else Counter()


def as_written(column: pd.Series, note: ColumnNote) -> pd.Series:
    """The column with the usual marker back in its gaps, if the file had that in all of them."""
    if len(note.erased) != 1 or note.erased[0] not in USUAL_MARKERS or not column.hasnans:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories.union(note.erased, sort=False)
        return column.cat.set_categories(categories).fillna(note.erased[0])
    return column.astype(object).mask(column.isna(), note.erased[0])


def assumed_notice(counts: Counter[Label]) -> str:
    """Tells of the cells that were taken for gaps because they hold a usual marker."""
    return (
        f"{counts.total():,} cell(s) holding {listing(counts)} were read as missing. "
        "If that is an answer, name it in `not_missing` (--not-missing)."
    )
