"""Multiple choice: a cell that lists several choices, as one yes/no column for each choice."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Int

from cmm_jax.data.frames import distinct_labels, tally
from cmm_jax.data.labels import Label, as_label, as_labels, as_number, level_key, listing, sort_key
from cmm_jax.data.markers import Markers, beside_blanks
from cmm_jax.data.matching import AS_MISSING, Matching
from cmm_jax.data.survey.pieces import BARE_COMMA, COMMA, MOST_CHOICES, SEPARATORS, pieces, separators
from cmm_jax.errors import CmmError

NO, YES = "no", "yes"
_LISTS = list | tuple | set | frozenset | np.ndarray
_MOST_PIECES = 10 * MOST_CHOICES

Cell = Label | tuple[str, ...] | None


@dataclass(frozen=True)
class Split:
    """How one column is split. A blank cell is a gap in every part, unless `blank_as_no`.

    `listed` says that the user named the choices, so that any other text is passed over.
    """

    column: str
    separator: str
    choices: tuple[str, ...]
    blank_as_no: bool = False
    missing: tuple[Label, ...] = ()
    listed: bool = False

    @property
    def names(self) -> list[str]:
        return [f"{self.column}: {choice}" for choice in self.choices]

    @cached_property
    def _by_pieces(self) -> dict[tuple[Label, ...], str]:
        return {_keys(pieces(choice, self.separator)): choice for choice in self.choices}

    def chosen(self, cell: Label | tuple[str, ...]) -> list[str]:
        """The cell's choices, each the longest run of pieces that is one, and any other pieces."""
        if isinstance(cell, tuple):
            return list(cell)
        rest, found, longest = pieces(cell, self.separator), [], max(map(len, self._by_pieces))
        while rest:
            keys = _keys(rest[:longest])
            size = next((size for size in range(len(keys), 1, -1) if keys[:size] in self._by_pieces), 1)
            found.append(self.separator.join(rest[:size]))
            rest = rest[size:]
        return found

    def parts(
        self, column: pd.Series, unknown: str = "error", matching: Matching | None = None
    ) -> dict[str, pd.Categorical]:
        """The yes/no columns by name. With unknown="missing" a choice that is not known is passed over."""
        matching = matching or Matching()
        places, cells = distinct_cells(column)
        counts, markers = tally(places, len(cells)), Markers(self.missing, self.choices)
        markers = markers.naming(beside_blanks([(column, markers)]) if self.blank_as_no else ())
        numbers = {level_key(choice): number for number, choice in enumerate(self.choices)}
        codes = np.zeros((len(cells), len(self.choices)), np.int8)
        lost: Counter[Label] = Counter()
        n_answers = 0
        for place in [*np.flatnonzero(counts), -1]:
            cell = cells[place]
            if cell is None or (not isinstance(cell, tuple) and markers.is_gap(cell)):
                codes[place] = 0 if self.blank_as_no and markers.is_blank(cell) else -1
                continue
            chosen = self.chosen(cell)
            unseen = [choice for choice in chosen if level_key(choice) not in numbers]
            known = matching.respell(self.column, unseen, self.choices)
            for choice in chosen:
                n_answers += counts[place]
                if (number := numbers.get(level_key(known.get(choice, choice)))) is not None:
                    codes[place, number] = 1
                else:
                    lost[choice] += int(counts[place])
        if lost and unknown == "error" and not self.listed:
            raise CmmError(
                f"Column {self.column!r} holds the choice {listing(lost)}, which the model has not seen; its "
                f"choices are {listing(self.choices, 12)}. Rename it or, to pass over it, {AS_MISSING}."
            )
        matching.lose(self.column, list(lost), lost.total(), n_answers)
        columns = (pd.Categorical.from_codes(part[places], [NO, YES]) for part in codes.T)
        return dict(zip(self.names, columns, strict=True))

    def others(self, cells: Sequence[Label | tuple[str, ...]]) -> list[str]:
        """What the cells hold besides the choices."""
        known = set(_keys(self.choices))
        found = dict.fromkeys(one for cell in cells for one in self.chosen(cell))
        unseen = [one for one in found if _keys([one])[0] not in known]
        respelled = Matching().respell(self.column, unseen, self.choices)
        return [one for one in unseen if one not in respelled]


def _keys(texts: Sequence[str]) -> tuple[Label, ...]:
    return tuple(level_key(text, merge_case=True) for text in texts)


def holds_lists(column: pd.Series) -> bool:
    """Whether the cells are lists of labels, as in a list column of Polars or Arrow."""
    if column.dtype.kind != "O" or not (filled := column.notna().to_numpy()).any():
        return False
    first = column.iloc[int(filled.argmax())]
    return isinstance(first, _LISTS) and all(map(pd.api.types.is_scalar, first))


