"""Dependence between pairs of variables. Each pair uses the rows that show both.

The two-way tables of all pairs form one square array, with the levels laid end to end on both axes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from cmm_jax.data.codebook import Codebook
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows, subsample
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.runtime.memory import require_memory
from cmm_jax.runtime.shapes import chunks

_BYTES_PER_PAIR_OF_LEVELS = 48
_RAKING_PASSES, _RAKING_TOLERANCE = 200, 1e-8
MOST_CROSSED_LEVELS = 2000  # beyond these, pairs are crossed only on request
_MOST_CROSSED_ROWS = 20_000
_GROSS_MISFIT, _FALSE_MISFIT = 0.3, 1e-4  # Cohen's w, and the chance that any pair seems to misfit at all
_MISSED_CORRELATION = 0.15

Tables = Float[np.ndarray, "levels levels"]
Pairs = Float[np.ndarray, "variables variables"]


class Association(NamedTuple):
    """Cramér's V, which is NaN where a variable shows one level only, and the weight behind it."""

    v: Pairs
    size: Pairs


def _indicators(structure: Structure, rows: Rows) -> Float[np.ndarray, "rows levels"]:
    """Scaled by the root of the weight, so that the product with its transpose counts pairs."""
    n_levels = sum(structure.n_levels)
    indicators = np.zeros((len(rows.codes), n_levels + 1))
    places = np.where(rows.codes == MISSING, n_levels, rows.codes + structure.first_levels)
    np.put_along_axis(indicators, places, np.sqrt(rows.weights)[:, None], axis=1)
    return indicators[:, :n_levels]


def _two_way_tables(structure: Structure, rows: Rows) -> Tables:
    n_levels = sum(structure.n_levels)
    what = f"Crossing all {n_levels:,} levels"
    require_memory(_BYTES_PER_PAIR_OF_LEVELS * n_levels**2, what, "Fit fewer columns, or merge rare levels.")
    tables = np.zeros((n_levels, n_levels))
    for chunk in chunks(len(rows.codes), n_levels):
        indicators = _indicators(structure, rows.take(chunk))
        tables += indicators.T @ indicators
    return tables


def _by_variable(structure: Structure, values: np.ndarray, axis: int) -> np.ndarray:
    return np.add.reduceat(values, structure.first_levels, axis=axis, dtype=float)


def _by_pair(structure: Structure, tables: Tables) -> Pairs:
    return _by_variable(structure, _by_variable(structure, tables, 1), 0)


def _row_margins(structure: Structure, tables: Tables) -> Tables:
    """For every entry, the total of its row within its own two-way table."""
    return np.repeat(_by_variable(structure, tables, 1), structure.n_levels, axis=1)


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(top.shape, otherwise), where=bottom > 0)


def _levels_shown(structure: Structure, tables: Tables) -> Pairs:
    """How many levels the first variable of each pair shows."""
    return _by_variable(structure, _by_variable(structure, tables, 1) > 0, 0)


def _degrees_of_freedom(structure: Structure, tables: Tables) -> Pairs:
    free = np.maximum(_levels_shown(structure, tables) - 1, 0)
    return free * free.T


def _correlations(structure: Structure, tables: Tables) -> Pairs:
    """Of the levels' numbers."""
    steps = np.concatenate([np.arange(count) for count in structure.n_levels])[:, None]
    n = _by_pair(structure, tables)
    mean, square, product = (
        _ratio(_by_pair(structure, tables * values), n) for values in (steps, steps**2, steps * steps.T)
    )
    variance = (square - mean**2).round(9).clip(0)
    return _ratio(product - mean * mean.T, np.sqrt(variance * variance.T))


def association(structure: Structure, rows: Rows) -> Association:
    tables = _two_way_tables(structure, rows)
    shares = _ratio(tables, _row_margins(structure, tables))
    phi_squared = np.maximum(_by_pair(structure, shares * shares.T) - 1, 0.0)
    shown = _levels_shown(structure, tables)
    v = np.sqrt(_ratio(phi_squared, np.minimum(shown, shown.T) - 1, np.nan))
    return Association(np.minimum(v, 1.0), _by_pair(structure, tables))


def association_by_class(
    structure: Structure, class_probs: Float[np.ndarray, "rows classes"], rows: Rows
) -> list[Association]:
    """Each row counts in its likeliest class, as in the paper."""
    classes = class_probs.argmax(axis=1)
    members = (classes == class_ for class_ in range(class_probs.shape[1]))
    return [association(structure, rows.take(own)) for own in members]


def cramers_v(
    codebook: Codebook,
    structure: Structure,
    smoothed: Estimate | None,
    rows: Rows,
    labels: Sequence[int | str],
) -> pd.DataFrame:
    """Within the classes of `smoothed`, or over all rows if it is None."""
    names = pd.Index(codebook.names, name="variable")
    if smoothed is None:
        return pd.DataFrame(association(structure, rows).v, names, codebook.names)
    found = association_by_class(structure, score_rows(smoothed, rows).class_probs, rows)
    squares = {
        label: pd.DataFrame(one.v, names, codebook.names) for label, one in zip(labels, found, strict=True)
    }
    return pd.concat(squares, names=["class"])


