"""What one draw says, in terms that keep their meaning when the blocks change."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

_ROUNDING = 1e-12


class Quantities(NamedTuple):
    """`block` numbers the blocks by first appearance; `n_modes` is that of the block holding a variable.

    Among the `level_probs`, a measured variable has its mean and deviation in standard units.
    """

    proportions: Float[Array | np.ndarray, "*draws classes"]
    level_probs: Float[Array | np.ndarray, "*draws classes levels"]
    block: Int[Array | np.ndarray, "*draws variables"]
    n_modes: Int[Array | np.ndarray, "*draws classes variables"]
    coefficients: Float[Array | np.ndarray, "*draws classes predictors"] | None = None
    loadings: Float[Array | np.ndarray, "*draws variables"] | None = None


def is_shared(
    level_probs: Float[Array | np.ndarray, "*draws classes levels"], n_levels: tuple[int, ...]
) -> Int[Array | np.ndarray, "*draws variables"]:
    """Masses are continuous, so classes agree on a variable's levels only if they share its block."""
    differences = level_probs.max(axis=-2) - level_probs.min(axis=-2)
    owners = np.repeat(np.eye(len(n_levels)), n_levels, axis=0)
    return (differences @ owners < _ROUNDING).astype(np.int8)
