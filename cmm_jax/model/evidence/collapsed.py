"""A block's exact evidence with the number of modes summed out, and a draw of that number and of t.

The integral over t is that of `exact_integrand`, on a grid shifted at random. The shift makes the sum
unbiased and a node drawn from it a draw of the continuous t. Summing over the numbers of modes lets the
grid be short, and the polynomial be that of independent coins, one a cell, which needs no logarithms.

Counts may be fractional. Cells lie on the first axis, sorted by falling count, with zeros as padding.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.special import gammaln

from cmm_jax.model.evidence import exact_integrand as integrand
from cmm_jax.model.evidence import poisson
from cmm_jax.model.evidence.concentration import Concentration
from cmm_jax.model.evidence.exact_integrand import Scalar
from cmm_jax.model.variates import pick

N_UNIFORMS = 4
WIDEST_FAST = 512  # the coins' polynomial underflows in wider blocks
_SPACING = 0.85
_NODES = 16
_FIRST_NODE = -1.9
_LOG_TAIL = 12.0
_CELLS_PER_PASS = 4


class Collapsed(NamedTuple):
    log_evidence: Float[Array, " classes"]
    n_modes: Int[Array, " classes"]
    floor: Float[Array, " classes"]  # t: the floor, in the units in which each mode is a gamma variate


class _March(NamedTuple):
    first: Float[Array, " classes"]
    going: Bool[Array, ""]
    log_total: Float[Array, " classes"]
    uniform: Float[Array, " classes"]
    floor: Float[Array, " classes"]
    mode_weights: Float[Array, "slots classes"]


def collapse(
    falling: Float[Array, "slots classes"],
    n_cells: Scalar,
    held: Int[Array, " classes"],
    uniforms: Float[Array, "4 classes"],
    prior: Concentration | None = None,
) -> Collapsed:
    """`held` is each class's number of modes, or 0 where that is uniform on 1 to `n_cells` - 1.

    The masses' `prior` is flat unless it is given. It adds γ - 1 to the counts of the modes and of the rest.
    """
    n_slots, classes = len(falling), jnp.arange(falling.shape[1])
    n_modes = np.arange(n_slots)[:, None]
    n_floor = jnp.maximum(n_cells - n_modes, 1)
    before = jnp.cumsum(falling, axis=0) - falling
    total = before[-1] + falling[-1]
    rest = jnp.maximum(total - before, 0.0)
    shifted, log_weight = [falling, rest, total + n_modes], gammaln(n_modes + 1)
    first_node: Any = _FIRST_NODE
    spacing: Any = _SPACING
    if prior is not None:
        spacing *= jnp.clip(prior.value, 0.2, 1.0)  # a small one puts narrow peaks far down the bent scale
        shift, log_weight = prior.value - 1, prior.weights_for(n_cells, n_slots)[:, None]
        rest, first_node = rest + shift, _FIRST_NODE + jnp.log(jnp.minimum(prior.value, 1.0))
        shifted = [falling + shift, rest, total + n_modes + (n_modes + 1) * shift]
    log_counts, log_rest, log_sizes = poisson.log_factorial(jnp.stack(shifted))
    log_locations = _log_binomial(n_cells, n_modes, n_slots)
    allowed = jnp.where(held > 0, n_modes == held, (n_modes >= 1) & (n_modes < n_cells))
    log_constant = jnp.log(n_cells / jnp.where(held > 0, 1.0, n_cells - 1.0))
    log_prior = jnp.where(allowed, log_weight - log_sizes - log_locations, -jnp.inf)

    # With the modes at the largest counts and free to sink below the floor, the integral is closed. That
    # term times the number of locations is an upper bound, and holding a mode up costs at most a factor e.
    closed = (
        log_prior + jnp.cumsum(log_counts, axis=0) - log_counts + log_rest - (rest + 1) * jnp.log(n_floor)
    )
    matters = closed + log_locations >= (closed - n_modes).max(axis=0) - _LOG_TAIL
    root = jnp.sqrt(jnp.maximum(rest, 0.0) * n_cells / n_floor)
    lowest = jnp.where(matters, root - jnp.sqrt(n_cells / n_floor * _LOG_TAIL / 2), jnp.inf).min(axis=0)
    last_peak = jnp.where(matters, root, 0.0).max(axis=0)

    def add_chunk(now: _March) -> _March:
        even = now.first[:, None] + spacing * jnp.arange(_NODES)
        t, log_weights = integrand.nodes_at(even, n_cells, spacing)
        if n_slots <= WIDEST_FAST and prior is None:
            terms, log_scale = _terms_by_coins(falling, log_counts, n_cells, held, log_prior, t)
        else:
            terms, log_scale = _terms_by_ratios(falling, log_counts, n_cells, log_prior, t, prior)
        by_node = jnp.log(terms.sum(axis=0)) + log_scale + log_weights
        peak = jnp.maximum(by_node.max(axis=1), -1e300)
        relative = jnp.exp(by_node - peak[:, None])
        log_total = jnp.logaddexp(now.log_total, peak + jnp.log(relative.sum(axis=1)))
        node = pick(uniforms[1], relative)
        # What is left of the uniform after one choice is uniform again.
        stays = jnp.exp(now.log_total - log_total)
        stay = now.uniform < stays
        unfinished = (even[:, -1] < last_peak) | (by_node[:, -1] > log_total - _LOG_TAIL + 3)
        return _March(
            now.first + spacing * _NODES,
            unfinished.any(),
            log_total,
            jnp.where(stay, now.uniform / stays, (now.uniform - stays) / (1 - stays)),
            jnp.where(stay, now.floor, t[classes, node]),
            jnp.where(stay, now.mode_weights, terms[:, classes, node]),
        )

    first = jnp.where(lowest > 2, lowest - 0.5, first_node) + spacing * uniforms[0]
    nothing = jnp.full(total.shape, -1e300)
    start = _March(
        first, jnp.array(True), nothing, uniforms[2], jnp.ones_like(total), jnp.zeros_like(falling)
    )
    end = lax.while_loop(lambda now: now.going, add_chunk, start)
    log_evidence = end.log_total + log_constant + log_counts.sum(axis=0)
    return Collapsed(log_evidence, pick(uniforms[3], end.mode_weights.T), end.floor)


def _log_binomial(n: Scalar, k: Int[Array | np.ndarray, " *shape"], most: int) -> Float[Array, " *shape"]:
    table = jnp.asarray(gammaln(np.arange(most + 1) + 1.0))
    return table[n] - table[k] - table[jnp.maximum(n - k, 0)]


def _terms_by_coins(
    falling: Float[Array, "slots classes"],
    log_counts: Float[Array, "slots classes"],
    n_cells: Scalar,
    held: Int[Array, " classes"],
    log_prior: Float[Array, "slots classes"],
    t: Float[Array, "classes nodes"],
) -> tuple[Float[Array, "slots classes nodes"], Float[Array, "classes nodes"]]:
    """The integrand for each number of modes, less the counts' factorials, and the log of its scale.

    A cell gives P(N = count) on the floor and P(N <= count) as a mode. With the second times a `tilt`
    that makes the numbers of modes that matter likely, the two are the sides of a coin.
    """
    n_slots, classes = len(falling), jnp.arange(falling.shape[1])
    slot, log_t = np.arange(n_slots)[:, None, None], jnp.log(t)
    slope = jnp.where(held > 0, 0.0, (log_prior[n_cells - 1] - log_prior[1]) / jnp.maximum(n_cells - 2, 1))
    last_mode, log_last = (values[held - 1, classes][:, None] for values in (falling, log_counts))
    tilt = jnp.where((held[:, None] > 0) & (t < last_mode), last_mode * log_t - t - log_last, slope[:, None])
    padded = [jnp.pad(values, ((0, -n_slots % _CELLS_PER_PASS), (0, 0))) for values in (falling, log_counts)]
    by_cell = (*padded, poisson.tail_coefficients(padded[0]))

    def toss(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first = number * _CELLS_PER_PASS
        counts, log_factorials, coefficients = (
            lax.dynamic_slice_in_dim(values, first, _CELLS_PER_PASS)[:, :, None] for values in by_cell
        )
        log_mass = counts * log_t - t - log_factorials
        above, ratio = poisson.shorter_tail(counts, coefficients, t)
        lean = jnp.where(above, 0.0, log_mass) - tilt
        lesser = jnp.exp(-jnp.abs(lean))
        as_mode = jnp.where(lean > 0, lesser, 1.0) * jnp.where(above, ratio, 1 - ratio * jnp.exp(log_mass))
        real = first + np.arange(_CELLS_PER_PASS)[:, None, None] < n_cells
        as_mode, on_floor = jnp.where(real, as_mode, 0.0), jnp.where(real & (lean <= 0), lesser, 1.0)
        log_scales = jnp.where(real, jnp.maximum(lean, 0.0) + tilt + jnp.where(above, log_mass, 0.0), 0.0)
        both = math.prod(as_mode + on_floor)
        factors: list[Any] = [1.0]
        for heads, tails in zip(as_mode, on_floor, strict=True):
            factors = [
                same * tails + less * heads for same, less in zip([*factors, 0], [0, *factors], strict=True)
            ]
        # XLA repeats cheap operations for each element that reads them, but stores a quotient.
        shifted = jnp.pad(carry[0], ((_CELLS_PER_PASS, 0), (0, 0), (0, 0)))
        chances = sum(
            factor / both * shifted[_CELLS_PER_PASS - more :][:n_slots] for more, factor in enumerate(factors)
        )
        return jnp.asarray(chances), carry[1] + sum(log_scales) + jnp.log(both)

    # Cells that are empty in every class are alike, and give a binomial.
    n_passes = -(-(falling > 0).any(axis=1).sum() // _CELLS_PER_PASS)
    n_empty = jnp.maximum(n_cells - n_passes * _CELLS_PER_PASS, 0)
    log_both = n_empty * jnp.logaddexp(tilt, 0.0)
    empty = jnp.where(
        slot <= n_empty, jnp.exp(_log_binomial(n_empty, slot, n_slots) + slot * tilt - log_both), 0.0
    )
    chances, log_scale = lax.fori_loop(0, n_passes, toss, (empty, log_both - n_empty * t))
    log_weights = log_prior - slot[..., 0] * slope
    top = log_weights.max(axis=0)
    return chances * jnp.exp(log_weights - top)[..., None], log_scale + top[:, None] - held[:, None] * tilt


def _terms_by_ratios(
    falling: Float[Array, "slots classes"],
    log_counts: Float[Array, "slots classes"],
    n_cells: Scalar,
    log_prior: Float[Array, "slots classes"],
    t: Float[Array, "classes nodes"],
    prior: Concentration | None,
) -> tuple[Float[Array, "slots classes nodes"], Float[Array, "classes nodes"]]:
    """The same in a form that cannot underflow, and for any prior, at several times the cost."""
    slot = jnp.arange(len(falling))
    mirror = jnp.where(slot < n_cells, n_cells - 1 - slot, slot)
    log_terms, log_odds = log_prior[..., None], poisson.log_mode_odds
    if prior is not None:  # the polynomial wants odds of 1 for an empty cell
        shift = jnp.asarray(prior.value - 1)
        log_empty = poisson.log_any_mode_odds(shift, t)
        log_terms += slot[:, None, None] * log_empty + (slot[:, None, None] + 1) * shift * jnp.log(t)

        def log_odds(counts: Array, rate: Array) -> Array:
            return poisson.log_any_mode_odds(counts + shift, rate) - log_empty

    log_terms += integrand.log_integrand(falling[mirror], n_cells, t, log_odds)[mirror]
    log_terms = jnp.where(jnp.isfinite(log_prior)[..., None], log_terms, -jnp.inf)
    peak = log_terms.max(axis=0)
    return jnp.exp(log_terms - peak), peak - log_counts.sum(axis=0)[:, None]
