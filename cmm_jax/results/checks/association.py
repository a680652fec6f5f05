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
from cmm_jax.model.measurement.measured.normals import Normals
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows, subsample
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.results.checks.indicators import Standards, indicators_of, standards_of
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


def _two_way_tables(structure: Structure, rows: Rows, standards: Standards) -> Tables:
    n_levels = sum(structure.n_levels)
    what = f"Crossing all {n_levels:,} levels"
    require_memory(_BYTES_PER_PAIR_OF_LEVELS * n_levels**2, what, "Fit fewer columns, or merge rare levels.")
    tables = np.zeros((n_levels, n_levels))
    for chunk in chunks(len(rows.codes), n_levels):
        indicators = indicators_of(structure.n_levels, rows.codes[chunk], standards) * np.sqrt(
            rows.weights[chunk, None]
        )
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


def association(structure: Structure, rows: Rows, measured: Sequence[int] = ()) -> Association:
    tables = _two_way_tables(structure, rows, standards_of(rows, measured))
    shares = _ratio(tables, _row_margins(structure, tables))
    phi_squared = np.maximum(_by_pair(structure, shares * shares.T) - 1, 0.0)
    shown = _levels_shown(structure, tables)
    v = np.sqrt(_ratio(phi_squared, np.minimum(shown, shown.T) - 1, np.nan))
    return Association(np.minimum(v, 1.0), _by_pair(structure, tables))


def association_by_class(
    structure: Structure,
    class_probs: Float[np.ndarray, "rows classes"],
    rows: Rows,
    measured: Sequence[int] = (),
) -> list[Association]:
    """Each row counts in its likeliest class, as in the paper."""
    classes = class_probs.argmax(axis=1)
    members = (classes == class_ for class_ in range(class_probs.shape[1]))
    return [association(structure, rows.take(own), measured) for own in members]


def cramers_v(
    codebook: Codebook,
    estimate: Estimate,
    smoothed: Estimate | None,
    rows: Rows,
    labels: Sequence[int | str],
) -> pd.DataFrame:
    """Within the classes of `smoothed`, or over all rows if it is None."""
    names = pd.Index(codebook.names, name="variable")
    if smoothed is None:
        return pd.DataFrame(association(estimate.structure, rows, codebook.measured).v, names, codebook.names)
    found = association_by_class(
        estimate.structure, score_rows(smoothed, rows).class_probs, rows, codebook.measured
    )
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


def _categorical_tables(codebook: Codebook, rows: Rows) -> Tables:
    """Those of a measured variable are empty."""
    unscaled = dict.fromkeys(codebook.measured, (0.0, np.nan))
    return _two_way_tables(Structure.independent(codebook.n_levels), rows, unscaled)


