"""Real questionnaires: how well four classes predict new rows, and describe the fitted ones."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

import cmm_jax as cmm
from validation.datasets import QUESTIONNAIRES, questionnaire
from validation.journal import Record, run_jobs
from validation.models import CMM, LATENT_CLASS, ORDERED, fit_model

_CLASSES, _SIMULATED_ROWS = 4, 30_000


def questionnaires(out: Path) -> pd.DataFrame:
    jobs = [
        {"model": model, "data": name} for model in (ORDERED, CMM, LATENT_CLASS) for name in QUESTIONNAIRES
    ]
    results = run_jobs(out / "questionnaires.jsonl", jobs, score)
    means = results.drop(columns="data").groupby("model", sort=False, as_index=False).mean()
    return pd.concat([results, means.assign(data="mean")]).set_index(["model", "data"])


def score(model: str, data: str, seed: int = 0) -> Record:
    table = questionnaire(data)
    is_held_out = np.arange(len(table)) % 5 == 0
    fit = fit_model(model, table[~is_held_out], _CLASSES, seed)
    return {
        "held_out": float(fit.score_samples(table[is_held_out]).mean()),
        "profile_error": profile_error(fit, table[~is_held_out]),
        "correlation_error": correlation_error(fit, table[~is_held_out]),
        "n_params": fit.n_params,
    }


def profile_error(fit: cmm.Fit, table: pd.DataFrame) -> float:
    """The worst gap between a level's probability in a class and its share of that class's rows."""
    members, profiles, worst = fit.predict_proba(table), fit.profiles(), 0.0
    for name, column in table.items():
        counts = pd.DataFrame(members, table.index).groupby(column, observed=False).sum()
        gaps = profiles.loc[name].loc[counts.index].to_numpy() - (counts / counts.sum()).to_numpy()
        worst = max(worst, float(np.abs(gaps).max()))
    return worst


def correlation_error(fit: cmm.Fit, table: pd.DataFrame) -> float:
    """The worst gap between a correlation in the data and in rows simulated from the fit."""

    def correlations(rows: pd.DataFrame) -> pd.DataFrame:
        steps = {name: pd.Categorical(rows[name], own.cat.categories).codes for name, own in table.items()}
        return pd.DataFrame(steps).replace(-1, np.nan).corr()

    return float((correlations(fit.simulate(_SIMULATED_ROWS)) - correlations(table)).abs().max(axis=None))
