"""Keeping probabilities and counts above 0."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Float

TINY = 1e-290  # keeps logarithms and ratios finite where a probability is 0


def keep_positive(leap: Float[Array, "*shape"], plain: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """EM cannot revive a count of 0, so a leap may only shrink that of the `plain` step tenfold."""
    return jnp.where(plain > 0, jnp.maximum(leap, plain / 10), 0)
