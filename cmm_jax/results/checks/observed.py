"""The classes' profiles as the rows show them, and where those differ from the model's beyond chance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.items import DEVIATION, Measured
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING
from cmm_jax.results.means import LevelSums
from cmm_jax.value_codes import as_values

_FALSE_ALARM = 0.05  # for the whole table
_VISIBLE = 0.01  # a smaller difference hardly shows in two decimals


class Observed(NamedTuple):
    """Each level's share of the `sizes` rows of a class that answered its variable; NaN if none did.

    A measured variable has their mean and deviation.
    """

    shares: Float[np.ndarray, "classes levels"]
    sizes: Float[np.ndarray, "classes levels"]


def observed_profiles(estimate: Estimate, sample: Rows) -> Observed:
    """Each row counts in each class by its probability."""
    rows, shares, sizes = sample.counted(), [], []
    by_class = score_rows(estimate, rows).class_probs.T * rows.weights
    standards = {
        variable: own
        for part in estimate.measurement.parts
        if isinstance(part.items, Measured)
        for variable, own in zip(part.variables, part.items.standards, strict=True)
    }
    for variable, (codes, n_levels) in enumerate(zip(rows.codes.T, estimate.structure.n_levels, strict=True)):
        if variable in standards:
            values = np.nan_to_num((as_values(codes) - standards[variable][0]) / standards[variable][1])
            sizes.append(by_class @ np.column_stack([codes != MISSING] * 2))
            totals = by_class @ np.column_stack([values, values**2])
            mean, square = (totals / np.where(sizes[-1] > 0, sizes[-1], np.nan)).T
            shares.append(np.column_stack([mean, np.sqrt((square - mean**2).clip(0))]))
            continue
        counts = np.array([np.bincount(codes + 1, own, n_levels + 1)[1:] for own in by_class])
        sizes.append(counts.sum(axis=1, keepdims=True).repeat(n_levels, axis=1))
        shares.append(np.divide(counts, sizes[-1], out=np.full(counts.shape, np.nan), where=sizes[-1] > 0))
    return Observed(np.hstack(shares), np.hstack(sizes))


def beyond_chance(estimate: Estimate, observed: Observed, sums: LevelSums) -> Bool[np.ndarray, "classes m"]:
    """The binomial G² of each share at the maximum against the model's probability, with Bonferroni's rule.

    The classes' own uncertainty moves both alike, so it is no part of the test. A mean varies less than
    a binomial share, so its test is cautious. A measured one's is the normal test.
    """
    profiles, firsts = estimate.measurement.profiles(), estimate.structure.first_levels[sums.variable]
    fitted, own = sums.shares(profiles), sums.shares(observed.shares)
    probs, shares = fitted.clip(1e-9, 1 - 1e-9), own.clip(0, 1)
    binomial = 2 * (special.rel_entr(shares, probs) + special.rel_entr(1 - shares, 1 - probs))
    normal = (own - fitted) ** 2 / (profiles[:, firsts + DEVIATION] ** 2 + 1e-12)
    g2 = observed.sizes[:, firsts] * np.where(sums.is_share, binomial, normal)
    return (g2 > special.chdtri(1, _FALSE_ALARM / probs.size)) & (np.abs(own - fitted) > _VISIBLE)
