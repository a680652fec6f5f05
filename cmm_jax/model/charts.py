"""Parameters as a function of unbounded coordinates, with their prior, for samplers that follow gradients.

A chart is a tree of arrays, so one compilation serves every model of its shapes.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from cmm_jax.model.variates import draw_any_gamma, draw_any_gamma_above

HELD = -1
_SWEEPS, _TRIES = 100, 4
_LEAST_WEIGHT = 1e-4  # of a start, since a fit may be on the boundary

Position = Float[Array | np.ndarray, " coordinates"]
Placed = tuple[Float[Array, "classes columns"], Float[Array, ""]]


class Chart(Protocol):
    @property
    def start(self) -> Position:
        """Near the parameters that the chart was made from."""

    def at(self, position: Position) -> Placed:
        """The `params`, and the log prior density of the coordinates but for a constant."""

    def draw(self, key: PRNGKeyArray) -> Position:
        """From the prior."""


class Normal(NamedTuple):
    """Each parameter is its `deviation` times a standard normal coordinate, or 0 if its `place` is HELD."""

    start: Position
    place: Int[Array | np.ndarray, "classes columns"]
    deviation: Float[Array | np.ndarray, "classes columns"]

    @classmethod
    def of(
        cls,
        params: Float[np.ndarray, "classes columns"],
        numbers: Int[np.ndarray, "classes columns"],
        deviation: Float[ArrayLike, "#classes #columns"],
    ) -> Normal:
        """Entries with one number follow one coordinate, which starts at the first of them."""
        moves, place = numbers != HELD, np.full(params.shape, HELD)
        deviations = np.array(np.broadcast_to(deviation, params.shape), float)
        _, first, place[moves] = np.unique(numbers[moves], True, True)
        return cls((params[moves] / deviations[moves])[first], place, deviations)

    def at(self, position: Position) -> Placed:
        return jnp.append(position, 0)[self.place] * self.deviation, -jnp.vdot(position, position) / 2

    def draw(self, key: PRNGKeyArray) -> Position:
        return jax.random.normal(key, self.start.shape)


class Simplex(NamedTuple):
    """The Dirichlet prior is on each weight plus `lift` times the last, as a mode's mass is."""

    weights: Float[np.ndarray, " weights"]
    concentration: float | Float[np.ndarray, " weights"]
    lift: float = 0.0


class Dirichlet(NamedTuple):
    """Weights on some simplexes. A parameter is the sum of some `shares` of the weights at its `sources`.

    A simplex's coordinates are the logs of its weights against the one whose `place` is HELD.
    """

    start: Position
    place: Int[Array | np.ndarray, " weights"]
    simplex: Int[Array | np.ndarray, " weights"]
    last: Int[Array | np.ndarray, " weights"]
    concentration: Float[Array | np.ndarray, " weights"]
    lift: Float[Array | np.ndarray, " weights"]
    sources: Int[Array | np.ndarray, "terms classes columns"]
    shares: Float[Array | np.ndarray, "terms classes columns"]

    @classmethod
    def of(
        cls,
        simplexes: list[Simplex],
        sources: Int[np.ndarray, "terms classes columns"],
        shares: Float[np.ndarray, "terms classes columns"],
    ) -> Dirichlet:
        weights, sizes = [one.weights for one in simplexes], [len(one.weights) for one in simplexes]
        logs = np.concatenate([np.log(np.maximum(own / own.max(), _LEAST_WEIGHT)) for own in weights])
        moves = np.concatenate([np.arange(len(own)) != own.argmax() for own in weights])
        place = np.where(moves, moves.cumsum() - 1, HELD)
        simplex = np.arange(len(simplexes)).repeat(sizes)
        last, lift = np.cumsum(sizes)[simplex] - 1, np.array([one.lift for one in simplexes])[simplex]
        concentration = np.concatenate([one.concentration + 0 * one.weights for one in simplexes])
        return cls(logs[moves], place, simplex, last, concentration, lift, sources, shares)

    def at(self, position: Position) -> Placed:
        logs = jnp.append(position, 0)[self.place]
        totals = jax.ops.segment_sum(jnp.exp(logs), self.simplex, len(logs) - len(position))
        logs -= jnp.log(totals)[self.simplex]
        weights = jnp.exp(logs)
        masses = jnp.where(self.lift > 0, jnp.log(weights + self.lift * weights[self.last] + 1e-300), logs)
        log_prior = logs.sum() + jnp.vdot(self.concentration - 1, masses)
        return jnp.sum(weights[self.sources] * self.shares, axis=0), log_prior

    def draw(self, key: PRNGKeyArray) -> Position:
        """Unscaled, a lifted simplex has gamma masses above a floor, and the two are drawn in turn."""
        place, is_last = jnp.asarray(self.place), self.last == jnp.arange(len(self.place))
        is_mode, n_simplexes = jnp.logical_and(self.lift > 0, ~is_last), len(place) - len(self.start)
        n_modes = jax.ops.segment_sum(is_mode * 1.0, self.simplex, n_simplexes)[self.simplex]
        shapes = jnp.asarray(self.concentration)
        to_floor = self.lift / (1 - self.lift * n_modes)  # from the mass of the rest

        def sweep(number: Array, masses: Array) -> Array:
            rest_key, mode_key = jax.random.split(jax.random.fold_in(key, number))
            lowest = jax.ops.segment_min(jnp.where(is_mode, masses, jnp.inf), self.simplex, n_simplexes)
            tries = draw_any_gamma(rest_key, jnp.tile(shapes, (_TRIES, 1)))
            fits = tries * to_floor < lowest[self.simplex]
            free = jnp.where(fits.any(axis=0), tries[fits.argmax(axis=0), jnp.arange(len(place))], masses)
            above = draw_any_gamma_above(mode_key, shapes, free[self.last] * to_floor, is_mode)
            return jnp.where(is_mode, above, free)

        masses = jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.ones(len(place)))
        floor = masses[self.last] * to_floor
        weights = jnp.where(is_mode, masses - floor, jnp.where(self.lift > 0, floor / self.lift, masses))
        logs = jnp.log(weights.clip(1e-100))
        logs -= jax.ops.segment_sum(logs * (place == HELD), self.simplex, n_simplexes)[self.simplex]
        return jnp.zeros(len(self.start) + 1).at[place].set(logs)[:-1]


class Joined(NamedTuple):
    """Independent charts, whose coordinates and columns lie end to end."""

    charts: tuple[Chart, ...]

    @property
    def start(self) -> Position:
        starts = [one.start for one in self.charts]
        return (jnp if isinstance(starts[0], jax.core.Tracer) else np).concatenate(starts)

    def each_at(self, position: Position) -> tuple[tuple[Array, ...], Float[Array, ""]]:
        parts = jnp.split(position, np.cumsum([len(one.start) for one in self.charts[:-1]], dtype=int))
        params, logs = zip(*(one.at(own) for one, own in zip(self.charts, parts, strict=True)), strict=True)
        return params, jnp.stack(logs).sum()

    def at(self, position: Position) -> Placed:
        params, log_prior = self.each_at(position)
        return jnp.hstack(params), log_prior

    def draw(self, key: PRNGKeyArray) -> Position:
        keys = jax.random.split(key, len(self.charts))
        return jnp.concatenate([one.draw(own) for one, own in zip(self.charts, keys, strict=True)])
