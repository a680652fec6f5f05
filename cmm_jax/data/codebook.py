"""The link between the user's columns and labels and the model's integer codes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from cmm_jax.data.bins import Bins
from cmm_jax.data.frames import (
    as_frame,
    column_names,
    distinct_labels,
    find_column,
    match_column,
    refuse_duplicates,
    take_labels,
    tally,
)
from cmm_jax.data.labels import Label, as_label, level_key, listing
from cmm_jax.data.limits import MAX_LEVELS, MAX_VARIABLES
from cmm_jax.data.markers import Markers
from cmm_jax.errors import CmmError
from cmm_jax.model.structure import MISSING

_AS_MISSING = "pass unknown='missing' (--unknown missing)"


@dataclass(frozen=True)
class Variable:
    """A clustered column. `levels[code]` is the user's label; `missing` holds the markers the user named."""

    name: str
    levels: tuple[Label, ...]
    bins: Bins | None = None
    missing: tuple[Label, ...] = ()
    merge_case: bool = False

    @cached_property
    def _codes(self) -> dict[Label, int]:
        return {level_key(level, merge_case=self.merge_case): code for code, level in enumerate(self.levels)}

    @cached_property
    def _markers(self) -> Markers:
        return Markers(named=self.missing, kept=self.levels)

    def code_of(self, label: Label | None) -> int | None:
        """The label's code, MISSING for a gap, or None for a level that the model has not seen."""
        if label is None or self._markers.is_gap(label):
            return MISSING
        if self.bins is not None:
            label = self.bins.label_of(self.name, label)
        code = self._codes.get(level_key(label, merge_case=self.merge_case))
        return self._truth_code(label) if code is None else code

    def _truth_code(self, label: Label) -> int | None:
        """True is spelled True, TRUE or true, depending on the program that wrote it."""
        word = str(label).lower()
        codes = [code for code, level in enumerate(self.levels) if str(level).lower() == word]
        return codes[0] if word in ("true", "false") and len(codes) == 1 else None

    def encode(self, column: pd.Series, unknown: str) -> Int[np.ndarray, " rows"]:
        places, labels = distinct_labels(column)
        codes = np.full(len(labels), MISSING, np.int16)
        unseen = []
        for place in np.flatnonzero(tally(places, len(labels))):
            code = self.code_of(labels[place])
            if code is not None:
                codes[place] = code
            elif unknown == "error":
                unseen.append(labels[place])
        if unseen:
            raise CmmError(
                f"Column {self.name!r} holds {listing(unseen)}, which the model has not seen; its levels "
                f"are {listing(self.levels, 12)}. To treat unseen levels as missing, {_AS_MISSING}."
            )
        return codes[places]

    def decode(self, codes: Int[np.ndarray, " rows"]) -> Any:
        """The label of each code, as a pandas array."""
        return take_labels(self.levels, codes)


