"""Columns of codes with labels beside them, as in SPSS and Stata."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmm_jax.data.frames import distinct_labels
from cmm_jax.data.labels import Label, as_label, level_key, sort_key

_PERIODS = {"w": (52, "{}w{:02}"), "m": (12, "{}-{:02}"), "q": (4, "{}Q{}"), "h": (2, "{}H{}")}


class ValueLabels(NamedTuple):
    """What SPSS, Stata and haven store beside a column of codes."""

    names: Mapping[Any, Any]
    ordered: bool


LabelledTable = tuple[pd.DataFrame, dict[int, ValueLabels]]  # the labels by the place of their column


def without_gaps(
    column: pd.Series, names: Mapping[Any, Any], ranges: Sequence[tuple[Any, Any]]
) -> tuple[pd.Series, dict[Any, Any]]:
    """The codes and their labels, less those in the ranges that the file declares missing."""

    def is_gap(code: Any) -> bool:
        comparable = (ends for ends in ranges if isinstance(ends[0], str) == isinstance(code, str))
        return any(low <= code <= high for low, high in comparable)

    gaps = [code for code in column.dropna().unique() if is_gap(code)] if ranges else []
    return column.mask(column.isin(gaps)), {code: name for code, name in names.items() if not is_gap(code)}


def period_labels(column: pd.Series, stata_format: str) -> dict[Any, str]:
    """Stata counts weeks, months, quarters and half-years from 1960. These are their names."""
    period = re.match(r"%-?t?([wmqh])", stata_format)
    if period is None or column.dtype.kind not in "iuf":
        return {}
    in_a_year, layout = _PERIODS[period[1]]
    counts = [int(count) for count in column.dropna().unique() if count % 1 == 0]
    return {count: layout.format(1960 + count // in_a_year, count % in_a_year + 1) for count in counts}


def labelled(column: pd.Series, value_labels: ValueLabels) -> tuple[pd.Categorical, dict[str, Label]]:
    """Codes as their labels, in the codes' order, and each label's code. A bare code stands for itself."""
    places, codes = distinct_labels(column)
    given = {as_label(code): as_label(name) for code, name in value_labels.names.items()}
    declared = sorted({code for code in [*codes, *given] if code is not None}, key=sort_key)
    names: list[Label] = [given.get(code) or code for code in declared]
    uses = Counter(map(level_key, names))
    # Two codes with one label are still two answers.
    categories = [
        name if uses[level_key(name)] == 1 else f"{name} ({code})"
        for code, name in zip(declared, names, strict=True)
    ]
    numbers = {code: number for number, code in enumerate(declared)}
    lookup = np.array([-1 if code is None else numbers[code] for code in codes])
    behind = {str(name): code for name, code in zip(categories, declared, strict=True) if name != code}
    return pd.Categorical.from_codes(lookup[places], categories, ordered=value_labels.ordered), behind
