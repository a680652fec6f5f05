"""The criteria that compare numbers of classes."""

from __future__ import annotations

import math

import pandas as pd

from cmm_jax.model.estimate import Estimate
from cmm_jax.results.record import Candidate, Record, n_near_best

CRITERION_NAMES = {
    "ebic": "extended BIC",
    "bic": "BIC",
    "aic": "AIC",
    "sabic": "sample-size adjusted BIC",
    "icl": "ICL",
    "cv": "cross-validated log-likelihood",
}
CRITERIA = tuple(CRITERION_NAMES)
ROUNDING = 0.01  # in the log-likelihood


def model_criteria(estimate: Estimate, entropy: float, total_weight: float) -> dict[str, float]:
    deviance, bic = -2 * estimate.loglik, estimate.bic(total_weight)
    most_entropy = total_weight * math.log(estimate.n_classes)
    return {
        "loglik": estimate.loglik,
        "n_params": estimate.n_params,
        "bic": bic,
        "aic": deviance + 2 * estimate.n_params,
        "sabic": deviance + estimate.n_params * math.log((total_weight + 2) / 24),
        "icl": bic + 2 * entropy,
        "entropy": max(1 - entropy / most_entropy, 0.0) if most_entropy else 1.0,
    }


def criteria(candidate: Candidate, total_weight: float) -> dict[str, float]:
    """One row of the selection table."""
    outcome, estimate = candidate.outcome, candidate.outcome.estimate
    row = model_criteria(estimate, candidate.entropies[candidate.shown], total_weight) | {
        "smallest_class": float(estimate.proportions.min()),
        "latent_class_bic": outcome.latent_class_bic,
        "n_blocks": len(estimate.structure.blocks),
        "n_near_best": n_near_best(outcome, total_weight)[0],
        "converged": estimate.converged,
        "ebic": estimate.extended_bic(total_weight),
    }
    if candidate.cv is not None:
        row["cv"], row["cv_se"] = candidate.cv
    return row


def best_n_classes(record: Record) -> int:
    """The number of classes that the record's criterion prefers; the smaller one in a tie."""
    return max(log_evidence := evidence(record), key=log_evidence.__getitem__)


def evidence(record: Record) -> dict[int, float]:
    """The record's criterion on the scale of a log-likelihood, for each number of classes that it may choose.

    Classes first does not let blocks explain all classes away.
    """
    sizes, scale = sorted(record.candidates), record.total_weight if record.criterion == "cv" else -0.5
    if record.settings.get("prefer") == "classes" and n_classes_without_blocks(record) > 1:
        sizes = [size for size in sizes if size > 1]
    return {
        size: scale * criteria(record.candidates[size], record.total_weight)[record.criterion]
        for size in sizes
    }


def fall_in_loglik(record: Record, size: int) -> str:
    """Why the log-likelihood is lower than in the row of `selection` above; empty if it is not."""
    fewer = max((other for other in record.candidates if other < size), default=size)
    before, own = record.candidates[fewer].outcome.estimate, record.candidates[size].outcome
    if own.estimate.loglik >= before.loglik - ROUNDING:
        return ""
    if own.estimate.n_params < before.n_params:
        reason = "this model has fewer parameters: the extended BIC chose its blocks and modes anew"
    elif record.candidates[size].solution.held:
        reason = "these classes were held short of the maximum"
    elif own.searched:
        reason = (
            "the blocks or modes differ, or the search fell short. Fit this number alone before you use it"
        )
    else:
        reason = "this model missed its maximum. Use more starts"
    return f"The log-likelihood falls from {fewer} to {size} classes, because {reason}."


def n_classes_without_blocks(record: Record) -> int:
    """What the extended BIC prefers when only classes may explain dependence; 1 if that is not known."""
    ebics = {size: one.outcome.blockless_ebic for size, one in record.candidates.items()}
    return min([(ebic, size) for size, ebic in ebics.items() if ebic is not None], default=(0, 1))[1]


def selection_table(record: Record) -> pd.DataFrame:
    rows = [criteria(candidate, record.total_weight) for candidate in record.candidates.values()]
    return pd.DataFrame(rows, pd.Index(list(record.candidates), name="n_classes"))
