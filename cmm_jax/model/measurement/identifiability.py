"""A sufficient condition for generic identifiability, from Kruskal's theorem."""

from __future__ import annotations

import numpy as np
from jaxtyping import Int


def identifiability_established(n_params: Int[np.ndarray, "classes blocks"]) -> bool:
    """Whether the blocks split into three groups whose ranks sum to at least 2 * classes + 2.

    A block's rank is the fewest parameters that a class has in it, plus 1.
    A group's is the product, capped at the number of classes.
    """
    n_classes = len(n_params)
    if n_classes == 1:
        return True
    # Capped ranks take few values, so all splits are tracked at once. An empty group has rank 1,
    # and then the sum cannot reach the bound.
    reachable = {(1, 1, 1)}
    for rank in sorted((np.min(n_params, axis=0) + 1).tolist(), reverse=True):
        reachable = {
            (low, middle, high)
            for ranks in reachable
            for group in range(3)
            for low, middle, high in [
                sorted((*ranks[:group], min(n_classes, ranks[group] * rank), *ranks[group + 1 :]))
            ]
        }
        if max(map(sum, reachable)) >= 2 * n_classes + 2:
            return True
    return False
