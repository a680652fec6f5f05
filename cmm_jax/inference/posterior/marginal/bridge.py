"""Bridge sampling (Meng and Wong, 1996) between the posterior and the jumps' proposal.

That proposal is a known density. So each jump gives the posterior's ratio to it at a draw from either.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.special import expit

_FEWEST_SHARED = 20  # draws' worth of overlap, below which the error cannot be judged
_BATCHES = 8  # of each chain
_CHAINS_DIFFER = 4.0  # as a ratio of variances


def bridge(log_ratios: Float[np.ndarray, "chains draws 2"]) -> tuple[float, float] | None:
    """The log of the posterior's constant and its standard error, or None if the two hardly overlap.

    The last axis is the posterior's draw, whose ratio may be infinite, and then the proposal's.
    """
    held, proposed = np.moveaxis(log_ratios, -1, 0)
    finite = log_ratios[np.isfinite(log_ratios)]

    def shares(constant: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(constant - held), expit(proposed - constant)

    if np.isfinite(held).sum() < _FEWEST_SHARED:
        return None
    estimate = brentq(
        lambda constant: np.subtract(*shares(constant)).sum(), finite.min() - 50, finite.max() + 50
    )
    first, second = shares(estimate)
    if first.sum() < _FEWEST_SHARED:
        return None
    slope = (first * (1 - first) + second * (1 - second)).mean()
    return float(estimate), _standard_error((second - first) / slope)


def _standard_error(values: Float[np.ndarray, "chains draws"]) -> float:
    """That of the mean, from the means of batches; or of whole chains, where those differ by more."""
    parts = np.array_split(values, min(_BATCHES, values.shape[1]), axis=1)
    batches = np.array([part.mean(axis=1) for part in parts])
    within, between = (means.var(ddof=1) / means.size for means in (batches, values.mean(axis=1)))
    return float(np.sqrt(between if between > _CHAINS_DIFFER * within else within))
