"""The exact evidence of a block for each number of modes. Needs float64.

Counts are whole numbers. Slots from `n_cells` on are padding and hold 0.
"""

from __future__ import annotations

from functools import partial

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from cmm_jax.model.evidence import exact_integrand as integrand
from cmm_jax.model.evidence.exact_integrand import NODE_SPACING, Scalar


def exact_log_evidence(
    counts: Float[Array, "classes slots"], n_cells: Scalar, *, spacing: float = NODE_SPACING
) -> Float[Array, "classes slots"]:
    """Entry l is log p(counts | l modes) for 1 <= l < n_cells, and -inf elsewhere."""
    rising = _rising(counts, n_cells)
    slot = jnp.arange(counts.shape[1])
    n_modes = jnp.clip(slot, 1, n_cells - 1)
    windows = integrand.window(rising, n_cells, n_modes[:, None])
    window = integrand.Window(windows.first.min(axis=0), windows.last.max(axis=0))
    log_terms = partial(integrand.log_integrand, rising, n_cells)
    log_integrals = integrand.log_integral(log_terms, window, n_cells, rising.shape, spacing)
    log_evidence = (
        log_integrals[n_cells - n_modes - 1].T
        + jnp.log(n_cells * 1.0)
        + gammaln(n_modes + 1.0)
        - gammaln(rising.sum(axis=0)[:, None] + n_modes + 1)
        - integrand.log_binomial(n_cells, n_modes)
    )
    return jnp.where((slot >= 1) & (slot < n_cells), log_evidence, -jnp.inf)


def _rising(counts: Float[Array, "classes slots"], n_cells: Scalar) -> Float[Array, "slots classes"]:
    """Rising counts with the padding last."""
    real = jnp.arange(counts.shape[1]) < n_cells
    return jnp.where(real, jnp.sort(jnp.where(real, counts, jnp.inf), axis=1), 0.0).T
