"""Continuous items, in blocks that are each multivariate normal within a class."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cmm_jax.model.measurement.measured import normal_likelihood
from cmm_jax.model.measurement.measured.items import ByItem, Measured
from cmm_jax.model.measurement.measured.normal_likelihood import LEAST_VARIANCE, Joins, Values, find_gaps
from cmm_jax.model.measurement.protocol import ByClass
from cmm_jax.model.measurement.scales.items import JOINING_WEIGHT
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.runtime.shapes import Slots, chunks, pad_to, rung
from cmm_jax.value_codes import as_values

COLLAPSED_VARIANCE = 2 * LEAST_VARIANCE
HANDFUL = 4  # a covariance of its own takes more rows than its items and these
_LARGEST_LOG = -np.log(LEAST_VARIANCE) / 2
_FEW_SLOPES, _MANY_ROWS = 2048, 10_000
_SCATTER = 0.7  # of a start's means, in standard deviations

Squares = Float[np.ndarray, "classes members members"]


@dataclass(frozen=True)
class Normals(Measured):
    """`equal` holds the numbers of the blocks whose covariance is the same in all classes."""

    equal: tuple[int, ...] = ()

    log_density = staticmethod(normal_likelihood.log_density)
    block_log_densities = staticmethod(normal_likelihood.block_log_densities)  # type: ignore[assignment]
    row_profiles = staticmethod(normal_likelihood.expected_moments)
    improve = staticmethod(normal_likelihood.improve)

    @classmethod
    def uniform(cls, structure: Structure, n_classes: int, standards: Any, equal: Sequence[int] = ()) -> Self:
        n_columns = sum(len(block) * (len(block) + 3) // 2 for block in structure.blocks)
        return cls(structure, np.zeros((n_classes, n_columns)), np.array(standards, float), tuple(equal))

    def matching(self, means: ByClass, covariances: Sequence[Squares]) -> Self:
        """With these moments in standard units, and a covariance for each block."""
        logs, slopes = np.empty(means.shape), []
        for block, own in zip(self.structure.blocks, covariances, strict=True):
            lower = np.linalg.cholesky(own + LEAST_VARIANCE * np.eye(len(block)))
            residual = np.diagonal(lower, axis1=1, axis2=2)
            logs[:, block] = np.log(residual)
            slopes.append(-(residual[..., None] * np.linalg.inv(lower))[:, *np.tril_indices(len(block), -1)])
        return self.with_params(np.hstack([means, logs, *slopes]))

    @staticmethod
    def project(points: Float[Array, "starts classes columns"], data: Values) -> Array:
        is_log = np.arange(points.shape[-1]) // len(data.block) == 1
        return data.ties.held(jnp.where(is_log, points.clip(-_LARGEST_LOG, _LARGEST_LOG), points))

    @property
    def means(self) -> ByClass:
        return self.params[:, : len(self.standards)]

    @property
    def is_equal(self) -> Bool[np.ndarray, " blocks"]:
        return np.isin(np.arange(len(self.structure.blocks)), self.equal) | self.structure.is_shared

    @cached_property
    def column_block(self) -> Int[np.ndarray, " columns"]:  # type: ignore[override]
        labels = self.structure.labels
        return np.concatenate([labels, labels, labels[self._slope_items[0]]])

    @cached_property
    def is_tied(self) -> Bool[np.ndarray, " columns"]:  # type: ignore[override]
        is_mean = np.arange(len(self.column_block)) < len(self.standards)
        return np.where(
            is_mean, self.structure.is_shared[self.column_block], self.is_equal[self.column_block]
        )

    @property
    def charge(self) -> float:
        n_joined = sum(len(block) for block in self.structure.blocks if len(block) > 1)
        return JOINING_WEIGHT * n_joined * float(np.log(len(self.standards)))

    def covariances(self, block: int) -> Squares:
        """In standard units."""
        return (lower := self._lower(block)) @ lower.mT

    @property
    def correlations(self) -> Float[np.ndarray, "classes items items"]:
        found = np.zeros((len(self.params), len(self.standards), len(self.standards)))
        for number, block in enumerate(self.structure.blocks):
            found[:, np.array(block)[:, None], block] = self.covariances(number)
        deviations = np.sqrt(np.diagonal(found, axis1=1, axis2=2))
        return found / deviations[:, None] / deviations[..., None]

    def profiles(self) -> ByClass:
        deviations = np.exp(self._logs)
        for number, block in enumerate(self.structure.blocks):
            if len(block) > 1:
                deviations[:, block] = np.linalg.norm(self._lower(number), axis=2)
        return np.stack([self.means, deviations], axis=2).reshape(len(deviations), -1)

    def params_for(self, profiles: ByClass) -> ByClass:
        return np.hstack([profiles[:, ::2], np.log(profiles[:, 1::2])])

    def collapsed(self, sizes: Float[np.ndarray, " classes"]) -> int | None:
        labels, least = self.structure.labels, self._logs.min(axis=0)
        is_few = (len(sizes) > 1) & ~self.is_equal & (sizes.min() <= np.bincount(labels) + HANDFUL)
        is_lost = (least < np.log(COLLAPSED_VARIANCE) / 2) | is_few[labels]
        return int(np.where(is_lost, least, np.inf).argmin()) if is_lost.any() else None

    def random(self, rng: np.random.Generator) -> Self:
        """The classes have one covariance, and their means are scattered along it."""
        params = np.tile(self.params.mean(axis=0), (len(self.params), 1))
        is_alone = self._is_alone
        params[:, len(is_alone) : 2 * len(is_alone)] = np.where(is_alone, 0, self._logs.max(axis=0))
        params[:, : len(is_alone)] = self.with_params(params)._steps(np.arange(len(params)), rng)
        return self.with_params(params)

    def with_one_more(self, parent: int, rng: np.random.Generator) -> Self:
        added = self.params[parent].copy()
        added[: len(self.standards)] += self._steps(np.array([parent]), rng)[0]
        return self.with_params(np.vstack([self.params, added]))

    def with_copies(self, block: int, count: int) -> Self:
        members, n_blocks = list(self.structure.blocks[block]), len(self.structure.blocks)
        items = [*range(len(self.standards)), *members * count]
        equal = (*self.equal, *range(n_blocks, n_blocks + count * (block in self.equal)))
        wider = replace(
            self,
            structure=self.structure.with_copies(block, count),
            standards=self.standards[items],
            equal=equal,
        )
        return wider.matching(
            self.means[:, items], [*map(self.covariances, [*range(n_blocks), *[block] * count])]
        )

    def padded(self, slots: Slots) -> Float[np.ndarray, "class_slots column_slots"]:
        n_items, n_slopes = len(self.standards), len(self._slope_items[0])
        room = min(rung(n_slopes, _FEW_SLOPES, 4), n_items * (n_items - 1) // 2) * bool(n_slopes)
        return pad_to(self.params, (slots.classes, 2 * n_items + room))

    def read(self, rows: Rows, slots: Slots) -> Values:
        (centres, scales), shape = self.standards.T, (slots.rows, len(self.standards))
        values, shown = pad_to(as_values(rows.codes), shape), pad_to(rows.codes != MISSING, shape)
        values -= centres
        values /= scales
        values[~shown] = 0
        joins, room = None, self.padded(slots).shape[1] - 2 * len(scales)
        if room:
            later, earlier = (pad_to(own, (room,)) for own in self._slope_items)
            # Setting lone items apart saves work, but gives each partition its own compilation.
            is_apart = self._is_alone & (len(rows.codes) > _MANY_ROWS)
            joins = Joins(later, earlier, find_gaps(shown | is_apart), is_apart)
        offsets = -np.log(scales) - np.log(2 * np.pi) / 2
        return Values(values, shown, offsets, self.structure.labels, self.ties(slots), joins)

    def prior_deviations(self, priors: Hyperparameters) -> Float[np.ndarray, " columns"]:
        counts = len(self.standards), len(self.standards), len(self._slope_items[0])
        return np.repeat([priors.means, priors.deviations, priors.slopes], counts)

    def stored(self, levels: Sequence[Sequence[Any]]) -> list[list[dict[str, Any]]]:
        def of_block(params: np.ndarray, number: int) -> dict[str, Any]:
            size = len(self.structure.blocks[number])
            parts = np.split(params[self.column_block == number], [size, 2 * size])
            named = zip(("means", "log_deviations", "slopes"), parts, strict=True)
            return {name: own.tolist() for name, own in named} | {"equal": number in self.equal}

        return [
            [of_block(own, number) for number in range(len(self.structure.blocks))] for own in self.params
        ]

    def stored_fields(self) -> dict[str, Any]:
        return {}

    def expected(self, block: int, values: ByItem) -> Float[np.ndarray, "classes rows items"]:
        members, covariances = list(self.structure.blocks[block]), self.covariances(block)[:, None]
        (centres, scales), means = self.standards[members].T, self.means[:, None, members]
        found = np.empty((len(means), *values.shape))
        for rows in chunks(len(values), covariances.size):
            shown = ~np.isnan(values[rows])
            among = np.where(shown[:, None] & shown[..., None], covariances, np.eye(len(members)))
            residuals = np.where(shown, (values[rows] - centres) / scales - means, 0)
            found[:, rows] = (covariances @ np.linalg.solve(among, residuals[..., None]))[..., 0]
        return centres + scales * (means + found)

    def drawn(self, block: int, classes: Int[np.ndarray, " rows"], rng: np.random.Generator) -> ByItem:
        members = list(self.structure.blocks[block])
        centres, scales = self.standards[members].T
        return centres + scales * (self.means[:, members][classes] + self._noise(block, classes, rng))

    def log_margin(self, items: list[int], values: ByItem) -> Float[np.ndarray, "classes rows"]:
        block, (centres, scales) = self.structure.labels[items[0]], self.standards[items].T
        lower = self._lower(block) if len(items) > 1 else self.moments[:, items, 1:]
        errors = ((values - centres) / scales - self.means[:, None, items]) @ np.linalg.inv(lower).mT
        return -np.sum(errors**2, axis=2) / 2 - np.linalg.slogdet(lower)[1][:, None]

    @property
    def _is_alone(self) -> Bool[np.ndarray, " items"]:
        return (np.bincount(self.structure.labels) == 1)[self.structure.labels]

    @property
    def _logs(self) -> ByClass:
        return self.params[:, len(self.standards) : 2 * len(self.standards)]

    @cached_property
    def _slope_items(self) -> Int[np.ndarray, "2 slopes"]:
        joined = (np.array(block) for block in self.structure.blocks if len(block) > 1)
        pairs = (block[np.array(np.tril_indices(len(block), -1))] for block in joined)
        return np.hstack([np.empty((2, 0), int), *pairs]).astype(np.int32)

    def _lower(self, block: int) -> Squares:
        """The Cholesky factor of the covariance."""
        members = self.structure.blocks[block]
        steps = np.tile(np.eye(len(members)), (len(self.params), 1, 1))
        slopes = self.params[:, self.column_block == block][:, 2 * len(members) :]
        steps[:, *np.tril_indices(len(members), -1)] = -slopes
        return np.linalg.inv(steps) * np.exp(self._logs[:, None, members])

    def _noise(self, block: int, classes: Int[np.ndarray, " rows"], rng: np.random.Generator) -> ByItem:
        noise = rng.normal(size=(len(classes), len(self.structure.blocks[block])))
        for class_, lower in enumerate(self._lower(block)):
            noise[classes == class_] @= lower.T
        return noise

    def _steps(self, classes: Int[np.ndarray, " rows"], rng: np.random.Generator) -> ByItem:
        steps = np.empty((len(classes), len(self.standards)))
        for number, block in enumerate(self.structure.blocks):
            steps[:, block] = _SCATTER * self._noise(number, classes, rng)
        return steps
