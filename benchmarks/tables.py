"""The tables that the benchmarks run on."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Int

from benchmarks.measure import Unavailable
from cmm_jax import CmmError
from validation.datasets import DATA_SETS, data_file

N_LEVELS, N_CLASSES = 4, 5
_PAIR_EVERY = 5


def simulate(n_rows: int, n_variables: int, *, paired: bool = False) -> Int[np.ndarray, "rows variables"]:
    """Equal classes with flat Dirichlet profiles. If `paired`, a pair's second often copies its first."""
    rng = np.random.default_rng(0)
    classes = rng.integers(N_CLASSES, size=n_rows)
    codes = np.empty((n_rows, n_variables), np.int8)
    for variable in range(n_variables):
        bounds = rng.dirichlet(np.ones(N_LEVELS), N_CLASSES).cumsum(axis=1)[:, :-1]
        codes[:, variable] = (rng.random((n_rows, 1)) > bounds[classes]).sum(axis=1)
    for first, second in pairs(n_variables) if paired else ():
        codes[:, second] = np.where(rng.random(n_rows) < 0.5, codes[:, first], codes[:, second])
    return codes


def pairs(n_variables: int) -> list[tuple[int, int]]:
    return [(first, first + 1) for first in range(0, n_variables - 1, _PAIR_EVERY)]


def public_path(name: str) -> Path:
    try:
        return data_file(name).resolve()
    except CmmError as error:
        raise Unavailable(str(error)) from None


def complete_rows(name: str) -> pd.DataFrame:
    """A public table's clustered columns, without the rows that have gaps."""
    return pd.read_csv(public_path(name), dtype=str).drop(columns=DATA_SETS[name].left_out).dropna()
