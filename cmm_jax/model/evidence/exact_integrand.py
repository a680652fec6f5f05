"""The one-dimensional integral that sums over mode locations, and the nodes that follow its peak.

With R_c(t) = e^t Γ(n_c + 1, t) / t^n_c for each of the m cells, the integrand for l modes is
e^(-mt) t^n e_l(R), where e_l is the elementary symmetric polynomial. It is a mixture of gamma densities
in mt, and each of those has a standard deviation near 1/2 in sqrt(mt), whatever its shape. So one evenly
spaced trapezoid rule in sqrt(mt) integrates every component to about 1e-7, at any n. Large n needs float64.

Cells lie on the first axis, sorted by rising count with the padding last.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float, Int

NODE_SPACING = 0.5
_NODES_PER_CHUNK = 16
_FIRST_NODE = -2.0  # the share of any integral below this node is under 1e-8
_LOG_TAIL = 20.0  # a window leaves out at most e^-20 of an integral
_TERMS_PER_PASS = 8

Scalar = Int[Array, ""] | int
LogTerms = Callable[[Float[Array, "classes nodes"]], Float[Array, "... classes nodes"]]


class Window(NamedTuple):
    """The first and last node worth visiting, on the evenly spaced scale."""

    first: Float[Array, "..."]
    last: Float[Array, "..."]

    @classmethod
    def between(cls, low: Array, high: Array) -> Window:
        """The window that covers sqrt(mt) from `low` to `high`."""
        return cls(jnp.where(low > 2, low - 0.5, _FIRST_NODE), high)

    def n_chunks(self, spacing: float) -> Int[Array, ""]:
        return (jnp.max(self.last - self.first) / (spacing * _NODES_PER_CHUNK)).astype(int) + 1


class Ratios(NamedTuple):
    """The symmetric polynomials of S = 1/R over the cells added so far, in a form that cannot overflow.

    Entry k - 1 of `successive` is e_k / (e_(k-1) S_k), which lies between 1/m and m, or is 0 while
    fewer than k cells are in. Entry k - 1 of `newest` is S_j / S_k for the last cell added, j.
    """

    successive: Float[Array, "slots ..."]
    newest: Float[Array, "slots ..."]


def log_binomial(n: Array | int, k: Array) -> Array:
    return gammaln(n + 1.0) - gammaln(k + 1.0) - gammaln(n - k + 1.0)


def log_poisson(count: Array, rate: Array) -> Array:
    return count * jnp.log(rate) - rate - gammaln(count + 1.0)


def window(
    counts: Float[Array, "slots classes"], n_cells: Scalar, n_modes: Int[Array, "*modes #classes"]
) -> Window:
    """Bounds on the integrand's mass, from gamma tail bounds for the cells with the smallest counts."""
    n_floor = n_cells - n_modes
    running = jnp.cumsum(counts, axis=0)
    rest = running[n_floor - 1, jnp.arange(counts.shape[1])]
    scale = jnp.sqrt(n_cells / n_floor)
    # Holding each mode above the floor costs at most a factor e; other locations gain at most their number.
    low = scale * (jnp.sqrt(rest) - jnp.sqrt((_LOG_TAIL + 1 + n_modes) / 2))
    high = scale * (jnp.sqrt(rest + 1) + jnp.sqrt(_LOG_TAIL + log_binomial(n_cells, n_modes)))
    high = jnp.minimum(high, _highest_root(running[-1]))
    return Window.between(low, high)


def _highest_root(total: Array) -> Array:
    return jnp.sqrt(total + 1) + jnp.sqrt(_LOG_TAIL)


def log_integral(
    log_terms: LogTerms,
    window: Window,
    n_cells: Scalar,
    shape: tuple[int, ...],
    spacing: float = NODE_SPACING,
) -> Float[Array, "... classes"]:
    """The log integral over t, of the given `shape`, a chunk of nodes at a time."""

    def add_chunk(chunk: Array, total: Array) -> Array:
        t, log_weights = _nodes(window.first, chunk, n_cells, spacing)
        return jnp.logaddexp(total, logsumexp(log_terms(t) + log_weights, axis=-1))

    return lax.fori_loop(0, window.n_chunks(spacing), add_chunk, jnp.full(shape, -jnp.inf))


