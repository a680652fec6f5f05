"""Held-out log-likelihood, with the whole search repeated in every fold."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from cmm_jax.arguments import whole_number
from cmm_jax.errors import CmmError, Collapses
from cmm_jax.inference.plan import Plan, Stream
from cmm_jax.inference.search.best_model import Search
from cmm_jax.inference.study.covariates import add_covariates
from cmm_jax.model.prediction import for_prediction, score_rows
from cmm_jax.model.rows import Rows


def folds_of(sample: Rows, n_folds: object, plan: Plan) -> Float[np.ndarray, "folds rows"]:
    """Under a design a cluster is held out whole, since its rows would give each other away."""
    if sample.design is None:
        return split_folds(sample.weights, n_folds, plan)
    clusters = sample.design.clusters
    occupied = np.bincount(clusters, sample.weights) > 0
    if (count := whole_number(n_folds, "cv", 2)) > occupied.sum() // 2:
        raise CmmError(
            f"`cv` asks for {count} folds of {occupied.sum()} clusters. Ask for at most half as many."
        )
    return split_folds(occupied.astype(float), n_folds, plan)[:, clusters] * sample.weights


def split_folds(
    weights: Float[np.ndarray, " rows"], n_folds: object, plan: Plan
) -> Float[np.ndarray, "folds rows"]:
    """The weight of each row that each fold holds out. A whole weight is so many rows, which may part."""
    n_folds = whole_number(n_folds, "cv", 2)
    rng = plan.rng(Stream.FOLDS)
    whole = bool((weights % 1 == 0).all())
    copies = weights.astype(np.int64) if whole else (weights > 0).astype(np.int64)
    if n_folds > copies.sum() // 2:
        raise CmmError(f"`cv` asks for {n_folds} folds of {copies.sum()} rows. Ask for at most half as many.")
    # Shuffled rows are dealt round the folds like cards, so the folds have one size.
    order = rng.permutation(len(copies))
    ends = np.empty_like(copies)
    ends[order] = np.cumsum(copies[order])
    dealt = np.stack(
        [(ends + fold) // n_folds - (ends - copies + fold) // n_folds for fold in range(n_folds)]
    )
    if not whole:
        return dealt * weights
    # Dealing would split a frequent row evenly, which flatters the fit; its copies go at random.
    repeated = copies > 1
    dealt[:, repeated] = rng.multinomial(copies[repeated], np.full(n_folds, 1 / n_folds)).T
    return dealt.astype(float)


def cross_validate(
    table: Rows,
    folds: Float[np.ndarray, "folds rows"],
    searcher: Callable[[Rows], Search],
    counts: Sequence[int],
    progress: Callable[[float], None],
    collapses: Collapses,
) -> dict[int, tuple[float, float]]:
    """The mean held-out log-likelihood a row and its standard error, by number of classes."""
    scores: dict[int, list[np.ndarray]] = {count: [] for count in counts}
    for number, held_out in enumerate(folds):
        kept, tested = table._replace(weights=table.weights - held_out), table.take(held_out > 0)
        search = searcher(kept.distinct())
        for place, count in enumerate(counts):
            with collapses.noted():
                outcome = search.run(count)
                if table.predictors is not None:
                    outcome = add_covariates(outcome, kept, search.plan, counts[-1], errors=False)
                smoothed = for_prediction(outcome.estimate, search.rows, search.total_weight)
                scores[count].append(score_rows(smoothed, tested).loglik)
            progress((number + (place + 1) / len(counts)) / len(folds))
    scored = table.take(np.nonzero(folds)[1], folds[folds > 0])
    left = (count for count in counts if not collapses.has(count))
    return {count: _mean_and_error(np.concatenate(scores[count]), scored) for count in left}


def _mean_and_error(values: Float[np.ndarray, " rows"], scored: Rows) -> tuple[float, float]:
    weights = scored.weights
    mean = np.average(values, weights=weights)
    if scored.design is not None:
        return float(mean), float(
            np.sqrt(scored.covariance_of_total((values - mean)[:, None]).item()) / weights.sum()
        )
    variance = np.average((values - mean) ** 2, weights=weights)
    return float(mean), float(np.sqrt(variance / (weights.sum() - 1)))
