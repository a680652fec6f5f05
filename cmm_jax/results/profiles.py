"""What the classes look like: level probabilities, telling modes, and known labels."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.frames import distinct_labels
from cmm_jax.data.labels import Label, level_key, sort_key
from cmm_jax.inference.em.climb import Estimate
from cmm_jax.model.measurement.modes.smoothing import block_modes
from cmm_jax.model.structure import Structure
from cmm_jax.results.modes import modes_table

_NO_LABEL = "(missing)"


def first_levels(structure: Structure) -> Int[np.ndarray, " variables"]:
    """Where each variable starts when the levels of all variables are laid end to end."""
    return np.cumsum(structure.n_levels) - structure.n_levels


def level_probs(estimate: Estimate) -> Float[np.ndarray, "classes levels"]:
    """Each variable's margin in each class."""
    structure, margins = estimate.structure, {}
    for block, shape, span in zip(structure.blocks, structure.shapes, structure.spans, strict=True):
        probs = np.asarray(estimate.parameters.cell_probs)[:, span].reshape(-1, *shape)
        for axis, variable in enumerate(block, start=1):
            margins[variable] = probs.sum(axis=tuple(set(range(1, probs.ndim)) - {axis}))
    return np.concatenate([margins[variable] for variable in sorted(margins)], axis=1)


def level_index(codebook: Codebook) -> pd.MultiIndex:
    """Built from codes, so that it counts as sorted by variable while keeping the user's order."""
    levels = [level for variable in codebook.variables for level in variable.levels]
    if any(isinstance(level, int) and not isinstance(level, bool) for level in levels):
        # An index takes True and 1 for one label.
        levels = [str(level) if isinstance(level, bool) else level for level in levels]
    codes, labels = pd.Index(levels, dtype=object).factorize()
    variables = np.repeat(np.arange(len(codebook.names)), codebook.n_levels)
    return pd.MultiIndex([codebook.names, labels], [variables, codes], names=["variable", "level"])


def distinguishing_modes(codebook: Codebook, estimate: Estimate, top: int) -> pd.DataFrame:
    proportions, cell_probs = map(np.asarray, estimate.parameters)
    others = proportions * (1 - np.eye(len(proportions)))
    totals = others.sum(axis=1, keepdims=True)
    # With nobody outside the class, none of its modes sets it apart.
    outside = np.divide(others @ cell_probs, totals, out=cell_probs.copy(), where=totals > 0)
    table = modes_table(codebook, estimate)
    table["elsewhere"] = np.concatenate(
        [outside[found.class_, found.cells] for found in block_modes(estimate)]
    )
    table["difference"] = table["probability"] - table["elsewhere"]
    ranked = table[table["difference"] > 0].sort_values(["class", "difference"], ascending=[True, False])
    return ranked.groupby("class").head(top).reset_index(drop=True)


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
