"""Whether the classes can be relied on: across seeds, against known groups, and against release 0.1."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from validation import known_groups
from validation.datasets import N_FOLDS
from validation.journal import Record, run_jobs
from validation.release import released

N_SEEDS = 5
_TIMED_FITS = 3


def seeds(out: Path, names: Sequence[str]) -> pd.DataFrame:
    """By table: how far five seeds end apart, and whether those that disagree both report a tie."""

    def summarise(fits: pd.DataFrame) -> pd.Series:
        pairs = [
            (adjusted_rand_score(one.classes, other.classes), one.tied and other.tied)
            for one, other in combinations(fits.itertuples(), 2)
        ]
        share = 0.002 if fits.name.startswith(("mushroom", "dna")) else 0.0005
        return pd.Series(
            {
                "best_bic": fits["bic"].min(),
                "bic_spread": np.ptp(fits["bic"]),
                "allowed": max(2.0, share * fits["bic"].min()),
                "ebic_spread": np.ptp(fits["ebic"]),
                "least_rand": min(rand for rand, _ in pairs),
                "untold_disagreements": sum(rand < 0.9 and not tied for rand, tied in pairs),
                "search_warnings": fits["doubted"].sum(),
            }
        )

    return _fits(out, names).groupby("table", sort=False).apply(summarise)


def groups(out: Path, names: Sequence[str]) -> pd.DataFrame:
    """By table: the mean Rand index with the known groups, and the gain in BIC that classes first keeps."""
    columns = ["density", "classes_first", "latent_class", "gain_kept"]
    table = _fits(out, names).groupby("table", sort=False)[columns].mean()
    return pd.concat([table, table.agg(["mean", "median"])])


def against_release(out: Path, names: Sequence[str]) -> pd.DataFrame:
    """By table: the held-out log-likelihood a row, and its gain on release 0.1."""
    jobs = [{"table": name, "fold": fold} for name in names for fold in range(N_FOLDS)]
    with released("score_fold") as work:
        theirs = run_jobs(out / "release-folds.jsonl", jobs, work).explode("loglik")
    ours = run_jobs(out / "folds.jsonl", jobs, known_groups.score_fold).explode("loglik")
    rows = pd.DataFrame({"table": ours["table"], "loglik": ours["loglik"].astype(float)})
    rows["gain"] = rows["loglik"].to_numpy() - theirs["loglik"].to_numpy(float)
    by_table = rows.groupby("table", sort=False)
    table = by_table.mean().assign(gain_se=by_table["gain"].sem())
    return pd.concat([table, table[["gain"]].agg(["mean"])])


def times(out: Path, names: Sequence[str]) -> pd.DataFrame:
    """By table: the seconds of a compiled default fit, in turn with release 0.1."""
    with released("time_fit") as work:

        def both(**job: object) -> Record:
            return {"release": work(**job)["seconds"], **known_groups.time_fit(**job)}

        jobs = [{"table": name, "repeats": _TIMED_FITS} for name in names]
        table = run_jobs(out / "times.jsonl", jobs, both).set_index("table")[["seconds", "release"]]
    return table.assign(ratio=table["seconds"] / table["release"])


def _fits(out: Path, names: Sequence[str]) -> pd.DataFrame:
    jobs = [{"table": name, "seed": seed} for name in names for seed in range(N_SEEDS)]
    return run_jobs(out / "seeds.jsonl", jobs, _fit)


def _fit(table: str, seed: int) -> Record:
    rows, known = known_groups.load(table)
    fit = known_groups.fit(table, rows, seed)
    classes_first = fit.solution(int(fit.solutions["classes_first"].idxmax()))
    latent_class = known_groups.fit(table, rows, seed, blocks="independent", n_modes="all")
    fits = {"density": fit, "classes_first": classes_first, "latent_class": latent_class}
    return {
        **{
            name: adjusted_rand_score(known.dropna(), one.predict()[known.notna()])
            for name, one in fits.items()
        },
        "gain_kept": (latent_class.bic - classes_first.bic) / (latent_class.bic - fit.bic),
        "bic": fit.bic,
        "ebic": fit.ebic,
        "tied": bool(fit.solutions["tied"].any()),
        "doubted": any("a better one may exist" in warning for warning in fit.warnings),
        "classes": fit.predict().tolist(),
    }
