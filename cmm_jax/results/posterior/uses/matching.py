"""Matching the classes and the clusterings of several runs, as the draws of one run are matched."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from cmm_jax.inference.posterior.clusterings.grouping import group_draws
from cmm_jax.inference.posterior.draws import features_of
from cmm_jax.inference.posterior.protocol import N_PROBES
from cmm_jax.model.order import closest_orders, reorder
from cmm_jax.results.posterior.container import profiles_of
from cmm_jax.results.posterior.uses.stored import Stored


class Match(NamedTuple):
    """For each clustering of a run: the old number of each class, and its own number among those of all."""

    orders: Int[np.ndarray, "clusterings classes"]
    numbers: Int[np.ndarray, " clusterings"]

    def renumbered(self, draws: Any, clustering: Int[np.ndarray, " *draws"]) -> Any:
        """A dataset whose leading dimensions are those of `clustering`, with its classes matched."""
        found = draws.copy()
        for name, own in draws.items():
            if "class" in own.dims:
                values = reorder(own.values, self.orders[clustering])
                if name.endswith("coefficients"):
                    values = values - values[..., :1, :]
                found[name] = own.copy(data=values)
            elif name.endswith("clustering"):
                found[name] = own.copy(data=self.numbers[clustering])
        return found


def match_runs(
    runs: Sequence[Any], stored: Sequence[Stored], exchangeable: Bool[np.ndarray, "classes classes"]
) -> list[Match]:
    """The first run's classes keep their numbers. The clusterings are numbered by falling share."""
    rows = stored[0].sampled_rows().without_covariates()._replace(known=None)
    probes = rows.take(
        np.random.default_rng(0).choice(len(rows.codes), N_PROBES, p=rows.weights / rows.weights.sum())
    )
    memberships = [np.array([probs for probs, _ in own.memberships(probes)], np.float32) for own in stored]
    groups = np.split(
        group_draws(np.concatenate(memberships), exchangeable), np.cumsum(list(map(len, stored)))[:-1]
    )
    centres: dict[Any, np.ndarray] = {}
    found, n_draws = [], np.zeros(sum(int(run.sample_stats["clustering"].max()) + 1 for run in runs))
    for place, run in enumerate(runs):
        labels, orders, numbers = run.sample_stats["clustering"].values, [], []
        for label in range(labels.max() + 1):
            # A clustering too rare to have a whole draw stays apart, and is matched by its levels.
            is_whole, is_own = stored[place].clustering == label, labels == label
            key = np.bincount(groups[place][is_whole]).argmax() if is_whole.any() else (place, label)
            centre = features_of(
                memberships[place][is_whole].sum(axis=0) / max(is_whole.sum(), 1),
                profiles_of(run)[is_own].sum(axis=0) / max(is_own.sum(), 1),
                rows.codes.shape[1],
            )
            order = np.arange(len(centre))
            if place or key in centres:
                order = closest_orders(
                    centres.get(key, next(iter(centres.values()))) @ centre.T, exchangeable
                )
            centres.setdefault(key, centre[order])
            orders.append(order)
            numbers.append(list(centres).index(key))
            n_draws[numbers[-1]] += is_own.sum()
        found.append((orders, numbers))
    ranks = np.argsort(np.argsort(-n_draws, kind="stable"))
    return [Match(np.array(orders), ranks[numbers]) for orders, numbers in found]
