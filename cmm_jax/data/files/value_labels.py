"""Columns of codes with labels beside them, as in SPSS and Stata."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cmm_jax.data.frames import distinct_labels
from cmm_jax.data.labels import Label, as_label, level_key, sort_key


class ValueLabels(NamedTuple):
    """What SPSS, Stata and haven store beside a column of codes."""

    names: Mapping[Any, Any]
    ordered: bool


def labelled(column: pd.Series, value_labels: ValueLabels) -> pd.Categorical:
    """Codes as their labels, in the codes' order. A code without a label stands for itself."""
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
    return pd.Categorical.from_codes(lookup[places], categories, ordered=value_labels.ordered)
