"""Posterior predictive checks of the one-way and two-way tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import MISSING
from cmm_jax.data.survey.skips.follow_ups import CLOSED, OPEN, Sides, shut
from cmm_jax.errors import CmmError
from cmm_jax.results.checks.indicators import indicators_of
from cmm_jax.results.posterior.container import codebook_of, codes_of, variable_of
from cmm_jax.results.posterior.pairs import judge_pairs
from cmm_jax.runtime.memory import require_memory

MOST_REPLICATES = 1000
_LEAST_FOR_PAIRS = 20  # with fewer, no p-value could fall below 5%
_ROWS_AT_ONCE = 20_000  # their counts fit in 16 bits

Codes = Int[np.ndarray, "rows variables"]
Owners = Int[np.ndarray, " levels"]
Cells = tuple[Int[np.ndarray, " cells"], ...]


def predictive_check(idata: Any, *, order: int = 2, by: str = "cell") -> pd.DataFrame:
    """The one-way (`order=1`) or two-way tables, against those of the posterior's replicates.

    With `by="cell"`, a line has `variable` and `level` (and `variable_2`, `level_2`), the `observed` count,
    the mean count of the replicates (`expected`), their central 95% interval (`lower`, `upper`), and
    `p_value`: the share of replicates above the observed count, ties counting half. Values near 0 or 1 show
    misfit.

    With `by="pair"`, a line judges the whole table of `variable` and `variable_2`, and the worst comes first.
    `z` is its misfit in standard deviations of the replicates', and `cause` says whether that lies in the
    pair's "dependence" or in one variable's "levels". `p_value` is the share of replicates that misfit as
    much in this pair, and `p_adjusted` in any pair; up to 0.05 the pair is `flagged`. `observed`,
    `expected`, `lower` and `upper` then hold Cramér's V. A continuous or count variable has no cells, and
    in a pair it is judged by its mean and its correlations.

    A misfit is the root of a χ² about the mean of all tables, the observed one included. So `z` stays below
    the root of their number, and the check needs 20 replicates. A follow-up counts only where the replicate's
    own gate is open.
    """
    if order not in (1, 2):
        raise CmmError(f"`order` must be 1 (one-way tables) or 2 (two-way tables); got {order!r}.")
    if by not in ("cell", "pair"):
        raise CmmError(f"`by` must be 'cell' or 'pair'; got {by!r}.")
    if by == "pair" and order == 1:
        raise CmmError("by='pair' judges the two-way tables, and `order` is 1. Leave one of them out.")
    return pair_check(idata) if by == "pair" else _cell_check(idata, order)


def pair_check(idata: Any, most_replicates: int = MOST_REPLICATES) -> pd.DataFrame:
    tables, codebook = _tables(idata, most_replicates), codebook_of(idata)
    if len(tables) <= _LEAST_FOR_PAIRS:
        raise CmmError(
            f"Judging the pairs takes at least {_LEAST_FOR_PAIRS} replicated tables, and the draws hold "
            f"{len(tables) - 1}. Sample again with more `row_draws`."
        )
    owner, cells = _cells(codebook, 2, len(tables))
    singles, pairs = np.empty((len(tables), len(owner))), np.empty((len(tables), len(cells[0])))
    standards = {one: codebook.variables[one].standard for one in codebook.measured}
    for number, table in enumerate(tables):
        asked = _as_asked(codebook, table)
        if standards:
            indicators = indicators_of(codebook.n_levels, asked, standards)
            singles[number], pairs[number] = indicators.sum(axis=0), (indicators.T @ indicators)[cells]
        else:
            singles[number], pairs[number] = _count(asked, owner, 1), _count(asked, owner, 2)
    if not pairs[0].any():
        raise CmmError("No row shows two variables, so there is no pair to judge. Use `order=1`.")
    return judge_pairs(codebook, singles, pairs)


def _cell_check(idata: Any, order: int) -> pd.DataFrame:
    tables, codebook = _tables(idata, MOST_REPLICATES), codebook_of(idata)
    if codebook.measured:
        if len(kept := list(codebook.categorical)) < order:
            raise CmmError("Continuous columns and counts have no cells to check. Pass by='pair'.")
        tables, codebook = [table[:, kept].astype(np.int16) for table in tables], codebook.of_variables(kept)
    owner, cells = _cells(codebook, order, len(tables))
    seen = _count(tables[0], owner, order)
    counts = np.array([_count(table, owner, order) for table in tables[1:]])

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


def _tables(idata: Any, most_replicates: int) -> list[Codes]:
    """The observed table, and then evenly spaced replicates."""
    remedy = "Pass the result of `cmm.sample`, run with whole weights and `row_draws` above 0."
    variable_of(idata, "posterior_predictive", "answers", remedy)
    observed = codes_of(idata.observed_data)
    tables = codes_of(idata.posterior_predictive).reshape(-1, *observed.shape)
    return [observed, *tables[:: -(-len(tables) // most_replicates)]]


def _cells(codebook: Codebook, order: int, n_tables: int) -> tuple[Owners, Cells]:
    """Each level's variable, and the one or two levels of each cell."""
    owner = np.repeat(np.arange(len(codebook.n_levels)), codebook.n_levels)
    cells = (np.arange(len(owner)),) if order == 1 else np.nonzero(owner[:, None] < owner)
    require_memory(16 * n_tables * len(cells[0]), "The predictive check", "Use `order=1`, or fewer draws.")
    return owner, cells


def _as_asked(codebook: Codebook, codes: Codes) -> Codes:
    """A replicate draws its gates anew, and would answer follow-ups behind closed ones, as no person does."""
    behind: dict[str, Sides] = {}
    for group in codebook.follow_ups:
        if group.gate in codebook.names:
            gate = codebook.names.index(group.gate)
            closed = [at for at, level in enumerate(codebook.variables[gate].levels) if level in group.closed]
            shut(behind, group, np.where(np.isin(codes[:, gate], closed), CLOSED, OPEN))
    asked = codes.copy()
    for name in behind.keys() & codebook.names:
        asked[behind[name] == CLOSED, codebook.names.index(name)] = MISSING
    return asked


def _count(codes: Codes, owner: Owners, order: int) -> Float[np.ndarray, " cells"]:
    """How many rows show each level, or each pair of levels. A gap shows none.

    The rows are bits, since on a busy machine the threads of a matrix product make it tens of times slower.
    """
    level_codes = (np.arange(len(owner)) - np.searchsorted(owner, owner)).astype(codes.dtype)
    later, counts = np.searchsorted(owner, owner, "right"), []
    for first in range(0, len(codes), _ROWS_AT_ONCE):
        part = codes[first : first + _ROWS_AT_ONCE].T.copy()
        shows = np.zeros((len(owner), -(-part.shape[1] // 64) * 64), bool)
        shows[:, : part.shape[1]] = part[owner] == level_codes[:, None]
        bits = np.packbits(shows, axis=1).view(np.uint64)
        cells = [bits] if order == 1 else (own & bits[start:] for own, start in zip(bits, later, strict=True))
        counts.append(np.concatenate([np.bitwise_count(own).sum(axis=1, dtype=np.uint16) for own in cells]))
    return np.sum(counts, axis=0, dtype=float)
