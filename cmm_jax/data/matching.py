"""Labels of new rows that a model has not seen: those it knows in another spelling, and those it loses."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from cmm_jax.data.labels import Label, level_key, listing
from cmm_jax.errors import CmmWarning

AS_MISSING = "pass unknown='missing' (--unknown missing)"
_MUCH = 0.1  # of a column's answers
_MOST_SHOWN = 6
_SPACE = re.compile(r"(?<![\d\s])\s+|\s+(?![\d\s])")  # "1 2" is not 12


class Matching:
    """What became of the unseen labels of one table, told in two sentences at most."""

    def __init__(self) -> None:
        self._respelled: dict[str, dict[Label, Label]] = {}
        self._emptied: list[str] = []

    def respell(self, name: str, unseen: Sequence[Label], known: Iterable[Label]) -> dict[Label, Label]:
        """Each unseen label that differs from exactly one known label in case or spacing only."""
        if not unseen:
            return {}
        spellings = defaultdict(set)
        for label in known:
            spellings[_loose_key(label)].add(label)
        found = {one: min(own) for one in unseen if len(own := spellings.get(_loose_key(one), set())) == 1}
        if found:
            self._respelled[name] = self._respelled.get(name, {}) | found
        return found

    def lose(self, name: str, unseen: Sequence[Label], n_lost: int, n_answers: int) -> None:
        if n_lost and n_lost >= _MUCH * n_answers:
            self._emptied.append(f"{n_lost:,} of {n_answers:,} answers in {name!r} ({listing(unseen, 3)})")

    def lack(self, names: Sequence[str]) -> None:
        if names:
            self._emptied.append(f"all of {listing(names, 20)}, which the rows lack")

    def tell(self, notices: list[str] | None) -> None:
        """In `notices`, or without that list in warnings."""
        for text in self._sentences():
            if notices is None:
                warnings.warn(text, CmmWarning, stacklevel=6)
            else:
                notices.append(text)

    def _sentences(self) -> Iterator[str]:
        if self._respelled:
            pairs = dict.fromkeys(pair for own in self._respelled.values() for pair in own.items())
            shown = "; ".join(f"{listing([new])} as {listing([old])}" for new, old in [*pairs][:_MOST_SHOWN])
            yield (
                f"In {listing(self._respelled, 20)}, labels that differ from the model's only in case or "
                f"spacing were read as the model's: {shown}."
            )
        if self._emptied:
            rest = len(self._emptied) - _MOST_SHOWN
            more = f"; and much of {rest:,} more column(s)" * (rest > 0)
            yield (
                f"unknown='missing' passed over {'; '.join(self._emptied[:_MOST_SHOWN])}{more}. The rows are "
                "classified by what is left. If the model has these under other names, rename them first."
            )


def _loose_key(label: Label) -> str:
    return _SPACE.sub("", str(level_key(label, merge_case=True)))
