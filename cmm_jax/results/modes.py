"""A block's cell probabilities, read as modes and a floor."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Float

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import Label
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.modes.smoothing import block_modes
from cmm_jax.model.structure import Structure


def block_names(codebook: Codebook, structure: Structure) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(codebook.names[variable] for variable in block) for block in structure.blocks)


def cell_labels(codebook: Codebook, structure: Structure) -> list[tuple[Label, ...]]:
    """The user's labels of every cell on the flat axis."""
    return structure.cell_labels([variable.levels for variable in codebook.variables])


def modes_table(codebook: Codebook, estimate: Estimate) -> pd.DataFrame:
    names, labels = block_names(codebook, estimate.structure), cell_labels(codebook, estimate.structure)
    rows = [
        (modes.class_, modes.block, names[modes.block], labels[cell], probability)
        for modes in block_modes(estimate.modes)
        for cell, probability in zip(modes.cells, modes.probs, strict=True)
    ]
    return pd.DataFrame(rows, columns=["class", "block", "variables", "levels", "probability"])


def complexity(estimate: Estimate) -> Float[np.ndarray, "classes blocks"]:
    """κ: the share of a block's possible modes that a class uses."""
    return estimate.modes.n_modes / (np.array(estimate.structure.n_cells) - 1)


def strength(estimate: Estimate) -> Float[np.ndarray, "classes blocks"]:
    """ρ: the probability that a class puts on its modes."""
    totals = [modes.probs.sum() for modes in block_modes(estimate.modes)]
    return np.minimum(np.reshape(totals, estimate.modes.n_modes.shape), 1.0)


def elsewhere(
    proportions: Float[np.ndarray, " classes"], probs: Float[np.ndarray, "classes m"]
) -> Float[np.ndarray, "classes m"]:
    """Each probability in the other classes together. With nobody outside a class, nothing sets it apart."""
    others = proportions * (1 - np.eye(len(proportions)))
    totals = others.sum(axis=1, keepdims=True)
    return np.divide(others @ probs, totals, out=probs.copy(), where=totals > 0)


def distinguishing_modes(codebook: Codebook, estimate: Estimate, top: int) -> pd.DataFrame:
    outside = elsewhere(estimate.proportions, estimate.modes.params)
    table = modes_table(codebook, estimate)
    table["elsewhere"] = np.concatenate(
        [outside[found.class_, found.cells] for found in block_modes(estimate.modes)]
    )
    table["difference"] = table["probability"] - table["elsewhere"]
    ranked = table[table["difference"] > 0].sort_values(["class", "difference"], ascending=[True, False])
    return ranked.groupby("class").head(top).reset_index(drop=True)
