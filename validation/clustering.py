"""Whether the classes can be relied on: across seeds, against known groups, and beside capturing columns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import cmm_jax as cmm
from validation import datasets, forms
from validation.journal import Record, run_jobs
from validation.models import CMM, LATENT_CLASS, PAPER, fit_model

_FORM_SEEDS, _SEEDS = 3, 5
_SAME = 0.9


def known_groups(out: Path, names: Sequence[str]) -> pd.DataFrame:
    """By table and form: the mean Rand index of each model with the groups, and the noise that is shared."""
    jobs = [
        {"data": name, "form": form, "seed": seed}
        for seed in range(_FORM_SEEDS)
        for name in names
        if name in forms.GROUPS
        for form in forms.FORMS
    ]
    columns = ["density", "classes_first", "latent_class", "noise_shared"]
    fits = run_jobs(out / "groups.jsonl", jobs, _fit_form)
    table = fits.pivot_table(columns, "data", "form", sort=False)
    return pd.concat([table, table.agg(["mean"])])


def _fit_form(data: str, form: str, seed: int) -> Record:
    table, groups = forms.clean(data)
    table = forms.FORMS[form](table, np.random.default_rng([seed, len(table)]))
    fit = fit_model(CMM, table, forms.GROUPS[data], seed)
    fits = {
        "density": fit,
        "classes_first": fit.solution(int(fit.solutions["classes_first"].idxmax())),
        "latent_class": fit_model(LATENT_CLASS, table, fit.n_classes, seed),
    }
    scores = {name: adjusted_rand_score(groups, one.predict()) for name, one in fits.items()}
    return scores | ({"noise_shared": fit.variables["shared"][forms.NOISE].mean()} if form == "noise" else {})


def false_alarms(out: Path, n_samples: int) -> pd.DataFrame:
    """Of simulated tables with no gate or repeat: the shares that get a guard, and other classes by it."""
    jobs = [{"sample": sample} for sample in range(n_samples)]
    found = run_jobs(out / "false-alarms.jsonl", jobs, _false_alarm)
    return found[["follow_ups", "bound", "bound_and_changed"]].agg(["mean", "sum"])


def _false_alarm(sample: int) -> Record:
    table, n_classes = forms.plain_classes(np.random.default_rng([sample, 2]))
    notices = " ".join(cmm.inspect(table).doubts)
    is_bound = bool(fit_model(CMM, table, 1, 0, chains=1, starts=1).variables["bound"].any())
    fits = [fit_model(CMM, table, n_classes, 0, bind=bind) for bind in (True, False) if is_bound]
    changed = is_bound and adjusted_rand_score(*(fit.predict() for fit in fits)) < _SAME
    return {"follow_ups": "follow-up" in notices, "bound": is_bound, "bound_and_changed": bool(changed)}


def seeds(out: Path, names: Sequence[str], max_classes: int) -> pd.DataFrame:
    """By table, for the paper's model: how far seeds end apart, and whether they then report a tie."""

    def summarise(fits: pd.DataFrame) -> pd.Series:
        pairs = [
            (adjusted_rand_score(one.classes, other.classes), one.tied or other.tied)
            for one, other in combinations(fits.itertuples(), 2)
        ]
        return pd.Series(
            {
                "chosen": " ".join(map(str, fits["chosen"])),
                "best_ebic": fits["ebic"].min(),
                "ebic_spread": np.ptp(fits["ebic"]),
                "least_rand": min(rand for rand, _ in pairs),
                "untold_disagreements": sum(rand < _SAME and not tied for rand, tied in pairs),
                "search_warnings": fits["doubted"].sum(),
            }
        )

    jobs = [{"data": name, "most": max_classes, "seed": seed} for name in names for seed in range(_SEEDS)]
    return run_jobs(out / "seeds.jsonl", jobs, _fit_range).groupby("data", sort=False).apply(summarise)


def _fit_range(data: str, most: int, seed: int) -> Record:
    fit = fit_model(PAPER, datasets.load(data)[0], range(1, most + 1), seed)
    return {
        "chosen": fit.n_classes,
        "ebic": fit.ebic,
        "tied": bool(fit.solutions["tied"].any()),
        "doubted": any("a better one may exist" in warning for warning in fit.warnings),
        "classes": fit.predict().tolist(),
    }
