"""Parameters as a function of unbounded coordinates, with their prior, for samplers that follow gradients.

A chart is a tree of arrays, so one compilation serves every model of its shapes.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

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


class Dirichlet(NamedTuple):
    """Weights on some simplexes. A parameter is the sum of some `shares` of the weights at its `sources`.

    A simplex's coordinates are the logs of its weights against the one whose `place` is HELD.
    """

    start: Position
    place: Int[Array | np.ndarray, " weights"]
    simplex: Int[Array | np.ndarray, " weights"]
    concentration: Float[Array | np.ndarray, ""]
    sources: Int[Array | np.ndarray, "terms classes columns"]
    shares: Float[Array | np.ndarray, "terms classes columns"]

    @classmethod
    def of(
        cls,
        simplexes: list[Float[np.ndarray, " _weights"]],
        concentration: float,
        sources: Int[np.ndarray, "terms classes columns"],
        shares: Float[np.ndarray, "terms classes columns"],
    ) -> Dirichlet:
        logs = np.concatenate([np.log(np.maximum(own / own.max(), _LEAST_WEIGHT)) for own in simplexes])
        moves = np.concatenate([np.arange(len(own)) != own.argmax() for own in simplexes])
        place = np.where(moves, moves.cumsum() - 1, HELD)
        simplex = np.arange(len(simplexes)).repeat(list(map(len, simplexes)))
        return cls(logs[moves], place, simplex, np.array(concentration, float), sources, shares)

    def at(self, position: Position) -> Placed:
        logs = jnp.append(position, 0)[self.place]
        totals = jax.ops.segment_sum(jnp.exp(logs), self.simplex, len(logs) - len(position))
        logs -= jnp.log(totals)[self.simplex]
        return jnp.sum(jnp.exp(logs)[self.sources] * self.shares, axis=0), self.concentration * logs.sum()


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
