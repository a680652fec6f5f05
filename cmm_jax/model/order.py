"""An estimate with its classes in another order, and so with another reference for its coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from cmm_jax.inference.em.climb import Estimate
from cmm_jax.model.membership.logit import Regressed
from cmm_jax.model.structure import Parameters

Kind = TypeVar("Kind", bound=Estimate)


def in_order(estimate: Kind, order: Sequence[int] | Int[np.ndarray, " classes"]) -> Kind:
    """Class `order[k]` becomes class k."""
    order = np.asarray(order)
    changes = {
        "n_modes": estimate.n_modes[order],
        "parameters": Parameters(*(np.asarray(array)[order] for array in estimate.parameters)),
    }
    if estimate.answer_rates is not None:
        changes["answer_rates"] = estimate.answer_rates[order]
    if isinstance(estimate, Regressed):
        changes["coefficients"] = estimate.coefficients[order] - estimate.coefficients[order[0]]
        if estimate.covariance is not None:
            contrasts = (np.eye(len(order))[order[1:]] - np.eye(len(order))[order[0]])[:, 1:]
            change = np.kron(contrasts, np.eye(estimate.coefficients.shape[1]))
            changes["covariance"] = _of_contrasts(change, estimate.covariance)
    return replace(estimate, **changes)  # type: ignore[arg-type]


def by_falling_proportion(estimate: Kind) -> Kind:
    return in_order(estimate, np.argsort(-np.asarray(estimate.parameters.proportions), kind="stable"))


def _of_contrasts(
    change: Float[np.ndarray, "free free"], covariance: Float[np.ndarray, "free free"]
) -> Float[np.ndarray, "free free"]:
    """A difference counts as undetermined if one of its terms is, since no more is known of those."""
    loose = change[:, np.isinf(np.diag(covariance))].any(axis=1)
    found = change @ np.nan_to_num(covariance, posinf=0.0) @ change.T
    found = (found + found.T) / 2 * np.outer(~loose, ~loose)
    np.fill_diagonal(found, np.where(loose, np.inf, np.diag(found).clip(0)))
    return found
