"""The distinct clusterings found at one number of classes, side by side."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cmm_jax.inference.agreement import SAME_CLUSTERING
from cmm_jax.inference.search.outcome import tie_margin
from cmm_jax.model.order import closest_orders
from cmm_jax.results.record import Candidate
from cmm_jax.results.selection import model_criteria

# Differences that change a description: in an answer's probability or a standard score, and in a proportion.
_OTHER_PROFILE, _OTHER_SIZE = 0.2, 0.1
_FEW_IN_COMMON = 0.5  # an agreement below which the classes differ, whatever their profiles


def solutions_table(candidate: Candidate, total_weight: float) -> pd.DataFrame:
    """`agreement` and `tied` compare each solution with the one that is shown."""
    own, rows = candidate.outcome.estimate.extended_bic(total_weight), []
    listed = zip(
        candidate.outcome.solutions, candidate.entropies, candidate.agreements[candidate.shown], strict=True
    )
    for solution, entropy, agreement in listed:
        estimate = solution.estimate
        ebic, criteria = estimate.extended_bic(total_weight), model_criteria(estimate, entropy, total_weight)
        rows.append(
            {
                "ebic": ebic,
                **{name: criteria[name] for name in ("bic", "icl", "loglik", "n_params", "entropy")},
                "n_blocks": len(estimate.structure.blocks),
                "class_sizes": tuple(np.round(estimate.proportions * total_weight, 1).tolist()),
                "n_starts": solution.n_starts,
                "agreement": agreement,
                "tied": agreement < SAME_CLUSTERING and abs(ebic - own) <= tie_margin(own),
                "classes_first": solution.classes_first,
            }
        )
    return pd.DataFrame(rows).rename_axis("solution")


def reads_differently(candidate: Candidate, number: int) -> bool:
    """Whether an analyst would describe the classes of this solution otherwise than those shown.

    Where classes overlap, many rows can change sides while the sizes and profiles hardly move.
    """
    agreement = candidate.agreements[candidate.shown][number]
    if not _FEW_IN_COMMON <= agreement < SAME_CLUSTERING:
        return agreement < _FEW_IN_COMMON
    own, other = candidate.outcome.estimate, candidate.outcome.solutions[number].estimate
    profiles = (
        np.abs(own.measurement.profiles()[:, None] - other.measurement.profiles()).max(axis=2)
        / _OTHER_PROFILE
    )
    sizes = np.abs(np.subtract.outer(own.proportions, other.proportions)) / _OTHER_SIZE
    apart = np.maximum(profiles, sizes)
    return bool(apart[np.arange(len(apart)), closest_orders(-(apart**2))].max() > 1)


def met_at_like_classes(candidate: Candidate, total_weight: float) -> bool:
    """Whether a search that fell short ended at a solution that would be described as the one shown is."""
    ebics = np.array([one.estimate.extended_bic(total_weight) for one in candidate.outcome.solutions])
    alike = [ebic for number, ebic in enumerate(ebics) if not reads_differently(candidate, number)]
    ends = sorted(candidate.outcome.shortfalls)[1:]
    return any(abs(ebics.min() + end - ebic) < tie_margin(ebic) / 4 for end in ends for ebic in alike)


def main_rival(candidate: Candidate, total_weight: float) -> int | None:
    """The other solution most worth a look: a tied one, classes first, or else the best."""
    others = solutions_table(candidate, total_weight).drop(index=candidate.shown)
    others["differs"] = others["classes_first"] & (others["agreement"] < SAME_CLUSTERING)
    ranked = others.sort_values(["tied", "differs", "ebic"], ascending=[False, False, True])
    return int(ranked.index[0]) if len(ranked) else None
