"""Parametric bootstrap tests: that no dependence remains between blocks, and that no class is lacking."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from cmm_jax.arguments import whole_number
from cmm_jax.data.limits import MAX_TEST_STARTS
from cmm_jax.errors import CmmError
from cmm_jax.inference.em.climb import refit
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.prediction import for_prediction, score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.results.checks import resampling
from cmm_jax.results.checks.association import association, association_by_class
from cmm_jax.results.checks.resampling import Replicate

_NULL_RANDOM_STARTS = 3


def _remaining_dependence(estimate: Estimate, rows: Rows) -> tuple[float, float]:
    """Two summaries of Cramér's V over the classes and the pairs in different blocks.

    The first is its root mean square with rows shared among the classes, which tends to 0 if the model
    holds. The second is the largest entry of the paper's table, where rows go to their likeliest class.
    """
    structure = estimate.structure
    class_probs = score_rows(for_prediction(estimate, rows, rows.weights.sum()), rows).class_probs
    shared = [
        association(structure, Rows(rows.codes, rows.weights * probs), estimate.measured)
        for probs in class_probs.T
    ]
    assigned = association_by_class(structure, class_probs, rows, estimate.measured)
    apart = structure.labels[:, None] < structure.labels
    # A variable with one level in a class depends on nothing there.
    shared_v, assigned_v = (np.nan_to_num([one.v[apart] for one in found]) for found in (shared, assigned))
    sizes = np.array([one.size[apart] for one in shared])
    mean_square = np.average(shared_v**2, weights=sizes) if sizes.any() else 0.0
    return float(np.sqrt(mean_square)), float(assigned_v.max())


def dependence_test(estimate: Estimate, rows: Rows, n_replicates: int, seed: int) -> pd.DataFrame:
    if len(estimate.structure.blocks) < 2:
        raise CmmError("The model has one block, so there is no independence to test.")

    def measure(replicates: Sequence[Replicate]) -> list[tuple[float, float, bool]]:
        refits = resampling.refit_replicates(estimate, replicates, _NULL_RANDOM_STARTS)
        pairs = zip(refits, replicates, strict=True)
        return [(*_remaining_dependence(fit, one.rows), fit.converged) for fit, one in pairs]

    draw = resampling.from_the_model(estimate, rows)
    typical, largest, converged = np.transpose(
        resampling.over_replicates(measure, draw, rows, n_replicates, seed)
    )
    resampling.warn_if_unconverged(converged)
    observed = _remaining_dependence(estimate, rows)
    row = {
        "statistic": observed[0],
        "p_value": resampling.p_value(observed[0], typical),
        "largest_v": observed[1],
        "largest_v_p_value": resampling.p_value(observed[1], largest),
        "n_replicates": n_replicates,
    }
    return pd.DataFrame([row])


def _starts_with_one_more(null: Estimate, replicate: Replicate, n_starts: int) -> list[Estimate]:
    """Every other start splits one of the null's classes at random; the rest are wholly random."""
    smoothed, starts = null.smoothed(replicate.rows.weights.sum()).measurement, list[Estimate]()
    for number in range(0, n_starts, 2):
        parent = number // 2 % null.n_classes
        shares = np.append(null.proportions, null.proportions[parent])
        shares[[parent, -1]] /= 2
        split = Estimate(smoothed.with_one_more(parent, replicate.rng), Proportions(shares))
        starts += [split, *split.random_starts(replicate.rng, 1)]
    return starts[:n_starts]


def _with_one_more(
    nulls: Sequence[Estimate], replicates: Sequence[Replicate], n_starts: int
) -> list[Estimate]:
    starts = [_starts_with_one_more(null, one, n_starts) for null, one in zip(nulls, replicates, strict=True)]
    return refit([one.rows for one in replicates], starts)


def _likelihood_ratio(null: Estimate, larger: Estimate) -> float:
    return max(2 * (larger.loglik - null.loglik), 0.0)


def likelihood_ratio_test(
    estimate: Estimate,
    rows: Rows,
    n_replicates: int,
    n_starts: int,
    seed: int,
    advance: Callable[[float], None] | None = None,
) -> pd.DataFrame:
    """The data and the replicates get the same larger model and effort, or the level would be lost."""
    n_starts = whole_number(n_starts, "n_starts", 1, MAX_TEST_STARTS)

    def measure(replicates: Sequence[Replicate]) -> list[tuple[float, bool]]:
        nulls = resampling.refit_replicates(estimate, replicates, _NULL_RANDOM_STARTS)
        pairs = zip(nulls, _with_one_more(nulls, replicates, n_starts), strict=True)
        return [(_likelihood_ratio(null, more), null.converged and more.converged) for null, more in pairs]

    draw = resampling.from_the_model(estimate, rows)
    replicated, converged = np.transpose(
        resampling.over_replicates(measure, draw, rows, n_replicates, seed, advance)
    )
    resampling.warn_if_unconverged(converged)
    (larger,) = _with_one_more(
        [estimate], [Replicate(rows, np.random.default_rng(seed).spawn(1)[0])], n_starts
    )
    statistic = _likelihood_ratio(estimate, larger)
    row = {
        "n_classes": estimate.n_classes,
        "against": larger.n_classes,
        "extra_params": larger.n_params - estimate.n_params,
        "statistic": statistic,
        "p_value": resampling.p_value(statistic, replicated),
        "n_replicates": n_replicates,
    }
    return pd.DataFrame([row])
