"""`inspect`: how a table would be read, and every doubt about it, without a fit and without JAX."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cmm_jax.data.encode import Reading, read_columns
from cmm_jax.data.frames import column_names, find_column, is_column_name
from cmm_jax.data.labels import MISSING, listing
from cmm_jax.data.ordered import as_markers, off_scale
from cmm_jax.data.study.reading import StudyReader
from cmm_jax.data.survey.doubts import Doubt, as_flags, as_keywords, merged
from cmm_jax.data.survey.ratings import ordered_setting
from cmm_jax.data.survey.skips.follow_ups import skip_labels
from cmm_jax.errors import CmmError

_WIDEST_NAME = 40
_OFFER = "Some columns look like rating scales. For a model that uses their order, use"


@dataclass(frozen=True, repr=False, eq=False)
class Inspection:
    """What `inspect` found. `options` go to `fit` as they are; `flags` are added to the command.

    `ordered_options` and `ordered_flags` are the same with the rating scales as ordered, if there are any.
    """

    n_rows: int
    columns: pd.DataFrame
    doubts: tuple[str, ...]
    can_fit: bool
    options: dict[str, Any]
    flags: str
    ordered_options: dict[str, Any] = field(default_factory=dict)
    ordered_flags: str = ""

    def __repr__(self) -> str:
        names = [" ".join(name.split()) for name in self.columns.index]
        width = min(max(map(len, [*names, "column"])), _WIDEST_NAME)
        lines = [f"{self.n_rows:,} rows", "", f"{'column':{width}}  {'read as':15}  missing  levels"]
        for name, row in zip(names, self.columns.itertuples(), strict=True):
            gaps = "" if pd.isna(row.n_missing) else f"{row.n_missing:,}"
            lines.append(f"{name:{width}}  {row.read_as:15}  {gaps:>7}  {listing(row.levels, 8)}".rstrip())
        lines += ["", "Doubts" if self.doubts else "No doubts."]
        lines += [textwrap.indent(f"- {doubt}", "  ") for doubt in self.doubts]
        if not self.can_fit:
            lines += ["", "As it stands, the table would be refused."]
        offers = {
            "If you agree with these doubts, use": (self.options, self.flags),
            _OFFER: (self.ordered_options, self.ordered_flags),
        }
        for heading, (options, flags) in offers.items():
            # An array of weights cannot be pasted.
            shown = {key: one for key, one in options.items() if key != "weights" or is_column_name(one)}
            lines += ["", heading, f"  Python:  {as_keywords(shown)}", f"  Command: {flags}"] * bool(flags)
        return "\n".join(lines)


def inspect(table: Any, **table_options: Any) -> Inspection:
    """Show how `fit` would read each column, with every doubt and the options that settle them.

    Args:
        table: As for `fit`.
        **table_options: The table options of `fit`, such as `exclude`, `missing` and `levels`, its
            `covariates` and `known`, and the options of a design.

    Returns:
        A result that prints as text. It has `n_rows`; `columns`, a DataFrame of `read_as`, `levels`,
        `n_missing` and `question`; `doubts`, as sentences; `can_fit`; `options`, the given keywords with
        the suggested ones; `flags`, the suggestions for the command; and `ordered_options` and
        `ordered_flags`, which add `ordered` to those if columns look like rating scales, and else are empty.
    """
    given = {name: value for name, value in table_options.items() if name != "covariates"}
    study = StudyReader(table, given, table_options.get("covariates"))
    reading = read_columns(table, study.table_options)
    if varying := [column for column in reading.coded if len(column.variable.levels) > 1]:
        codes = np.column_stack([column.codes for column in varying])
        try:
            study.weigh(codes, reading.weights, [len(one.variable.levels) for one in varying], reading.doubts)
        except CmmError as error:
            reading.doubts.append(Doubt(str(error), refuses=True))
    suggested: dict[str, Any] = {}
    for doubt in reading.doubts:
        suggested |= merged(suggested, doubt.options)
    offered = suggested | merged(suggested, _offer(reading)) if reading.ratings else {}
    rows = _rows(reading, table_options, study.roles)
    columns = pd.DataFrame(rows, columns=["column", "read_as", "levels", "n_missing", "question"])
    return Inspection(
        n_rows=len(reading.frame),
        columns=columns.astype({"n_missing": "Int64"}).set_index("column"),
        doubts=tuple(dict.fromkeys(doubt.text for doubt in reading.doubts)),
        can_fit=not any(doubt.refuses for doubt in reading.doubts),
        options=table_options | merged(table_options, suggested),
        flags=as_flags(suggested),
        ordered_options=offered and table_options | merged(table_options, offered),
        ordered_flags=as_flags(offered),
    )


def _offer(reading: Reading) -> dict[str, Any]:
    names, gaps = [one.variable.name for one in reading.ratings], off_scale(reading.ratings)
    setting = ordered_setting(names, [one.variable for one in reading.coded])
    return {"ordered": setting} | ({"missing": as_markers(gaps)} if gaps else {})


def _rows(reading: Reading, given: Mapping[str, Any], taken: dict[str, str]) -> Iterator[tuple[Any, ...]]:
    names = column_names(reading.frame)
    coded = {column.variable.name: column for column in reading.coded}
    parts = {split.column: split.names for split in reading.splits}
    roles = dict.fromkeys([*(one.name for one in reading.refused), *reading.faulty], "refused") | taken
    if is_column_name(given.get("weights")):
        roles[names[find_column(names, given["weights"], "weights")]] = "weights"
    for source in names:
        for name in parts.get(source, [source]):
            if name not in coded:
                yield name, roles.get(name, "left out"), (), None, None
                continue
            variable = coded[name].variable
            kinds = {
                "constant": len(variable.levels) < 2,
                variable.kind: variable.kind != "nominal",
                "multiple choice": source in parts,
                "follow-up": name in skip_labels(reading.follow_ups),
                "tick box": variable.blank is not None,
                "bins": variable.bins is not None,
            }
            kind = next((kind for kind, holds in kinds.items() if holds), "levels")
            n_missing = np.count_nonzero(coded[name].codes == MISSING)
            yield name, kind, () if variable.is_measured else variable.levels, n_missing, variable.question
