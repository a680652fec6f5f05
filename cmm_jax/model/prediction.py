"""A model applied to rows, a chunk at a time and in a few padded shapes, and rows drawn from it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.protocol import ByRow, Measurement, Params
from cmm_jax.model.membership.protocol import Membership
from cmm_jax.model.rows import Rows
from cmm_jax.runtime.gpus import explained_memory_errors
from cmm_jax.runtime.shapes import FEW_ROWS, Slots, chunks, pad_to, rung
from cmm_jax.runtime.threads import jit_for_one_core


class Kinds(NamedTuple):
    measurement: type[Measurement]
    membership: type[Membership]

    @classmethod
    def of(cls, estimate: Estimate) -> Kinds:
        return cls(type(estimate.measurement), type(estimate.membership))


class Point(NamedTuple):
    measurement: Params | np.ndarray
    membership: Params | np.ndarray

    @classmethod
    def of(cls, estimate: Estimate, slots: Slots) -> Point:
        own = estimate.membership.params
        return cls(estimate.measurement.padded(slots), pad_to(own, (slots.classes, own.shape[1])))


class Data(NamedTuple):
    """Rows, as the measurement and the membership have read them. No row is `allowed` a spare class."""

    answers: Any
    background: Any
    allowed: Bool[Array | np.ndarray, "#rows classes"]

    @classmethod
    def of(cls, estimate: Estimate, rows: Rows, slots: Slots, answers: Any) -> Data:
        allowed = rows.allowed(estimate.n_classes)
        shape = (1 if rows.known is None else slots.rows, slots.classes)
        return cls(answers, estimate.membership.read(rows, slots), pad_to(allowed, shape))


class Scores(NamedTuple):
    """A row that is impossible in every class has log-likelihood -inf and no class probability."""

    loglik: Float[np.ndarray, " rows"]
    class_probs: Float[np.ndarray, "rows classes"]
    log_density: Float[np.ndarray, "rows classes"]


def infer(kinds: Kinds, point: Any, data: Data) -> tuple[Float[Array, " rows"], ByRow, ByRow]:
    """The likelihood, as `Scores` on the device. A row of a known class has that class's term alone."""
    log_density = jnp.where(
        data.allowed, kinds.measurement.log_density(point.measurement, data.answers), -jnp.inf
    )
    return *kinds.membership.infer(point.membership, data.background, log_density), log_density


def score_rows(estimate: Estimate, rows: Rows) -> Scores:
    """Rows that lack the covariates get the proportions."""
    (n_rows, n_variables), n_classes = rows.codes.shape, estimate.n_classes
    scores = Scores(np.empty(n_rows), *np.empty((2, n_rows, n_classes)))
    program = jit_for_one_core(infer, static_argnums=0)
    lacking = ~rows.has_covariates(otherwise=False)
    for model, places in ((estimate.without_covariates(), lacking), (estimate, ~lacking)):
        for chunk in chunks(len(numbers := np.flatnonzero(places)), max(n_variables, n_classes, 64)):
            own, n_own = rows.take(numbers[chunk]), len(numbers[chunk])
            slots = Slots(rung(n_own, FEW_ROWS, 4), n_classes, columns=2048)
            if n_own <= 4 * FEW_ROWS:
                slots = slots._replace(classes=rung(n_classes, 8, 4), blocks=rung(n_variables, 32, 4))
            data = Data.of(model, own, slots, model.measurement.read(own, slots))
            with jax.enable_x64(True):
                loglik, *by_class = jax.device_get(program(Kinds.of(model), Point.of(model, slots), data))
            scores.class_probs[numbers[chunk]], log_density = (one[:n_own, :n_classes] for one in by_class)
            scores.log_density[numbers[chunk]] = log_density
            scores.loglik[numbers[chunk]] = np.where(log_density.any(axis=1), loglik[:n_own], 0.0)
    scores.class_probs[lacking & ~scores.log_density.any(axis=1)] = estimate.proportions  # to the last bit
    return scores


def for_prediction(estimate: Estimate, rows: Rows, total_weight: float) -> Estimate:
    """Smoothed, as a fit to so much weight of these rows is."""
    measurement = estimate.measurement.as_answered(rows, score_rows(estimate, rows).class_probs)
    return replace(estimate, measurement=measurement).smoothed(total_weight)


@partial(jax.jit, static_argnums=2)
def _draw_classes(key: PRNGKeyArray, proportions: Array, n_rows: int) -> tuple[Array, PRNGKeyArray]:
    class_key, next_key = jax.random.split(key)
    return jax.random.choice(class_key, len(proportions), (n_rows,), p=proportions), next_key


@explained_memory_errors()
def simulate_rows(
    estimate: Estimate, n_rows: int, seed: int, known: Int[np.ndarray, " rows"] | None = None
) -> tuple[Int[np.ndarray, "rows variables"], Int[np.ndarray, " rows"]]:
    """New rows, and their classes. Those that are not `known` follow the proportions."""
    with jax.enable_x64(True):
        classes, key = _draw_classes(jax.random.key(seed), estimate.proportions, n_rows)
        classes = np.asarray(classes) if known is None else np.where(known < 0, classes, known)
        return np.asarray(estimate.measurement.simulate(key, classes)), classes
