"""Intervals for the proportions and the profiles, and odds ratios between the classes."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from cmm_jax.errors import CmmError
from cmm_jax.inference.regression.sample import Sample
from cmm_jax.inference.regression.shares import Shares, class_shares, level_shares
from cmm_jax.results.profiles import level_index, level_probs
from cmm_jax.results.record import Candidate, Record
from cmm_jax.results.study import wald
from cmm_jax.results.study.steps import first_step
from cmm_jax.runtime.memory import require_memory

_UNDETERMINED = (
    "The rows do not determine some of these probabilities, so their errors are infinite and their intervals "
    "run from 0 to 1. Use fewer classes or more items."
)


def share_columns(
    shares: Shares, estimates: Float[np.ndarray, "classes m"], design_df: int | None, notes: list[str]
) -> dict[str, Float[np.ndarray, "classes m"]]:
    """An interval always reaches the model's estimate, which a floor may have moved off the rows' share."""
    lower, upper = shares.limits(wald.critical_value(design_df))
    notes += [_UNDETERMINED] * bool(np.isinf(shares.noise).any()) + [wald.NO_FREEDOM] * (design_df == 0)
    return {
        "estimate": estimates,
        "se": np.sqrt(shares.variances.clip(0)),
        "lower": np.minimum(lower, estimates),
        "upper": np.maximum(upper, estimates),
    }


class Intervals:
    """Those of one fit, from the rows behind it. `notes` gets the sentences to warn of."""

    def __init__(self, record: Record, candidate: Candidate, sample: Sample, notes: list[str]) -> None:
        self._estimate, self._classes, self._notes = candidate.outcome.estimate, candidate.classes, notes
        self._levels, self._design_df = level_index(record.codebook), sample.degrees_of_freedom()
        width = self._classes.count * len(self._levels)
        n_held = 4 * self._estimate.n_params + 2 * len(sample.weights) * (sample.design is not None)
        require_memory(8 * width * n_held, f"Intervals for {width:,} probabilities", "Use fit.bootstrap().")
        self._first = first_step(candidate, sample.merged(), notes)
        structure = self._estimate.structure
        self._shared = self._estimate.shared[structure.labels].repeat(structure.n_levels)

    def proportions(self) -> pd.DataFrame:
        shares = class_shares(self._first, np.ones((len(self._first.derivatives.sample.weights), 1), bool))
        estimates = np.asarray(self._estimate.parameters.proportions)[:, None]
        columns = share_columns(shares, estimates, self._design_df, self._notes)
        table = pd.DataFrame({name: own[:, 0] for name, own in columns.items()}, self._classes.index())
        return table if len(table) > 1 else table.assign(lower=1.0)

    def profiles(self) -> pd.DataFrame:
        columns = self._columns | {"observed": self._shares.values}
        return self._long({"class": np.arange(self._classes.count)}, columns)

    def odds_ratios(self, reference: Any) -> pd.DataFrame:
        """Wald's intervals for the logarithm. On the boundary, the bounds follow from the two intervals."""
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
        probs = self._columns["estimate"].clip(0, 1)
        probs = np.where(np.minimum(probs, 1 - probs) * shares.sizes < 0.01, probs.round(), probs)
        logits, lowest, highest = map(special.logit, (probs, self._columns["lower"], self._columns["upper"]))
        with np.errstate(invalid="ignore", over="ignore"):
            ratios = logits[classes] - logits[versus]
            lower = np.where(is_inner, columns["lower"], lowest[classes] - highest[versus])
            upper = np.where(is_inner, columns["upper"], highest[classes] - lowest[versus])
            logs = {"odds_ratio": ratios, "lower": np.fmin(lower, ratios), "upper": np.fmax(upper, ratios)}
            odds = {name: np.where(self._shared, 1.0, np.exp(value)) for name, value in logs.items()}
        p_values = np.where(is_inner & ~self._shared, wald.p_values(columns, self._design_df), np.nan)
        return self._long({"class": classes, "versus": versus}, odds | {"p_value": p_values})

    @cached_property
    def _shares(self) -> Shares:
        return level_shares(self._first)

    @cached_property
    def _columns(self) -> dict[str, Float[np.ndarray, "classes levels"]]:
        return share_columns(self._shares, level_probs(self._estimate), self._design_df, self._notes)

    def _long(
        self, keys: dict[str, np.ndarray], columns: dict[str, Float[np.ndarray, "keys levels"]]
    ) -> pd.DataFrame:
        """A row for each level and each of the `keys`."""
        count = len(keys["class"])
        return (
            self._levels.repeat(count)
            .to_frame(index=False)
            .assign(
                **{name: self._classes.column(np.tile(own, len(self._levels))) for name, own in keys.items()},
                **{name: own.T.ravel() for name, own in columns.items()},
                shared=self._shared.repeat(count),
            )
        )
