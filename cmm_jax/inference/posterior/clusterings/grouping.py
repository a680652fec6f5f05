"""Telling clusterings apart, by the class probabilities that draws give to a few rows."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Trace
from cmm_jax.model.order import closest_orders, reorder

Memberships = Float[np.ndarray, "draws classes probes"]
Centre = Float[np.ndarray, "classes probes"]
Exchangeable = Bool[np.ndarray, "classes classes"]

_REACH = (0.02, 0.15)  # the least and the most by which two draws of one clustering are taken to differ
_MOST_SEEDS = 16
_LEAST_APART = 0.05
_SPREADS_APART = 2.0
_GROUPED_DRAWS = 512


def memberships_of(target: Target, traces: Trace) -> Float[np.ndarray, "*steps classes probes"]:
    """The class probabilities of the target's probes."""
    steps, used = traces.score.shape, slice(target.n_classes)
    leader, proportions, cell_probs = (
        np.reshape(leaf, (-1, *leaf.shape[len(steps) :])) for leaf in (traces.leader, *traces.parameters)
    )
    joint = target.probes.log_density(leader, cell_probs[:, used]) + np.log(proportions[:, used, None])
    return softmax(joint, axis=1).astype(np.float32).reshape(*steps, *joint.shape[1:])


def matched(draws: Memberships, centre: Centre, exchangeable: Exchangeable) -> Memberships:
    return reorder(draws, closest_orders(centre @ draws.swapaxes(1, 2), exchangeable))


def distances(draws: Memberships, centre: Centre, exchangeable: Exchangeable) -> Float[np.ndarray, " draws"]:
    """The share of the rows that would have to change class, once the classes are matched."""
    return np.abs(matched(draws, centre, exchangeable) - centre).sum(axis=1).mean(axis=1) / 2


def meets(own: Memberships, others: Memberships, exchangeable: Exchangeable) -> bool:
    """Whether one of `others` comes as close to the draws of one run as those lie to each other."""
    own = own[:: -(-len(own) // 8)]
    within = [distances(own[:place], own[place], exchangeable) for place in range(1, len(own))]
    reach = np.clip(np.median(np.concatenate(within)) if within else 1.0, *_REACH)
    return any(distances(others, draw, exchangeable).min() <= reach for draw in own)


def group_draws(draws: Memberships, exchangeable: Exchangeable) -> Int[np.ndarray, " draws"]:
    """Each draw's clustering, numbered by falling share.

    Small groups are gathered first, round seeds chosen as in k-means++. They are then joined until the
    centres lie well apart for the spread of their draws, so that one broad clustering is not several.
    """
    some = draws[:: -(-len(draws) // _GROUPED_DRAWS)]
    rng, centres = np.random.default_rng(0), [some[0]]
    apart = [distances(some, some[0], exchangeable)]
    while (
        len(centres) < _MOST_SEEDS and (gaps := np.min(apart, axis=0).astype(float)).max() > _LEAST_APART / 2
    ):
        centres.append(some[rng.choice(len(some), p=gaps**2 / (gaps**2).sum())])
        apart.append(distances(some, centres[-1], exchangeable))
    nearest = np.argmin(apart, axis=0)
    groups = [matched(some[nearest == one], centres[one], exchangeable) for one in np.unique(nearest)]
    while len(groups) > 1 and (pair := _closest_pair(groups, exchangeable)):
        joined = groups.pop(pair[1])
        groups[pair[0]] = np.concatenate(
            [groups[pair[0]], matched(joined, groups[pair[0]].mean(axis=0), exchangeable)]
        )
    if len(groups) == 1:
        return np.zeros(len(draws), int)
    nearest = np.argmin([distances(draws, group.mean(axis=0), exchangeable) for group in groups], axis=0)
    return np.argsort(np.argsort(-np.bincount(nearest), kind="stable"))[nearest]


def _closest_pair(groups: list[Memberships], exchangeable: Exchangeable) -> tuple[int, int] | None:
    """The two groups that most need joining, if any do. A handful of draws does not show its own spread."""
    centres = np.array([group.mean(axis=0) for group in groups])
    sizes = np.array([len(group) for group in groups])
    spreads = np.array([np.abs(group - group.mean(axis=0)).sum(axis=1).mean() / 2 for group in groups])
    spreads = np.where(sizes < 10, np.maximum(spreads, spreads[sizes.argmax()]), spreads)
    apart = np.array([distances(centres, centre, exchangeable) for centre in centres])
    room = apart / np.maximum(_LEAST_APART, _SPREADS_APART * (spreads[:, None] + spreads))
    room[np.tril_indices(len(room))] = np.inf
    first, second = np.unravel_index(room.argmin(), room.shape)
    return (int(first), int(second)) if room[first, second] < 1 else None
