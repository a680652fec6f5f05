"""What a model of class membership offers. As in a measurement, the static methods are pure JAX."""

from __future__ import annotations

from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cmm_jax.model.charts import Chart
from cmm_jax.model.measurement.protocol import ByRow, Params
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.rows import Rows
from cmm_jax.runtime.shapes import Slots


class Membership(Protocol):
    """`proportions` are the fitted rows' mean, and `coefficients` those of the log odds against class 0."""

    proportions: Float[np.ndarray, " classes"]
    coefficients: Float[np.ndarray, "classes predictors"]

    @property
    def params(self) -> Float[np.ndarray, "classes columns"]:
        """As the static methods get them, before zeros are added for the spare classes."""

    @property
    def covariance(self) -> Float[np.ndarray, "free free"] | None:
        """That of `coefficients[1:]`, flattened, with inf on the diagonal for an undetermined one."""
        return None

    @staticmethod
    def log_prior(params: Params, data: Any) -> Float[Array, "#rows classes"]:
        """log p(class), before a row's answers are seen."""

    @classmethod
    def infer(cls, params: Params, data: Any, log_density: ByRow) -> tuple[Float[Array, " rows"], ByRow]:
        """Each row's log-likelihood and class probabilities. It sees all rows, so it could link them.

        A row that is impossible in every class has -inf, and no probability.
        """
        joint = log_density + cls.log_prior(params, data)
        peak = jax.lax.stop_gradient(jnp.maximum(joint.max(axis=1), jnp.finfo(joint.dtype).min))
        relative = jnp.exp(joint - peak[:, None])
        total = relative.sum(axis=1)
        return jnp.log(total) + peak, relative / jnp.maximum(total, 1)[:, None]

    @staticmethod
    def improve(params: Params, data: Any, counts: ByRow) -> Params:
        """The M step, or any step that climbs."""

    @staticmethod
    def restrain(leap: Params, plain: Params) -> Params:
        """The part of an extrapolation that is safe, given where the `plain` steps led."""

    def read(self, rows: Rows, slots: Slots) -> Any:
        return None

    def chart(self, priors: Hyperparameters) -> Chart:
        """The `params` in unbounded coordinates, with their prior."""

    def with_params(self, params: Float[np.ndarray, "classes columns"], rows: Rows) -> Self:
        """As fitted to these rows."""

    def in_order(self, order: Int[np.ndarray, " classes"]) -> Self: ...
