"""A block's cell probabilities, read as modes and a floor."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import Label
from cmm_jax.inference.em.climb import Estimate
from cmm_jax.model.measurement.modes.smoothing import block_modes
from cmm_jax.model.structure import Parameters, Structure

_AS_ZERO = 1e-100  # EM holds an empty cell just above 0


def canonical(estimate: Estimate) -> Estimate:
    """The estimate free of EM's rounding, so that its modes and floors describe it to the last bit."""
    cell_probs = np.array(estimate.parameters.cell_probs, np.float64, order="C")
    for modes in block_modes(estimate):
        cell_probs[modes.class_, modes.others] = modes.floor
    cell_probs[cell_probs < _AS_ZERO] = 0.0
    parameters = Parameters(np.array(estimate.parameters.proportions, np.float64), cell_probs.clip(max=1.0))
    return dataclasses.replace(estimate, parameters=parameters, n_modes=np.array(estimate.n_modes, np.int64))


def block_names(codebook: Codebook, structure: Structure) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(codebook.names[variable] for variable in block) for block in structure.blocks)


def cell_labels(codebook: Codebook, structure: Structure) -> list[tuple[Label, ...]]:
    """The user's labels of every cell on the flat axis."""
    return [
        tuple(codebook.variables[variable].levels[code] for variable, code in zip(block, codes, strict=True))
        for number, block in enumerate(structure.blocks)
        for codes in structure.cell_levels(number).tolist()
    ]


def modes_table(codebook: Codebook, estimate: Estimate) -> pd.DataFrame:
    names, labels = block_names(codebook, estimate.structure), cell_labels(codebook, estimate.structure)
    rows = [
        (modes.class_, modes.block, names[modes.block], labels[cell], probability)
        for modes in block_modes(estimate)
        for cell, probability in zip(modes.cells, modes.probs, strict=True)
    ]
    return pd.DataFrame(rows, columns=["class", "block", "variables", "levels", "probability"])


def complexity(estimate: Estimate) -> Float[np.ndarray, "classes blocks"]:
    """κ: the share of a block's possible modes that a class uses."""
    return estimate.n_modes / (np.array(estimate.structure.n_cells) - 1)


def strength(estimate: Estimate) -> Float[np.ndarray, "classes blocks"]:
    """ρ: the probability that a class puts on its modes."""
    totals = [modes.probs.sum() for modes in block_modes(estimate)]
    return np.minimum(np.reshape(totals, estimate.n_modes.shape), 1.0)
