"""Held-out log-likelihood, with the whole search repeated in every fold."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from cmm_jax.arguments import whole_number
from cmm_jax.errors import CmmError
from cmm_jax.inference.em.smoothing import smoothed_parameters
from cmm_jax.inference.plan import Plan, Stream
from cmm_jax.inference.rows import Rows, merge_equal_rows
from cmm_jax.inference.search.best_model import Search
from cmm_jax.results.prediction import score_rows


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
    deadlines: Iterator[float],
    progress: Callable[[float], None],
) -> dict[int, tuple[float, float]]:
    """The mean held-out log-likelihood a row and its standard error, by number of classes."""
    scores: dict[int, list[np.ndarray]] = {count: [] for count in counts}
    for number, held_out in enumerate(folds):
        rows = merge_equal_rows(table.codes, table.weights - held_out)
        search = searcher(rows)
        for place, count in enumerate(counts):
            estimate = search.run(count, deadline=next(deadlines)).estimate
            smoothed = smoothed_parameters(estimate, search.total_weight)
            scores[count].append(score_rows(estimate.structure, smoothed, table.codes[held_out > 0]).loglik)
            progress((number + (place + 1) / len(counts)) / len(folds))
    weights = folds[folds > 0]
    return {count: _mean_and_error(np.concatenate(scores[count]), weights) for count in counts}


def _mean_and_error(
    values: Float[np.ndarray, " rows"], weights: Float[np.ndarray, " rows"]
) -> tuple[float, float]:
    mean = np.average(values, weights=weights)
    variance = np.average((values - mean) ** 2, weights=weights)
    return float(mean), float(np.sqrt(variance / (weights.sum() - 1)))
