"""The likelihood of a state with its classes and gaps summed out, and the Metropolis rule that uses it."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cmm_jax.inference.gibbs.latent import log_density_of_units
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.posterior.kernels.state import Scalar, State
from cmm_jax.inference.posterior.membership import log_class_priors
from cmm_jax.model.structure import MISSING, Parameters


def tempered(parameters: Parameters, data: SweepData) -> Parameters:
    if (power := data.power) is None:
        return parameters
    return jax.tree.map(lambda probs: jnp.where(probs > 0, jnp.exp(power * jnp.log(probs)), 0.0), parameters)


def log_priors(state: State, data: SweepData) -> Float[Array, "#units class_slots"]:
    """Of each unit's class. A unit of a known class can be in no other."""
    if data.predictors is None or state.coefficients is None:
        logs = jnp.log(tempered(state.parameters, data).proportions)[None]
    else:
        logs = log_class_priors(data.predictors, state.coefficients)
    if data.known is None:
        return logs
    known = data.known[:, None]
    return jnp.where((known == MISSING) | (known == jnp.arange(logs.shape[1])), logs, -jnp.inf)


def log_joint(state: State, data: SweepData) -> Float[Array, "units class_slots"]:
    parameters = tempered(state.parameters, data)
    return log_priors(state, data) + log_density_of_units(data, state.partition, parameters)


def summed_out(data: SweepData, joint: Float[Array, "units class_slots"]) -> Float[Array, ""]:
    by_unit = jnp.where(data.counts > 0, jax.nn.logsumexp(joint, axis=1) * data.counts, 0.0)
    return by_unit.sum() * data.resolution


def of_both(function: Callable[[State], Array], here: State, there: State) -> Float[Array, " 2"]:
    """The `function` of each, compiled once."""
    pair = (state._replace(latent=None) for state in (here, there))
    return jax.lax.map(function, jax.tree.map(lambda *leaves: jnp.stack(leaves), *pair))


def metropolis(uniform: Scalar, log_ratio: Scalar, here: State, there: State) -> tuple[State, Scalar]:
    accepted = (jnp.log(uniform) < log_ratio).astype(jnp.int32)
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), there, here), accepted
