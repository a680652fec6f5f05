"""Intervals and tests from a covariance: normal and χ², or t and F on a design's degrees of freedom."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

CONFIDENCE = 0.95
NO_FREEDOM = (
    "These rows lie in one cluster of each of their strata, which leaves the design no degree of freedom, so "
    "there is no interval and no test. Study a wider subgroup, or merge strata."
)


def critical_value(design_df: int | None) -> float:
    share = (1 + CONFIDENCE) / 2
    return float(special.ndtri(share) if design_df is None else special.stdtrit(design_df, share))


def interval_columns(
    estimates: Float[np.ndarray, " m"], variances: Float[np.ndarray, " m"], design_df: int | None
) -> dict[str, Any]:
    errors = np.sqrt(np.maximum(variances, 0.0))
    reach = critical_value(design_df) * errors
    return {"estimate": estimates, "se": errors, "lower": estimates - reach, "upper": estimates + reach}


def p_values(columns: dict[str, Any], design_df: int | None) -> Float[np.ndarray, " m"]:
    """Two-sided, against 0. An infinite error allows no test."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = -np.abs(np.where(columns["estimate"] == 0, 0.0, columns["estimate"] / columns["se"]))
    tails = special.ndtr(ratios) if design_df is None else special.stdtr(design_df, ratios)
    return np.where(np.isinf(columns["se"]), np.nan, 2 * tails)


def holm(p_values: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """Holm's correction for their number. NaN stands for no test, and stays."""
    order, corrected = np.argsort(p_values), np.empty(len(p_values))
    corrected[order] = in_turn(p_values[order])
    return corrected


def in_turn(p_values: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    """The same for tests that were made in this order, with any NaN last."""
    n_left = np.count_nonzero(~np.isnan(p_values)) - np.arange(len(p_values))
    return np.maximum.accumulate(p_values * n_left).clip(max=1)


def joint_test(
    estimates: Float[np.ndarray, " m"], covariance: Float[np.ndarray, "m m"], design_df: int | None
) -> tuple[float, int, float]:
    """Wald's statistic that all are 0, its degrees of freedom, and its p-value.

    Under a design the p-value is that of Korn and Graubard's adjusted F, and there is no test of more than
    its clusters can carry.
    """
    df = len(estimates)
    if not np.isfinite(covariance).all() or not np.isfinite(estimates).all():
        return math.nan, df, math.nan
    roots = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(roots, roots))
    kept = values > 1e-10
    if design_df is not None and df > min(design_df, kept.sum()):
        return math.nan, df, math.nan
    if not (df := int(kept.sum())):
        return 0.0, 0, 1.0
    statistic = float(np.sum((estimates / roots @ vectors[:, kept]) ** 2 / values[kept]))
    if design_df is None:
        return statistic, df, float(special.chdtrc(df, statistic))
    left = design_df - df + 1
    return statistic, df, float(special.fdtrc(df, left, statistic * left / (df * design_df)))


def untestable(what: str, design_df: int | None) -> str:
    return (
        f"There is no joint test of {what}: it needs more degrees of freedom than its clusters give. The "
        f"design has {design_df} in these rows (clusters less strata). Merge levels, or read the single "
        "tests."
    )