def _nodes(
    first: Float[Array, " classes"], chunk: Scalar, n_cells: Scalar, spacing: float
) -> tuple[Float[Array, "classes nodes"], Float[Array, "classes nodes"]]:
    even = first[:, None] + spacing * (chunk * _NODES_PER_CHUNK + jnp.arange(_NODES_PER_CHUNK))
    return nodes_at(even, n_cells, spacing)


def nodes_at(
    even: Float[Array, " *nodes"], n_cells: Scalar, spacing: float
) -> tuple[Float[Array, " *nodes"], Float[Array, " *nodes"]]:
    """Values of t and their log weights. The even scale bends near 0, so that the rule has no end."""
    bent = even - jnp.exp(-even)
    root = jnp.logaddexp(bent, 0.0)
    slope = (1 + jnp.exp(-even)) * jnp.exp(bent - root)
    return root**2 / n_cells, jnp.log(2 * spacing * root * slope / n_cells)


def log_mode_odds(counts: Float[Array, "*#shape"], t: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """log R = log P(N <= count) - log P(N = count) for N ~ Poisson(t), from the series of the shorter tail.

    `gammaincc` would underflow where t is far above the count.
    """
    above = t > counts

    def add_terms(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, term, total = state
        for ahead in range(_TERMS_PER_PASS):
            index = done + ahead
            term *= jnp.where(above, counts - index, t) / jnp.where(above, t, counts + index + 1)
            total += term
        return done + _TERMS_PER_PASS, term, total

    start = (jnp.zeros(()), jnp.ones(above.shape), jnp.zeros(above.shape))
    _, _, tail = lax.while_loop(lambda state: jnp.max(state[1]) > 1e-13, add_terms, start)
    log_mass = jnp.where(above, 0.0, log_poisson(counts, t))
    return jnp.log1p(jnp.where(above, tail, -tail * jnp.exp(log_mass))) - log_mass


def slot_numbers(like: Float[Array, "slots ..."]) -> Int[Array, "slots ..."]:
    return lax.broadcasted_iota(int, like.shape, 0)


def ratios_of_empty_cells(n_empty: Scalar, like: Float[Array, "slots ..."]) -> Ratios:
    """Empty cells have S = 1, so their polynomials are binomial coefficients."""
    slot = slot_numbers(like)
    return Ratios(jnp.maximum(n_empty - slot, 0) / (slot + 1.0), jnp.ones_like(like))


def odds_steps(log_odds: Float[Array, "slots ..."]) -> Float[Array, "slots ..."]:
    """S_j / S_(j-1), which is at most 1 because the counts rise."""
    return jnp.exp(jnp.minimum(jnp.roll(log_odds, 1, axis=0) - log_odds, 0.0))


def add_cell(ratios: Ratios, cell: Scalar, step: Float[Array, "..."]) -> Ratios:
    """The recurrence e_k <- e_k + S_j e_(k-1)."""
    newest = jnp.where(slot_numbers(ratios.newest) < cell, ratios.newest * step, 1.0)
    growth = jnp.concatenate([jnp.zeros_like(newest[:1]), newest[:-1] / ratios.successive[:-1]])
    return Ratios((ratios.successive + newest) / (1 + growth), newest)


def log_integrand(
    counts: Float[Array, "slots classes"],
    n_cells: Scalar,
    t: Float[Array, "classes nodes"],
    log_odds_of: Callable[[Array, Array], Array] = log_mode_odds,
) -> Float[Array, "slots classes nodes"]:
    """Entry k - 1 is for k cells on the floor, that is m - k modes: e_(m-k)(R) = e_k(S) prod(R)."""
    n_empty = n_cells - jnp.max(jnp.sum(counts > 0, axis=0))
    log_odds = log_odds_of(counts[..., None], t)
    steps = odds_steps(log_odds)
    ratios = lax.fori_loop(
        jnp.int32(n_empty),
        jnp.int32(n_cells),
        lambda cell, ratios: add_cell(ratios, cell, steps[cell]),
        ratios_of_empty_cells(n_empty, log_odds),
    )
    log_polynomials = jnp.cumsum(jnp.log(ratios.successive) - log_odds, axis=0) + log_odds.sum(axis=0)
    return log_polynomials + counts.sum(axis=0)[:, None] * jnp.log(t) - n_cells * t
