"""Intervals for the proportions, the profiles and the means, and odds ratios between the classes."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from cmm_jax.errors import CmmError
from cmm_jax.inference.errors.shares import Shares, class_shares, level_shares
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.normals import Normals
from cmm_jax.model.rows import Rows
from cmm_jax.results.checks.observed import Observed, beyond_chance, observed_profiles
from cmm_jax.results.means import LevelSums, deviation_sums, each_level, mean_sums, upper_tails
from cmm_jax.results.record import Candidate, Record
from cmm_jax.results.study import wald
from cmm_jax.results.study.steps import first_step
from cmm_jax.runtime.memory import require_memory

_ROUNDING = 1e-3  # EM stops a little short of where a free probability equals its share
_UNDETERMINED = (
    "The rows do not determine some of these probabilities, so their errors are infinite and their intervals "
    "run from 0 to 1. Use fewer classes or more items."
)


def share_columns(
    shares: Shares, estimates: Float[np.ndarray, "classes m"], design_df: int | None, notes: list[str]
) -> dict[str, Float[np.ndarray, "classes m"]]:
    """The intervals are those of the rows' shares, and need not hold an estimate that a floor has moved."""
    lower, upper = shares.limits(wald.critical_value(design_df))
    reached = np.where(np.abs(estimates - shares.values) < _ROUNDING, estimates, shares.values)
    notes += [_UNDETERMINED] * bool(np.isinf(shares.noise).any()) + [wald.NO_FREEDOM] * (design_df == 0)
    return {
        "estimate": estimates,
        "se": np.sqrt(shares.variances.clip(0)),
        "lower": np.minimum(lower, reached),
        "upper": np.maximum(upper, reached),
    }


class _Found(NamedTuple):
    """`pooled` marks the sums of shared variables that the rows do not contradict."""

    sums: LevelSums
    shares: Shares
    columns: dict[str, Float[np.ndarray, "classes m"]]
    pooled: Bool[np.ndarray, " m"]


