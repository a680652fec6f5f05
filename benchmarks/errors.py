"""Standard errors of a saved model in a new process, where their programs must first be compiled."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import cmm_jax as cmm
from benchmarks.checkouts import checkouts
from benchmarks.measure import Figure
from benchmarks.tables import public_path

_TIME_CALL = """
import sys, time, pandas, cmm_jax
table, fit = pandas.read_csv(sys.argv[1] + "/table.csv"), cmm_jax.load(sys.argv[1] + "/model.json")
started = time.perf_counter()
getattr(fit, sys.argv[2])(*sys.argv[3:], table)
print(time.perf_counter() - started)
"""


def regress(quick: bool) -> Iterator[Figure]:
    """`regress` on two covariates; the election's latent class model with 3 classes"""
    table = pd.read_csv(public_path("election"))
    yield Figure(
        "regress", _seconds(table, table.columns[:12], "regress", "PARTY + AGE")["now"], "s", at_most=3
    )


def wide(quick: bool) -> Iterator[Figure]:
    """`profile_intervals`; 2,000 rows, 3 classes, columns of 4 levels; CMM_BASELINE adds a commit's times"""
    cases = [(30, "plain"), (300, "plain"), (300, "faint"), (1000, "plain")]
    for n_columns, kind in cases[:1] if quick else cases:
        rng = np.random.default_rng(0)
        bounds = rng.dirichlet(np.full(4, 2 if kind == "plain" else 100), (3, n_columns)).cumsum(axis=2)
        codes = (rng.random((2000, n_columns, 1)) > bounds[rng.integers(3, size=2000), :, :-1]).sum(axis=2)
        table, label = pd.DataFrame(codes).add_prefix("q"), f"{n_columns:,} columns, {kind} classes"
        seconds = _seconds(table, table.columns, "profile_intervals", compare=n_columns <= 300)
        yield Figure(label, seconds["now"], "s")
        if "baseline" in seconds:
            yield Figure(f"{label}: time / the baseline's", seconds["now"] / seconds["baseline"], "times")


def _seconds(table: pd.DataFrame, items: pd.Index, *call: str, compare: bool = False) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        plain = {"blocks": "independent", "n_modes": "all", "starts": 4, "progress": False}
        cmm.fit(table, 3, columns=list(items), **plain).save(Path(folder, "model.json"))
        table.to_csv(Path(folder, "table.csv"), index=False)
        command = [sys.executable, "-W", "ignore", "-c", _TIME_CALL, folder, *call]
        with checkouts(os.environ.get("CMM_BASELINE") if compare else None) as places:
            return {
                name: float(subprocess.check_output(command, cwd=place)) for name, place in places.items()
            }
