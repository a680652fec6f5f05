"""The logit's covariance, for coefficients fitted with the items (one step) or after them (two steps)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.inference.errors.derivatives import Derivatives
from cmm_jax.inference.errors.information import (
    LOADING,
    FirstStep,
    Square,
    invert,
    observed_information,
    project,
    roots_of,
)
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.protocol import ByRow, Measurement, Params
from cmm_jax.model.membership.logit import Logit, with_undetermined
from cmm_jax.model.positive import TINY
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.runtime.shapes import Slots, pad_to

_SEPARATED = 0.02  # information in a direction, below which a standard deviation moves the logit by over 7


@dataclass(frozen=True)
class _Held(Measurement):
    """A measurement with no parameter, whose rows are their own log densities."""

    params: Float[np.ndarray, "classes 0"]

    @staticmethod
    def log_density(params: Params, data: ByRow) -> ByRow:
        return data

    @staticmethod
    def improve(params: Params, data: ByRow, counts: ByRow) -> Params:
        return params

    def read(self, rows: Rows, slots: Slots) -> Float[np.ndarray, "row_slots class_slots"]:
        return pad_to(rows.codes, slots[:2])


def with_items_held(estimate: Estimate, rows: Rows, options: EmOptions) -> Estimate:
    """The maximum over the coefficients alone."""
    held = Estimate(cast(Any, _Held)(np.zeros((estimate.n_classes, 0))), estimate.membership)
    densities = score_rows(estimate.off_boundary(TINY), rows).log_density
    found = climb([held], Rows(densities, rows.weights, rows.predictors), options)[0]
    return replace(found, measurement=estimate.measurement)


def with_covariance(estimate: Estimate, sample: Rows) -> Estimate:
    """The inverse of the observed information, or under a design the sandwich."""
    first = FirstStep(estimate, sample)
    found, own = first.derivatives, first.derivatives.is_coefficient
    columns = first.inverse.times(_places(own))
    covariance = (
        columns[own] if sample.design is None else found.rows.covariance_of_total(project(found, columns))
    )
    return _for_user(estimate, found, covariance, first.inverse.flat[own])


def two_step(first: FirstStep, sample: Rows, *, paired: bool = True) -> Estimate:
    """The logit with the items' probabilities held (Bakk and Kuha, 2018).

    `paired` says that `sample` holds the first step's rows in the same order. It matters under a design.
    """
    counted = sample.counted()
    estimate = with_items_held(first.estimate.without_covariates(), counted, EmOptions(lanes=1, roomy=True))
    second = Derivatives(estimate, counted, like=first.derivatives)
    own = second.is_coefficient
    information = observed_information(second, own)
    inverse, flat = invert(information[:, own], second.complete.diagonal()[own])
    # How the coefficients follow the first step's parameters.
    gradient = np.zeros((own.sum(), first.derivatives.n_params))
    gradient[:, ~first.derivatives.is_coefficient] = -inverse @ information[:, ~own]
    carried = gradient @ first.inverse.times(gradient.T)
    if sample.design is None:
        return _for_user(estimate, second, inverse + carried, flat)
    totals, used = np.zeros((len(sample.weights), own.sum())), sample.weights > 0
    totals[used] = project(second, _places(own) @ inverse) * counted.weights[:, None]
    if paired:
        totals += first.influence(gradient) * first.sample.weights[:, None]
    return _for_user(estimate, second, sample.design.covariance(totals, used) + carried * (not paired), flat)


def to_user(found: Derivatives) -> Float[np.ndarray, "free inner_free"]:
    """From the coefficients among the parameters to those in the predictors' own units."""
    assert found.logit.basis is not None
    return np.kron(np.eye(found.n_classes - 1), found.logit.basis.T)


def _places(own: np.ndarray) -> Float[np.ndarray, "parameters coefficients"]:
    return 1.0 * (np.arange(len(own))[:, None] == np.flatnonzero(own))


def _for_user(
    estimate: Estimate, found: Derivatives, inner: Square, flat: Float[np.ndarray, "free directions"]
) -> Estimate:
    """In the predictors' own units, with inf for a coefficient that separation or a flat likelihood frees."""
    information = found.complete[found.is_coefficient][:, found.is_coefficient].toarray()
    (values, vectors), outer = np.linalg.eigh(information), to_user(found)
    unit = outer / np.linalg.norm(outer, axis=1, keepdims=True)
    ridges = flat[:, np.linalg.norm(flat, axis=0) > LOADING] / roots_of(np.diag(information))
    loose = np.hstack([vectors[:, values < _SEPARATED], ridges / np.linalg.norm(ridges, axis=0)])
    covariance = with_undetermined(outer @ inner @ outer.T, np.linalg.norm(unit @ loose, axis=1) > LOADING)
    return replace(estimate, membership=Logit(found.logit.coefficients, estimate.proportions, covariance))
