"""Intervals for the proportions and the profiles, and odds ratios between the classes."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from cmm_jax.errors import CmmError
from cmm_jax.inference.errors.shares import Shares, class_shares, level_shares
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.rows import Rows
from cmm_jax.results.checks.observed import beyond_chance, observed_profiles
from cmm_jax.results.profiles import level_index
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


class Intervals:
    """Those of one fit, from the rows behind it. `notes` gets the sentences to warn of."""

    def __init__(
        self, record: Record, candidate: Candidate, sample: Rows, notes: list[str], advance: Any = None
    ) -> None:
        self._estimate, self._classes, self._notes = candidate.outcome.estimate, candidate.classes, notes
        self._long, self._design_df = partial(_long, record, candidate), sample.degrees_of_freedom()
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
        self._shared = _shared_levels(self._estimate)

    def proportions(self) -> pd.DataFrame:
        shares = class_shares(self._first, np.ones((len(self._first.derivatives.rows.weights), 1), bool))
        estimates = self._estimate.proportions[:, None]
        columns = share_columns(shares, estimates, self._design_df, self._notes)
        table = pd.DataFrame({name: own[:, 0] for name, own in columns.items()}, self._classes.index())
        return table if len(table) > 1 else table.assign(lower=1.0)

    def profiles(self) -> pd.DataFrame:
        columns, keys = self._columns, {"class": np.arange(self._classes.count)}
        # The interval follows a survey's clusters, which the test does not.
        is_outside = (columns["estimate"] < columns["lower"]) | (columns["estimate"] > columns["upper"])
        table = self._long(keys, columns | {"observed": self._shares.values})
        return table.assign(differs=(self._beyond_chance & is_outside).T.ravel())

    def odds_ratios(self, reference: Any) -> pd.DataFrame:
        """Wald's intervals for the logarithm of the rows' ratio; on the boundary, from the two intervals."""
        if self._classes.count < 2:
            raise CmmError("This fit has one class, so there is none to compare it with. Fit two or more.")
        versus, classes = np.triu_indices(self._classes.count, 1)
        if reference is not None:
            first, *others = self._classes.order_from(reference)
            versus, classes = np.full(len(others), first), np.array(others)
        shares, boundary = self._shares, self._shares.on_boundary
        inner, is_inner = np.where(boundary, 0.5, shares.values), ~(boundary[classes] | boundary[versus])
        slopes = 1 / (inner * (1 - inner))
        own, between = slopes**2 * shares.variances, shares.covariances[:, classes, versus].T
        columns = wald.interval_columns(
            special.logit(inner[classes]) - special.logit(inner[versus]),
            own[classes] + own[versus] - 2 * slopes[classes] * slopes[versus] * between,
            self._design_df,
        )
        # EM only creeps towards 0 or 1, and how far it got must not show in a ratio.
        probs = np.stack([self._columns["estimate"], shares.values]).clip(0, 1)
        probs = np.where(np.minimum(probs, 1 - probs) * shares.sizes < 0.01, probs.round(), probs)
        logits, lowest, highest = map(special.logit, (probs, self._columns["lower"], self._columns["upper"]))
        with np.errstate(invalid="ignore", over="ignore"):
            fitted, ratios = logits[:, classes] - logits[:, versus]
            lower = np.where(is_inner, columns["lower"], lowest[classes] - highest[versus])
            upper = np.where(is_inner, columns["upper"], highest[classes] - lowest[versus])
            logs = (
                np.where(self._shared, 0.0, fitted),
                np.fmin(lower, ratios),
                np.fmax(upper, ratios),
                ratios,
            )
            *limits, observed = np.where(self._pooled, 1.0, np.exp(logs))
        odds = dict(zip(("odds_ratio", "lower", "upper"), limits, strict=True))
        odds["p_value"] = np.where(is_inner & ~self._pooled, wald.p_values(columns, self._design_df), np.nan)
        return self._long({"class": classes, "versus": versus}, odds).assign(observed=observed.T.ravel())

    @cached_property
    def _beyond_chance(self) -> Bool[np.ndarray, "classes levels"]:
        estimate, sample = self._estimate, self._first.derivatives.rows
        return beyond_chance(estimate, observed_profiles(estimate, sample))

    @cached_property
    def _pooled(self) -> Bool[np.ndarray, " levels"]:
        """The levels of the shared variables that the rows do not contradict."""
        structure = self._estimate.structure
        differs = np.logical_or.reduceat(self._beyond_chance.any(axis=0), structure.first_levels)
        return self._shared & ~differs.repeat(structure.n_levels)

    @cached_property
    def _shares(self) -> Shares:
        return level_shares(self._first, self._pooled)

    @cached_property
    def _columns(self) -> dict[str, Float[np.ndarray, "classes levels"]]:
        columns = share_columns(
            self._shares, self._estimate.measurement.profiles(), self._design_df, self._notes
        )
        if (self._shared != self._pooled).any():  # the estimate still has all the rows behind it
            columns["se"] = np.sqrt(level_shares(self._first, self._shared).variances.clip(0))
        return columns


def plain_profiles(record: Record, candidate: Candidate, sample: Rows | None) -> pd.DataFrame:
    """The columns of `Intervals.profiles` that need no errors."""
    estimate = candidate.outcome.estimate
    columns = {"estimate": estimate.measurement.profiles()}
    if sample is not None:
        observed = observed_profiles(estimate, sample)
        columns |= {"observed": observed.shares, "differs": beyond_chance(estimate, observed)}
    return _long(record, candidate, {"class": np.arange(estimate.n_classes)}, columns)


def _shared_levels(estimate: Estimate) -> Bool[np.ndarray, " levels"]:
    structure = estimate.structure
    return structure.is_shared[structure.labels[structure.level_variable]]


def _long(
    record: Record,
    candidate: Candidate,
    keys: dict[str, np.ndarray],
    columns: dict[str, Float[np.ndarray, "keys levels"]],
) -> pd.DataFrame:
    """A row for each level and each of the `keys`."""
    levels, count = level_index(record.codebook), len(keys["class"])
    return (
        levels.repeat(count)
        .to_frame(index=False)
        .assign(
            **{name: candidate.classes.column(np.tile(own, len(levels))) for name, own in keys.items()},
            **{name: own.T.ravel() for name, own in columns.items()},
            shared=_shared_levels(candidate.outcome.estimate).repeat(count),
        )
    )
