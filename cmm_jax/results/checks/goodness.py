"""Observed against expected counts of whole rows. Only patterns that occur are ever visited."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from cmm_jax.arguments import whole_number
from cmm_jax.data.codebook import Codebook
from cmm_jax.errors import CmmError
from cmm_jax.inference.em.estimate import Estimate
from cmm_jax.inference.rows import Rows
from cmm_jax.model.structure import MISSING
from cmm_jax.results.checks import resampling
from cmm_jax.results.prediction import score_rows

_REPLICATE_RANDOM_STARTS = 3


def _complete(rows: Rows) -> Rows:
    whole = (rows.codes != MISSING).all(axis=1)
    if not whole.any():
        raise CmmError(
            "Pattern counts, G² and χ² need rows without gaps, and there is none. "
            "Use bivariate_residuals or dependence_test, which take each pair of variables by itself."
        )
    return Rows(rows.codes[whole], rows.weights[whole])


def _log_expected(estimate: Estimate, complete: Rows) -> Float[np.ndarray, " patterns"]:
    loglik = score_rows(estimate.structure, estimate.parameters, complete.codes).loglik
    return loglik + np.log(complete.weights.sum())


def _statistics(estimate: Estimate, rows: Rows) -> tuple[float, float]:
    """G² and χ². Expected counts add up to n, so the patterns that do not occur need no visit."""
    complete = _complete(rows)
    log_ratio = np.log(complete.weights) - _log_expected(estimate, complete)
    with np.errstate(over="ignore"):
        chi2 = complete.weights @ np.expm1(log_ratio)
    return max(2 * float(complete.weights @ log_ratio), 0.0), max(float(chi2), 0.0)


def pattern_counts(codebook: Codebook, estimate: Estimate, rows: Rows) -> pd.DataFrame:
    complete = _complete(rows)
    expected = np.exp(_log_expected(estimate, complete))
    with np.errstate(divide="ignore"):
        residual = (complete.weights - expected) / np.sqrt(expected)
    counts = pd.DataFrame(
        {"observed": complete.weights, "expected": expected, "residual": residual},
        pd.MultiIndex.from_frame(codebook.decode(complete.codes)),
    )
    return counts.sort_values("observed", ascending=False, kind="stable")


def goodness_of_fit(estimate: Estimate, rows: Rows, n_replicates: int, seed: int) -> pd.DataFrame:
    observed, size = _statistics(estimate, rows), _complete(rows).weights.sum()
    n_patterns = math.prod(estimate.structure.n_levels)
    df = n_patterns - 1 - estimate.n_params
    p_values: Sequence[float] = (math.nan, math.nan)
    if whole_number(n_replicates, "n_replicates", 0):
        p_values, source = _bootstrap_p_values(estimate, rows, observed, n_replicates, seed), "bootstrap"
    elif df <= 0:
        source = "none: no degrees of freedom are left"
    elif n_patterns > float(size):
        source = "none: more possible patterns than rows; pass n_replicates"
    else:
        p_values, source = special.chdtrc(df, observed), "chi-squared distribution"
    row = {
        "g2": observed[0],
        "chi2": observed[1],
        "df": df if df < 2**63 else float(df) if df < 2**1023 else math.inf,
        "g2_p_value": p_values[0],
        "chi2_p_value": p_values[1],
        "p_values_from": source,
        "n": size,
        "n_left_out": rows.weights[(rows.codes == MISSING).any(axis=1)].sum(),
    }
    return pd.DataFrame([row])


def _bootstrap_p_values(
    estimate: Estimate, rows: Rows, observed: tuple[float, float], n_replicates: int, seed: int
) -> list[float]:
    def measure(replicates: Sequence[resampling.Replicate]) -> list[tuple[float, float, bool]]:
        refits = resampling.refit_replicates(estimate, replicates, _REPLICATE_RANDOM_STARTS)
        return [
            (*_statistics(fit, one.rows), fit.converged) for fit, one in zip(refits, replicates, strict=True)
        ]

    draw = resampling.from_the_model(estimate, rows)
    *replicated, converged = np.transpose(resampling.over_replicates(measure, draw, rows, n_replicates, seed))
    resampling.warn_if_unconverged(converged)
    return list(map(resampling.p_value, observed, replicated))
