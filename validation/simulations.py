"""The paper's second and third simulations: samples from a known population, fitted and scored."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import cmm_jax as cmm
from validation import populations
from validation.journal import Record, run_jobs
from validation.models import LATENT_CLASS, PAPER, fit_model

SIZES = (50, 100, 200, 400, 800)
STRENGTHS = (0.2, 0.4, 0.6, 0.8)
_MISSPECIFIED_ROWS = 100


def well_specified(out: Path, n_samples: int, sizes: Sequence[int] = SIZES) -> pd.DataFrame:
    """By number of rows: the divergence of a two-class fit, and how often it has the true blocks."""
    jobs = [{"rows": size, "sample": sample} for sample in range(n_samples) for size in sizes]
    groups = run_jobs(out / "well-specified.jsonl", jobs, _well_specified_sample).groupby("rows")
    return groups.apply(_divergences).assign(true_blocks=groups["true_blocks"].mean())


def misspecified(out: Path, n_samples: int, strengths: Sequence[float] = STRENGTHS) -> pd.DataFrame:
    """By model and λ: the divergence and the mean number of classes, chosen by default from 1 to 4."""
    jobs = [
        {"model": model, "strength": strength, "sample": sample}
        for sample in range(n_samples)
        for strength in strengths
        for model in (PAPER, LATENT_CLASS)
    ]
    groups = run_jobs(out / "misspecified.jsonl", jobs, _misspecified_sample).groupby(["model", "strength"])
    return groups.apply(_divergences).assign(
        classes=groups["classes"].mean(),
        with_several=groups["classes"].agg(lambda counts: (counts > 1).sum()),
    )


def _well_specified_sample(rows: int, sample: int) -> Record:
    population = populations.well_specified()
    table = populations.draw(population, rows, np.random.default_rng([rows, sample]))
    fit = fit_model(PAPER, table, 2, seed=sample)
    return _scores(population, fit) | {"true_blocks": set(fit.blocks) == set(populations.TRUE_BLOCKS)}


def _misspecified_sample(model: str, strength: float, sample: int) -> Record:
    population = populations.misspecified(strength)
    rng = np.random.default_rng([round(1000 * strength), sample, _MISSPECIFIED_ROWS])
    table = populations.draw(population, _MISSPECIFIED_ROWS, rng)
    return _scores(population, fit_model(model, table, range(1, 5), seed=sample))


def _scores(population: populations.Population, fit: cmm.Fit) -> Record:
    return {
        "smoothed": populations.divergence(population, populations.smoothed(fit)),
        "maximum": populations.divergence(population, populations.maximum(fit)),
        "classes": fit.n_classes,
        "bic": fit.bic,
        "blocks": fit.blocks,
    }


def _divergences(samples: pd.DataFrame) -> pd.Series:
    """A maximum on the boundary is infinitely far, or as far as EM ran, so the median is given too."""
    return pd.Series(
        {
            "samples": len(samples),
            "mean": samples["smoothed"].mean(),
            "se": samples["smoothed"].sem(),
            "sd": samples["smoothed"].std(),
            "maximum_mean": samples["maximum"].mean(),
            "maximum_median": samples["maximum"].median(),
            "maximum_infinite": np.isinf(samples["maximum"]).sum(),
            "cpu_seconds": samples["cpu_seconds"].median(),
        }
    )