def distinct_cells(column: pd.Series) -> tuple[Int[np.ndarray, " rows"], Sequence[Cell]]:
    """As `distinct_labels`, with a tuple for a list. An empty list says that nothing was chosen."""
    if not holds_lists(column):
        return distinct_labels(column)
    numbers: dict[Cell, int] = {}
    given = column.tolist()
    cells = (tuple(map(str, as_labels(one))) if isinstance(one, _LISTS) else as_label(one) for one in given)
    places = [-1 if cell is None else numbers.setdefault(cell, len(numbers)) for cell in cells]
    return np.array(places, np.intp), [*numbers, None]


def plan_split(
    name: str, column: pd.Series, setting: object, markers: Markers, blank_as_no: bool
) -> tuple[Split, list[str]]:
    """The split that `multiple_choice` asks for, and notices. `setting` is a separator, choices or None."""
    places, distinct = distinct_cells(column)
    used = (distinct[place] for place in np.flatnonzero(tally(places, len(distinct))).tolist())
    cells = [one for one in used if one is not None and (isinstance(one, tuple) or not markers.is_gap(one))]
    split = Split(name, SEPARATORS[0], (), blank_as_no, markers.named)
    if isinstance(setting, list | tuple | np.ndarray | pd.Index):
        return _with_given_choices(split, cells, setting)
    texts = sorted((cell for cell in cells if not isinstance(cell, tuple)), key=sort_key)
    separator = setting
    if setting is None:
        separator = next(iter(separators(texts)), split.separator if holds_lists(column) else None)
    elif setting == BARE_COMMA and COMMA in separators(texts):
        separator = COMMA
    if not isinstance(separator, str) or not separator:
        raise CmmError(
            f"Column {name!r} is named in `multiple_choice`, but its cells ({listing(cells, 3)}) show no "
            f"separator. Give it, as in multiple_choice={{{name!r}: '/'}} "
            f"(--multiple-choice {name + '=/'!r})."
        )
    lists = [pieces(text, separator) for text in texts]
    choices = [piece for row in lists for piece in row]
    plain = set(choices)
    if len(plain) <= _MOST_PIECES:
        choices = _whole_choices(lists, separator)
    joined = sorted(set(choices) - plain)
    choices += sorted(one for cell in cells if isinstance(cell, tuple) for one in cell)
    found = {level_key(one): one for one in choices}
    if not 1 <= len(found) <= MOST_CHOICES:
        raise CmmError(
            f"Column {name!r} splits at {separator!r} into {len(found):,} choices, and the limit is 1 to "
            f"{MOST_CHOICES}. List its choices in `multiple_choice` (--choices) or, if it is free text, "
            "leave it out with `exclude` (--exclude)."
        )
    notice = (
        f"In column {name!r}, pieces that always occur together were read as one choice: {listing(joined)}. "
        f"If that is wrong, list the choices, as in multiple_choice={{{name!r}: ['a', 'b']}} (--choices)."
    )
    split = replace(split, separator=separator, choices=tuple(sorted(found.values(), key=sort_key)))
    return split, [notice] * bool(joined)


def _whole_choices(lists: Iterable[Sequence[str]], separator: str) -> list[str]:
    """The choices, with the pieces of one that holds a comma, as "Friends, family" does, joined again."""
    rows = [list(row) for row in lists]
    while separator in (COMMA, BARE_COMMA) and (pair := _inseparable(rows)):
        for row in rows:
            if pair[1] in row:
                place = row.index(pair[1])
                row[place - 1 : place + 1] = [separator.join(pair)]
    return [choice for row in rows for choice in row]


def _inseparable(lists: Iterable[Sequence[str]]) -> tuple[str, str] | None:
    before, after = defaultdict(set), defaultdict(set)
    for row in lists:
        for first, second in itertools.pairwise(["", *row, ""]):
            after[first].add(second)
            before[second].add(first)
    for second, (first, *others) in before.items():
        if first and second and not others:
            # "Yes, often" and "Yes, once" share a piece. Numbered choices hold no comma, but "1,000" does.
            goes_on = first[0].isupper() and second[0].islower() and "" not in after[first]
            is_number = as_number(first) is not None and as_number(second) is not None
            if goes_on or (after[first] == {second} and not is_number):
                return first, second
    return None


def _with_given_choices(
    split: Split, cells: Sequence[Label | tuple[str, ...]], given: object
) -> tuple[Split, list[str]]:
    """The separator is the one that leaves least text outside the choices."""
    choices = tuple(map(str, as_labels(given)))
    if not 1 <= len(choices) == len(set(map(level_key, choices))) <= MOST_CHOICES:
        raise CmmError(
            f"`multiple_choice` must list 1 to {MOST_CHOICES} different choices for column {split.column!r}; "
            f"got {listing(choices) or 'none'}."
        )
    splits = [replace(split, separator=one, choices=choices, listed=True) for one in SEPARATORS]
    keys = set(_keys(choices))
    split = max(splits, key=lambda one: sum(len(keys & set(_keys(one.chosen(cell)))) for cell in cells))
    others = split.others(cells)
    notice = (
        f"Column {split.column!r} also holds {listing(others)}, which its list in `multiple_choice` lacks "
        "and which was passed over. If that is a choice, add it to the list."
    )
    return split, [notice] * bool(others)
