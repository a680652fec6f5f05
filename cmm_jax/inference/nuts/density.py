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
from cmm_jax.model.measurement.protocol import ByRow, Items, Measurement, Params
from cmm_jax.model.prediction import Data, Kinds, Point, infer
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.shapes import Slots


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ByPattern:
    """Rows whose distinct answers to each block are scored once. A few items have far fewer than rows.

    The `answers` are those of a table with each block's patterns side by side.
    """

    kind: type[Measurement] = field(metadata={"static": True})
    n_slots: int = field(metadata={"static": True})  # of the measurement's columns
    answers: Any
    pattern: Int[Array | np.ndarray, "blocks rows"]

    @classmethod
    def of(cls, items: Items, rows: Rows) -> ByPattern:
        blocks, patterns = items.structure.blocks, np.full_like(rows.codes, MISSING)
        pattern = np.empty((len(blocks), len(patterns)), np.int32)
        for number, block in enumerate(blocks):
            distinct, inverse = np.unique(rows.codes[:, block], return_inverse=True, axis=0)
            patterns[: len(distinct), block], pattern[number] = distinct, inverse.ravel()
        slots = Slots(int(pattern.max()) + 1, len(items.params), len(blocks))
        answers = items.read(Rows(patterns[: slots.rows], np.ones(slots.rows)), slots)
        return cls(type(items), items.padded(slots).shape[1], answers, pattern)

    @staticmethod
    def log_density(params: Params, data: ByPattern) -> ByRow:
        padded = jnp.pad(params, ((0, 0), (0, data.n_slots - params.shape[1])))
        terms = data.kind.block_log_densities(padded, data.answers)
        of_rows = terms.at[np.arange(len(data.pattern))[:, None], data.pattern]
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
