"""How far two clusterings of the same rows agree."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

SAME_CLUSTERING = 0.9  # an adjusted Rand index from which two clusterings count as one


def cross_counts(
    labels: Int[np.ndarray, " rows"],
    others: Int[np.ndarray, "clusterings rows"],
    weights: Float[np.ndarray, " rows"],
    n_classes: int,
) -> Float[np.ndarray, "clusterings classes classes"]:
    """For each of `others`, the weight in each pair of a class of `labels` and one of its own."""
    cells = (np.arange(len(others))[:, None] * n_classes + labels) * n_classes + others
    counts = np.bincount(cells.ravel(), np.tile(weights, len(others)), len(others) * n_classes**2)
    return counts.reshape(-1, n_classes, n_classes)


def adjusted_rand(
    labels: Int[np.ndarray, " rows"],
    others: Int[np.ndarray, "clusterings rows"],
    weights: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, " clusterings"]:
    """Hubert and Arabie's index against each of `others`: 1 for the same classes, near 0 by chance."""

    def pairs(counts: np.ndarray) -> np.ndarray:
        return (counts * (counts - 1).clip(0)).reshape(len(counts), -1).sum(axis=1)

    counts = cross_counts(labels, others, weights, int(max(labels.max(), others.max())) + 1)
    together, own, theirs = pairs(counts), pairs(counts.sum(axis=2)), pairs(counts.sum(axis=1))
    chance = own * theirs / np.maximum(pairs(counts.sum(axis=(1, 2))), 1e-300)
    room = (own + theirs) / 2 - chance
    return np.divide(together - chance, room, out=np.ones(len(room)), where=room > 1e-9 * own).clip(-1, 1)
