"""Which labels stand for a gap."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from cmm_jax.data.frames import by_column
from cmm_jax.data.labels import USUAL_MARKERS, Label, as_labels, level_key, listing

EVERY_COLUMN = "*"


@dataclass(frozen=True)
class Markers:
    """One column's markers: the usual ones, plus those the user `named`, less those the user `kept`."""

    named: tuple[Label, ...] = ()
    kept: tuple[Label, ...] = ()

    @cached_property
    def _named_keys(self) -> frozenset[Label]:
        return frozenset(map(level_key, self.named))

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


def column_markers(names: Sequence[str], missing: Any, not_missing: Any) -> list[Markers]:
    """Each column's markers. Either option holds labels for all columns, or maps columns to labels."""

    def spread(setting: Any, option: str) -> list[tuple[Label, ...]]:
        if not isinstance(setting, Mapping):
            return [as_labels(setting)] * len(names)
        own = {name: labels for name, labels in setting.items() if name != EVERY_COLUMN}
        given, shared = by_column(names, own, option), as_labels(setting.get(EVERY_COLUMN))
        return [shared + as_labels(given.get(place)) for place in range(len(names))]

    return list(map(Markers, spread(missing, "missing"), spread(not_missing, "not_missing")))


def assumed_notice(counts: Counter[Label]) -> str:
    """Tells of the cells that were taken for gaps because they hold a usual marker."""
    return (
        f"{counts.total():,} cell(s) holding {listing(counts)} were read as missing. "
        "If that is an answer, name it in `not_missing` (--not-missing)."
    )
