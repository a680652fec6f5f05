"""Parameters as a function of unbounded coordinates, with their prior, for samplers that follow gradients.

A chart is a tree of arrays, so one compilation serves every model of its shapes.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from cmm_jax.model.evidence.truncation import draw_masses
from cmm_jax.model.variates import draw_any_gamma

HELD = -1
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
        """The chart must not be traced, since the lifted simplexes of each size are drawn together."""
        chart = jax.device_get(self)
        weights = draw_any_gamma(jax.random.fold_in(key, 0), jnp.asarray(chart.concentration))
        sizes, lasts = np.bincount(chart.simplex), np.unique(chart.last[chart.lift > 0])
        for size in np.unique(lifted := sizes[chart.simplex[lasts]]):
            own = lasts[lifted == size, None] + np.arange(1 - size, 1)
            keys, n_cells = jax.random.split(jax.random.fold_in(key, size), len(own)), 1 / chart.lift[own]
            masses = jax.vmap(draw_masses)(keys, chart.concentration[own], n_cells[:, 0])
            floor = masses[:, -1:] / (n_cells - size + 1)
            weights = weights.at[own].set(jnp.where(own == chart.last[own], floor * n_cells, masses - floor))
        logs = jnp.log(weights.clip(1e-100))
        logs -= jax.ops.segment_sum(logs * (chart.place == HELD), chart.simplex, len(sizes))[chart.simplex]
        return jnp.zeros(len(chart.start) + 1).at[chart.place].set(logs)[:-1]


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
