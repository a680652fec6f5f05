"""Posterior predictive checks of the one-way and two-way tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.errors import CmmError
from cmm_jax.results.posterior.container import codebook_of, variable_of
from cmm_jax.runtime.memory import require_memory

_MAX_REPLICATES = 1000
_ROWS_AT_ONCE = 20_000


def predictive_check(idata: Any, *, order: int = 2) -> pd.DataFrame:
    """Each cell of every one-way (`order=1`) or two-way table, against its posterior predictive counts.

    A line has `variable` and `level` (and `variable_2`, `level_2`), the `observed` count, the mean count of
    the replicates (`expected`), their central 95% interval (`lower`, `upper`), and `p_value`: the share of
    replicates above the observed count, ties counting half. Values near 0 or 1 show misfit.
    """
    if order not in (1, 2):
        raise CmmError(f"`order` must be 1 (one-way tables) or 2 (two-way tables); got {order!r}.")
    remedy = "Pass the result of `cmm.sample`, run with whole weights and `row_draws` above 0."
    replicates = variable_of(idata, "posterior_predictive", "answers", remedy).transpose(..., "row", "item")
    observed = variable_of(idata, "observed_data", "answers").values
    tables = replicates.values.reshape(-1, *observed.shape)
    tables = tables[:: -(-len(tables) // _MAX_REPLICATES)]

    codebook = codebook_of(idata)
    owner = np.repeat(np.arange(len(codebook.n_levels)), codebook.n_levels)
    cells = (np.arange(len(owner)),) if order == 1 else np.nonzero(owner[:, None] < owner)
    require_memory(16 * len(tables) * len(cells[0]), "The predictive check", "Use `order=1`, or fewer draws.")
    seen = _count(observed, owner, cells)
    counts = np.array([_count(table, owner, cells) for table in tables])

    levels = np.array([level for variable in codebook.variables for level in variable.levels], object)
    columns: dict[str, np.ndarray] = {}
    for suffix, side in zip(("", "_2"), cells, strict=False):
        columns |= {
            f"variable{suffix}": np.array(codebook.names)[owner[side]],
            f"level{suffix}": levels[side],
        }
    lower, upper = np.quantile(counts, [0.025, 0.975], axis=0)
    p_value = (1 + np.sign(counts - seen).mean(axis=0)) / 2
    return pd.DataFrame(columns).assign(
        observed=seen.astype(np.int64),
        expected=counts.mean(axis=0),
        lower=lower,
        upper=upper,
        p_value=p_value,
    )


def _count(
    codes: Int[np.ndarray, "rows variables"], owner: Int[np.ndarray, " levels"], cells: tuple[np.ndarray, ...]
) -> Float[np.ndarray, " cells"]:
    """How many rows show each level, or each pair of levels. A gap shows none."""
    level_codes = np.arange(len(owner)) - np.searchsorted(owner, owner)
    total = np.zeros(len(cells[0]))
    for first in range(0, len(codes), _ROWS_AT_ONCE):
        shows = (codes[first : first + _ROWS_AT_ONCE, owner] == level_codes).astype(np.float32)
        total += shows.sum(axis=0) if len(cells) == 1 else (shows.T @ shows)[cells]
    return total
