"""Every row has the same class probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cmm_jax.model.charts import Dirichlet, Simplex
from cmm_jax.model.measurement.protocol import ByRow, Params
from cmm_jax.model.membership.protocol import Membership
from cmm_jax.model.positive import keep_positive
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.rows import Rows


@dataclass(frozen=True)
class Proportions(Membership):
    proportions: Float[np.ndarray, " classes"]

    restrain = staticmethod(keep_positive)

    @property
    def params(self) -> Float[np.ndarray, "classes 1"]:
        return self.proportions[:, None]

    @cached_property
    def coefficients(self) -> Float[np.ndarray, "classes 1"]:  # type: ignore[override]
        logs = np.log(np.maximum(self.params, 1e-12))
        return logs - logs[0]

    @staticmethod
    def log_prior(params: Params, data: None) -> Float[Array, "1 classes"]:
        return jnp.log(params / params.sum()).T

    @staticmethod
    def improve(params: Params, data: None, counts: ByRow) -> Params:
        return counts.sum(axis=0)[:, None] / counts.sum()

    def chart(self, priors: Hyperparameters) -> Dirichlet:
        sources = np.arange(len(self.proportions))[None, :, None]
        return Dirichlet.of([Simplex(self.proportions, priors.proportions)], sources, np.ones(sources.shape))

    def with_params(self, params: Float[np.ndarray, "classes 1"], rows: Rows) -> Proportions:
        return Proportions(params[:, 0] / params.sum())

    def in_order(self, order: Int[np.ndarray, " classes"]) -> Proportions:
        return Proportions(self.proportions[order])
