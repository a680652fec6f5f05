"""Fits of the tables with known groups, in calls that an earlier release can make too.

As a script it reads jobs as JSON lines, and answers each with one.
"""

from __future__ import annotations

import json
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import cmm_jax as cmm
from validation import datasets

# Each table is fitted with as many classes as it has groups, and the election with three as well.
TABLES = {
    "seabirds, 3": ("seabirds", 3),
    "acute, 4": ("acute", 4),
    "votes, 2": ("votes", 2),
    "iris, 3": ("iris", 3),
    "wine, 3": ("wine", 3),
    "wdbc, 2": ("wdbc", 2),
    "election, 2": ("election", 2),
    "election, 3": ("election", 3),
    "mushroom, 2": ("mushroom", 2),
    "dna, 3": ("dna", 3),
}


def load(name: str) -> tuple[pd.DataFrame, pd.Series]:
    """The clustered columns, and each row's group or a gap."""
    data, _ = TABLES[name]
    table, groups = datasets.load(data)
    if data == "election":
        vote = cmm.read_table(datasets.data_file(data))["VOTE3"].astype(float)
        groups = vote.where(vote <= 2)  # Gore or Bush
    return table.drop(columns="stalk_root", errors="ignore"), groups


def fit(name: str, table: pd.DataFrame, seed: int, **options: Any) -> cmm.Fit:
    with warnings.catch_warnings(action="ignore", category=cmm.CmmWarning):
        return cmm.fit(table, TABLES[name][1], seed=seed, keep_unused=True, progress=False, **options)


def score_fold(table: str, fold: int) -> dict[str, Any]:
    rows, _ = load(table)
    held_out = datasets.fold_numbers(len(rows)) == fold
    return {"loglik": fit(table, rows[~held_out], fold).score_samples(rows[held_out]).tolist()}


def time_fit(table: str, repeats: int) -> dict[str, Any]:
    """The mean time of a default fit over several seeds, after one that compiles."""
    rows, _ = load(table)
    seconds = []
    for seed in range(repeats + 1):
        started = time.perf_counter()
        fit(table, rows, seed)
        seconds.append(time.perf_counter() - started)
    return {"seconds": float(np.mean(seconds[1:]))}


if __name__ == "__main__":
    for line in sys.stdin:
        task, job = json.loads(line)
        print(json.dumps({"score_fold": score_fold, "time_fit": time_fit}[task](**job)), flush=True)
