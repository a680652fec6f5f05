"""Random variates that are cheap to compile and to run on small arrays."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray


def draw_gamma(
    key: PRNGKeyArray, shapes: Float[Array, " *batch"], wanted: Bool[Array, " *batch"] | bool = True
) -> Float[Array, " *batch"]:
    """Gamma variates for shapes of at least 1, and 0 where not `wanted`.

    This is Marsaglia and Tsang's rejection method on the whole array at once. `jax.random.gamma`
    loops over the elements, which on a CPU is many times slower.
    """
    centre = shapes - 1 / 3
    spread = jax.lax.rsqrt(9 * centre)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, values, waiting = carry
        uniforms = jax.random.uniform(jax.random.fold_in(key, number), (2, *centre.shape), centre.dtype)
        normal = 2**0.5 * jax.lax.erf_inv(2 * uniforms[0] - 1)
        step = spread * normal
        cube = (1 + step) ** 3
        log_ratio = normal**2 / 2 + centre * (3 * jnp.log1p(step) - step * (3 + step * (3 + step)))
        accepted = waiting & (step > -1) & (uniforms[1] < jnp.exp(log_ratio))
        return number + 1, jnp.where(accepted, centre * cube, values), waiting & ~accepted

    # An invalid shape would never be accepted, so it is not waited for.
    start = (jnp.int32(0), jnp.zeros_like(centre), wanted & (centre > 0) & jnp.isfinite(centre))
    return jax.lax.while_loop(lambda carry: carry[2].any(), attempt, start)[1]


def draw_any_gamma(
    key: PRNGKeyArray, shapes: Float[Array, " *batch"], wanted: Bool[Array, " *batch"] | bool = True
) -> Float[Array, " *batch"]:
    """The same for any shapes above 0, by Gamma(a) = Gamma(a + 1) U^(1/a)."""
    gamma_key, uniform_key = jax.random.split(key)
    factor = shrinking(jax.random.uniform(uniform_key, shapes.shape, shapes.dtype), shapes)
    return draw_gamma(gamma_key, shapes + 1, wanted & (shapes > 0)) * factor


def shrinking(uniforms: Float[Array, " *batch"], shapes: Float[Array, " *batch"]) -> Float[Array, " *batch"]:
    """U^(1/a). It stays above 0, since a probability of 0 marks a spare slot."""
    return jnp.maximum((1 - uniforms) ** (1 / shapes), jnp.finfo(shapes.dtype).tiny ** 0.5)


def try_gamma(
    uniforms: Float[Array, "2 ..."], shapes: Float[Array, " *batch"]
) -> tuple[Float[Array, " *batch"], Bool[Array, " *batch"]]:
    """One attempt at each gamma variate, for shapes of at least 1, and whether it succeeded, as most do.

    This is Cheng's (1977) log-logistic envelope, which needs no normal variate and so costs half as much.
    """
    root = jnp.sqrt(2 * shapes - 1)
    log_ratio = jnp.log(uniforms[0] / (1 - uniforms[0])) / root
    values = shapes * jnp.exp(log_ratio)
    return values, shapes + (shapes + root) * log_ratio - values > jnp.log(4 * uniforms[0] ** 2 * uniforms[1])


def pick(uniform: Float[Array, " *batch"], weights: Float[Array, "*batch options"]) -> Int[Array, " *batch"]:
    """The option whose share of the cumulative weights holds `uniform`; never one of weight 0."""
    cumulative = jnp.cumsum(weights, axis=-1)
    passed = (cumulative > uniform[..., None] * cumulative[..., -1:]) & (weights > 0)
    return jnp.argmax(passed, axis=-1).astype(jnp.int32)


def draw_gamma_above(
    key: PRNGKeyArray,
    shapes: Float[Array, " *batch"],
    bounds: Float[Array, " *batch"],
    wanted: Bool[Array, " *batch"],
) -> Float[Array, " *batch"]:
    """Gamma variates restricted to lie above `bounds`, for shapes of at least 1, and 0 where not `wanted`.

    With a bound near or beyond the peak the envelope is Dagpunar's exponential one.
    """
    centre = shapes - 1 / 3
    spread = jax.lax.rsqrt(9 * centre)
    in_tail = bounds > shapes - 1 - 0.4 * jnp.sqrt(shapes)
    reach = (shapes - bounds + jnp.sqrt((bounds - shapes) ** 2 + 4 * bounds)) / 2

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, values, waiting = carry
        uniforms = jax.random.uniform(jax.random.fold_in(key, number), (2, *centre.shape), centre.dtype)
        normal = 2**0.5 * jax.lax.erf_inv(2 * uniforms[0] - 1)
        excess = -reach * jnp.log(1 - uniforms[0])
        step = jnp.where(in_tail, (excess - reach) / (bounds + reach), spread * normal)
        log_step = jnp.log(1 + step)
        log_ratio = jnp.where(
            in_tail,
            (shapes - 1) * (log_step - step),
            normal**2 / 2 + centre * (3 * log_step - step * (3 + step * (3 + step))),
        )
        value = jnp.where(in_tail, bounds + excess, centre * (1 + step) ** 3)
        accepted = waiting & (value > bounds) & (uniforms[1] < jnp.exp(log_ratio))
        return number + 1, jnp.where(accepted, value, values), waiting & ~accepted

    start = (jnp.int32(0), jnp.zeros_like(centre), wanted & (centre > 0) & jnp.isfinite(reach))
    return jax.lax.while_loop(lambda carry: carry[2].any(), attempt, start)[1]


def draw_any_gamma_above(
    key: PRNGKeyArray,
    shapes: Float[Array, " *batch"],
    bounds: Float[Array, " *batch"],
    wanted: Bool[Array, " *batch"],
) -> Float[Array, " *batch"]:
    """The same for any shapes above 0. Below 1 the envelope is a power up to 1, and then exponential."""
    (large_key, key), knee = jax.random.split(key), jnp.maximum(bounds, 1.0)
    own = jnp.minimum(shapes, 1.0)
    low, high = bounds**own, knee**own
    share_below = 1 / (1 + own * high / knee * jnp.exp(bounds - knee) / (high - low))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, values, waiting = carry
        side, place, uniform = jax.random.uniform(jax.random.fold_in(key, number), (3, *own.shape), own.dtype)
        below = side < share_below
        value = jnp.where(below, (high - place * (high - low)) ** (1 / own), knee - jnp.log1p(-place))
        accepted = waiting & (
            uniform < jnp.where(below, jnp.exp(bounds - value), (value / knee) ** (own - 1))
        )
        return number + 1, jnp.where(accepted, value, values), waiting & ~accepted

    large = draw_gamma_above(large_key, jnp.maximum(shapes, 1.0), bounds, wanted & (shapes >= 1))
    start = (jnp.int32(0), large, wanted & (shapes > 0) & (shapes < 1) & jnp.isfinite(low))
    return jax.lax.while_loop(lambda carry: carry[2].any(), attempt, start)[1]
