"""A table as a journal prints it: a caption, rounded cells and a note."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

NONE = "–"
_LARGE = 1e6  # a ratio beyond this is printed as a bound


class Number(str):
    """Text that a spreadsheet stores as this `value`, with so many `digits` after the point."""

    value: float
    digits: int


class Printed(NamedTuple):
    """`name` is short enough for a sheet. The first `n_labels` columns say what a row is, and the others
    belong together in runs of `run`, so a wide table can be cut between those.
    """

    name: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    n_labels: int = 1
    run: int = 1

    @property
    def align(self) -> str:
        return "<" * self.n_labels + ">" * (len(self.header) - self.n_labels)


def number(value: float, digits: int = 2) -> str:
    if not math.isfinite(value):
        return NONE if math.isnan(value) else "∞" if value > 0 else "-∞"
    rounded = round(float(value), digits) + 0.0  # never -0.00
    cell = Number(f"{rounded:,.{digits}f}")
    cell.value, cell.digits = rounded, digits
    return cell


def ratio(value: float) -> str:
    """Rounding never turns odds into 0."""
    if 0 < value < 0.005:
        return "< 0.01"
    return f"> {_LARGE:,.0f}" if _LARGE < value < math.inf else number(value, 2 if value < 1000 else 0)


def p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else number(value, 3)


def interval(lower: str, upper: str) -> str:
    return NONE if NONE in (lower, upper) else f"[{lower}, {upper}]"


def digits_for(errors: Iterable[float]) -> int:
    """Two decimals, or as many more as the smallest error needs to show at all."""
    smallest = min((error for error in errors if 0 < error < math.inf), default=1.0)
    return min(max(2, math.ceil(-math.log10(smallest))), 10)


def with_interval(row: Mapping[str, Any], digits: int = 2) -> list[str]:
    return [
        number(row["estimate"], digits),
        interval(number(row["lower"], digits), number(row["upper"], digits)),
    ]


def in_runs(table: pd.DataFrame, size: int) -> list[list[dict[str, Any]]]:
    """The rows of a long table, `size` at a time."""
    records = table.to_dict("records")
    return [records[first : first + size] for first in range(0, len(records), size)]


def by_class_header(titles: Iterable[str], *others: str) -> list[str]:
    return [cell for title in titles for cell in (title, *others)]


def sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))
