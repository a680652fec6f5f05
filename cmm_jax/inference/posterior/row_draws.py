"""What the kept draws say about each row: its likelihood, its class, and replicates of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_softmax

from cmm_jax.inference.plan import Plan, Stream
from cmm_jax.inference.posterior.draws import Draws
from cmm_jax.inference.posterior.protocol import Posterior
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.shapes import chunks
from cmm_jax.runtime.threads import in_threads, raise_if_interrupted


class RowScores(NamedTuple):
    class_probs: Float[np.ndarray, "rows classes"]
    loglik: Float[np.ndarray, "chains kept pointwise"]


def score_rows(
    target: Posterior, draws: Draws, rows: Rows, pointwise: Int[np.ndarray, " pointwise"]
) -> RowScores:
    """Each row's posterior class probabilities, and each draw's log-likelihood of the rows `pointwise`."""
    model, cell_probs = target.under_draws(rows), np.asarray(draws.parameters.cell_probs)
    loglik = np.empty((*draws.leader.shape[:2], len(pointwise)))

    def score(chain: int) -> Float[np.ndarray, "classes rows"]:
        total = np.zeros((target.n_classes, len(rows.codes)))
        for batch in chunks(len(draws.kept), total.size):
            raise_if_interrupted()
            joint = model.log_density(draws.leader[chain, batch], cell_probs[chain, batch])
            joint = joint + _log_priors(draws, chain, batch, rows.predictors)
            peak = joint.max(axis=1, keepdims=True)
            relative = np.exp(joint - peak)
            sums = relative.sum(axis=1, keepdims=True)
            loglik[chain, batch] = (peak + np.log(sums))[:, 0, pointwise]
            total += (relative / sums).sum(axis=0)
        return total

    return RowScores(np.mean(in_threads(score, range(len(loglik))), axis=0).T / len(draws.kept), loglik)


def replicate_rows(
    target: Posterior, draws: Draws, rows: Rows
) -> Int[np.ndarray, "chains kept rows variables"]:
    """New rows from each kept draw, with the gaps and known classes of these, to be compared with them."""
    codes, model, cell_probs = rows.codes, target.under_draws(rows), np.asarray(draws.parameters.cell_probs)
    replicates = np.empty((*draws.leader.shape[:2], *codes.shape), code_type(target.plan))

    def replicate(chain: int) -> None:
        rng = target.plan.rng(Stream.REPLICATES, chain)
        for batch in chunks(len(draws.kept), target.n_classes * len(codes)):
            raise_if_interrupted()
            new, bounds = replicates[chain, batch], np.exp(_log_priors(draws, chain, batch, rows.predictors))
            classes = (rng.random((len(new), 1, len(codes))) > bounds.cumsum(axis=1)[:, :-1]).sum(axis=1)
            classes = classes if rows.known is None else np.where(rows.known == MISSING, classes, rows.known)
            model.simulate(rng, draws.leader[chain, batch], cell_probs[chain, batch], classes, new)
            new[:, codes == MISSING] = MISSING

    in_threads(replicate, range(len(replicates)))
    return replicates


def code_type(plan: Plan) -> np.dtype:
    """The smallest integer type that holds every code."""
    return np.dtype(np.int64) if plan.measured else np.min_scalar_type(-max(plan.n_levels))


def _log_priors(
    draws: Draws, chain: int, batch: slice, predictors: Float[np.ndarray, "rows predictors"] | None
) -> Float[np.ndarray, "draws classes #rows"]:
    coefficients = draws.quantities.coefficients
    coefficients = None if coefficients is None else np.asarray(coefficients[chain, draws.kept[batch]])
    return log_priors(np.asarray(draws.parameters.proportions[chain, batch]), coefficients, predictors)


def log_priors(
    proportions: Float[np.ndarray, "draws classes"],
    coefficients: Float[np.ndarray, "draws classes predictors"] | None,
    predictors: Float[np.ndarray, "rows predictors"] | None,
) -> Float[np.ndarray, "draws classes #rows"]:
    """A row that lacks a covariate gets the proportions."""
    plain = np.log(proportions)[:, :, None]
    if predictors is None or coefficients is None:
        return plain
    logits = coefficients @ predictors.T
    return log_softmax(np.where(np.isnan(predictors[:, 0]), plain, logits), axis=1)
