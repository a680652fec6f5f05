"""The link between the user's columns and labels and the model's integer codes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from cmm_jax.data.frames import as_frame, column_names, find_column, match_column, refuse_duplicates
from cmm_jax.data.labels import MISSING, Label, listing
from cmm_jax.data.limits import MAX_VARIABLES
from cmm_jax.data.markers import as_written
from cmm_jax.data.matching import AS_MISSING, Matching
from cmm_jax.data.measured import encode_new
from cmm_jax.data.stored_fields import are_labels, check, checked_fields, if_set
from cmm_jax.data.survey.choices import Split
from cmm_jax.data.survey.notes import NO_NOTE, read_notes
from cmm_jax.data.survey.skips.follow_ups import CLOSED, UNKNOWN, FollowUps, Sides, shut
from cmm_jax.data.variable import Gate, Kind, Variable, gate_from_json, variable_from_json, variable_to_json
from cmm_jax.errors import CmmError, CmmWarning

# The sides that a table's column of this name gives, if these labels close it. UNKNOWN if it is absent.
SideReader = Callable[[str | None, Sequence[Label | None]], Sides]


@dataclass(frozen=True)
class Codebook:
    """The clustered variables in order, and the names of the columns set aside as constant.

    `splits` make variables of multiple-choice columns. `table` names all columns of the fitted table.
    `follow_ups` come outermost first. Their label marks a gap; if they were declared, it may be a level.
    """

    variables: tuple[Variable, ...]
    constant: tuple[str, ...] = ()
    splits: tuple[Split, ...] = ()
    table: tuple[str, ...] = ()
    follow_ups: tuple[FollowUps, ...] = ()
    gates: tuple[Gate, ...] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @cached_property
    def n_levels(self) -> tuple[int, ...]:
        return tuple(len(variable.levels) for variable in self.variables)

    @cached_property
    def ordered(self) -> tuple[int, ...]:
        """The numbers of the ordered variables."""
        return self.of_kind("ordered")

    @cached_property
    def measured(self) -> tuple[int, ...]:
        return self.of_kind("continuous", "poisson")

    @cached_property
    def categorical(self) -> tuple[int, ...]:
        return self.of_kind("nominal", "ordered")

    @cached_property
    def numeric(self) -> tuple[int, ...]:
        """Those that have a mean: all but the nominal ones."""
        return self.of_kind("ordered", "continuous", "poisson")

    @property
    def kinds(self) -> dict[str, Any]:
        """As a plan of a search or a sampler has them."""
        standards = tuple(one.standard for one in self.variables if self.measured)
        return {kind: self.of_kind(kind) for kind in get_args(Kind) if kind != "nominal"} | {
            "standards": standards
        }

    @property
    def other_kinds(self) -> str:
        """Those that are not nominal, for a message."""
        kinds = dict.fromkeys(self.variables[one].kind.replace("poisson", "count") for one in self.numeric)
        return " or ".join(kinds)

    def of_kind(self, *kinds: Kind) -> tuple[int, ...]:
        return tuple(number for number, one in enumerate(self.variables) if one.kind in kinds)

    @cached_property
    def with_gates(self) -> dict[str, Variable]:
        """The variables and all gates. Of a gate that was not clustered, older files keep only `closed`."""
        named = {one.gate: Variable(one.gate, one.closed) for one in self.follow_ups if one.gate is not None}
        return named | {one.name: one for one in (*self.variables, *(gate.variable for gate in self.gates))}

    @cached_property
    def declared_gates(self) -> tuple[Gate, ...]:
        """Those of `gates` without which rows cannot be read."""
        names = {one.gate for one in self.follow_ups if one.declared}
        return tuple(gate for gate in self.gates if gate.variable.name in names)

    def of_variables(self, variables: Iterable[int]) -> Codebook:
        """The labels of some variables, which are numbered anew."""
        return Codebook(tuple(self.variables[one] for one in variables))

    def side_reader(self, frame: pd.DataFrame, known_names: Sequence[str] = ()) -> SideReader:
        names = known_names or self._names_in(frame)
        notes, splits = read_notes(frame), {part: split for split in self.splits for part in split.names}

        def read(name: str | None, closed: Sequence[Label | None]) -> Sides:
            for source in [name, splits[name].column if name in splits else name]:
                if name in self.with_gates and (place := match_column(names, source)) is not None:
                    column, note = frame.iloc[:, place], notes[names[place]]
                    if source != name:
                        column = pd.Series(splits[name].parts(as_written(column, note), "missing")[name])
                    return self.with_gates[name].sides(closed, column, note if source == name else NO_NOTE)
            return np.full(len(frame), UNKNOWN, np.int8)

        return read

    def not_asked(self, read: SideReader) -> dict[str, Bool[np.ndarray, " rows"]]:
        """For each declared follow-up, the rows in which one of its gates is closed."""
        behind: dict[str, Sides] = {}
        for group in self.follow_ups:
            if group.declared:
                shut(behind, group, read(group.gate, group.closed))
        return {name: sides == CLOSED for name, sides in behind.items()}

    def position(self, name: Any, option: str = "blocks") -> int:
        """The number of the variable that the user calls `name` in `option`."""
        return find_column(self.names, name, option)

    def locate(self, frame: pd.DataFrame) -> list[int | None]:
        """Each variable's column in `frame`, or None. Columns without names match by position."""
        return self._places(self._names_in(frame))

    def _names_in(self, frame: pd.DataFrame) -> list[str]:
        """The frame's column names or, if it has none, those that its columns had at fitting."""
        names = column_names(frame)
        if names != list(map(str, range(len(names)))):
            return names
        source = {part: split.column for split in self.splits for part in split.names}
        clustered = list(dict.fromkeys(source.get(name, name) for name in self.names))
        if set(clustered) & set(names):
            self._check_width(len(names))
            return names
        if not frame.columns.equals(pd.RangeIndex(len(names))):
            return names
        chosen = [name for name in self.table if name in clustered or name in self.constant]
        orders = (list(self.table), clustered, chosen, list(self.names))
        layouts = [one for one in orders if len(one) == len(names)]
        if not layouts:
            return names
        if len(clustered) == len(names) and self.table and clustered != [n for n in chosen if n in clustered]:
            _warn(
                f"The rows have no column names, and were taken to hold {listing(layouts[0], 12)} in that "
                "order. The fit had `columns` in another order than its table, so name them to be sure."
            )
        return layouts[0]

    def _check_width(self, width: int) -> None:
        """After a fit without column names, an extra column may have moved all the others."""
        fitted = [*(self.table or self.names + self.constant)]
        if not all(map(str.isdecimal, fitted)) or width <= max(map(int, fitted)) + 1:
            return
        fault = f"The rows have {width:,} columns without names, and the model was fitted to {len(fitted):,}."
        if self.table:
            raise CmmError(f"{fault} Pass the same columns, in the same order.")
        _warn(f"{fault} They match by position, which is right only if the others come last.")

    def _places(self, names: Sequence[str]) -> list[int | None]:
        places = [match_column(names, name) for name in self.names]
        # With variables "a" and "A", a lone column "a" must not stand in for both.
        return [
            None if place is None or (names[place] != name and names[place] in self.names) else place
            for name, place in zip(self.names, places, strict=True)
        ]

    def encode(
        self, rows: Any, *, unknown: str = "error", notices: list[str] | None = None
    ) -> tuple[Int[np.ndarray, "rows variables"], pd.Index]:
        """Codes and index of new rows. unknown="missing" makes gaps of absent columns and unseen levels.

        What the user should hear of goes to `notices`, or without that list into warnings.
        """
        if unknown not in ("error", "missing"):
            raise CmmError(f"`unknown` must be 'error' or 'missing'; got {unknown!r}.")
        frame = as_frame(rows)
        names, notes = self._names_in(frame), read_notes(frame)
        places, matching = self._places(names), Matching()
        asked = {name: ~own for name, own in self.not_asked(self.side_reader(frame, names)).items()}
        parts: dict[str, Any] = {}
        for split in self.splits:
            if (place := match_column(names, split.column)) is not None:
                column = as_written(frame.iloc[:, place], notes[names[place]])
                parts |= split.parts(column.iloc[asked.get(split.names[0], slice(None))], unknown, matching)
        unplaced = (name for name, place in zip(self.names, places, strict=True) if place is None)
        absent = [name for name in unplaced if name not in parts]
        if len(absent) == len(places):
            raise CmmError(
                f"The rows have none of the model's columns, {listing(absent)}; theirs are "
                f"{listing(names) or 'none'}. Rows without names need the {len(self.table or places):,} "
                "columns of the fitted table."
            )
        for gate, _ in self.declared_gates:
            if (place := match_column(names, gate.name)) is not None:  # only to refuse an unseen answer
                column = frame.iloc[:, place].iloc[asked.get(gate.name, slice(None))]
                gate.encode(column, unknown, matching, notes[names[place]])
            elif gate.name not in parts:
                absent.append(gate.name)
        if absent and unknown == "error":
            raise CmmError(
                f"The rows lack the column(s) {listing(absent, 20)}. To treat them as missing, {AS_MISSING}."
            )
        codes = np.full((len(frame), len(places)), MISSING, np.int64 if self.measured else np.int16)
        for number, (variable, place) in enumerate(zip(self.variables, places, strict=True)):
            own = asked.get(variable.name, slice(None))
            if place is not None and variable.is_measured:
                codes[own, number] = encode_new(variable, frame.iloc[:, place].iloc[own], notes[names[place]])
            elif place is not None:
                column = frame.iloc[:, place].iloc[own]
                codes[own, number] = variable.encode(column, unknown, matching, notes[names[place]])
            elif variable.name in parts:
                codes[own, number] = variable.encode(pd.Series(parts[variable.name]), unknown, matching)
        matching.lack(absent)
        matching.tell(notices)
        return codes, frame.index

    def decode(self, codes: Int[Any, "rows variables"], index: pd.Index | None = None) -> pd.DataFrame:
        """The table of labels that `codes` stands for."""
        columns = zip(self.variables, np.asarray(codes).T, strict=True)
        return pd.DataFrame({variable.name: variable.decode(column) for variable, column in columns}, index)

    def to_json(self) -> dict[str, Any]:
        variables = list(map(variable_to_json, self.variables))
        gates = [{"variable": variable_to_json(one), "shares": list(shares)} for one, shares in self.gates]
        splits = [
            asdict(split) | {"choices": list(split.choices), "missing": list(split.missing)}
            for split in self.splits
        ]
        follow_ups = [
            {"columns": list(one.columns), "label": one.label, "gate": one.gate, "closed": list(one.closed)}
            | if_set(share=one.share, declared=one.declared or None)
            for one in self.follow_ups
        ]
        optional = dict(multiple_choice=splits, table=list(self.table), follow_ups=follow_ups, gates=gates)
        filled = {field: own for field, own in optional.items() if own}
        return {"variables": variables, "constant": list(self.constant), **filled}

    @classmethod
    def from_json(cls, data: Any) -> Codebook:
        """The inverse of `to_json`. Anything that it could not have written is refused."""
        optional: dict[str, Any] = {"multiple_choice": [], "table": [], "follow_ups": [], "gates": []}
        kinds = dict.fromkeys(("variables", "constant", *optional), list)
        data = checked_fields(data, "the codebook", kinds, **optional)
        check(all(isinstance(name, str) for name in data["table"]), "'table' must hold column names")
        check(1 <= len(data["variables"]) <= MAX_VARIABLES, f"it must have 1 to {MAX_VARIABLES} variables")
        check(all(isinstance(name, str) for name in data["constant"]), "'constant' must hold column names")
        codebook = cls(
            tuple(map(variable_from_json, data["variables"])),
            tuple(data["constant"]),
            tuple(map(_split_from_json, data["multiple_choice"])),
            tuple(data["table"]),
            gates=tuple(map(gate_from_json, data["gates"])),
        )
        refuse_duplicates([*codebook.names, *codebook.constant, *(one.name for one, _ in codebook.gates)])
        follow_ups = tuple(_follow_ups_from_json(one, codebook) for one in data["follow_ups"])
        return replace(codebook, follow_ups=follow_ups)


