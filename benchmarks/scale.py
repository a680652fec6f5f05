"""How time and memory grow, and two large fits."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import cmm_jax as cmm
from benchmarks.measure import Figure, in_fresh_process, peak_gigabytes, timed
from benchmarks.sweeps import sweep_cost
from benchmarks.tables import N_CLASSES, complete_rows, pairs, simulate

_SWEEPS = 8


def growth(quick: bool) -> Iterator[Figure]:
    """one sweep of every chain, from 10,000 rows, 20 variables and 4 chains to ten times each"""
    base = {"rows": 200 if quick else 10_000, "variables": 5 if quick else 20, "chains": 4}
    costs = {}
    for grown in (None, *base):
        n_rows, n_variables, n_chains = (size * (10 if name == grown else 1) for name, size in base.items())
        codes = simulate(n_rows, n_variables, paired=True)
        costs[grown] = cost = in_fresh_process(sweep_cost, codes, N_CLASSES, n_chains, _SWEEPS)
        name = f"ten times the {grown}" if grown else "base"
        yield Figure(f"{name}: a sweep", 1000 * cost.seconds, "ms")
        yield Figure(f"{name}: compiling", cost.compiling, "s")
        if grown:
            yield Figure(f"{name}: time / base", cost.seconds / costs[None].seconds, "times", at_most=12)
        if grown in ("rows", "variables"):
            yield Figure(f"{name}: memory / base", cost.n_bytes / costs[None].n_bytes, "times", at_most=10)


def million(quick: bool) -> Iterator[Figure]:
    """a default fit of 1,000,000 rows and 50 variables with 10% gaps and 5 classes, compiling included"""
    n_rows, n_variables = (2000, 10) if quick else (1_000_000, 50)
    found, seconds, peak = in_fresh_process(_fit_simulated, n_rows, n_variables)
    yield Figure("time", seconds, "s")
    yield Figure("peak memory of the process", peak, "GB", at_most=4)
    yield Figure(f"dependent pairs found as blocks, of {len(pairs(n_variables))}", found)


def dna(quick: bool) -> Iterator[Figure]:
    """a default fit of the splice junctions (3,186 rows, 180 variables) with 3 classes, compiling included"""
    n_triplets = 4 if quick else 60
    whole, bic, seconds = in_fresh_process(_fit_dna, n_triplets)
    yield Figure("time", seconds, "s", at_most=60)
    yield Figure("BIC, on the paper's scale", -bic / 2)
    yield Figure(f"triplets that lie in one block, of {n_triplets}", whole, at_least=n_triplets - 1)


def _fit_simulated(n_rows: int, n_variables: int) -> tuple[int, float, float]:
    codes = simulate(n_rows, n_variables, paired=True)
    rng = np.random.default_rng(1)
    for column in codes.T:
        column[rng.random(n_rows) < 0.1] = -1
    fit, seconds = timed(lambda: cmm.fit(codes, N_CLASSES, missing=[-1], progress=False))
    found = sum(tuple(map(str, pair)) in fit.blocks for pair in pairs(n_variables))
    return found, seconds, peak_gigabytes()


def _fit_dna(n_triplets: int) -> tuple[int, float, float]:
    table = complete_rows("dna").iloc[:, : 3 * n_triplets]
    fit, seconds = timed(lambda: cmm.fit(table, 3, progress=False))
    triplets = table.columns.to_numpy().reshape(-1, 3)
    return (
        sum(any(set(triplet) <= set(block) for block in fit.blocks) for triplet in triplets),
        fit.bic,
        seconds,
    )
