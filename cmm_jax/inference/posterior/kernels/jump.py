"""Jumps between rival clusterings, which no small step connects.

A jump takes a random landmark's blocks, and draws parameters from their exact conditional given its counts.
It is accepted as an independence proposal, with the classes and gaps summed out. That conditional is the
prior times the counts' likelihood over their evidence, so the prior cancels and the density of the whole
mixture is a product of counts with log probabilities. Coefficients are drawn from a landmark's normal law.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import Partition
from cmm_jax.inference.gibbs.counts import Given
from cmm_jax.inference.gibbs.sweep_data import SOFT_RESOLUTION
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.posterior.kernels.likelihood import log_joint, metropolis, of_both, summed_out
from cmm_jax.inference.posterior.kernels.state import Accepted, Draw, Info, Scalar, Setting, State
from cmm_jax.inference.posterior.membership import Coefficients, Variance, log_prior_of_contrasts

AT_ONCE, CELLS_AT_ONCE = 64, 8
MOST_PERMUTED = 7  # with more classes the sum over their orders is too dear, and labels must match


class JumpProposal(NamedTuple):
    """Landmarks with equal blocks lie together, and spare slots score -inf.

    `counts` begins with the classes' sizes, and has the landmarks last, along which the sums run fastest.
    """

    partitions: Partition  # with a leading axis
    counts: Int[Array | np.ndarray, "size_and_cells class_slots landmarks"]
    score: Float[Array | np.ndarray, " landmarks"]
    centre: Float[Array | np.ndarray, "landmarks class_slots predictors"]
    root: Float[Array | np.ndarray, "landmarks predictors predictors"]
    inverse_root: Float[Array | np.ndarray, "landmarks predictors predictors"]
    may_match: Bool[Array | np.ndarray, "class_slots class_slots"]


def step(
    key: PRNGKeyArray, state: State, setting: Setting, shape: SweepShape, draw: Draw
) -> tuple[State, Info]:
    (uniform_key, normal_key), data, jumps = jax.random.split(key), setting.data, setting.jumps
    assert jumps is not None
    uniforms = jax.random.uniform(uniform_key, (2,))
    place = (uniforms[0] * jnp.isfinite(jumps.score).sum()).astype(int)
    there = state.at(draw(_landmark(jumps, place, state, shape)))
    if (now := state.coefficients) is not None:  # the classes' common part, which no row sees, stays as it is
        drawn = jumps.centre[place] + jax.random.normal(normal_key, now.shape) @ jumps.root[place].T
        there = there._replace(coefficients=drawn - drawn.mean(axis=0) + now.mean(axis=0))
    ratios = of_both(
        lambda one: (
            summed_out(data, log_joint(one, data)) - _log_proposal(jumps, one, setting.rules.variance)
        ),
        state,
        there,
    )
    state, accepted = metropolis(uniforms[1], ratios[1] - ratios[0], state, there)
    return state, Info(Accepted(jumps=accepted), log_ratios=ratios)


def score_landmark(
    _: PRNGKeyArray, state: State, setting: Setting, shape: SweepShape, draw: Draw
) -> tuple[State, Info]:
    """Report the next landmark's log evidence. As a kernel, it needs no program of its own."""
    assert setting.jumps is not None
    drawn = draw(_landmark(setting.jumps, state.next_landmark, state, shape))
    return state._replace(next_landmark=state.next_landmark + 1), Info(score=drawn.score)


def _landmark(jumps: JumpProposal, place: Scalar, state: State, shape: SweepShape) -> Given:
    assert state.latent is not None
    counts = jnp.asarray(jumps.counts)[..., place]
    by_cell = jnp.pad(counts[1:], ((0, shape.cell_slots), (0, 0)))[: shape.cell_slots]
    return Given(jax.tree.map(lambda leaf: leaf[place], jumps.partitions), by_cell, counts[0], state.latent)