@dataclass(frozen=True)
class Codebook:
    """The clustered variables in order, and the names of the columns set aside as constant."""

    variables: tuple[Variable, ...]
    constant: tuple[str, ...] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @cached_property
    def n_levels(self) -> tuple[int, ...]:
        return tuple(len(variable.levels) for variable in self.variables)

    def position(self, name: Any, option: str = "blocks") -> int:
        """The number of the variable that the user calls `name` in `option`."""
        return find_column(self.names, name, option)

    def locate(self, frame: pd.DataFrame) -> list[int | None]:
        """Each variable's column in `frame`, or None. Columns without names match by position."""
        names = column_names(frame)
        if frame.columns.equals(pd.RangeIndex(len(self.names))) and set(self.names).isdisjoint(names):
            return list(range(len(names)))
        places = [match_column(names, name) for name in self.names]
        # With variables "a" and "A", a lone column "a" must not stand in for both.
        return [
            None if place is None or (names[place] != name and names[place] in self.names) else place
            for name, place in zip(self.names, places, strict=True)
        ]

    def encode(
        self, rows: Any, *, unknown: str = "error"
    ) -> tuple[Int[np.ndarray, "rows variables"], pd.Index]:
        """Codes and index of new rows. unknown="missing" makes gaps of absent columns and unseen levels."""
        if unknown not in ("error", "missing"):
            raise CmmError(f"`unknown` must be 'error' or 'missing'; got {unknown!r}.")
        frame = as_frame(rows)
        places = self.locate(frame)
        absent = [name for name, place in zip(self.names, places, strict=True) if place is None]
        if len(absent) == len(places):
            raise CmmError(
                f"The rows have none of the model's columns, {listing(absent)}; "
                f"theirs are {listing(column_names(frame)) or 'none'}."
            )
        if absent and unknown == "error":
            raise CmmError(
                f"The rows lack the column(s) {listing(absent, 20)}. To treat them as missing, {_AS_MISSING}."
            )
        codes = np.full((len(frame), len(places)), MISSING, np.int16)
        for number, (variable, place) in enumerate(zip(self.variables, places, strict=True)):
            if place is not None:
                codes[:, number] = variable.encode(frame.iloc[:, place], unknown)
        return codes, frame.index

    def decode(self, codes: Int[Any, "rows variables"], index: pd.Index | None = None) -> pd.DataFrame:
        """The table of labels that `codes` stands for."""
        columns = zip(self.variables, np.asarray(codes).T, strict=True)
        return pd.DataFrame({variable.name: variable.decode(column) for variable, column in columns}, index)

    def to_json(self) -> dict[str, Any]:
        variables = [
            {
                "name": variable.name,
                "levels": list(variable.levels),
                "bins": variable.bins and variable.bins.to_json(),
                "missing": list(variable.missing),
                "merge_case": variable.merge_case,
            }
            for variable in self.variables
        ]
        return {"variables": variables, "constant": list(self.constant)}

    @classmethod
    def from_json(cls, data: Any) -> Codebook:
        """The inverse of `to_json`. Anything that it could not have written is refused."""
        _check_fields(data, "the codebook", variables=list, constant=list)
        _check(1 <= len(data["variables"]) <= MAX_VARIABLES, f"it must have 1 to {MAX_VARIABLES} variables")
        _check(all(isinstance(name, str) for name in data["constant"]), "'constant' must hold column names")
        codebook = cls(tuple(map(_variable_from_json, data["variables"])), tuple(data["constant"]))
        refuse_duplicates(codebook.names + codebook.constant)
        return codebook


def _variable_from_json(data: Any) -> Variable:
    _check_fields(data, "a variable", name=str, levels=list, bins=dict | None, missing=list, merge_case=bool)
    name, levels, bins = data["name"], data["levels"], None
    _check(_are_labels(levels + data["missing"]), f"the labels of {name!r} must be trimmed text or numbers")
    _check(2 <= len(levels) <= MAX_LEVELS, f"{name!r} must have 2 to {MAX_LEVELS} levels")
    if data["bins"] is not None:
        _check_fields(data["bins"], f"the bins of {name!r}", cuts=list, labels=list)
        bins = Bins.of(name, data["bins"]["cuts"], data["bins"]["labels"])
        _check(set(levels) <= set(bins.labels), f"the levels of {name!r} must be among its bins")
    variable = Variable(name, tuple(levels), bins, tuple(data["missing"]), data["merge_case"])
    codes = list(map(variable.code_of, levels))
    _check(codes == list(range(len(levels))), f"a level of {name!r} is repeated or also marks a gap")
    return variable


def _are_labels(values: Sequence[Any]) -> bool:
    return all(isinstance(value, Label) and as_label(value) == value for value in values)


def _check_fields(data: Any, what: str, **kinds: Any) -> None:
    _check(
        isinstance(data, dict) and set(data) == set(kinds), f"{what} must have the fields {listing(kinds)}"
    )
    for field, kind in kinds.items():
        _check(isinstance(data[field], kind), f"the field {field!r} of {what} has the wrong type")


def _check(holds: bool, fault: str) -> None:
    if not holds:
        raise CmmError(f"The model's description of its columns is damaged: {fault}.")
