"""From finished models to the list that a user chooses from: distinct, ranked, and with classes first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cmm_jax.inference.agreement import SAME_CLUSTERING, adjusted_rand
from cmm_jax.inference.search.outcome import Solution

MOST_SOLUTIONS = 5
KEPT_CLASSES = 0.95  # the least agreement with the latent class model of classes that have not drifted
_EXACT_TIE = 0.01


class Labelled(NamedTuple):
    solution: Solution
    labels: Int[np.ndarray, " rows"]


def rank_solutions(
    found: Sequence[Labelled],
    anchored: Labelled,
    latent_classes: Int[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"],
    total_weight: float,
) -> list[Solution]:
    """Best first. The best that has the `latent_classes`, or else `anchored`, is marked as classes first.

    An exact tie goes to the solution nearest the latent classes, which no seed decides.
    """
    found = [*found, anchored]
    labels = np.array([one.labels for one in found])
    ebics = np.array([one.solution.estimate.extended_bic(total_weight) for one in found])
    nearness = adjusted_rand(latent_classes, labels, weights)

    def rank(place: int) -> tuple:
        estimate = found[place].solution.estimate
        ebic = max(ebics[place], ebics.min() + _EXACT_TIE)
        sizes = np.round(estimate.proportions, 3).tolist()
        return ebic, -round(nearness[place], 9), estimate.structure.blocks, sizes

    order = sorted(range(len(found)), key=rank)
    first = next(place for place in order if nearness[place] >= KEPT_CLASSES or found[place] is anchored)
    kept: dict[int, Solution] = {}
    for place in order:
        solution = found[place].solution
        agreement = adjusted_rand(labels[place], labels[list(kept)], weights) if kept else np.zeros(1)
        if place == first:
            kept[place] = replace(solution, classes_first=True)
        elif agreement.max() >= SAME_CLUSTERING:
            twin = list(kept)[agreement.argmax()]
            kept[twin] = replace(kept[twin], n_starts=kept[twin].n_starts + solution.n_starts)
        elif len(kept) < MOST_SOLUTIONS:
            kept[place] = solution
    return list(kept.values())