def _raked(structure: Structure, expected: Tables, observed: Tables) -> Tables:
    """`expected` scaled to the observed margins, so that a poor margin does not pass for dependence."""
    targets = _row_margins(structure, observed)
    for _ in range(_RAKING_PASSES):
        # Both arrays are symmetric in their meaning, so a transpose turns columns into rows.
        margins = _row_margins(structure, expected)
        previous, expected = expected, (expected * _ratio(targets, margins)).T
        if np.abs(expected - previous).max() <= _RAKING_TOLERANCE * targets.max():
            break
    return expected


def bivariate_residuals(codebook: Codebook, estimate: Estimate, rows: Rows) -> pd.DataFrame:
    structure = estimate.structure
    observed = _two_way_tables(structure, rows)
    expected = _raked(structure, estimate.measurement.pair_probs(estimate.proportions), observed)
    first, second = np.triu_indices(len(codebook.names), 1)
    chi2 = _by_pair(structure, _ratio((observed - expected) ** 2, expected))[first, second]
    df = _degrees_of_freedom(structure, observed)[first, second].astype(int)
    names = np.array(codebook.names, dtype=object)
    columns = {
        "first": names[first],
        "second": names[second],
        "same_block": structure.labels[first] == structure.labels[second],
        "n": _by_pair(structure, observed)[first, second],
        "chi2": chi2,
        "df": df,
        "bvr": _ratio(chi2, df),
    }
    return pd.DataFrame(columns).sort_values("bvr", ascending=False, kind="stable", ignore_index=True)


class CrossedRows:
    """The fitted rows' two-way tables, made once for all the models that are checked against them."""

    def __init__(self, codebook: Codebook, rows: Rows, ratings: Sequence[str] = ()) -> None:
        self._ratings = ratings
        if min(len(rows.weights), rows.weights.sum()) > _MOST_CROSSED_ROWS:
            rows = subsample(rows, _MOST_CROSSED_ROWS, np.random.default_rng(0))
        self._names, self._rows, self._observed = codebook.names, rows, None
        if sum(codebook.n_levels) <= MOST_CROSSED_LEVELS:
            self._observed = _two_way_tables(Structure.independent(codebook.n_levels), rows)

    def misfit(self, estimate: Estimate) -> tuple[str, ...]:
        """The worst pair in different blocks whose dependence the model misses grossly, if there is one.

        Of rating scales a missed correlation is enough, and the other scales are named after the pair.
        """
        structure, observed = estimate.structure, self._observed
        if observed is None or np.count_nonzero(estimate.proportions) < 2:
            return ()
        expected = _raked(structure, self._expected(estimate), observed)
        g2 = 2 * _by_pair(structure, special.xlogy(observed, _ratio(observed, expected, 1.0))).clip(0)
        df, apart = _degrees_of_freedom(structure, observed), structure.labels[:, None] < structure.labels
        is_gross = apart & (g2 - df > _GROSS_MISFIT**2 * _by_pair(structure, observed))
        is_gross &= special.chdtrc(df.clip(1), g2) * apart.sum() < _FALSE_MISFIT
        badness = is_gross * _ratio(g2, df)
        if self._ratings and not badness.any():
            is_rating = np.isin(self._names, self._ratings)
            missed = np.abs(_correlations(structure, observed) - _correlations(structure, expected))
            chance = special.chdtrc(1, missed**2 * _by_pair(structure, observed)) * apart.sum()
            is_missed = (missed > _MISSED_CORRELATION) & (chance < _FALSE_MISFIT)
            badness = missed * (is_missed & apart & np.outer(is_rating, is_rating))
        if not badness.any():
            return ()
        pair = [self._names[one] for one in sorted(np.unravel_index(np.argmax(badness), badness.shape))]
        return tuple(dict.fromkeys([*pair, *(self._ratings if set(pair) <= set(self._ratings) else ())]))

    def _expected(self, estimate: Estimate) -> Tables:
        """Between blocks. Each pair has the classes of the rows that show it, as gaps may go with a class."""
        structure, (codes, weights) = estimate.structure, self._rows[:2]
        class_probs = score_rows(estimate, self._rows).class_probs
        shown, expected = 1.0 * (codes != MISSING), np.zeros((sum(structure.n_levels),) * 2)
        for probs, margins in zip(class_probs.T, estimate.measurement.profiles(), strict=True):
            sizes = (shown.T * (weights * probs) @ shown).repeat(structure.n_levels, 0)
            expected += sizes.repeat(structure.n_levels, 1) * np.outer(margins, margins)
        return expected
