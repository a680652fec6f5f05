"""The conditional of a block's masses when the mode locations are known.

`counts` holds the whole count of each mode and, last, the total of the other cells.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from cmm_jax.model.evidence import exact_integrand as integrand
from cmm_jax.model.evidence.exact_integrand import Scalar
from cmm_jax.model.variates import draw_gamma


def log_constant(total: Array, n_modes: Array | int, n_cells: Scalar) -> Array:
    """The factor m l! / (n + l)! in front of the integral."""
    return jnp.log(n_cells * 1.0) + gammaln(n_modes + 1.0) - gammaln(total + n_modes + 1)


@jax.jit
def log_evidence_at_locations(
    counts: Float[Array, "modes_and_rest classes"], n_cells: Scalar
) -> Float[Array, " classes"]:
    """log p(observations | mode locations)."""
    total = counts.sum(axis=0)
    window = integrand.window_for_any_locations(counts[-1], total)
    log_integral = integrand.log_integral(partial(_log_terms, counts, n_cells), window, n_cells, total.shape)
    return log_integral + log_constant(total, len(counts) - 1, n_cells)


@jax.jit
def draw_weights_at_locations(
    key: PRNGKeyArray, counts: Float[Array, "modes_and_rest classes"], n_cells: Scalar
) -> Float[Array, "modes_and_rest classes"]:
    """The weights of the point masses and, last, of the uniform part."""
    node_key, weight_key = jax.random.split(key)
    total = counts.sum(axis=0)
    window = integrand.window_for_any_locations(counts[-1], total)
    t = integrand.draw_node(node_key, partial(_log_terms, counts, n_cells), window, n_cells)
    weights = draw_weights_given_node(
        weight_key, counts[:-1], total, t, integrand.log_mode_odds(counts[:-1], t)
    )
    return weights / weights.sum(axis=0)


def draw_weights_given_node(
    key: PRNGKeyArray,
    mode_counts: Float[Array, "slots classes"],
    total: Float[Array, " classes"],
    t: Float[Array, " classes"],
    log_odds: Float[Array, "slots classes"],
) -> Float[Array, "slots_and_rest classes"]:
    """Dirichlet weights, not yet normalised, with that of the uniform part last."""
    split_key, gamma_key = jax.random.split(key)
    on_modes = _draw_point_mass_counts(split_key, mode_counts, t, log_odds)
    return draw_gamma(gamma_key, 1 + jnp.concatenate([on_modes, (total - on_modes.sum(axis=0))[None]]))


def _log_terms(
    counts: Float[Array, "modes_and_rest classes"], n_cells: Scalar, t: Float[Array, "classes nodes"]
) -> Float[Array, "classes nodes"]:
    log_odds = integrand.log_mode_odds(counts[:-1, :, None], t)
    return log_odds.sum(axis=0) + counts.sum(axis=0)[:, None] * jnp.log(t) - n_cells * t


def _draw_point_mass_counts(
    key: PRNGKeyArray,
    counts: Float[Array, "slots classes"],
    t: Float[Array, " classes"],
    log_odds: Float[Array, "slots classes"],
) -> Float[Array, "slots classes"]:
    """Each count less its uniform part, which is Poisson(t) cut off at the count, drawn by inversion."""
    top = jnp.minimum(counts, jnp.ceil(t + 7 * jnp.sqrt(t) + 8))
    top_mass = jnp.exp(jnp.where(top < counts, integrand.log_poisson(top, t), -log_odds))
    bottom = jnp.maximum(jnp.minimum(top, t) - 7 * jnp.sqrt(t), 0.0)

    def is_walking(state: tuple[Array, Array, Array]) -> Array:
        value, mass, uniform = state
        return (uniform > mass) & (value > bottom)

    def step_down(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        value, mass, uniform = state
        walking = is_walking(state)
        return value - walking, jnp.where(walking, mass * value / t, mass), uniform - walking * mass

    start = (top, top_mass, jax.random.uniform(key, counts.shape))
    return counts - lax.while_loop(lambda state: is_walking(state).any(), step_down, start)[0]
