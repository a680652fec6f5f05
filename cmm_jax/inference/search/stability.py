"""How well classes come back when the search is run again on resampled rows (Hennig, 2007)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cmm_jax.inference.agreement import cross_counts
from cmm_jax.inference.plan import Plan, Stream
from cmm_jax.inference.search.best_model import Search
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.order import closest_orders
from cmm_jax.model.rows import Rows

# A bootstrap sample's distinct rows. Its repeats would count as evidence for modes, so they are left out.
_KEPT_SHARE = 1 - np.exp(-1)


class Returns(NamedTuple):
    """`jaccard` is NaN where a replicate drew no row of the class."""

    jaccard: Float[np.ndarray, "replicates classes"]
    stays: Float[np.ndarray, " rows"]


def refit_resampled(
    rows: Rows,
    plan: Plan,
    estimate: Estimate,
    rivals: Sequence[Estimate],
    classify: Callable[[Estimate, float], Int[np.ndarray, " rows"]],
    n_replicates: int,
    progress: Callable[[float], None],
) -> Returns:
    """`classify` gives the class of each of `rows` under a model fitted to so much weight.

    Each search also starts from the `rivals`, among them the model itself, so that a short search does not
    pass over any of them.
    """
    n_classes, rng = estimate.n_classes, plan.rng(Stream.STABILITY)
    labels = classify(estimate, float(rows.weights.sum()))
    fraction, whole = np.modf(rows.weights)
    jaccard, stays = np.full((n_replicates, n_classes), np.nan), np.zeros(len(labels))
    for replicate in range(n_replicates):
        weights = np.zeros(len(labels))
        while weights.sum() <= min(1, rows.weights.sum() / 2):
            weights = rng.binomial(whole.astype(np.int64), _KEPT_SHARE) + fraction * (
                rng.random(len(labels)) < _KEPT_SHARE
            )
        drawn = rows._replace(weights=weights).counted()
        search = Search(drawn, replace(plan, seed=int(rng.integers(2**62))), [n_classes], starts_from=rivals)
        refitted = classify(search.run(n_classes).estimate, search.total_weight)
        common = cross_counts(labels, refitted[None], weights, n_classes)[0]
        sizes = common.sum(axis=1)
        either = sizes[:, None] + common.sum(axis=0) - common
        jaccard[replicate, sizes > 0] = (common[sizes > 0] / either[sizes > 0]).max(axis=1)
        stays += closest_orders(common)[labels] == refitted
        progress((replicate + 1) / n_replicates)
    return Returns(jaccard, stays / n_replicates)