def _with_measured(
    codebook: Codebook, estimate: Estimate, rows: Rows, found: Sequence[Pairs]
) -> Sequence[Pairs]:
    """The χ², the degrees of freedom and the size of all pairs, from those `found` for the categorical ones.

    A measured variable's χ² is n times the squared correlations of its residual within the classes, with the
    other's residual or with those of its levels, less any that the model expects.
    """
    if not (measured := list(codebook.measured)):
        return found
    structure, standards = estimate.structure, {one: codebook.variables[one].standard for one in measured}
    owner, firsts, normals = (
        structure.level_variable,
        structure.first_levels[measured],
        estimate.part(Normals),
    )
    profiles = estimate.smoothed(rows.weights.sum()).measurement.profiles()
    # The second entry of a measured variable is the mirror of the first, and is left out.
    centres, spreads = profiles.copy(), np.sqrt(profiles.clip(1e-12))
    centres[:, firsts], spreads[:, firsts] = (1 + profiles[:, firsts]) / 2, profiles[:, firsts + 1] / 2
    spreads[:, firsts + 1] = np.inf
    correlations = normals.items.correlations if normals else ()
    products, squares, sizes = np.zeros((len(owner), len(owner))), np.zeros(len(owner)), 0 * found[0]
    for part in map(rows.take, chunks(len(rows.codes), len(owner))):
        indicators, shown = (
            indicators_of(structure.n_levels, part.codes, standards),
            1.0 * (part.codes != MISSING),
        )
        for class_, counts in enumerate(score_rows(estimate, part).class_probs.T * part.weights):
            residuals = (indicators - centres[class_]) / spreads[class_] * shown[:, owner]
            products += residuals.T * counts @ residuals
            squares += counts @ residuals**2
            sizes += (both := shown.T * counts @ shown)
            if normals:
                places = structure.first_levels[normals.variables]
                products[np.ix_(places, places)] -= (
                    correlations[class_] * both[np.ix_(*[normals.variables] * 2)]
                )
    is_measured = np.isin(range(len(sizes)), measured)
    # Overdispersion is no dependence.
    variances = np.where(is_measured, _ratio(_by_variable(structure, squares, 0), sizes.diagonal(), 1.0), 1.0)
    chi2 = _ratio(_by_pair(structure, products**2), sizes * np.outer(variances, variances))
    df = np.outer(*[np.array(structure.n_levels) - 1] * 2) * (sizes > 0)
    return np.where(is_measured | is_measured[:, None], [chi2, df, sizes], found)  # type: ignore[return-value]


def bivariate_residuals(codebook: Codebook, estimate: Estimate, rows: Rows) -> pd.DataFrame:
    structure = estimate.structure
    observed = _categorical_tables(codebook, rows)
    expected = _raked(structure, estimate.measurement.pair_probs(estimate.proportions), observed)
    first, second = np.triu_indices(len(codebook.names), 1)
    chi2 = _by_pair(structure, _ratio((observed - expected) ** 2, expected))
    found = chi2, _degrees_of_freedom(structure, observed), _by_pair(structure, observed)
    chi2, df, sizes = (own[first, second] for own in _with_measured(codebook, estimate, rows, found))
    names = np.array(codebook.names, dtype=object)
    columns = {
        "first": names[first],
        "second": names[second],
        "same_block": structure.labels[first] == structure.labels[second],
        "n": sizes,
        "chi2": chi2,
        "df": df.astype(int),
        "bvr": _ratio(chi2, df),
    }
    return pd.DataFrame(columns).sort_values("bvr", ascending=False, kind="stable", ignore_index=True)


class CrossedRows:
    """The fitted rows' two-way tables, made once for all the models that are checked against them."""

    def __init__(self, codebook: Codebook, rows: Rows, ratings: Sequence[str] = ()) -> None:
        self._codebook, self._ratings = codebook, ratings
        if min(len(rows.weights), rows.weights.sum()) > _MOST_CROSSED_ROWS:
            rows = subsample(rows, _MOST_CROSSED_ROWS, np.random.default_rng(0))
        self._names, self._rows, self._observed = codebook.names, rows, None
        if sum(codebook.n_levels) <= MOST_CROSSED_LEVELS:
            self._observed = _categorical_tables(codebook, rows)

    def misfit(self, estimate: Estimate) -> tuple[str, ...]:
        """The worst pair in different blocks whose dependence the model misses grossly, if there is one.

        Of rating scales a missed correlation is enough, and the other scales are named after the pair.
        """
        structure, observed = estimate.structure, self._observed
        if observed is None or np.count_nonzero(estimate.proportions) < 2:
            return ()
        expected = _raked(structure, self._expected(estimate), observed)
        g2 = 2 * _by_pair(structure, special.xlogy(observed, _ratio(observed, expected, 1.0))).clip(0)
        found = g2, _degrees_of_freedom(structure, observed), _by_pair(structure, observed)
        g2, df, sizes = _with_measured(self._codebook, estimate, self._rows, found)
        apart = structure.labels[:, None] < structure.labels
        is_gross = apart & (g2 - df > _GROSS_MISFIT**2 * sizes)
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
