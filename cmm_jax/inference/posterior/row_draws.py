"""What the kept draws say about each row: its likelihood, its class, and replicates of it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32
from scipy.special import log_softmax

from cmm_jax.inference.gibbs.latent import draw_latent, log_joint_of_units
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.draws import Draws
from cmm_jax.inference.posterior.quantities import partition_from_leaders
from cmm_jax.inference.posterior.target import Target
from cmm_jax.model.structure import MISSING, Parameters
from cmm_jax.runtime.programs import Program
from cmm_jax.runtime.threads import in_threads, raise_if_interrupted


class RowScores(NamedTuple):
    class_probs: Float[np.ndarray, "rows classes"]
    loglik: Float[np.ndarray, "chains kept pointwise"]


def score_rows(
    target: Target,
    draws: Draws,
    codes: Int[np.ndarray, "rows variables"],
    pointwise: Int[np.ndarray, " pointwise"],
    predictors: Float[np.ndarray, "rows predictors"] | None = None,
) -> RowScores:
    """Each row's posterior class probabilities, and each draw's log-likelihood of the rows `pointwise`."""
    has_gap = (codes == MISSING).any(axis=1)
    data = target.with_rows(codes[has_gap], codes[~has_gap])
    order = np.argsort(~has_gap, kind="stable")
    place, predictors = np.argsort(order), None if predictors is None else predictors[order]
    wanted = place[pointwise]
    loglik = np.empty((*draws.leader.shape[:2], len(pointwise)))
    totals = np.zeros((len(loglik), len(codes), target.n_classes))

    def score(chain: int, draw: int, *state: Any) -> None:
        own = _with_priors(data, predictors, draws, chain, draw)
        class_probs, row_loglik = jax.device_get(_score(own, *state, block_size=target.shape.block_size))
        totals[chain] += class_probs
        loglik[chain, draw] = row_loglik[wanted]

    _for_each_kept(draws, score)
    return RowScores(totals.mean(axis=0)[place] / len(draws.kept), loglik)


def replicate_rows(
    target: Target,
    draws: Draws,
    codes: Int[np.ndarray, "rows variables"],
    predictors: Float[np.ndarray, "rows predictors"] | None = None,
) -> Int[np.ndarray, "chains kept rows variables"]:
    """New rows from each kept draw, with gaps where `codes` has them, so that the two can be compared."""
    # A new row is a row with nothing seen, filled in.
    blank = target.with_rows(np.full_like(codes, MISSING), codes[:0])
    keys = target.plan.rng(Stream.REPLICATES).integers(
        1 << 32, size=(*draws.leader.shape[:2], 2), dtype=np.uint32
    )
    replicates = np.empty((*keys.shape[:2], *codes.shape), code_type(target.plan.n_levels))

    def replicate(chain: int, draw: int, *state: Any) -> None:
        own = _with_priors(blank, predictors, draws, chain, draw)
        filled = np.asarray(_fill(keys[chain, draw], own, *state, block_size=target.shape.block_size))
        replicates[chain, draw] = np.where(codes == MISSING, MISSING, filled[:-1].T)

    _for_each_kept(draws, replicate)
    return replicates


def code_type(n_levels: tuple[int, ...]) -> np.dtype:
    """The smallest integer type that holds every code."""
    return np.min_scalar_type(-max(n_levels))


def _with_priors(
    data: SweepData,
    predictors: Float[np.ndarray, "rows predictors"] | None,
    draws: Draws,
    chain: int,
    kept: int,
) -> SweepData:
    """A row that lacks a covariate gets the proportions."""
    if predictors is None or draws.quantities.coefficients is None:
        return data
    logits = predictors @ draws.quantities.coefficients[chain, draws.kept[kept]].T
    logits[np.isnan(predictors[:, 0])] = np.log(draws.parameters.proportions[chain, kept])
    return data._replace(log_priors=log_softmax(logits, axis=1))


def _for_each_kept(draws: Draws, visit: Callable[[int, int, np.ndarray, Parameters], None]) -> None:
    def along(chain: int) -> None:
        for draw, leader in enumerate(draws.leader[chain]):
            raise_if_interrupted()
            visit(chain, draw, leader, Parameters(*(array[chain, draw] for array in draws.parameters)))

    in_threads(along, range(len(draws.leader)))


@Program
@partial(jax.jit, static_argnames="block_size")
def _score(data: SweepData, leader: Array, parameters: Parameters, block_size: int) -> tuple[Array, Array]:
    joint = log_joint_of_units(data, partition_from_leaders(leader, block_size), parameters)
    loglik = jax.nn.logsumexp(joint, axis=1)
    return jnp.exp(joint - loglik[:, None]), loglik


@Program
@partial(jax.jit, static_argnames="block_size")
def _fill(
    key: UInt32[Array, " 2"], data: SweepData, leader: Array, parameters: Parameters, block_size: int
) -> Array:
    typed_key = jax.random.wrap_key_data(key, impl="threefry2x32")
    return jnp.asarray(
        draw_latent(typed_key, data, partition_from_leaders(leader, block_size), parameters).filled
    )
