"""Which cells are a block's modes, given their number and each cell's odds."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.model.evidence.exact_integrand import Scalar

_TRIES = 16
_LONGEST_STEP = 1.5


def draw_locations(
    key: PRNGKeyArray,
    log_odds: Float[Array, "classes slots"],
    n_cells: Scalar,
    n_modes: Int[Array, " classes"],
) -> Bool[Array, "classes slots"]:
    """A set of `n_modes` cells with probability in proportion to the product of their odds R.

    A coin is tossed for each cell until the right number come up. Tilting all coins alike leaves that law
    as it is, so the tilt is moved towards the one that succeeds most often.
    """
    classes, slot = jnp.arange(len(log_odds)), jnp.arange(log_odds.shape[1])
    log_odds = jnp.where(slot < n_cells, log_odds, -jnp.inf)
    boundary = -jnp.sort(-log_odds, axis=1)[classes[:, None], n_modes[:, None] + jnp.array([-1, 0])]
    log_odds -= boundary.mean(axis=1, keepdims=True)

    def toss(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        number, tilt, is_mode, waiting = carry
        chances = jax.nn.sigmoid(log_odds + tilt[:, None])
        uniforms = jax.random.uniform(jax.random.fold_in(key, number), (*log_odds.shape, _TRIES))
        heads = uniforms < chances[..., None]
        hits = heads.sum(axis=1, dtype=jnp.int32) == n_modes[:, None]
        step = (n_modes - chances.sum(axis=1)) / ((chances * (1 - chances)).sum(axis=1) + 0.25)
        return (
            number + 1,
            tilt + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP),
            jnp.where(waiting[:, None], heads[classes, :, hits.argmax(axis=1)], is_mode),
            waiting & ~hits.any(axis=1),
        )

    # Invalid odds would never give a hit, so they are not waited for.
    waiting = jnp.isfinite(boundary.sum(axis=1)) & ~jnp.isnan(log_odds).any(axis=1)
    start = (jnp.int32(0), jnp.zeros(len(log_odds)), jnp.zeros(log_odds.shape, bool), waiting)
    return jax.lax.while_loop(lambda carry: carry[3].any(), toss, start)[2]
