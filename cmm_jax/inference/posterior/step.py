"""One step of the posterior sampler: perhaps a jump, and then a sweep. It is pure, and needs float64.

At a power b below 1 the target has p(class) p(answers | class) raised to b, so all counts are b times the
real ones.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.exchanges import Exchanges
from cmm_jax.inference.gibbs.latent import draw_latent, log_joint_of_units
from cmm_jax.inference.gibbs.sweep import ChainState, draw_model
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.inference.posterior.jumps import Atlas, Landmark, log_proposal, with_blocks_of
from cmm_jax.inference.posterior.membership import Coefficients, draw_coefficients, log_class_priors
from cmm_jax.model.priors import log_prior_classes
from cmm_jax.model.structure import Parameters


class Setting(NamedTuple):
    """What all chains read and none changes."""

    data: SweepData
    rules: Rules
    exchanges: Exchanges | None
    atlas: Atlas | None


class Replica(NamedTuple):
    """A step reads the blocks and parameters only. It leaves the `latent` that they were drawn from."""

    state: ChainState
    score: Float[Array | np.ndarray, ""]
    n_accepted: Int[Array | np.ndarray, ""]  # block moves, in the last sweep
    n_jumps: Int[Array | np.ndarray, ""]  # accepted so far
    log_ratios: Float[Array | np.ndarray, " 2"]  # of posterior to proposal, here and there, at the last jump
    coefficients: Coefficients | None = None

    def landmark(self) -> Landmark:
        return Landmark(self.state.partition, self.state.latent, self.score)


def new_replica(state: ChainState, coefficients: Coefficients | None = None) -> Replica:
    none = np.zeros((), np.int32)
    return Replica(state, np.zeros(()), none, none, np.zeros(2), coefficients)


def step(
    key: PRNGKeyArray,
    replica: Replica,
    setting: Setting,
    shape: SweepShape,
    power: Float[Array, ""] | None = None,
) -> Replica:
    """With a `power` or covariates there must be no atlas."""
    replica, (data, rules, exchanges, atlas) = jax.tree.map(jnp.asarray, (replica, setting))
    choice_key, key = jax.random.split(key)
    if data.predictors is not None and replica.coefficients is not None:
        data = data._replace(log_priors=log_class_priors(data.predictors, replica.coefficients))

    def own_classes(key: PRNGKeyArray, now: Replica) -> Landmark:
        latent = draw_latent(key, data, now.state.partition, _tempered(now.state.parameters, power))
        return Landmark(now.state.partition, latent, now.score)

    def draw_given(keys: list[PRNGKeyArray], start: Landmark, rules: Rules, now: Replica) -> Replica:
        state, info = draw_model(
            keys,
            start.partition,
            start.latent,
            data,
            rules,
            shape,
            1.0 if power is None else power,
            exchanges,
        )
        return now._replace(state=state, score=info.score, n_accepted=info.n_accepted)

    if atlas is None:
        latent_key, *keys = jax.random.split(key, 4)
        drawn = draw_given(keys, own_classes(latent_key, replica), rules, replica)
        return _with_new_coefficients(choice_key, drawn, data)

    uniforms = jax.random.uniform(choice_key, (3,))

    def log_ratio(state: ChainState) -> Array:
        chosen = with_blocks_of(atlas, state.partition)
        return log_likelihood(state, data) - log_proposal(atlas, chosen, state.parameters, rules.n_classes)

    def judge(now: Replica, drawn: Replica) -> Replica:
        ratios = jax.lax.map(log_ratio, jax.tree.map(lambda *both: jnp.stack(both), now.state, drawn.state))
        accepted = jnp.log(uniforms[2]) < ratios[1] - ratios[0]
        after = jax.lax.cond(accepted, lambda: drawn._replace(n_jumps=now.n_jumps + 1), lambda: now)
        return after._replace(log_ratios=ratios)

    def landmark() -> Landmark:
        number = (uniforms[1] * jnp.isfinite(atlas.landmarks.score).sum()).astype(int)
        return jax.tree.map(lambda leaf: leaf[number], atlas.landmarks)

    # A jump and a sweep both draw the model given some classes. In one loop, that is compiled once.
    def turn(number: Array, now: Replica) -> Replica:
        jumping = number == 0
        latent_key, *keys = jax.random.split(jax.random.fold_in(key, number), 4)
        start = jax.lax.cond(jumping, landmark, lambda: own_classes(latent_key, now))
        drawn = draw_given(keys, start, rules._replace(n_moves=rules.n_moves * ~jumping), now)
        return jax.lax.cond(jumping, judge, lambda _, drawn: drawn, now, drawn)

    # From blocks that no landmark has, the way back has probability 0.
    useful = with_blocks_of(atlas, replica.state.partition).any() | (atlas.share == 1)
    return jax.lax.fori_loop(1 - (useful & (uniforms[0] < atlas.share)).astype(int), 2, turn, replica)


def _with_new_coefficients(key: PRNGKeyArray, replica: Replica, data: SweepData) -> Replica:
    """The logit takes the place of the Dirichlet, in the proportions and in the score."""
    if data.predictors is None or replica.coefficients is None:
        return replica
    state, weights = replica.state, jnp.asarray(data.ticks * data.tick)
    coefficients = draw_coefficients(
        key, replica.coefficients, data.predictors, state.latent.classes, weights
    )
    log_priors = log_class_priors(data.predictors, coefficients)
    counts = jax.nn.one_hot(state.latent.classes, len(coefficients)) * weights[:, None]
    dirichlet = log_prior_classes(counts.sum(axis=0), len(coefficients))
    parameters = state.parameters._replace(proportions=weights @ jnp.exp(log_priors) / weights.sum())
    return replica._replace(
        state=state._replace(parameters=parameters),
        score=replica.score - dirichlet + jnp.sum(counts * log_priors),
        coefficients=coefficients,
    )


def log_likelihood(
    state: ChainState, data: SweepData, power: Float[Array, ""] | None = None
) -> Float[Array, ""]:
    """With the classes and gaps summed out."""
    joint = log_joint_of_units(data, state.partition, _tempered(state.parameters, power))
    return jnp.where(data.ticks > 0, jax.nn.logsumexp(joint, axis=1) * data.ticks, 0.0).sum()


def _tempered(parameters: Parameters, power: Float[Array, ""] | None) -> Parameters:
    if power is None:
        return parameters
    return jax.tree.map(lambda probs: jnp.where(probs > 0, jnp.exp(power * jnp.log(probs)), 0.0), parameters)
