"""Simulated rating scales, from another family than the fitted one: answers cut from correlated normals."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from validation.journal import Record, run_jobs
from validation.models import ORDERED, fit_model

FORMS = ("traits", "no traits", "noise", "repeats")
_ROWS, _NOISE_ITEMS, _MOST_CLASSES = 1500, 15, 5


class Simulated(NamedTuple):
    table: pd.DataFrame
    classes: np.ndarray
    scales: list[list[str]]


def simulate(form: str, seed: int, n_rows: int = _ROWS) -> Simulated:
    """Two to four classes, and scales of one to eight items. Classes shift scales and single items."""
    rng = np.random.default_rng([seed, 1])
    n_classes = 2 + seed % 3
    classes = rng.choice(n_classes, n_rows, p=rng.dirichlet(np.full(n_classes, 10)))
    columns, scales = {}, list[list[str]]()
    while len(columns) < 10 or len(scales) < 3:
        size, n_levels = rng.integers(1, 9), rng.choice([2, 4, 5, 5, 7])
        loadings = rng.uniform(0.5, 0.85, size) * (form != "no traits")
        shifts = rng.normal(0, 0.4, (n_classes, 1)) + rng.normal(0, 0.6, (n_classes, size))
        own = np.sqrt(1 - loadings**2) * rng.normal(size=(n_rows, size))
        leanings = shifts[classes] + loadings * rng.normal(size=(n_rows, 1)) + own
        scales.append([f"{chr(ord('a') + len(scales))}{item}" for item in range(size)])
        for name, leaning in zip(scales[-1], leanings.T * rng.choice([1, 1, 1, -1], (size, 1)), strict=True):
            cuts = np.quantile(leaning, rng.dirichlet(np.full(n_levels, 4)).cumsum()[:-1])
            columns[name] = 1 + np.searchsorted(cuts, leaning)
    table = pd.DataFrame(columns)
    gaps = rng.random(table.shape) < rng.uniform(0, 0.1)
    if form == "noise":
        table = table.join(pd.DataFrame(rng.integers(1, 6, (n_rows, _NOISE_ITEMS))).add_prefix("noise"))
    for name in rng.choice(list(columns), 2, replace=False) if form == "repeats" else ():
        table[f"{name}_again"] = table[name].where(rng.random(n_rows) < 0.95, rng.permutation(table[name]))
    table[list(columns)] = table[list(columns)].mask(gaps)
    return Simulated(table, classes, scales)


def simulated_scales(out: Path, n_samples: int) -> pd.DataFrame:
    """By form, over its tables. Those with added columns are a sixth as many."""
    counts = {form: n_samples if "traits" in form else -(-n_samples // 6) for form in FORMS}
    jobs = [{"form": form, "seed": seed} for form in FORMS for seed in range(counts[form])]
    by_form = run_jobs(out / "scales.jsonl", jobs, score).drop(columns="seed").groupby("form", sort=False)
    return by_form.mean().assign(tables=by_form.size())


def score(form: str, seed: int) -> Record:
    table, classes, scales = simulate(form, seed)
    fit = fit_model(ORDERED, table, range(1, _MOST_CLASSES + 1), seed)
    items = [name for scale in scales for name in scale]
    found = {kept for block in fit.blocks if len(kept := frozenset(block).intersection(items)) > 1}
    planted = {frozenset(scale) for scale in scales if len(scale) > 1 and form != "no traits"}
    return {
        "right_classes": int(fit.n_classes == classes.max() + 1),
        "too_many": int(fit.n_classes > classes.max() + 1),
        "right_blocks": int(found == planted),
        "any_block": int(bool(found)),
        "taken_over": int(any("has taken over" in one for one in fit.warnings)),
        "rand": adjusted_rand_score(classes, fit.predict(table)),
    }
