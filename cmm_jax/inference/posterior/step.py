"""One step of the posterior sampler: perhaps some jumps, and then a sweep. It is pure, and needs float64.

At a power b below 1 the target has p(class) p(answers | class) raised to b, so all counts are b times the
real ones.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import Latent, flat_blocks
from cmm_jax.inference.gibbs.exchanges import Exchanges
from cmm_jax.inference.gibbs.latent import draw_latent, log_joint_of_units
from cmm_jax.inference.gibbs.sweep import ChainState, draw_model
from cmm_jax.inference.gibbs.sweep_data import SweepData, Tally
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.inference.posterior.clusterings.jumps import (
    LANDMARK_RESOLUTION,
    JumpProposal,
    Purpose,
    log_proposal,
    propose_coefficients,
    with_blocks_of,
)
from cmm_jax.inference.posterior.label_swaps import draw_order
from cmm_jax.inference.posterior.membership import (
    Coefficients,
    draw_coefficients,
    log_class_priors,
    log_occam_factor,
)
from cmm_jax.model.priors import log_prior_classes
from cmm_jax.model.structure import Parameters


class Setting(NamedTuple):
    """What all chains read and none changes."""

    data: SweepData
    rules: Rules
    exchanges: Exchanges | None
    jumps: JumpProposal | None
    exchanges_per_step: Float[Array | np.ndarray, ""] = np.ones(())


class Replica(NamedTuple):
    """A step reads the blocks and parameters only. It leaves the `latent` that they were drawn from.

    `occam` is the log of the parameters' prior over their density given that `latent`. With their
    log-likelihood, which only the next step finds, it makes `log_mass`.
    """

    state: ChainState
    score: Float[Array | np.ndarray, ""]
    n_accepted: Int[Array | np.ndarray, ""]  # block moves, in the last sweep
    n_jumps: Int[Array | np.ndarray, ""]  # accepted so far
    log_ratios: Float[Array | np.ndarray, " 2"]  # of posterior to proposal, here and there, at the last jump
    coefficients: Coefficients | None = None
    occam: Float[Array | np.ndarray, ""] = np.zeros(())
    log_mass: Float[Array | np.ndarray, ""] = np.zeros(())


class _Judged(NamedTuple):
    replica: Replica
    joint: Float[Array, "units class_slots"]
    log_ratio: Float[Array, ""]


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
    """With a `power` there must be no jumps."""
    replica, setting = jax.tree.map(jnp.asarray, (replica, setting))
    data, rules, exchanges, jumps, exchanges_per_step = setting
    choice_key, coefficient_key, key = jax.random.split(key, 3)
    if data.known is not None:
        replica = _with_labels_swapped(jax.random.fold_in(choice_key, 1), replica, setting, power)
    choices = jax.random.uniform(choice_key, (2,))
    if exchanges is not None:
        exchanges = exchanges._replace(n_listed=exchanges.n_listed * (choices[0] < exchanges_per_step))
    n_jumps, scoring = jnp.zeros((), int), jnp.array(False)
    if jumps is not None:
        # From blocks that no landmark has, the way back has probability 0.
        useful = with_blocks_of(jumps, replica.state.partition).any() | (jumps.purpose == Purpose.BRIDGE)
        n_jumps = useful * (jumps.jumps_per_step + choices[1]).astype(int)
        scoring = jumps.purpose == Purpose.SCORE

    def judge(number: Array, held: _Judged, drawn: Replica, uniform: Array) -> _Judged:
        """The first turn judges the chain's own state, and each later one a jump."""
        state, joint = drawn.state, _log_joint(drawn, data, power)
        log_ratio = loglik = _summed_out(data, joint)
        if jumps is not None:
            chosen = with_blocks_of(jumps, state.partition) & (n_jumps > 0)
            log_ratio -= log_proposal(jumps, chosen, state.parameters, drawn.coefficients)
        first = number == 0
        accepted = ~first & (jnp.log(uniform) < log_ratio - held.log_ratio)
        after = jax.lax.cond(first | accepted, lambda: _Judged(drawn, joint, log_ratio), lambda: held)
        return after._replace(
            replica=after.replica._replace(
                n_jumps=held.replica.n_jumps + accepted,
                log_ratios=jnp.where(first, held.replica.log_ratios, jnp.stack([held.log_ratio, log_ratio])),
                log_mass=jnp.where(first, loglik + drawn.occam, held.replica.log_mass),
            )
        )

    # Jumps and the sweep all judge one state and draw another. In one loop, that is compiled once.
    def turn(number: Array, carry: tuple[_Judged, Replica]) -> tuple[_Judged, Replica]:
        uniform_key, latent_key, *keys = jax.random.split(jax.random.fold_in(key, number), 5)
        uniforms = jax.random.uniform(uniform_key, (2,))
        held = judge(number, *carry, uniforms[0])
        now, jumping = held.replica, (number < n_jumps) | scoring

        def own_classes() -> Latent:
            parameters = _tempered(now.state.parameters, power)
            return draw_latent(latent_key, data, now.state.partition, parameters, held.joint)

        if jumps is None:
            given, latent = data, own_classes()
        else:
            latent = jax.lax.cond(jumping, lambda: now.state.latent, own_classes)
            place = (uniforms[1] * jnp.isfinite(jumps.score).sum()).astype(int)
            place = jnp.where(scoring, now.n_jumps, place)
            given, now = _at_landmark(latent_key, now, data, jumps, place, jumping, shape)
        own_rules, scale = rules._replace(n_moves=rules.n_moves * ~jumping), 1.0 if power is None else power
        state, info = draw_model(keys, now.state.partition, latent, given, own_rules, shape, scale, exchanges)
        return held, now._replace(
            state=state, score=info.score, n_accepted=info.n_accepted, occam=info.score - info.item_loglik
        )

    start = _Judged(replica, jnp.zeros((len(data.counts), shape.class_slots)), jnp.zeros(()))
    drawn = jax.lax.fori_loop(0, n_jumps + 1, turn, (start, replica))[1]
    ended = _with_membership(coefficient_key, drawn, data, shape)
    return ended._replace(score=jnp.where(scoring, drawn.score, ended.score), n_jumps=drawn.n_jumps + scoring)


