"""EM for any measurement and membership, as one jitted loop over a batch of starts.

It is accelerated by squared extrapolation (SQUAREM; Varadhan and Roland, 2008): a cycle is two plain steps
and one from a leap along them, which is undone if it loses.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cmm_jax.model.measurement.protocol import Shortcut
from cmm_jax.model.positive import TINY
from cmm_jax.model.prediction import Data, Kinds, Point, infer


class Problem(NamedTuple):
    data: Data
    weights: Float[Array | np.ndarray, " rows"]
    shortcut: Shortcut | None


class EmState(NamedTuple):
    """That of one start, or of a batch. `best` holds parameters, and has this `loglik`."""

    step: Int[Array | np.ndarray, ""]
    current: Point
    cycle_start: Point
    fallback: Point
    best: Point
    loglik: Float[Array | np.ndarray, ""]
    cycle_loglik: Float[Array | np.ndarray, ""]
    longest_leap: Float[Array | np.ndarray, ""]
    converged: Bool[Array | np.ndarray, ""]


def init(starts: Point) -> EmState:
    zeros = np.zeros(len(starts.membership))
    points, worst = (starts,) * 4, zeros - np.inf
    return EmState(zeros.astype(np.int32), *points, worst, worst, zeros + 4, zeros > 0)


def improve(kinds: Kinds, problem: Problem, points: Any) -> tuple[Float[Array, " starts"], Point]:
    """One plain step for a batch: the log-likelihood at each point, and the next point."""
    data, weights, shortcut = problem
    if shortcut is not None:
        proportions = points.membership[..., 0] / points.membership.sum(axis=1)
        loglik, following, sizes = shortcut.improve(data.answers, points.measurement, proportions)
        return loglik, Point(following, (sizes / sizes.sum(axis=1, keepdims=True))[..., None])

    def one(point: Any) -> tuple[Array, Point]:
        logliks, class_probs, _ = infer(kinds, point, data)
        counts = class_probs * weights[:, None]
        return jnp.where(weights > 0, logliks, 0.0) @ weights, Point(
            # So an empty class, such as a spare one, still has parameters.
            kinds.measurement.improve(point.measurement, data.answers, counts + TINY * weights[:, None]),
            kinds.membership.improve(point.membership, data.background, counts),
        )

    # Under `vmap` a branch runs both ways, which one start can be spared.
    return jax.lax.map(one, points) if len(points.membership) == 1 else jax.vmap(one)(points)


def iterate(
    kinds: Kinds, problem: Problem, state: EmState, last_step: ArrayLike, tolerance: ArrayLike
) -> EmState:
    """Step until every start has converged, or up to `last_step`."""

    advance = partial(_advance, kinds, problem.data.answers, tolerance)

    def step(state: Any) -> EmState:
        params = kinds.measurement.project(state.current.measurement, problem.data.answers)
        points = Point(params, state.current.membership)
        return jax.vmap(advance)(state, points, *improve(kinds, problem, points))

    return jax.lax.while_loop(lambda state: (state.step[0] < last_step) & ~state.converged.all(), step, state)


def iterate_each(
    kinds: Kinds, problems: Problem, states: EmState, last_step: ArrayLike, tolerance: ArrayLike
) -> EmState:
    """For several data sets. On an accelerator they run together, although all wait for the slowest."""

    def one(own: tuple[Problem, EmState]) -> EmState:
        return iterate(kinds, *own, last_step, tolerance)

    return (
        jax.lax.map(one, (problems, states))
        if jax.default_backend() == "cpu"
        else jax.vmap(one)((problems, states))
    )


def _advance(
    kinds: Kinds,
    answers: Any,
    tolerance: ArrayLike,
    state: EmState,
    point: Point,
    loglik: Array,
    following: Any,
) -> EmState:
    """A start has converged when a whole cycle gains less than `tolerance`."""
    first, second, third = (state.step % 3 == phase for phase in range(3))
    improved = loglik > state.loglik
    leap, length = _extrapolate(state.cycle_start, state.current, following, state.longest_leap)
    leap = Point(
        kinds.measurement.restrain(leap[0], following[0], answers),
        kinds.membership.restrain(leap[1], following[1]),
    )
    longest = jnp.where(second & (length >= state.longest_leap), 4 * state.longest_leap, state.longest_leap)
    return EmState(
        step=state.step + 1,
        current=_choose(second, leap, _choose(third & ~improved, state.fallback, following)),
        cycle_start=_choose(first, state.current, state.cycle_start),
        fallback=following,
        best=_choose(improved & ~state.converged, point, state.best),
        loglik=jnp.where(improved & ~state.converged, loglik, state.loglik),
        cycle_loglik=jnp.where(first, loglik, state.cycle_loglik),
        longest_leap=jnp.where(third & ~improved, jnp.maximum(longest / 8, 2.0), longest),
        converged=state.converged | (first & (loglik - state.cycle_loglik < tolerance)),
    )


def _choose(condition: Any, chosen: Point, otherwise: Point) -> Point:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), chosen, otherwise)


def _extrapolate(start: Point, once: Point, twice: Point, longest: ArrayLike) -> tuple[Any, Array]:
    """The leap, and its length. A length of 1 gives `twice`."""
    change = jax.tree.map(jnp.subtract, once, start)
    bend = jax.tree.map(lambda a, b, c: c - 2 * b + a, start, once, twice)
    change_size, bend_size = (sum(jnp.square(part).sum() for part in own) for own in (change, bend))
    length = jnp.clip(jnp.sqrt(change_size / (bend_size + TINY)), 1.0, longest)
    return jax.tree.map(lambda a, b, c: a + 2 * length * b + length**2 * c, start, change, bend), length
