"""The means and the cumulative shares of ordered items, as weighted sums of their levels' probabilities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import as_number
from cmm_jax.data.variable import Variable
from cmm_jax.errors import CmmError
from cmm_jax.inference.errors.shares import ByClass, Sums, summed
from cmm_jax.results.profiles import level_index


class LevelSums(NamedTuple):
    """Shares from 0 to 1, each from the levels of one `variable`. A user sees `lowest` + `span` × share."""

    index: pd.Index
    variable: Int[np.ndarray, " m"]
    weights: Sums | None = None  # without them, each level is its own
    lowest: Float[np.ndarray, " m"] | float = 0.0
    span: Float[np.ndarray, " m"] | float = 1.0

    def shares(self, profiles: Float[np.ndarray, "classes levels"]) -> ByClass:
        return summed(profiles, self.weights)

    def on_scale(self, shares: ByClass) -> ByClass:
        return self.lowest + self.span * shares

    def values(self, profiles: Float[np.ndarray, "classes levels"]) -> ByClass:
        return self.on_scale(self.shares(profiles))


def has_numbers(variable: Variable) -> bool:
    return all(as_number(level) is not None for level in variable.levels)


def scores(variable: Variable) -> Float[np.ndarray, " levels"]:
    """What each level counts for in a mean."""
    if has_numbers(variable):
        return np.array(list(map(as_number, variable.levels)), float)
    return np.arange(1.0, len(variable.levels) + 1)


def each_level(codebook: Codebook) -> LevelSums:
    variable = np.arange(len(codebook.names)).repeat(codebook.n_levels)
    return LevelSums(level_index(codebook), variable)


def mean_sums(codebook: Codebook) -> LevelSums:
    ordered = ordered_variables(codebook, "means")
    found = [scores(codebook.variables[one]) for one in ordered]
    lowest, span = np.array([(own.min(), np.ptp(own)) for own in found]).T
    weights = [((own - own.min()) / np.ptp(own))[:, None] for own in found]
    index = pd.Index([codebook.names[one] for one in ordered], name="variable")
    return LevelSums(index, ordered, _placed(codebook, weights), lowest, span)


def upper_tails(codebook: Codebook) -> LevelSums:
    """For each level but the first, the share of it and all later ones."""
    ordered, levels = ordered_variables(codebook, "cumulative odds"), each_level(codebook)
    kept = np.isin(levels.variable, ordered) & (np.diff(levels.variable, prepend=-1) == 0)
    weights = [np.tri(codebook.n_levels[one])[:, 1:] for one in ordered]
    return LevelSums(levels.index[kept], levels.variable[kept], _placed(codebook, weights))


def ordered_variables(codebook: Codebook, what: str) -> Int[np.ndarray, " ordered"]:
    if not codebook.ordered:
        raise CmmError(
            f"Only ordered columns have {what}, and this fit has none. Name the rating scales in `ordered` "
            "(--ordered) when you fit. fit.profiles() describes nominal columns."
        )
    return np.array(codebook.ordered)


def _placed(codebook: Codebook, weights: list[Float[np.ndarray, "_levels _m"]]) -> Sums:
    """From the weights of each ordered variable."""
    by_variable = dict(zip(codebook.ordered, weights, strict=True))
    blocks = [by_variable.get(one, np.zeros((count, 0))) for one, count in enumerate(codebook.n_levels)]
    return sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, blocks))))
