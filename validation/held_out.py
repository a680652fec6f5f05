"""Five-fold comparison on real data. Each fold repeats the whole search and the choice of classes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from validation import datasets
from validation.datasets import N_FOLDS, fold_numbers
from validation.journal import Record, run_jobs
from validation.models import CMM, LATENT_CLASS, fit_model

STEPMIX = "StepMix"
MODELS = (CMM, LATENT_CLASS, STEPMIX)


def held_out(
    out: Path, names: Sequence[str], max_classes: int, models: Sequence[str] = MODELS
) -> pd.DataFrame:
    """By data set and model: the held-out log-likelihood a row, and its `gain` on our latent class model."""
    jobs = [
        {"data": name, "model": model, "max_classes": max_classes, "fold": fold}
        for name in names
        for model in models
        for fold in range(N_FOLDS)
    ]
    results = run_jobs(out / "held-out.jsonl", jobs, _score_fold)
    groups = results.groupby(["data", "model"], sort=False)
    loglik = {key: pd.Series(np.concatenate(folds["loglik"].tolist())) for key, folds in groups}

    def summarise(folds: pd.DataFrame) -> pd.Series:
        name, _ = key = folds.name
        summary = {"loglik": loglik[key].mean(), "se": loglik[key].sem()}
        if LATENT_CLASS in models:
            gain = loglik[key] - loglik[name, LATENT_CLASS]
            summary |= {"gain": gain.mean(), "gain_se": gain.sem()}
        summary["classes"] = " ".join(map(str, folds["classes"]))
        summary |= folds[["ari", "ari_known_classes"]].astype(float).mean().to_dict()
        return pd.Series(summary | {"cpu_seconds": folds["cpu_seconds"].median()})

    return groups.apply(summarise)


def _score_fold(data: str, model: str, max_classes: int, fold: int) -> Record:
    table, labels = datasets.load(data)
    is_held_out = fold_numbers(len(table)) == fold
    candidates = _candidates(model, table[~is_held_out], range(1, max_classes + 1), seed=fold)
    best, rows = (
        min(candidates.values(), key=lambda fit: fit.ebic if model == CMM else fit.bic),
        table[is_held_out],
    )

    def agreement(n_classes: int) -> float | None:
        if labels is None or n_classes not in candidates:
            return None
        return float(adjusted_rand_score(labels[is_held_out], candidates[n_classes].predict(rows)))

    return {
        "classes": best.n_classes,
        "bic": [fit.bic for fit in candidates.values()],
        "ari": agreement(best.n_classes),
        "ari_known_classes": None if labels is None else agreement(labels.nunique()),
        "loglik": best.score_samples(rows).tolist(),
    }


def _candidates(model: str, table: pd.DataFrame, n_classes: range, seed: int) -> Mapping[int, Any]:
    if model != STEPMIX:
        return fit_model(model, table, n_classes, seed).candidates
    from validation.stepmix_peer import fit_stepmix  # StepMix is in the extra `bench` only

    return fit_stepmix(table, n_classes, seed)
