"""The approximate evidence of one block, in which the modes sit at the largest counts.

Arrays may be padded: slots from `n_cells` on hold 0.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, Int, Real

_TERMS_PER_STEP = 16
_NEGLIGIBLE = 1e-12


def approximate_log_evidence(
    counts: Real[Array, "*batch slots"],
    n_cells: Int[ArrayLike, ""],
    resolution: Float[ArrayLike, ""] = 1.0,
    log_factorials: Float[Array, " table"] | None = None,
) -> Float[Array, "*batch slots"]:
    """Entry l is log p(counts | l modes) for 1 <= l < n_cells, and -inf elsewhere.

    One count weighs `resolution` rows. For whole counts, a table of log (i * resolution)! replaces `gammaln`.
    """
    log_factorial: Callable[[Array], Array] = (
        (lambda index: gammaln(index * resolution + 1.0))
        if log_factorials is None
        else log_factorials.__getitem__
    )
    slots = counts.shape[-1]
    largest = -jnp.sort(-counts, axis=-1, stable=False)
    onward = jax.lax.cumsum(largest, axis=counts.ndim - 1, reverse=True)
    count, rest = largest * resolution, (onward - largest) * resolution

    cells_onward = jnp.asarray(n_cells) - jnp.arange(slots)
    possible = cells_onward > 1
    cells_onward = jnp.maximum(cells_onward, 2)
    logs = jnp.asarray(np.log(np.arange(1, slots + 1)))
    log_onward, log_after = logs[cells_onward - 1], logs[cells_onward - 2]
    bound = 1 / cells_onward.astype(float)

    log_binomial = log_factorial(onward) - log_factorial(largest) - log_factorial(onward - largest)
    size = count + rest + 1
    first_term = jnp.exp(log_binomial + rest * log_after - size * log_onward) * size / (count + 1)
    first_term *= 1 - bound
    below = _beta_lower_tail(first_term, count, size, bound, possible & (largest > 0))
    bracket = jnp.where(largest > 0, jnp.log((1 - below) / size) - log_binomial - log_after, -log_onward)

    evidence = jnp.where(possible, jnp.cumsum(bracket, axis=-1) - rest * log_after, -jnp.inf)
    return jnp.roll(evidence, 1, axis=-1)  # the last slot is never possible, so it serves as entry 0


def _beta_lower_tail(first_term: Array, count: Array, size: Array, bound: Array, wanted: Array) -> Array:
    """P(Beta(count + 1, size - count) < bound), by its hypergeometric series.

    The count is the largest left, so the terms fall from the start, and most first terms are
    already negligible. That makes this far cheaper than `betainc`.
    """

    def add_terms(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, term, total = carry
        # The step's terms go over one denominator, because XLA gives every division a pass of its own.
        numerator, denominator, summed = jnp.ones_like(term), jnp.ones_like(term), jnp.zeros_like(term)
        top, bottom = bound * (size + done), count + done
        for offset in range(1, _TERMS_PER_STEP + 1):
            numerator *= top + bound * offset
            divisor = bottom + (offset + 1)
            denominator *= divisor
            summed = summed * divisor + numerator
        scale = term / denominator
        return done + _TERMS_PER_STEP, scale * numerator, total + scale * summed

    term = jnp.where(wanted, first_term, 0.0)
    start = (jnp.zeros((), term.dtype), term, term)
    return jax.lax.while_loop(lambda carry: carry[1].max() > _NEGLIGIBLE, add_terms, start)[2]
