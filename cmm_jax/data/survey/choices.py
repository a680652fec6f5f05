"""Multiple choice: a cell that lists several choices, as one yes/no column for each choice."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cmm_jax.data.frames import distinct_labels, tally
from cmm_jax.data.labels import Label, as_number, clean_text, level_key, listing, sort_key
from cmm_jax.data.markers import Markers
from cmm_jax.errors import CmmError

NO, YES = "no", "yes"
# Qualtrics joins choices with a bare comma. There, a comma and a space belong to a choice.
_BARE_COMMA = ","
_SEPARATORS = (";", "|", "\n", _BARE_COMMA, ", ")
_MOST_CHOICES = 100


@dataclass(frozen=True)
class Split:
    """How one column is split. A blank cell is a gap in every part, unless `blank_as_no`."""

    column: str
    separator: str
    choices: tuple[str, ...]
    blank_as_no: bool = False
    missing: tuple[Label, ...] = ()

    @property
    def names(self) -> list[str]:
        return [f"{self.column}: {choice}" for choice in self.choices]

    def parts(self, column: pd.Series, unknown: str = "error") -> dict[str, pd.Categorical]:
        """The yes/no columns by name. With unknown="missing" a choice that is not known is passed over."""
        places, labels = distinct_labels(column)
        markers = Markers(self.missing, self.choices)
        numbers = {level_key(choice): number for number, choice in enumerate(self.choices)}
        codes = np.zeros((len(labels), len(self.choices)), np.int8)
        for place in [*np.flatnonzero(tally(places, len(labels))), -1]:
            label = labels[place]
            if label is None or markers.is_gap(label):
                codes[place] = 0 if self.blank_as_no and markers.is_blank(label) else -1
                continue
            for choice in _listed(label, self.separator):
                if level_key(choice) in numbers:
                    codes[place, numbers[level_key(choice)]] = 1
                elif unknown == "error":
                    raise CmmError(
                        f"Column {self.column!r} holds the choice {listing([choice])}, which the model has "
                        f"not seen; its choices are {listing(self.choices, 12)}. To pass over it, pass "
                        "unknown='missing' (--unknown missing)."
                    )
        return {
            name: pd.Categorical.from_codes(part[places], [NO, YES])
            for name, part in zip(self.names, codes.T, strict=True)
        }


def plan_split(name: str, column: pd.Series, separator: object, markers: Markers, blank_as_no: bool) -> Split:
    """The split that `multiple_choice` asks for. With `separator` None it is found."""
    places, labels = distinct_labels(column)
    used = (labels[place] for place in np.flatnonzero(tally(places, len(labels))))
    cells = [label for label in used if label is not None and not markers.is_gap(label)]
    if separator is None:
        separator = next(iter(_separators(cells)), None)
    elif separator == _BARE_COMMA and ", " in _separators(cells):
        separator = ", "
    if not isinstance(separator, str) or not separator:
        raise CmmError(
            f"Column {name!r} is named in `multiple_choice`, but its cells ({listing(cells, 3)}) show no "
            f"separator. Give it, as in multiple_choice={{{name!r}: '/'}} "
            f"(--multiple-choice {name + '=/'!r})."
        )
    found = {level_key(one): one for cell in sorted(cells, key=sort_key) for one in _listed(cell, separator)}
    if not 1 <= len(found) <= _MOST_CHOICES:
        raise CmmError(
            f"Column {name!r} splits at {separator!r} into {len(found):,} choices, and the limit is 1 to "
            f"{_MOST_CHOICES}. If it is free text, leave it out with `exclude` (--exclude)."
        )
    return Split(name, separator, tuple(sorted(found.values(), key=sort_key)), blank_as_no, markers.named)


def _listed(cell: Label, separator: str) -> list[str]:
    """A separator inside brackets belongs to its choice, as in "Transit (bus, tram)"."""
    at = r",(?!\s)" if separator == _BARE_COMMA else re.escape(separator.strip() or separator)
    return list(filter(None, map(clean_text, re.split(at + r"(?![^()]{0,200}\))", str(cell)))))


def _separators(cells: Collection[Label]) -> list[str]:
    """Those that the cells hold, likeliest first."""
    found = [
        one for one in _SEPARATORS if any(len(_listed(cell, one)) > 1 for cell in cells if one in str(cell))
    ]
    return [one for one in found if one != ", " or _BARE_COMMA not in found]


def looks_like_multiple_choice(labels: Collection[Label]) -> bool:
    """Whether the labels are combinations of a few choices, each of which comes back in other company."""
    for separator in _separators(labels):
        lists = [_listed(label, separator) for label in labels]
        several = [choices for choices in lists if len(choices) > 1]
        uses = Counter(choice for choices in lists for choice in set(choices))
        # "Paris, France" and 37,5 always have two parts; lists of choices differ in length.
        if len(several) < 2 or len(set(map(len, lists))) < 2 or _are_numbers(several, separator, uses):
            continue
        n_recurring = sum(all(uses[choice] > 1 for choice in choices) for choices in several)
        enough = 0.75 if separator == ", " else 0.5  # plain words have commas too
        if len(uses) <= min(len(lists), _MOST_CHOICES) and n_recurring >= enough * len(several):
            return True
    return False


def _are_numbers(lists: list[list[str]], separator: str, uses: Counter[str]) -> bool:
    """Decimal commas give pairs such as 37,5 or 2,2, where numbered choices would rise."""
    if separator != "," or any(as_number(choice) is None for choice in uses):
        return False
    return all(len(pair) == 2 for pair in lists) and any(sort_key(a) >= sort_key(b) for a, b in lists)
