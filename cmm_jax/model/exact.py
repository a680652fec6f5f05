"""The exact evidence of a block, and exact draws of its mode locations and masses. Needs float64.

Counts are whole numbers. Slots from `n_cells` on are padding and hold 0.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.model import exact_integrand as integrand
from cmm_jax.model.exact_integrand import NODE_SPACING, Scalar
from cmm_jax.model.exact_masses import draw_weights_given_node, log_constant


def exact_log_evidence(
    counts: Float[Array, "classes slots"], n_cells: Scalar, *, spacing: float = NODE_SPACING
) -> Float[Array, "classes slots"]:
    """Entry l is log p(counts | l modes) for 1 <= l < n_cells, and -inf elsewhere."""
    rising, _ = _sort_cells(counts, n_cells)
    slot = jnp.arange(counts.shape[1])
    n_modes = jnp.clip(slot, 1, n_cells - 1)
    windows = integrand.window(rising, n_cells, n_modes[:, None])
    window = integrand.Window(windows.first.min(axis=0), windows.last.max(axis=0))
    log_terms = partial(integrand.log_integrand, rising, n_cells)
    log_integrals = integrand.log_integral(log_terms, window, n_cells, rising.shape, spacing)
    log_evidence = (
        log_integrals[n_cells - n_modes - 1].T
        + log_constant(rising.sum(axis=0)[:, None], n_modes, n_cells)
        - integrand.log_binomial(n_cells, n_modes)
    )
    return jnp.where((slot >= 1) & (slot < n_cells), log_evidence, -jnp.inf)


def draw_exact_cell_probs(
    key: PRNGKeyArray, counts: Float[Array, "classes slots"], n_cells: Scalar, n_modes: Int[Array, " classes"]
) -> Float[Array, "classes slots"]:
    """Cell probabilities from the conditional of the mode locations and masses; 0 in the padding.

    Each observation comes from the uniform part of the block or from a mode's point mass. The locations
    and that split are drawn given one quadrature node t. The rule integrates each of their joint values
    separately, so their law is exact although t is discrete. Given them, the weights are Dirichlet.
    """
    node_key, location_key, weight_key = jax.random.split(key, 3)
    rising, order = _sort_cells(counts, n_cells)
    classes = jnp.arange(counts.shape[0])
    t = integrand.draw_node(
        node_key,
        lambda t: integrand.log_integrand(rising, n_cells, t)[n_cells - n_modes - 1, classes],
        integrand.window(rising, n_cells, n_modes),
        n_cells,
    )
    log_odds = integrand.log_mode_odds(rising, t)
    is_mode = _draw_locations(location_key, log_odds, n_cells, n_modes)
    weights = draw_weights_given_node(weight_key, rising * is_mode, rising.sum(axis=0), t, log_odds)
    in_block = integrand.slot_numbers(rising) < n_cells
    masses = jnp.where(in_block, weights[-1] / n_cells + is_mode * weights[:-1], 0.0)
    probs = masses / masses.sum(axis=0)
    return jnp.zeros_like(probs).at[order, classes].set(probs).T


def _sort_cells(
    counts: Float[Array, "classes slots"], n_cells: Scalar
) -> tuple[Float[Array, "slots classes"], Int[Array, "slots classes"]]:
    """Rising counts with the padding last, and the slot each came from."""
    n_slots = counts.shape[1]
    slot = jnp.arange(n_slots)
    whole = jnp.round(counts).astype(jnp.int64)
    # One integer key sorts several times faster than argsort.
    keys = jnp.sort(jnp.where(slot < n_cells, whole, whole.max() + 1) * n_slots + slot, axis=1)
    return jnp.where(slot < n_cells, keys // n_slots, 0).astype(float).T, (keys % n_slots).T


def _draw_locations(
    key: PRNGKeyArray,
    log_odds: Float[Array, "slots classes"],
    n_cells: Scalar,
    n_modes: Int[Array, " classes"],
) -> Bool[Array, "slots classes"]:
    """A set of `n_modes` cells with probability in proportion to the product of their R."""
    cells, classes = jnp.arange(log_odds.shape[0]), jnp.arange(log_odds.shape[1])

    def tabulate(
        before: integrand.Ratios, cell_and_step: tuple[Array, Array]
    ) -> tuple[integrand.Ratios, Array]:
        after = integrand.add_cell(before, *cell_and_step)
        # Entry k - 1: the chance that this cell is on the floor, if k of the cells up to it are.
        return after, after.newest / (before.successive + after.newest)

    def decide(n_floor: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        cell, chances, uniform = inputs
        on_floor = (cell < n_cells) & (n_floor > 0) & (uniform < chances[n_floor - 1, classes])
        return n_floor - on_floor, (cell < n_cells) & ~on_floor

    no_cells = integrand.ratios_of_empty_cells(0, log_odds)
    _, chances = lax.scan(tabulate, no_cells, (cells, integrand.odds_steps(log_odds)))
    uniforms = jax.random.uniform(key, log_odds.shape)
    return lax.scan(decide, n_cells - n_modes, (cells, chances, uniforms), reverse=True)[1]