def _log_joint(
    replica: Replica, data: SweepData, power: Float[Array, ""] | None
) -> Float[Array, "units class_slots"]:
    if data.predictors is not None and replica.coefficients is not None:
        data = data._replace(log_priors=log_class_priors(data.predictors, replica.coefficients))
    return log_joint_of_units(data, replica.state.partition, _tempered(replica.state.parameters, power))


def _with_labels_swapped(
    key: PRNGKeyArray, replica: Replica, setting: Setting, power: Float[Array, ""] | None
) -> Replica:
    order = draw_order(
        key, _log_joint(replica, setting.data._replace(known=None), power), setting.data, setting.rules
    )
    parameters, coefficients = jax.tree.map(
        lambda leaf: leaf[order], (replica.state.parameters, replica.coefficients)
    )
    return replica._replace(state=replica.state._replace(parameters=parameters), coefficients=coefficients)


def _at_landmark(
    key: PRNGKeyArray,
    now: Replica,
    data: SweepData,
    jumps: JumpProposal,
    place: Int[Array, ""],
    jumping: Bool[Array, ""],
    shape: SweepShape,
) -> tuple[SweepData, Replica]:
    """If `jumping`, a landmark's counts, blocks and coefficients in place of the chain's."""
    partition = jax.tree.map(lambda leaf: leaf[place], jumps.partitions)
    counts = jnp.asarray(jumps.counts)[..., place]
    by_cell = jnp.pad(counts[1:], ((0, shape.cell_slots), (0, 0)))[: shape.cell_slots]
    tally = Tally(by_cell, counts[0], flat_blocks(data, partition, shape.cell_slots).block_start, jumping)
    coefficients = (
        None if now.coefficients is None else propose_coefficients(key, jumps, place, now.coefficients)
    )
    partition, coefficients = jax.tree.map(
        lambda there, here: jnp.where(jumping, there, here),
        (partition, coefficients),
        (now.state.partition, now.coefficients),
    )
    return (
        data._replace(tally=tally, resolution=jnp.where(jumping, LANDMARK_RESOLUTION, data.resolution)),
        now._replace(state=now.state._replace(partition=partition), coefficients=coefficients),
    )


def _with_membership(key: PRNGKeyArray, replica: Replica, data: SweepData, shape: SweepShape) -> Replica:
    """The classes' part of `occam`. With covariates, the logit takes the place of the Dirichlet."""
    state, weights = replica.state, jnp.asarray(data.counts * data.resolution)
    counts = jax.nn.one_hot(state.latent.classes, shape.class_slots) * weights[:, None]
    sizes = counts.sum(axis=0)
    if data.predictors is None or replica.coefficients is None:
        return replica._replace(occam=replica.occam - xlogy(sizes, state.parameters.proportions).sum())
    coefficients = draw_coefficients(
        key, replica.coefficients, data.predictors, state.latent.classes, weights
    )
    log_priors = log_class_priors(data.predictors, coefficients)
    dirichlet = log_prior_classes(sizes, len(coefficients))
    parameters = state.parameters._replace(proportions=weights @ jnp.exp(log_priors) / weights.sum())
    return replica._replace(
        state=state._replace(parameters=parameters),
        score=replica.score - dirichlet + jnp.sum(counts * log_priors),
        coefficients=coefficients,
        occam=replica.occam - dirichlet + log_occam_factor(coefficients, sizes),
    )


def log_likelihood(
    replica: Replica, data: SweepData, power: Float[Array, ""] | None = None
) -> Float[Array, ""]:
    """With the classes and gaps summed out."""
    return _summed_out(data, _log_joint(replica, data, power))


def _summed_out(data: SweepData, joint: Float[Array, "units class_slots"]) -> Float[Array, ""]:
    return (
        jnp.where(data.counts > 0, jax.nn.logsumexp(joint, axis=1) * data.counts, 0.0).sum() * data.resolution
    )


def _tempered(parameters: Parameters, power: Float[Array, ""] | None) -> Parameters:
    if power is None:
        return parameters
    return jax.tree.map(lambda probs: jnp.where(probs > 0, jnp.exp(power * jnp.log(probs)), 0.0), parameters)
