"""Diagnostics for many short chains, which no chain could pass alone.

A chain's group is its number modulo the number of groups.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import rankdata

Values = Float[np.ndarray, "chains draws *quantities"]
ByQuantity = Float[np.ndarray, " *quantities"]

_CHANCE = 4.0  # times its expectation, which the variance between 8 converged groups passes once in 4,000


def nested_rhat(draws: Values, n_groups: int) -> tuple[ByQuantity, ByQuantity]:
    """Nested R-hat of the ranks (Margossian and others, 2024), and the most that chance would give.

    A group's chains began at one point. Once they forget it, groups differ no more than their chains do.
    """
    scores = _normal_scores(draws)
    groups = [scores[group::n_groups] for group in range(n_groups)]
    between_groups = np.var([own.mean(axis=(0, 1)) for own in groups], axis=0, ddof=1)
    between_chains = np.mean([own.mean(axis=1).var(axis=0, ddof=1) for own in groups], axis=0)
    within = between_chains + scores.var(axis=1, ddof=int(draws.shape[1] > 1)).mean(axis=0)
    by_chance = _CHANCE * between_chains * n_groups / len(draws)
    return np.sqrt(1 + between_groups / within), np.sqrt(1 + by_chance / within)


def ess_of_short_chains(draws: Values) -> ByQuantity:
    """Bulk ESS from the spread of the chains' means, as they are too short to show their autocorrelation."""
    scores = _normal_scores(draws)
    return len(draws) * np.minimum(scores.var(axis=(0, 1)) / scores.mean(axis=1).var(axis=0), draws.shape[1])


def _normal_scores(draws: Values) -> Values:
    ranks = rankdata(draws.reshape(-1, *draws.shape[2:]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)
