"""One column's levels: from its labels to codes and back, and its stored form."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from jaxtyping import Int

from cmm_jax.data.bins import Bins
from cmm_jax.data.frames import distinct_labels, take_labels, tally
from cmm_jax.data.labels import MISSING, Label, as_number, level_key, listing
from cmm_jax.data.limits import MAX_LEVELS, MAX_ORDERED_LEVELS
from cmm_jax.data.markers import Markers, as_written, beside_blanks
from cmm_jax.data.matching import AS_MISSING, Matching
from cmm_jax.data.stored_fields import are_labels, check, checked_fields, if_set
from cmm_jax.data.survey.notes import NO_NOTE, ColumnNote
from cmm_jax.data.survey.skips.follow_ups import CLOSED, OPEN, UNKNOWN, Sides
from cmm_jax.errors import CmmError
from cmm_jax.value_codes import as_values

Kind = Literal["ordered", "nominal", "continuous", "poisson"]
MOMENTS = ("mean", "deviation")


@dataclass(frozen=True, eq=False)
class Variable:
    """A clustered column. `levels[code]` is the user's label; `missing` holds the markers the user named.

    `blank` is the level that an empty cell has, if any. `coded` says that the levels are the codes of a
    column with value labels. Variables are equal if they have the same levels, in whatever order.
    The levels of an ordered `kind` rise with their codes. A measured column has the `MOMENTS` in the place
    of levels, and its mean and standard deviation in the fitted rows as its `standard`.
    """

    name: str
    levels: tuple[Label, ...]
    bins: Bins | None = None
    missing: tuple[Label, ...] = ()
    merge_case: bool = False
    blank: Label | None = None
    question: str | None = None
    coded: bool = False
    kind: Kind = "nominal"
    standard: tuple[float, float] = (0.0, 1.0)

    @property
    def is_measured(self) -> bool:
        return self.kind in ("continuous", "poisson")

    @property
    def _identity(self) -> tuple[Any, ...]:
        return self.name, frozenset(self.levels), self.bins, self.merge_case, self.blank

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Variable) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def key(self, label: Label) -> Label:
        return level_key(label, merge_case=self.merge_case)

    @cached_property
    def _codes(self) -> dict[Label, int]:
        return {self.key(level): code for code, level in enumerate(self.levels)}

    @cached_property
    def _markers(self) -> Markers:
        return Markers(named=self.missing, kept=self.levels)

    def code_of(self, label: Label | None) -> int | None:
        """The label's code, MISSING for a gap, or None for a level that the model has not seen."""
        if self.blank is not None and self._markers.is_blank(label):
            label = self.blank
        if label is None or self._markers.is_gap(label):
            return MISSING
        if self.is_measured:  # every number is an answer, and none is a level
            return None
        if self.bins is not None:
            label = self.bins.label_of(self.name, label)
        code = self._codes.get(key := self.key(label))
        if code is None and self.merge_case and key in map(self.key, self.missing):
            return MISSING
        return self._truth_code(label) if code is None else code

    def _truth_code(self, label: Label) -> int | None:
        """True is spelled True, TRUE or true, depending on the program that wrote it."""
        word = str(label).lower()
        codes = [code for code, level in enumerate(self.levels) if str(level).lower() == word]
        return codes[0] if word in ("true", "false") and len(codes) == 1 else None

    def as_fitted(self, label: Label | None, note: ColumnNote) -> Label | None:
        """A value label gives way to its code where the model knows only the code."""
        if not isinstance(label, str) or label not in note.codes:
            return label
        code = note.codes[label]
        if self.coded:
            return code
        if as_number(label) is not None or level_key(label) in self._codes or self._markers.is_gap(label):
            return label
        return code if self.bins or self._markers.is_gap(code) or code in self.levels else label

    def _for_column(self, column: pd.Series, note: ColumnNote) -> tuple[Variable, pd.Series]:
        """Where a blank is a level, a usual marker beside blanks is a gap."""
        if self.blank is None:
            return self, column
        column = as_written(column, note)
        return replace(self, missing=(*self.missing, *beside_blanks([(column, self._markers)]))), column

    def sides(self, closed: Sequence[Label | None], column: pd.Series, note: ColumnNote = NO_NOTE) -> Sides:
        """CLOSED where the column holds one of these levels or markers, UNKNOWN in other gaps, else OPEN."""
        variable, column = self._for_column(column, note)
        wanted = [label for label in closed if label is not None]

        def side(label: Label | None) -> int:
            code = None
            with contextlib.suppress(CmmError):  # a word in a binned column
                code = variable.code_of(label)
            if code is not None and code != MISSING:
                return CLOSED if self.levels[code] in wanted else OPEN
            if label is not None and Matching().respell(self.name, [label], wanted):
                return CLOSED
            return UNKNOWN if code == MISSING else OPEN

        places, labels = distinct_labels(column)
        return np.array([side(self.as_fitted(label, note)) for label in labels], np.int8)[places]

    def encode(
        self, column: pd.Series, unknown: str, matching: Matching, note: ColumnNote = NO_NOTE
    ) -> Int[np.ndarray, " rows"]:
        variable, column = self._for_column(column, note)
        places, labels = distinct_labels(column)
        counts, codes = tally(places, len(labels)), np.full(len(labels), MISSING, np.int16)
        unseen: dict[int, Any] = {}
        for place in [*np.flatnonzero(counts), -1]:
            code = variable.code_of(self.as_fitted(labels[place], note))
            if code is None:
                unseen[place] = labels[place]
            else:
                codes[place] = code
        known = matching.respell(self.name, list(unseen.values()), (*self.levels, *self.missing))
        for place in [place for place, label in unseen.items() if label in known]:
            codes[place] = self._codes.get(self.key(known[unseen.pop(place)]), MISSING)
        if unseen and unknown == "error":
            raise CmmError(
                f"Column {self.name!r} holds {listing(unseen.values())}, which the model has not seen; its "
                f"levels are {listing(self.levels, 12)}. Rename the labels that stand for these. To treat "
                f"unseen levels as missing, {AS_MISSING}."
            )
        n_lost = counts[list(unseen)].sum()
        matching.lose(self.name, list(unseen.values()), n_lost, n_lost + counts[codes != MISSING].sum())
        return codes[places]

    def decode(self, codes: Int[np.ndarray, " rows"]) -> Any:
        """The label of each code, as a pandas array."""
        if self.is_measured:
            values = pd.array(as_values(codes).copy(), dtype=np.dtype(float))
            is_count = self.kind == "poisson" and not (values > 2**53).any()
            return values.astype("Int64" if (codes == MISSING).any() else int) if is_count else values
        return take_labels(self.levels, codes)


