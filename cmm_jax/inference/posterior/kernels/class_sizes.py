"""Draw the proportions given the classes, or with covariates the coefficients."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.posterior.kernels.state import Info, Setting, State
from cmm_jax.inference.posterior.membership import draw_coefficients, log_class_priors
from cmm_jax.model.priors import draw_proportions


def step(key: PRNGKeyArray, state: State, setting: Setting, shape: SweepShape) -> tuple[State, Info]:
    assert state.latent is not None
    data, classes, coefficients = setting.data, state.latent.classes, state.coefficients
    weights = jnp.asarray(data.counts * data.resolution)
    if data.predictors is None or coefficients is None:
        sizes = jax.ops.segment_sum(weights, classes, shape.class_slots)
        sizes += 0.0 if data.frozen is None else data.frozen.sizes * data.resolution
        proportions = draw_proportions(key, sizes, setting.rules.proportions)
    else:
        coefficients = draw_coefficients(
            key, coefficients, data.predictors, classes, weights, setting.rules.variance
        )
        proportions = weights @ jnp.exp(log_class_priors(data.predictors, coefficients)) / weights.sum()
    parameters = state.parameters._replace(proportions=proportions)
    return state._replace(parameters=parameters, coefficients=coefficients), Info()