def _warn(text: str) -> None:
    warnings.warn(text, CmmWarning, stacklevel=7)


def _split_from_json(data: Any) -> Split:
    kinds = {"column": str, "separator": str, "choices": list, "blank_as_no": bool, "missing": list}
    data = checked_fields(data, "a multiple-choice column", kinds | {"listed": bool}, listed=False)
    choices, missing = tuple(data["choices"]), tuple(data["missing"])
    is_sound = data["separator"] and are_labels(choices + missing) and len(set(choices)) == len(choices) > 0
    check(is_sound, f"{data['column']!r} must have a separator and different choices")
    return Split(**data | {"choices": choices, "missing": missing})


def _follow_ups_from_json(data: Any, codebook: Codebook) -> FollowUps:
    kinds = {"columns": list, "label": Label | None, "gate": str | None, "closed": list, "share": float}
    data = checked_fields(data, "follow-ups", kinds | {"declared": bool}, declared=False)
    known = [one.name for one in codebook.variables if data["label"] in one.missing]
    if data["declared"]:
        check(data["gate"] in codebook.with_gates, "declared follow-ups must have a gate that it describes")
        known = [*codebook.with_gates, *codebook.constant]
    is_sound = data["columns"] and all(name in known for name in data["columns"]) and 0 <= data["share"] <= 1
    is_sound = is_sound and are_labels(data["closed"])
    check(is_sound, "follow-ups must be variables in which their label is a gap")
    return FollowUps(**data | {"columns": tuple(data["columns"]), "closed": tuple(data["closed"])})
