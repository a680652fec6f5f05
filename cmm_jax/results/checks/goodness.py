"""Observed against expected counts of whole rows. Only patterns that occur are ever visited.

Follow-up questions are summed out, since the rows that answer them are no fair sample.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from cmm_jax.arguments import whole_number
from cmm_jax.data.codebook import Codebook
from cmm_jax.data.survey.skips.follow_ups import skip_labels
from cmm_jax.errors import CmmError
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING
from cmm_jax.results.checks import resampling

_REPLICATE_RANDOM_STARTS = 3


Asked = Bool[np.ndarray, " variables"]


def _asked_of_all(codebook: Codebook) -> Asked:
    if codebook.measured:
        raise CmmError(
            "Pattern counts, G² and χ² need categorical variables, and this fit has continuous ones or "
            "counts. Use bivariate_residuals or dependence_test, which take each pair of variables by "
            "itself."
        )
    asked = ~np.isin(codebook.names, list(skip_labels(codebook.follow_ups)))
    if not asked.any():
        raise CmmError(
            "Pattern counts, G² and χ² need variables that everyone was asked, and all are follow-ups. "
            "Use bivariate_residuals or dependence_test, which take each pair of variables by itself."
        )
    return asked


def _complete(rows: Rows, asked: Asked) -> Rows:
    whole = (rows.codes[:, asked] != MISSING).all(axis=1)
    if not whole.any():
        raise CmmError(
            "Pattern counts, G² and χ² need rows without gaps, and there is none. "
            "Use bivariate_residuals or dependence_test, which take each pair of variables by itself."
        )
    return Rows(np.where(asked, rows.codes[whole], MISSING), rows.weights[whole]).distinct()


def _log_expected(estimate: Estimate, complete: Rows) -> Float[np.ndarray, " patterns"]:
    loglik = score_rows(estimate, complete).loglik
    return loglik + np.log(complete.weights.sum())


def _statistics(estimate: Estimate, rows: Rows, asked: Asked) -> tuple[float, float]:
    """G² and χ². Expected counts add up to n, so the patterns that do not occur need no visit."""
    complete = _complete(rows, asked)
    log_ratio = np.log(complete.weights) - _log_expected(estimate, complete)
    with np.errstate(over="ignore"):
        chi2 = complete.weights @ np.expm1(log_ratio)
    return max(2 * float(complete.weights @ log_ratio), 0.0), max(float(chi2), 0.0)


def pattern_counts(codebook: Codebook, estimate: Estimate, rows: Rows) -> pd.DataFrame:
    complete = _complete(rows, asked := _asked_of_all(codebook))
    expected = np.exp(_log_expected(estimate, complete))
    with np.errstate(divide="ignore"):
        residual = (complete.weights - expected) / np.sqrt(expected)
    counts = pd.DataFrame(
        {"observed": complete.weights, "expected": expected, "residual": residual},
        pd.MultiIndex.from_frame(codebook.decode(complete.codes).loc[:, asked]),
    )
    return counts.sort_values("observed", ascending=False, kind="stable")


def goodness_of_fit(
    codebook: Codebook, estimate: Estimate, rows: Rows, n_replicates: int, seed: int
) -> pd.DataFrame:
    asked, structure = _asked_of_all(codebook), estimate.structure
    observed, size = _statistics(estimate, rows, asked), _complete(rows, asked).weights.sum()
    n_patterns = math.prod(np.compress(asked, structure.n_levels).tolist())
    is_seen = [asked[list(block)].any() for block in structure.blocks]
    df = n_patterns - estimate.n_classes - int(estimate.measurement.block_params @ is_seen)
    p_values: Sequence[float] = (math.nan, math.nan)
    if whole_number(n_replicates, "n_replicates", 0):
        p_values = _bootstrap_p_values(estimate, rows, asked, observed, n_replicates, seed)
        source = "bootstrap"
    elif not asked.all():
        source = "none: the follow-ups that are left out shaped the fit; pass n_replicates"
    elif rows.known is not None:
        source = "none: the known classes shaped the fit; pass n_replicates"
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
        "n_left_out": rows.weights[(rows.codes[:, asked] == MISSING).any(axis=1)].sum(),
    }
    return pd.DataFrame([row])


def _bootstrap_p_values(
    estimate: Estimate, rows: Rows, asked: Asked, observed: tuple[float, float], n_replicates: int, seed: int
) -> list[float]:
    def measure(replicates: Sequence[resampling.Replicate]) -> list[tuple[float, float, bool]]:
        refits = resampling.refit_replicates(estimate, replicates, _REPLICATE_RANDOM_STARTS)
        return [
            (*_statistics(fit, one.rows, asked), fit.converged)
            for fit, one in zip(refits, replicates, strict=True)
        ]

    draw = resampling.from_the_model(estimate, rows)
    *replicated, converged = np.transpose(resampling.over_replicates(measure, draw, rows, n_replicates, seed))
    resampling.warn_if_unconverged(converged)
    return list(map(resampling.p_value, observed, replicated))
