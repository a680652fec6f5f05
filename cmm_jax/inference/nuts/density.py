"""The log posterior density in a chart's coordinates, with the classes summed out."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cmm_jax.model.charts import Joined, Position
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.items import Measured
from cmm_jax.model.measurement.protocol import ByRow, Codes, Items, Measurement, Params
from cmm_jax.model.prediction import Data, Kinds, Point, infer
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.shapes import Slots


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByPattern:
    """One kind's rows, whose distinct answers to each block are scored once. A few items have far fewer.

    The `answers` are those of a table with each block's patterns side by side. Measured values seldom
    repeat, so they have no `pattern`.
    """

    kind: type[Measurement] = field(metadata={"static": True})
    columns: tuple[int, int, int] = field(metadata={"static": True})  # its first, its end, and its padding
    answers: Any
    pattern: Int[Array | np.ndarray, "blocks rows"] | None

    @classmethod
    def of(cls, items: Items, rows: Rows) -> tuple[ByPattern, ...]:
        firsts = np.cumsum([0, *(part.items.params.shape[1] for part in items.parts)]).tolist()
        parts = zip(items.parts, firsts, strict=False)
        return tuple(cls._of_kind(part.items, rows.codes[:, part.variables], first) for part, first in parts)

    @staticmethod
    def log_density(params: Params, data: tuple[ByPattern, ...]) -> ByRow:
        return jnp.stack([one._log_density(params) for one in data]).sum(axis=0)

    @classmethod
    def _of_kind(cls, items: Items, codes: Codes, first: int) -> ByPattern:
        blocks, pattern, (n_classes, width) = items.structure.blocks, None, items.params.shape
        if not isinstance(items, Measured):
            table, pattern = np.full_like(codes, MISSING), np.empty((len(blocks), len(codes)), np.int32)
            for number, block in enumerate(blocks):
                distinct, inverse = np.unique(codes[:, block], return_inverse=True, axis=0)
                table[: len(distinct), block], pattern[number] = distinct, inverse.ravel()
            codes = table[: pattern.max() + 1]
        slots = Slots(len(codes), n_classes, len(blocks))
        columns = first, first + width, items.padded(slots).shape[1] - width
        return cls(type(items), columns, items.read(Rows(codes, np.ones(len(codes))), slots), pattern)

    def _log_density(self, params: Params) -> ByRow:
        first, end, spare = self.columns
        own = jnp.pad(params[:, first:end], ((0, 0), (0, spare)))
        if self.pattern is None:
            return self.kind.log_density(own, self.answers)
        terms = self.kind.block_log_densities(own, self.answers)
        of_rows = terms.at[np.arange(len(self.pattern))[:, None], self.pattern]
        return of_rows.get(mode="promise_in_bounds").sum(axis=0)


class Density(NamedTuple):
    """The `chart` joins the measurement's and the membership's."""

    chart: Joined
    data: Data
    weights: Float[Array | np.ndarray, " rows"]

    @classmethod
    def of(cls, estimate: Estimate, rows: Rows, priors: Hyperparameters) -> Density:
        chart = Joined((estimate.measurement.chart(priors), estimate.membership.chart(priors)))
        slots, answers = (
            Slots(len(rows.weights), estimate.n_classes),
            ByPattern.of(estimate.measurement, rows),
        )
        return cls(chart, Data.of(estimate, rows, slots, answers), np.asarray(rows.weights, float))


def potential(membership: Any, position: Position, density: Density) -> Float[Array, ""]:
    """Minus the log density, but for a constant. `membership` is the class of that part of the model."""
    params, log_prior = density.chart.each_at(position)
    kinds = Kinds(ByPattern, membership)  # type: ignore[arg-type]
    return -log_prior - jnp.vdot(density.weights, infer(kinds, Point(*params), density.data)[0])


def slope(membership: Any, position: Position, density: Density) -> tuple[Array, Array]:
    """The potential and its gradient."""
    return jax.value_and_grad(potential, 1)(membership, position, density)
