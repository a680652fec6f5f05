"""The index of the profiles, and the classes against other labels."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.frames import distinct_labels
from cmm_jax.data.labels import Label, level_key, sort_key

_NO_LABEL = "(missing)"


def level_index(codebook: Codebook) -> pd.MultiIndex:
    """Built from codes, so that it counts as sorted by variable while keeping the user's order."""
    levels = [level for variable in codebook.variables for level in variable.levels]
    if any(isinstance(level, int) and not isinstance(level, bool) for level in levels):
        # An index takes True and 1 for one label.
        levels = [str(level) if isinstance(level, bool) else level for level in levels]
    codes, labels = pd.Index(levels, dtype=object).factorize()
    variables = np.repeat(np.arange(len(codebook.names)), codebook.n_levels)
    return pd.MultiIndex([codebook.names, labels], [variables, codes], names=["variable", "level"])


def crosstab(
    classes: Int[np.ndarray, " rows"], index: pd.Index, known: pd.Series, weights: Float[np.ndarray, " rows"]
) -> pd.DataFrame:
    places, labels = distinct_labels(known)
    counts = np.zeros((len(labels), len(index)))
    np.add.at(counts, (places, classes), weights)
    spellings: dict[Label, Label] = {}
    totals: dict[Label, np.ndarray] = {}
    for label, count in zip(labels, counts, strict=True):
        if count.any():
            name = _NO_LABEL if label is None else spellings.setdefault(level_key(label), label)
            totals[name] = totals.get(name, 0) + count
    order = list(totals)
    if not (isinstance(known.dtype, pd.CategoricalDtype) and known.dtype.ordered):
        order.sort(key=lambda label: (label == _NO_LABEL, sort_key(label)))
    table = pd.DataFrame(
        np.transpose([totals[label] for label in order]),
        index,
        pd.Index(order, name=known.name),
    )
    return table.astype(int) if (weights == weights.round()).all() else table