class Intervals:
    """Those of one fit, from the rows behind it. `notes` gets the sentences to warn of."""

    def __init__(
        self, record: Record, candidate: Candidate, sample: Rows, notes: list[str], advance: Any = None
    ) -> None:
        self._estimate, self._classes, self._notes = candidate.outcome.estimate, candidate.classes, notes
        self._codebook, self._candidate, self._design_df = (
            record.codebook,
            candidate,
            sample.degrees_of_freedom(),
        )
        width = self._classes.count * sum(record.codebook.n_levels)
        if sample.design is not None:
            require_memory(
                16 * width * len(sample.weights),
                f"Intervals for {width:,} probabilities",
                "Use fit.bootstrap().",
            )
        self._first = first_step(
            self._estimate, candidate.solution.held, sample.merged(), notes, width, advance
        )

    def proportions(self) -> pd.DataFrame:
        shares = class_shares(self._first, np.ones((len(self._first.derivatives.rows.weights), 1), bool))
        estimates = self._estimate.proportions[:, None]
        columns = share_columns(shares, estimates, self._design_df, self._notes)
        table = pd.DataFrame({name: own[:, 0] for name, own in columns.items()}, self._classes.index())
        return table if len(table) > 1 else table.assign(lower=1.0)

    def profiles(self) -> pd.DataFrame:
        return self._table(self._levels)

    def means(self) -> pd.DataFrame:
        """A mean is a share of its scale's range, so its interval stays within that."""
        table = self._table(self._of(mean_sums(self._codebook)))
        return (
            table.merge(self._deviations(), "left", ["variable", "class"])
            if self._codebook.measured
            else table
        )

    def odds_ratios(self, reference: Any, *, cumulative: bool = False) -> pd.DataFrame:
        """Wald's intervals for the logarithm of the rows' ratio; on the boundary, from the two intervals."""
        if self._classes.count < 2:
            raise CmmError("This fit has one class, so there is none to compare it with. Fit two or more.")
        versus, classes = np.triu_indices(self._classes.count, 1)
        if reference is not None:
            first, *others = self._classes.order_from(reference)
            versus, classes = np.full(len(others), first), np.array(others)
        sums, shares, limited, pooled = self._of(upper_tails(self._codebook)) if cumulative else self._levels
        boundary = shares.on_boundary
        inner, is_inner = np.where(boundary, 0.5, shares.values), ~(boundary[classes] | boundary[versus])
        slopes = 1 / (inner * (1 - inner))
        own, between = slopes**2 * shares.variances, shares.covariances[:, classes, versus].T
        columns = wald.interval_columns(
            special.logit(inner[classes]) - special.logit(inner[versus]),
            own[classes] + own[versus] - 2 * slopes[classes] * slopes[versus] * between,
            self._design_df,
        )
        # EM only creeps towards 0 or 1, and how far it got must not show in a ratio.
        probs = np.stack([limited["estimate"], shares.values]).clip(0, 1)
        probs = np.where(np.minimum(probs, 1 - probs) * shares.sizes < 0.01, probs.round(), probs)
        logits, lowest, highest = map(special.logit, (probs, limited["lower"], limited["upper"]))
        with np.errstate(invalid="ignore", over="ignore"):
            fitted, ratios = logits[:, classes] - logits[:, versus]
            lower = np.where(is_inner, columns["lower"], lowest[classes] - highest[versus])
            upper = np.where(is_inner, columns["upper"], highest[classes] - lowest[versus])
            logs = (
                np.where(_is_shared(self._estimate, sums), 0.0, fitted),
                np.fmin(lower, ratios),
                np.fmax(upper, ratios),
                ratios,
            )
            *limits, observed = np.where(pooled, 1.0, np.exp(logs))
        odds = dict(zip(("odds_ratio", "lower", "upper"), limits, strict=True))
        odds["p_value"] = np.where(is_inner & ~pooled, wald.p_values(columns, self._design_df), np.nan)
        table = _long(self._candidate, sums, {"class": classes, "versus": versus}, odds)
        return table.assign(observed=observed.T.ravel())

    def _deviations(self) -> pd.DataFrame:
        """Wald's intervals for the logarithm. A count's deviation follows from its mean, and has none."""
        sums, normals = deviation_sums(self._codebook), self._estimate.part(Normals)
        estimates = sums.values(self._estimate.measurement.profiles())
        factors = np.full(estimates.shape, np.nan)
        if normals:
            is_equal = normals.items.is_equal[normals.items.structure.labels]
            found = level_shares(
                self._first, np.isin(sums.variable, normals.variables[is_equal]), sums.weights, False
            )
            errors = np.sqrt(found.variances.clip(0)) * sums.span / estimates
            factors = np.where(
                np.isin(sums.variable, normals.variables),
                np.exp(wald.critical_value(self._design_df) * errors),
                np.nan,
            )
        columns = {
            "deviation": estimates,
            "deviation_lower": estimates / factors,
            "deviation_upper": estimates * factors,
        }
        return _long(self._candidate, sums, {"class": np.arange(self._classes.count)}, columns).drop(
            columns="shared"
        )

    @cached_property
    def _observed(self) -> Observed:
        return observed_profiles(self._estimate, self._first.derivatives.rows)

    @cached_property
    def _levels(self) -> _Found:
        return self._of(each_level(self._codebook))

    def _of(self, sums: LevelSums) -> _Found:
        shared, profiles = _is_shared(self._estimate, sums), self._estimate.measurement.profiles()
        tested = [each_level(self._codebook)] if self._codebook.categorical else []
        tested += [sums] * (not np.all(sums.is_share))
        differing = [
            one.variable[beyond_chance(self._estimate, self._observed, one).any(axis=0)] for one in tested
        ]
        pooled = shared & ~np.isin(sums.variable, np.concatenate(differing))
        shares = level_shares(self._first, pooled, sums.weights, sums.is_share)
        columns = share_columns(shares, sums.shares(profiles), self._design_df, self._notes)
        if (shared != pooled).any():  # the estimate still has all the rows behind it
            columns["se"] = np.sqrt(
                level_shares(self._first, shared, sums.weights, sums.is_share).variances.clip(0)
            )
        return _Found(sums, shares, columns, pooled)

    def _table(self, found: _Found) -> pd.DataFrame:
        sums, columns = found.sums, found.columns | {"observed": found.shares.values}
        # The interval follows a survey's clusters, which the test does not.
        is_outside = (columns["estimate"] < columns["lower"]) | (columns["estimate"] > columns["upper"])
        scaled = {
            name: sums.span * own if name == "se" else sums.on_scale(own) for name, own in columns.items()
        }
        table = _long(self._candidate, sums, {"class": np.arange(self._classes.count)}, scaled)
        return table.assign(
            differs=(beyond_chance(self._estimate, self._observed, sums) & is_outside).T.ravel()
        )


def plain_table(candidate: Candidate, sums: LevelSums, sample: Rows | None) -> pd.DataFrame:
    """The columns of `Intervals.profiles` or `Intervals.means` that need no errors."""
    estimate = candidate.outcome.estimate
    columns = {"estimate": sums.values(estimate.measurement.profiles())}
    if sample is not None:
        observed = observed_profiles(estimate, sample)
        columns |= {
            "observed": sums.values(observed.shares),
            "differs": beyond_chance(estimate, observed, sums),
        }
    return _long(candidate, sums, {"class": np.arange(estimate.n_classes)}, columns)


def _is_shared(estimate: Estimate, sums: LevelSums) -> Bool[np.ndarray, " m"]:
    return estimate.structure.is_shared[estimate.structure.labels[sums.variable]]


def _long(
    candidate: Candidate,
    sums: LevelSums,
    keys: dict[str, np.ndarray],
    columns: dict[str, Float[np.ndarray, "keys m"]],
) -> pd.DataFrame:
    """A row for each of the `sums` and each of the `keys`."""
    count = len(keys["class"])
    return (
        sums.index.repeat(count)
        .to_frame(index=False)
        .assign(
            **{name: candidate.classes.column(np.tile(own, len(sums.index))) for name, own in keys.items()},
            **{name: own.T.ravel() for name, own in columns.items()},
            shared=_is_shared(candidate.outcome.estimate, sums).repeat(count),
        )
    )
