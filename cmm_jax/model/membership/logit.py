"""The multinomial logit of class membership on covariates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import softmax

from cmm_jax.model.charts import HELD, Normal
from cmm_jax.model.measurement.protocol import ByRow, Params
from cmm_jax.model.membership.protocol import Membership
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.rows import Rows
from cmm_jax.runtime.shapes import Slots, pad_to, rung
from cmm_jax.runtime.threads import solve_positive

_LONGEST_STEP, _SAFE_CHANGE, _RIDGE = 4.0, 0.25, 1e-11
_SPARE = -1e4  # the logit of a spare class


class Terms(NamedTuple):
    values: Float[Array | np.ndarray, "rows columns"]
    largest: Float[Array | np.ndarray, " columns"]
    is_class: Bool[Array | np.ndarray, " classes"]


@dataclass(frozen=True)
class Logit(Membership):
    """With a `basis`, the `params` are the coefficients of those combinations of the predictors."""

    coefficients: Float[np.ndarray, "classes predictors"]
    proportions: Float[np.ndarray, " classes"]
    covariance: Float[np.ndarray, "free free"] | None = None
    basis: Float[np.ndarray, "combinations predictors"] | None = None
    from_user: Float[np.ndarray, "predictors combinations"] | None = None

    @classmethod
    def on(cls, membership: Membership, rows: Rows) -> Logit:
        """In combinations that are orthonormal on these rows, so that the predictors' units play no part.

        A membership with other predictors gives its proportions, and no slope.
        """
        predictors, coefficients = _predictors(rows), membership.coefficients
        if coefficients.shape[1] != predictors.shape[1]:
            logs = np.log(np.maximum(membership.proportions, 1e-12))
            coefficients = np.outer(logs - logs[0], np.eye(predictors.shape[1])[0])
        return cls(coefficients, membership.proportions, None, *orthonormal(predictors, rows.weights))

    @property
    def params(self) -> Float[np.ndarray, "classes columns"]:
        own = self.coefficients if self.from_user is None else self.coefficients @ self.from_user
        return pad_to(own, (len(own), self._n_columns))

    @property
    def rank(self) -> int:
        """How many of the columns of `params` are no padding."""
        return self.coefficients.shape[1] if self.basis is None else len(self.basis)

    @property
    def _n_columns(self) -> int:
        return rung(self.coefficients.shape[1], 4)

    def read(self, rows: Rows, slots: Slots) -> Terms:
        values = _predictors(rows) if self.basis is None else _predictors(rows) @ self.basis.T
        is_class = np.arange(slots.classes) < len(self.proportions)
        padded = pad_to(values, (slots.rows, self._n_columns))
        return Terms(padded, np.abs(padded).max(axis=0), is_class)

    @staticmethod
    def log_prior(params: Params, data: Terms) -> ByRow:
        return jax.nn.log_softmax(jnp.where(data.is_class, data.values @ params.T, _SPARE))

    @staticmethod
    def improve(params: Params, data: Terms, counts: ByRow) -> Params:
        """One step of Newton's method, halved until it gains. Class 0's coefficients stay."""
        if len(params) == 1:
            return params
        log_priors, weights = Logit.log_prior(params, data), counts.sum(axis=1, keepdims=True)
        priors, free = jnp.exp(log_priors), params[1:]
        spread = (priors[:, 1:, None] * data.values[:, None]).reshape(len(priors), -1)
        crossed = (spread * weights).T @ jnp.hstack([data.values, spread])
        within, between = jnp.split(crossed, [free.shape[1]], axis=1)
        within = within.reshape(*free.shape, 1, -1) * jnp.eye(len(free))[:, None, :, None]
        information = within.reshape(between.shape) - between + _RIDGE * weights.sum() * jnp.eye(free.size)
        gradient = ((counts - priors * weights)[:, 1:].T @ data.values).ravel()
        solved = solve_positive(information, gradient)
        step = jnp.vstack([0 * params[0], jnp.nan_to_num(solved).reshape(free.shape)])
        step /= jnp.maximum(1.0, jnp.abs(step).max() / _LONGEST_STEP)
        change = (jnp.abs(step) @ data.largest).max()

        def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            loses = jnp.vdot(counts, Logit.log_prior(params + carry[0] * step, data) - log_priors) < 0
            return jnp.where(loses, carry[0] / 2, carry[0]), loses

        # A small change in the logits alters their curvature too little for a loss.
        start = jnp.ones(()), jnp.array(True)
        length, _ = jax.lax.while_loop(lambda at: at[1] & (at[0] * change > _SAFE_CHANGE), halve, start)
        return params + length * step

    @staticmethod
    def restrain(leap: Params, plain: Params) -> Params:
        """A leap must not end where a class has vanished, since EM cannot bring it back."""
        return plain + (leap - plain) / jnp.maximum(1.0, jnp.abs(leap - plain).max())

    def chart(self, priors: Hyperparameters) -> Normal:
        """Every class has coefficients on the `basis`, so the prior depends on no unit and no reference."""
        params = self.params - self.params.mean(axis=0)
        numbers = np.arange(params.size).reshape(params.shape)
        numbers[:, self.rank :] = HELD
        return Normal.of(params, numbers, priors.coefficients / np.sqrt(2))

    def with_params(self, params: Float[np.ndarray, "classes columns"], rows: Rows) -> Logit:
        assert self.basis is not None
        coefficients = (params - params[0])[:, : len(self.basis)] @ self.basis
        sizes = softmax(coefficients @ _predictors(rows).T, axis=0) @ rows.weights
        return Logit(coefficients, sizes / sizes.sum())

    def in_order(self, order: Int[np.ndarray, " classes"]) -> Logit:
        """A difference counts as undetermined if one of its terms is, since no more is known of those."""
        covariance = self.covariance
        if covariance is not None:
            contrasts = (np.eye(len(order))[order[1:]] - np.eye(len(order))[order[0]])[:, 1:]
            change = np.kron(contrasts, np.eye(self.coefficients.shape[1]))
            loose = np.abs(change) @ np.isinf(np.diag(covariance)) > 0
            covariance = with_undetermined(change @ np.nan_to_num(covariance, posinf=0.0) @ change.T, loose)
        coefficients = self.coefficients[order]
        return Logit(coefficients - coefficients[0], self.proportions[order], covariance)


def orthonormal(
    predictors: Float[np.ndarray, "rows predictors"], weights: Float[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, "combinations predictors"], Float[np.ndarray, "predictors combinations"]]:
    """Combinations that are uncorrelated and of unit size, and the map of coefficients on to them."""
    weighted = predictors * np.sqrt(weights / weights.sum())[:, None]
    triangle = np.asarray(np.linalg.qr(weighted, mode="r"))
    scales = np.maximum(np.linalg.norm(triangle, axis=0), 1e-150)
    _, values, directions = np.linalg.svd(triangle / scales, full_matrices=False)
    kept = values > 1e-12 * values[0]  # a fold or a replicate may lack a level
    basis = directions[kept] / values[kept, None] / scales * triangle.any(axis=0)
    return basis, (directions[kept] * values[kept, None] * scales).T


def with_undetermined(
    covariance: Float[np.ndarray, "free free"], loose: Bool[np.ndarray, " free"]
) -> Float[np.ndarray, "free free"]:
    found = (covariance + covariance.T) / 2 * np.outer(~loose, ~loose)
    np.fill_diagonal(found, np.where(loose, np.inf, np.diag(found).clip(0)))
    return found


def _predictors(rows: Rows) -> Float[np.ndarray, "rows predictors"]:
    return np.ones((len(rows.weights), 1)) if rows.predictors is None else rows.predictors
