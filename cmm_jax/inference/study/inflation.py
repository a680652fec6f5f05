"""How far a likelihood ratio between groups exceeds its χ², on average, when the groups do not differ.

Each group adds its own excess, while the χ²'s deviation grows only with the root of their number. So many
small groups can make a false rejection all but certain.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float
from scipy import special

from cmm_jax.inference.errors.information import FirstStep, observed_information, outer_product
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.rows import Rows

_HARMLESS = 0.3  # deviations of the χ², which take a level of 5% to about 9%
_LEVEL = 0.05
_PEAK, _EMPTY = 0.16, 0.25  # a cell adds at most so much, and nothing if it expects fewer rows than that
_MOST_PARAMS = 2000  # the information takes their square, and sparse cells say enough of such a model


def from_sparse_cells(
    estimate: Estimate,
    sizes: Float[np.ndarray, "groups classes blocks"],
    separation: Float[np.ndarray, " classes"],
) -> Float[np.ndarray, " blocks"]:
    """Williams's (1976) term for each cell that has a parameter. `sizes` count the rows that show a block.

    `separation` is the share of the variance of a class's membership that the answers explain. Rows of an
    uncertain class count for less; the square is from simulations.
    """
    structure, excess = estimate.structure, np.zeros(sizes.shape[2])
    for block in range(len(excess)):
        probs = estimate.measurement.free_probs(block)
        counts, worth = sizes[:, :, block, None] * probs, separation[:, None] ** 2
        if structure.is_shared[block]:
            counts, worth = counts.sum(axis=1), np.ones(1)
        excess[block] = _williams(counts, worth) - _williams(counts.sum(axis=0), worth)
    return excess.clip(0)


def _williams(counts: Float[np.ndarray, "*groups cells"], worth: Float[np.ndarray, "*classes 1"]) -> float:
    known = np.maximum(counts * worth, _EMPTY)
    return float(np.minimum((1 + 1 / known) / (6 * known), _PEAK)[counts > _EMPTY].sum())


def from_misfit(estimate: Estimate, sample: Rows) -> float:
    """For each further group, from dependence between blocks that the model leaves out (Kent, 1982).

    To first order it is the trace of the sandwich less the number of parameters. Simulations show about
    twice that, as such a likelihood has rival maxima. One block's test is not affected.
    """
    if estimate.n_params > _MOST_PARAMS:
        return 0.0
    first = FirstStep(estimate, sample)
    excess = outer_product(first.derivatives) - observed_information(first.derivatives)
    return 2 * max(float(np.trace(first.inverse.times(excess))), 0.0)


def is_in_doubt(statistic: float, df: float, excess: float) -> bool:
    """Whether the excess spoils the test. A slight one matters only to a rejection.

    A rejection that survives twice the inflation is safe.
    """
    if not df:
        return False
    plain, deflated = special.chdtrc(df, [statistic, statistic / (2 * (1 + excess / df))]) < _LEVEL
    return bool(excess >= (_HARMLESS if plain else 2 * _HARMLESS) * math.sqrt(2 * df) and not deflated)
