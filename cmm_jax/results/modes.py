"""A nominal block's cell probabilities, read as modes and a floor. Blocks have their numbers among all."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import Label
from cmm_jax.errors import CmmError
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.measurement.modes.smoothing import block_modes
from cmm_jax.model.measurement.protocol import Part
from cmm_jax.model.structure import Structure

_COLUMNS = {
    "class": int,
    "block": int,
    "variables": object,
    "levels": object,
    "probability": float,
    "elsewhere": float,
}


def block_names(codebook: Codebook, structure: Structure) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(codebook.names[variable] for variable in block) for block in structure.blocks)


def cell_labels(codebook: Codebook, structure: Structure) -> list[tuple[Label, ...]]:
    """The user's labels of every cell on the flat axis."""
    return structure.cell_labels([variable.levels for variable in codebook.variables])


def nominal_part(estimate: Estimate, what: str) -> Part[Modes]:
    if (part := estimate.part(Modes)) is None:
        raise CmmError(
            f"{what} describes the modes of nominal columns, and this fit has none. See fit.means() and the "
            "loadings in fit.variables, or plots.profile_lines."
        )
    return part


def modes_table(codebook: Codebook, estimate: Estimate) -> pd.DataFrame:
    return _all_modes(codebook, estimate).drop(columns="elsewhere")


def n_modes(estimate: Estimate) -> Int[np.ndarray, "classes blocks"]:
    return _by_block(estimate, "`n_modes`", lambda items: items.n_modes, 0)


def complexity(estimate: Estimate) -> Float[np.ndarray, "classes blocks"]:
    """κ: the share of a block's possible modes that a class uses."""
    return _by_block(
        estimate, "`kappa`", lambda items: items.n_modes / (np.array(items.structure.n_cells) - 1)
    )


def strength(estimate: Estimate) -> Float[np.ndarray, "classes blocks"]:
    """ρ: the probability that a class puts on its modes."""
    return _by_block(
        estimate, "`rho`", lambda items: [min(one.probs.sum(), 1.0) for one in block_modes(items)]
    )


def elsewhere(
    proportions: Float[np.ndarray, " classes"], probs: Float[np.ndarray, "classes m"]
) -> Float[np.ndarray, "classes m"]:
    """Each probability in the other classes together. With nobody outside a class, nothing sets it apart."""
    others = proportions * (1 - np.eye(len(proportions)))
    totals = others.sum(axis=1, keepdims=True)
    return np.divide(others @ probs, totals, out=probs.copy(), where=totals > 0)


def distinguishing_modes(codebook: Codebook, estimate: Estimate, top: int) -> pd.DataFrame:
    table = _all_modes(codebook, estimate)
    table["difference"] = table["probability"] - table["elsewhere"]
    ranked = table[table["difference"] > 0].sort_values(["class", "difference"], ascending=[True, False])
    return ranked.groupby("class").head(top).reset_index(drop=True)


def _all_modes(codebook: Codebook, estimate: Estimate) -> pd.DataFrame:
    rows: list[tuple] = []
    if (part := estimate.part(Modes)) is not None:
        own, structure = codebook.of_variables(part.variables), part.items.structure
        names, labels = block_names(own, structure), cell_labels(own, structure)
        outside, blocks = elsewhere(estimate.proportions, part.items.params), part.blocks.tolist()
        rows = [
            (one.class_, blocks[one.block], names[one.block], labels[cell], prob, outside[one.class_, cell])
            for one in block_modes(part.items)
            for cell, prob in zip(one.cells, one.probs, strict=True)
        ]
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)


def _by_block(
    estimate: Estimate, what: str, of_modes: Callable[[Modes], Any], elsewhere: float = np.nan
) -> Shaped[np.ndarray, "classes blocks"]:
    part = nominal_part(estimate, what)
    values = np.full((estimate.n_classes, len(estimate.structure.blocks)), elsewhere)
    values[:, part.blocks] = np.reshape(of_modes(part.items), (estimate.n_classes, -1))
    return values
