"""Levels, means, deviations and cumulative shares, as weighted sums of the entries of the profiles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import as_number
from cmm_jax.data.variable import Variable
from cmm_jax.errors import CmmError
from cmm_jax.inference.errors.shares import ByClass, Sums, summed
from cmm_jax.model.measurement.measured.items import DEVIATION, MEAN
from cmm_jax.results.profiles import level_index


class LevelSums(NamedTuple):
    """Shares from 0 to 1, each from the levels of one `variable`. A user sees `lowest` + `span` × share.

    A measured variable's is no share, but a moment in standard units.
    """

    index: pd.Index
    variable: Int[np.ndarray, " m"]
    weights: Sums | None = None  # without them, each level is its own
    lowest: Float[np.ndarray, " m"] | float = 0.0
    span: Float[np.ndarray, " m"] | float = 1.0
    is_share: Bool[np.ndarray, " m"] | bool = True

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
    variables = _of_kinds(codebook, codebook.categorical, "categorical", "levels")
    weights = (
        _placed(codebook, {one: np.eye(codebook.n_levels[one]) for one in variables})
        if codebook.measured
        else None
    )
    own = codebook.of_variables(variables)
    return LevelSums(level_index(own), variables.repeat(own.n_levels), weights)


def mean_sums(codebook: Codebook) -> LevelSums:
    variables, weights, ranges = (
        _of_kinds(codebook, codebook.numeric, "ordered, continuous and count", "means"),
        {},
        [],
    )
    for one in variables:
        variable = codebook.variables[one]
        own = np.eye(2)[MEAN] if variable.is_measured else scores(variable)
        weights[one] = ((own - own.min()) / np.ptp(own))[:, None]
        ranges.append(variable.standard if variable.is_measured else (own.min(), np.ptp(own)))
    lowest, span = np.array(ranges).T
    is_share = np.isin(variables, codebook.ordered)
    return LevelSums(
        _names(codebook, variables), variables, _placed(codebook, weights), lowest, span, is_share
    )


def deviation_sums(codebook: Codebook) -> LevelSums:
    variables = _of_kinds(codebook, codebook.measured, "continuous and count", "standard deviations")
    weights = _placed(codebook, dict.fromkeys(variables, np.eye(2)[:, [DEVIATION]]))
    scales = np.array([codebook.variables[one].standard[1] for one in variables])
    return LevelSums(_names(codebook, variables), variables, weights, 0.0, scales, False)


def all_sums(codebook: Codebook) -> dict[str, LevelSums]:
    """Those that these variables have, under their names in a posterior."""
    makers = {
        "level_probs": (each_level, codebook.categorical),
        "means": (mean_sums, codebook.numeric),
        "deviations": (deviation_sums, codebook.measured),
    }
    return {name: make(codebook) for name, (make, variables) in makers.items() if variables}


def upper_tails(codebook: Codebook) -> LevelSums:
    """For each level but the first, the share of it and all later ones."""
    ordered, levels = ordered_variables(codebook, "cumulative odds"), each_level(codebook)
    kept = np.isin(levels.variable, ordered) & (np.diff(levels.variable, prepend=-1) == 0)
    weights = {one: np.tri(codebook.n_levels[one])[:, 1:] for one in ordered}
    return LevelSums(levels.index[kept], levels.variable[kept], _placed(codebook, weights))


def ordered_variables(codebook: Codebook, what: str) -> Int[np.ndarray, " ordered"]:
    return _of_kinds(codebook, codebook.ordered, "ordered", what)


def _of_kinds(
    codebook: Codebook, variables: tuple[int, ...], kinds: str, what: str
) -> Int[np.ndarray, " some"]:
    if variables:
        return np.array(variables)
    advice = [
        "Name the rating scales in `ordered` (--ordered) when you fit." * ("ordered" in kinds),
        "Name the measurements in `continuous` (--continuous)." * ("continuous" in kinds),
        "fit.profiles() describes nominal columns." * bool(codebook.of_kind("nominal")),
        "fit.means() and fit.deviations() describe continuous columns and counts." * bool(codebook.measured),
    ]
    raise CmmError(
        " ".join([f"Only {kinds} columns have {what}, and this fit has none.", *filter(None, advice)])
    )


def _names(codebook: Codebook, variables: Int[np.ndarray, " some"]) -> pd.Index:
    return pd.Index([codebook.names[one] for one in variables], name="variable")


def _placed(codebook: Codebook, weights: dict[int, Float[np.ndarray, "_levels _m"]]) -> Sums:
    """From the weights of some variables."""
    blocks = [weights.get(one, np.zeros((count, 0))) for one, count in enumerate(codebook.n_levels)]
    return sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, blocks))))