class Gate(NamedTuple):
    """A gate that is not clustered, and the shares of its levels among those who answered it."""

    variable: Variable
    shares: tuple[float, ...]


def gate_from_json(data: Any) -> Gate:
    checked_fields(data, "a gate", {"variable": dict, "shares": list})
    variable, shares = variable_from_json(data["variable"]), tuple(data["shares"])
    are_shares = all(isinstance(one, float) and one >= 0 for one in shares) and abs(sum(shares) - 1) < 1e-3
    is_sound = are_shares and len(shares) == len(variable.levels)
    check(is_sound, f"each level of {variable.name!r} needs a share")
    return Gate(variable, shares)


def variable_to_json(variable: Variable) -> dict[str, Any]:
    return {
        "name": variable.name,
        "levels": list(variable.levels),
        "bins": variable.bins and variable.bins.to_json(),
        "missing": list(variable.missing),
        "merge_case": variable.merge_case,
        **if_set(blank=variable.blank, question=variable.question, coded=variable.coded or None),
        **if_set(kind=None if variable.kind == "nominal" else variable.kind),
        **if_set(standard=list(variable.standard) if variable.is_measured else None),
    }


def variable_from_json(data: Any) -> Variable:
    kinds: dict[str, Any] = {
        "name": str,
        "levels": list,
        "bins": dict | None,
        "missing": list,
        "merge_case": bool,
    }
    kinds |= {"blank": Label | None, "question": str | None, "coded": bool, "kind": str, "standard": list}
    usual = {"blank": None, "question": None, "coded": False, "kind": "nominal", "standard": [0.0, 1.0]}
    data = checked_fields(data, "a variable", kinds, **usual)
    name, levels, bins = data["name"], data["levels"], None
    check(are_labels(levels + data["missing"]), f"the labels of {name!r} must be trimmed text or numbers")
    check(data["kind"] in get_args(Kind), f"the kind of {name!r} must be one of {listing(get_args(Kind))}")
    most = MAX_ORDERED_LEVELS if data["kind"] == "ordered" else MAX_LEVELS
    check(2 <= len(levels) <= most, f"{name!r} must have 2 to {most} levels")
    if data["bins"] is not None:
        checked_fields(data["bins"], f"the bins of {name!r}", {"cuts": list, "labels": list})
        bins = Bins.of(name, data["bins"]["cuts"], data["bins"]["labels"])
        check(set(levels) <= set(bins.labels), f"the levels of {name!r} must be among its bins")
    variable = Variable(
        **data | {one: tuple(data[one]) for one in ("levels", "missing", "standard")} | {"bins": bins}
    )
    if variable.is_measured:
        is_sound = list(map(type, variable.standard)) == [float, float] and variable.levels == MOMENTS
        is_sound = is_sound and min(variable.standard[variable.kind == "continuous" :]) > 0 and bins is None
        check(
            is_sound and variable.blank in (None, 0),
            f"{name!r} must have a mean and a deviation as its standard",
        )
        return variable
    check(variable.blank in [None, *levels], f"the blank of {name!r} must be a level")
    codes = list(map(variable.code_of, levels))
    check(codes == list(range(len(levels))), f"a level of {name!r} is repeated or also marks a gap")
    return variable
