"""`Fit.stability`: the search repeated on resampled rows (Hennig, 2007), by class and by row."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from cmm_jax.errors import Collapsed
from cmm_jax.inference.agreement import cross_counts
from cmm_jax.inference.plan import ALL_MODES, FREE, Limits, Plan, Stream
from cmm_jax.inference.search.mixed.search import search_for
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.order import closest_orders
from cmm_jax.model.prediction import for_prediction, score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.results.record import Candidate, Record
from cmm_jax.runtime.progress import progress_bar

_RECOVERED, _DISSOLVED = 0.75, 0.5  # Hennig's thresholds
_SEARCHES, _STARTS = 2, 12
# A bootstrap sample's distinct rows. Its repeats would count as evidence for modes, so they are left out.
_KEPT_SHARE = 1 - np.exp(-1)


class Stability(NamedTuple):
    by_class: pd.DataFrame
    by_row: pd.DataFrame


def stability(
    record: Record, candidate: Candidate, table: Rows, index: pd.Index, n_replicates: int, seed: int
) -> Stability:
    estimate = candidate.outcome.estimate
    keys = table.codes if table.known is None else np.column_stack([table.codes, table.known])
    _, first, places = np.unique(keys, True, True, axis=0)
    rows = table.take(first, np.bincount(places, table.weights))

    def classify(model: Estimate, total_weight: float) -> Int[np.ndarray, " rows"]:
        smoothed = (
            model.smoothed(total_weight) if model is estimate else for_prediction(model, rows, total_weight)
        )
        return score_rows(smoothed, rows).class_probs.argmax(axis=1)

    labels, plan = classify(estimate, record.total_weight), _plan(record, candidate, seed)
    rng, rivals = plan.rng(Stream.STABILITY), [one.estimate for one in candidate.outcome.solutions]
    overlaps, stays = np.full((n_replicates, estimate.n_classes), np.nan), np.zeros(len(labels))
    with progress_bar("Resampling", None) as advance:
        for replicate, overlap in enumerate(overlaps):
            drawn, own = _thinned(rng, rows), replace(plan, seed=int(rng.integers(2**62)))
            # Each search also starts from every solution, so that a short one does not pass over any.
            search = search_for(own)(drawn.counted(), own, [estimate.n_classes], starts_from=rivals)
            try:
                refitted = classify(search.run(estimate.n_classes).estimate, search.total_weight)
            except Collapsed:  # no class came back
                overlap[:] = 0
                continue
            common = cross_counts(labels, refitted[None], drawn.weights, estimate.n_classes)[0]
            present, either = common.any(axis=1), common.sum(axis=1)[:, None] + common.sum(axis=0) - common
            overlap[present] = (common[present] / either[present]).max(axis=1)
            stays += closest_orders(common)[labels] == refitted
            advance((replicate + 1) / n_replicates)
    jaccard, stays = pd.DataFrame(overlaps), stays / n_replicates
    sizes = pd.Series(np.bincount(labels, rows.weights, estimate.n_classes))
    by_class = {
        "size": sizes,
        "jaccard": jaccard.mean(),
        "jaccard_se": jaccard.sem(),
        "recovered": (jaccard > _RECOVERED).sum() / jaccard.count(),
        "dissolved": (jaccard <= _DISSOLVED).sum() / jaccard.count(),
        "stays": np.bincount(labels, rows.weights * stays, estimate.n_classes) / sizes,
    }
    # A class that is no row's likeliest cannot come back.
    empty = {"jaccard": 0.0, "jaccard_se": 0.0, "recovered": 0.0, "dissolved": 1.0, "stays": 0.0}
    return Stability(
        pd.DataFrame(by_class).fillna(empty).set_axis(candidate.classes.index()),
        pd.DataFrame({"class": candidate.classes.column(labels[places]), "stays": stays[places]}, index),
    )


def _thinned(rng: np.random.Generator, rows: Rows) -> Rows:
    (fraction, whole), weights = np.modf(rows.weights), np.zeros(1)
    while weights.sum() <= min(1, rows.weights.sum() / 2):
        weights = rng.binomial(whole.astype(np.int64), _KEPT_SHARE)
        weights = weights + fraction * (rng.random(len(whole)) < _KEPT_SHARE)
    return rows._replace(weights=weights)


def _plan(record: Record, candidate: Candidate, seed: int) -> Plan:
    """The options that led to this fit. A file of format 1 only says whether anything was searched."""
    settings, outcome = record.settings, candidate.outcome
    n_modes = (
        settings.get("n_modes")
        if outcome.searched or record.codebook.measured
        else outcome.estimate.modes.n_modes
    )
    if not isinstance(n_modes, int | np.ndarray):
        n_modes = ALL_MODES if n_modes == "all" else FREE
    classes_first = candidate.solution.classes_first and (
        candidate.shown or settings.get("prefer") == "classes"
    )
    return Plan(
        n_levels=record.codebook.n_levels,
        blocks=outcome.estimate.structure if settings.get("blocks_given") or not outcome.searched else None,
        n_modes=n_modes,
        limits=Limits(**{name: settings[name] for name in Limits._fields if name in settings}),
        seed=seed,
        chains=_SEARCHES,
        starts=_STARTS,
        prefer="classes" if classes_first else "density",
        share=settings.get("share") is True,
        bound=record.bound,
        n_known=record.background.n_known,
        variances=settings.get("variances"),
        **record.codebook.kinds,
    )
