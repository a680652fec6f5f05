"""The truncated Dirichlet law of one block's masses, for any `concentration` of each mode and of the rest.

Unscaled, the masses are gamma variates. The floor t is the rest's over the number of its cells, and given t
the modes are independent. So both the law's constant and a draw need only an integral over t.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc, gammaln, logsumexp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from cmm_jax.model.evidence.exact_integrand import NODE_SPACING
from cmm_jax.model.evidence.poisson import log_far_odds
from cmm_jax.model.variates import draw_any_gamma_above, pick

Concentration = Float[Array, " modes_and_rest"]
_NODES, _LOG_TAIL = 16, 20.0


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def log_chance_inside(concentration: Concentration, n_cells: int) -> Float[Array, ""]:
    """The log probability, under the whole Dirichlet, that no mode is below the floor."""
    return _integrate(concentration, n_cells, 0.0, None)[0]


@log_chance_inside.defjvp
def _with_slope(n_cells: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Reverse mode cannot pass a loop whose length depends on the data."""
    slopes = jax.jacfwd(lambda own: _integrate(own, n_cells, 0.0, None)[0])(*primals)
    return log_chance_inside(*primals, n_cells), slopes @ tangents[0]


def draw_masses(key: PRNGKeyArray, concentration: Concentration, n_cells: int) -> Concentration:
    """A node of a grid that is shifted at random is a draw of t."""
    shift_key, node_key, mode_key = jax.random.split(key, 3)
    log_floor = _integrate(concentration, n_cells, jax.random.uniform(shift_key), node_key)[1]
    floor, shapes = jnp.exp(log_floor).clip(jnp.finfo(log_floor.dtype).tiny ** 0.9), concentration[:-1]
    modes = draw_any_gamma_above(mode_key, shapes, jnp.full_like(shapes, floor), shapes > 0)
    masses = jnp.append(jnp.maximum(modes, floor), floor * (n_cells - len(modes)))
    return masses / masses.sum()


def _integrate(
    concentration: Concentration, n_cells: int, shift: ArrayLike, key: PRNGKeyArray | None
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log integral and, with a `key`, the log of a node drawn by its term.

    The nodes are those of `exact_integrand`, in logs, since a small concentration makes t underflow.
    """
    modes, rest, n_floor = concentration[:-1, None], concentration[-1], n_cells - len(concentration) + 1
    held, reach = jax.lax.stop_gradient(concentration), _LOG_TAIL**0.5
    lowest = jnp.sqrt(held[-1]) - reach
    first = jnp.where(lowest > 2, lowest, -jnp.log(_LOG_TAIL / 2 / jnp.minimum(held[-1], 1.0)))
    last = jnp.minimum(
        jnp.sqrt(held.sum()) + reach, (jnp.sqrt(held[-1]) + reach) * (n_cells / n_floor) ** 0.5
    )

    def add_chunk(chunk: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        even = first + NODE_SPACING * (shift + chunk * _NODES + jnp.arange(_NODES)).astype(first.dtype)
        bent = even - jnp.exp(-even)
        log_root = jnp.where(bent < -_LOG_TAIL, bent, jnp.log(jax.nn.softplus(bent)))
        log_t = 2 * log_root - jnp.log(n_cells)
        log_steps = jnp.log(2 * NODE_SPACING * (1 + jnp.exp(-even))) + jax.nn.log_sigmoid(bent) - log_root
        terms = rest * (log_t + jnp.log(n_floor)) - n_floor * jnp.exp(log_t) - gammaln(rest) + log_steps
        terms += _log_chance_above(modes, log_t).sum(axis=0)
        log_total = jnp.logaddexp(carry[0], logsumexp(terms))
        if key is None:
            return log_total, carry[1]
        uniform = jax.random.uniform(jax.random.fold_in(key, chunk))
        return log_total, jnp.append(log_t, carry[1])[
            pick(uniform, jnp.exp(jnp.append(terms, carry[0]) - log_total))
        ]

    n_chunks = jnp.where(
        (held > 0).all() & jnp.isfinite(last), (last - first) / (NODE_SPACING * _NODES) + 1, 0
    )
    start = (jnp.full_like(first, jnp.finfo(first.dtype).min), jnp.full_like(first, jnp.nan))
    return jax.lax.fori_loop(0, n_chunks.astype(jnp.int32), add_chunk, start)


def _log_chance_above(
    shapes: Float[Array, "modes 1"], log_t: Float[Array, " nodes"]
) -> Float[Array, "modes nodes"]:
    """log P(Gamma(shape) > t). At either end `gammaincc` would underflow."""
    t, far = jnp.exp(log_t), shapes + 8 * jnp.sqrt(shapes) + 8
    near_zero = jnp.log(-jnp.expm1(shapes * log_t - gammaln(shapes + 1)))
    in_tail = (shapes - 1) * log_t - t - gammaln(shapes) + log_far_odds(shapes - 1, t)
    between = jnp.log(gammaincc(shapes, t.clip(jnp.exp(-_LOG_TAIL), far)))
    return jnp.where(log_t < -_LOG_TAIL, near_zero, jnp.where(t > far, in_tail, between))