def _log_proposal(jumps: JumpProposal, state: State, variance: Variance) -> Float[Array, ""]:
    """The log density of a jump to the state over its prior, up to a constant. Other blocks have none."""
    parameters, coefficients = state.parameters, state.coefficients
    chosen = jnp.all(jumps.partitions.leader == state.partition.leader, axis=1) & jnp.isfinite(jumps.score)
    n_rows, slots = jumps.counts.shape[:2]
    probs = jnp.vstack([parameters.proportions, parameters.cell_probs.T, jnp.zeros((CELLS_AT_ONCE, slots))])[
        :n_rows
    ]
    log_probs = jnp.log(jnp.where(probs > 0, probs, 1.0)) * SOFT_RESOLUTION
    n_passes = jnp.where(probs[:, 0] > 0, jnp.arange(n_rows), 0).max() // CELLS_AT_ONCE + 1

    def add_run(run: Array, total: Array) -> Array:
        def some(values: Array | np.ndarray) -> Array:
            return jax.lax.dynamic_slice_in_dim(jnp.asarray(values), run * AT_ONCE, AT_ONCE)

        def add_cells(number: Array, logliks: Array) -> Array:
            first = number * CELLS_AT_ONCE
            counts = jax.lax.dynamic_slice(
                jumps.counts, (first, 0, run * AT_ONCE), (CELLS_AT_ONCE, slots, AT_ONCE)
            )
            logs = jax.lax.dynamic_slice_in_dim(log_probs, first, CELLS_AT_ONCE)
            return sum((own[:, None] * log[:, None] for own, log in zip(counts, logs, strict=True)), logliks)

        logliks = jnp.broadcast_to(
            jnp.where(jumps.may_match, 0.0, -jnp.inf)[..., None], (slots, slots, AT_ONCE)
        )
        if coefficients is not None:
            logliks += _log_normals(some(jumps.centre), some(jumps.inverse_root), coefficients)
        terms = _log_permanent(jax.lax.fori_loop(0, n_passes, add_cells, logliks)) - some(jumps.score)
        return jnp.logaddexp(total, jax.nn.logsumexp(jnp.where(some(chosen), terms, -jnp.inf)))

    first, end = chosen.argmax(), len(chosen) - chosen[::-1].argmax()
    total = jax.lax.fori_loop(first // AT_ONCE, -(-end // AT_ONCE) * chosen.any(), add_run, -jnp.inf)
    return total if coefficients is None else total - log_prior_of_contrasts(coefficients, variance)


def _log_normals(
    centre: Float[Array, "landmarks classes predictors"],
    inverse_root: Float[Array, "landmarks predictors predictors"],
    coefficients: Coefficients,
) -> Float[Array, "classes classes landmarks"]:
    """The part of the contrasts' log density that comes from matching a landmark's class to a state's."""
    deviations = coefficients - coefficients.mean(axis=0) - centre[:, :, None]
    standard = jnp.einsum("lab,ljkb->jkla", inverse_root, deviations)
    log_determinant = jnp.log(jnp.diagonal(inverse_root, axis1=1, axis2=2)).sum(axis=1)
    return (1 - 1 / len(coefficients)) * log_determinant - (standard**2).sum(axis=3) / 2


def _log_permanent(logs: Float[Array, "classes classes batch"]) -> Float[Array, " batch"]:
    """The log of the sum, over all ways to match rows to columns, of the products."""
    size = len(logs)
    if size > MOST_PERMUTED:
        return jnp.trace(logs)
    sets = np.arange(1 << size)
    peaks = reduce(jnp.maximum, logs.swapaxes(0, 1))

    def add_row(sums: Array, row: Array) -> tuple[Array, None]:
        terms = (sums[sets ^ 1 << bit] * (sets >> bit & 1)[:, None] * row[bit] for bit in range(size))
        return reduce(jnp.add, terms), None

    nothing = jnp.broadcast_to((sets == 0)[:, None].astype(float), (len(sets), logs.shape[2]))
    sums = jax.lax.scan(add_row, nothing, jnp.exp(logs - peaks[:, None]))[0]
    return jnp.log(sums[-1]) + reduce(jnp.add, peaks)
