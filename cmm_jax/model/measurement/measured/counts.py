"""Counts, each with a Poisson law within a class."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import gammaln

from cmm_jax.model.measurement.measured.items import ByItem, Measured, Ties, pooled, row_moments
from cmm_jax.model.measurement.protocol import HELD, ByClass, ByRow, Free, Params, Proportions
from cmm_jax.model.positive import TINY
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.runtime.shapes import Slots, pad_to
from cmm_jax.value_codes import as_values

LARGEST_LOG = 25.0  # of a rate over its column's mean, either way
_SMOOTHING_EVENTS = 0.5


class Tallies(NamedTuple):
    """With 0 in the gaps. `offsets` are the terms of the log density that no parameter moves."""

    values: Float[Array | np.ndarray, "rows items"]
    shown: Bool[Array | np.ndarray, "rows items"]
    offsets: Float[Array | np.ndarray, "rows items"]
    standards: Float[Array | np.ndarray, "items 2"]
    ties: Ties


@dataclass(frozen=True)
class Counts(Measured):
    """The `params` are the logs of the rates over their column's mean, and every item is alone in its block.

    A `dispersion` is the variance of the fitted rows within the classes, over the model's.
    """

    dispersion: tuple[float, ...] = ()

    @classmethod
    def uniform(cls, structure: Structure, n_classes: int, standards: Any) -> Self:
        return cls(structure, np.zeros((n_classes, len(standards))), np.array(standards, float))

    @staticmethod
    def log_density(params: Params, data: Tallies) -> ByRow:
        rates = data.standards[:, 0] * jnp.exp(params)
        return data.values @ params.T - data.shown @ rates.T + data.offsets.sum(axis=1, keepdims=True)

    @classmethod
    def block_log_densities(cls, params: Params, data: Tallies) -> Float[Array, "blocks rows classes"]:
        rates = data.standards[:, 0] * jnp.exp(params)
        return (data.values * params[:, None] - data.shown * rates[:, None] + data.offsets).T

    @staticmethod
    def improve(params: Params, data: Tallies, counts: ByRow) -> Params:
        totals, sizes = (pooled(counts.T @ own, data.ties.is_tied) for own in (data.values, data.shown))
        return jnp.log(totals / (sizes * data.standards[:, 0] + TINY) + np.exp(-LARGEST_LOG))

    @staticmethod
    def project(points: Float[Array, "starts classes columns"], data: Tallies) -> Array:
        return data.ties.held(points.clip(-LARGEST_LOG, LARGEST_LOG))

    @staticmethod
    def restrain(leap: Params, plain: Params, data: Tallies) -> Params:
        """EM is slow to revive a rate near 0."""
        return jnp.maximum(leap, plain - np.log(10))

    @staticmethod
    def row_profiles(params: Params, data: Tallies, extra: Array) -> tuple[Array, Array]:
        centres, scales = data.standards.T
        return row_moments(jnp.asarray((data.values - centres) / scales)[None], 0.0, data.shown, extra)

    @property
    def rates(self) -> ByClass:
        return self.standards[:, 0] * np.exp(self.params)

    @property
    def is_tied(self) -> Bool[np.ndarray, " columns"]:
        return self.structure.is_shared

    @property
    def column_block(self) -> Int[np.ndarray, " columns"]:
        return self.structure.labels

    @property
    def charge(self) -> float:
        return 0.0

    def profiles(self) -> ByClass:
        moments = np.stack([self.rates - self.standards[:, 0], np.sqrt(self.rates)], axis=2)
        return (moments / self.standards[:, 1:]).reshape(len(moments), -1)

    def params_for(self, profiles: ByClass) -> ByClass:
        return np.log((profiles[:, 1::2] * self.standards[:, 1]) ** 2 / self.standards[:, 0])

    def read(self, rows: Rows, slots: Slots) -> Tallies:
        values = np.nan_to_num(as_values(rows.codes))
        offsets = values * np.log(self.standards[:, 0]) - gammaln(values + 1)
        padded = partial(pad_to, shape=(slots.rows, values.shape[1]))
        return Tallies(
            padded(values), padded(rows.codes != MISSING), padded(offsets), self.standards, self.ties(slots)
        )

    def free(self, sizes: Float[np.ndarray, " classes"], least_rows: float) -> Free:
        found, is_inside = super().free(sizes, least_rows), self.rates * sizes[:, None] > least_rows
        return found._replace(numbers=np.where(is_inside | self.is_tied, found.numbers, HELD))

    def random(self, rng: np.random.Generator) -> Self:
        spread = (self.standards[:, 1] / self.standards[:, 0]).clip(max=1)
        return self.with_params(rng.normal(0, 0.7 * spread, self.params.shape))

    def with_one_more(self, parent: int, rng: np.random.Generator) -> Self:
        added = self.params[parent] + self.random(rng).params[0] / 2
        return self.with_params(np.vstack([self.params, added]))

    def with_copies(self, block: int, count: int) -> Self:
        items = [*range(len(self.standards)), *[block] * count]
        return type(self)(
            self.structure.with_copies(block, count), self.params[:, items], self.standards[items]
        )

    def off_boundary(self, least: float) -> Self:
        return self.with_params(np.maximum(self.params, np.log(least + TINY)))

    def smoothed(self, proportions: Proportions, total_weight: float) -> Self:
        """Half an event is added to each class, at the column's own rate."""
        expected = np.where(self.is_tied, 1, proportions[:, None]) * total_weight * self.standards[:, 0]
        events = expected * np.exp(self.params) + _SMOOTHING_EVENTS
        return self.with_params(np.log(events / (expected + _SMOOTHING_EVENTS)))

    def as_answered(self, rows: Rows, class_probs: Float[np.ndarray, "rows classes"]) -> Self:
        values, counts = np.nan_to_num(as_values(rows.codes)), class_probs.T * rows.weights
        sizes, totals, squares = (counts @ own for own in (rows.codes != MISSING, values, values**2))
        scatter = squares - 2 * self.rates * totals + sizes * self.rates**2
        pearson = np.sum(scatter / self.rates, axis=0) / (sizes.sum(axis=0) + TINY)
        return replace(self, dispersion=tuple(pearson.clip(0).tolist()))

    def prior_deviations(self, priors: Hyperparameters) -> Float[np.ndarray, " columns"]:
        return np.full(len(self.standards), priors.means)

    def stored(self, levels: Sequence[Sequence[Any]]) -> list[list[dict[str, Any]]]:
        return [[{"log_ratio": one} for one in own] for own in self.params.tolist()]

    def stored_fields(self) -> dict[str, Any]:
        return {"dispersion": list(self.dispersion)}

    def expected(self, block: int, values: ByItem) -> Float[np.ndarray, "classes 1 1"]:
        return self.rates[:, None, [block]]

    def possible(self, values: ByItem) -> ByItem:
        return values.round()

    def drawn(self, block: int, classes: Int[np.ndarray, " rows"], rng: np.random.Generator) -> ByItem:
        return 1.0 * rng.poisson(self.rates[classes, block, None].clip(max=2.0**53))

    def log_margin(self, items: list[int], values: ByItem) -> Float[np.ndarray, "classes rows"]:
        return self.params[:, items] @ values.T - self.rates[:, items]
