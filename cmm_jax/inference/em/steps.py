"""EM for a fixed structure, as one jitted loop over a batch of starts.

The fixed point is iterated on expected counts, not on parameters: any positive counts give valid
parameters through the M step, so the counts can be extrapolated (SQUAREM) without leaving the model.
Starts are the last axis throughout, so that reading a row's pattern moves one contiguous vector.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cmm_jax.model.measurement.modes.bundles import MULTIPLIED_BUNDLES, EmLayout
from cmm_jax.model.measurement.modes.flat import RANK_BITS, FlatBlocks
from cmm_jax.model.measurement.modes.likelihood import pattern_probs
from cmm_jax.model.measurement.modes.patterns import Patterns

_TINY = 1e-290  # keeps logarithms and ratios finite where a probability is 0
_LEAST_FACTOR = 1e-60

# From a chunk's patterns to p(row, class) up to a scale for each row, and the log of that scale.
ClassWeights = Callable[[Array], tuple[Float[Array, "rows classes starts"], Float[Array, "rows starts"]]]


class Counts(NamedTuple):
    """Expected counts, or after the M step the probabilities. Spare classes have size 0."""

    classes: Float[Array, "classes starts"]
    cells: Float[Array, "cell_slots classes starts"]


class EmState(NamedTuple):
    """`loglik` is that of `maximise(best)`. One cycle is two plain steps and one from their extrapolation."""

    step: Int[Array, ""]
    current: Counts
    cycle_start: Counts
    fallback: Counts
    best: Counts
    loglik: Float[Array, " starts"]
    cycle_loglik: Float[Array, " starts"]
    longest_leap: Float[Array, " starts"]
    converged: Bool[Array, " starts"]


def init(start: Counts) -> EmState:
    """The state before the first step. Works on NumPy arrays too, without touching a device."""
    zeros = start.classes[0] * 0.0
    step = zeros.sum().astype("int32")
    return EmState(step, start, start, start, start, zeros - jnp.inf, zeros - jnp.inf, zeros + 4, zeros > 0)


def maximise(layout: EmLayout, counts: Counts, n_modes: Int[Array, "block_slots classes"]) -> Counts:
    """The M step: a block's largest counts are its modes, and the other cells share what is left."""
    blocks = FlatBlocks(*map(jnp.asarray, (layout.cell_block, layout.block_start, layout.block_cells)))
    block = blocks.cell_block
    pooled = counts.cells.sum(axis=1, keepdims=True)
    cells = jnp.where(layout.cell_shared[:, None, None], pooled, counts.cells)
    cells += _TINY  # a class that saw nothing of a block is uniform on it
    shares = cells / blocks.sums(cells)[block]
    is_mode, _ = blocks.lowest(((1 - shares) * ((1 << RANK_BITS) - 1)).astype(jnp.int64), n_modes)
    n_others = jnp.maximum(blocks.block_cells[:, None] - n_modes, 1)[:, :, None]
    floor = blocks.sums(jnp.where(is_mode, 0.0, shares)) / n_others
    return Counts(counts.classes / counts.classes.sum(axis=0), jnp.where(is_mode, shares, floor[block]))


def expect(layout: EmLayout, probs: Counts) -> tuple[Float[Array, " starts"], Counts]:
    """The E step: the log-likelihood and the expected counts."""
    n_patterns = len(layout.link_cell)
    links = Patterns(layout.row_bundled, layout.link_pattern, layout.link_cell)
    patterns = jnp.maximum(pattern_probs(links, probs.cells, n_patterns), _TINY)
    log_bundled = jnp.log(patterns)[layout.bundled_patterns].sum(axis=0)
    few = layout.row_bundled.shape[1] <= MULTIPLIED_BUNDLES
    class_weights = (_by_products if few else _by_logs)(log_bundled, probs.classes, layout.n_bundles)

    def add_chunk(chunk: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        (loglik, bundled), seen, weights = (
            sums,
            jnp.asarray(layout.row_bundled)[chunk],
            jnp.asarray(layout.weights)[chunk],
        )
        relative, log_scale = class_weights(seen)
        total = relative.sum(axis=1)
        shares = relative * (weights[:, None] / total)[:, None]
        bundled = jax.lax.fori_loop(
            0,
            layout.n_bundles,
            lambda bundle, counts: counts.at[seen[bundle]].add(shares, mode="promise_in_bounds"),
            bundled,
        )
        return loglik + weights @ (jnp.log(total) + log_scale), bundled

    zeros = (jnp.zeros(probs.classes.shape[1]), jnp.zeros_like(log_bundled))
    loglik, bundled = jax.lax.fori_loop(0, layout.n_chunks, add_chunk, zeros)
    sizes = bundled.sum(axis=0) / layout.n_bundles  # each bundle has counted every row once
    pattern_counts = jnp.zeros_like(patterns).at[layout.bundled_patterns].add(bundled[None])
    # A pattern's count is spread over its cells in proportion to their probabilities.
    spread = pattern_counts[layout.link_pattern] * (
        probs.cells[layout.link_cell] / patterns[layout.link_pattern]
    )
    return loglik, Counts(sizes, jnp.zeros_like(probs.cells).at[layout.link_cell].add(spread))


def _by_logs(log_bundled: Array, proportions: Array, n_bundles: Array | np.ndarray) -> ClassWeights:
    def class_weights(seen: Array) -> tuple[Array, Array]:
        joint = jax.lax.fori_loop(
            0,
            n_bundles,
            lambda bundle, total: total + log_bundled.at[seen[bundle]].get(mode="promise_in_bounds"),
            jnp.broadcast_to(jnp.log(proportions), (seen.shape[1], *proportions.shape)),
        )
        peak = joint.max(axis=1)
        return jnp.exp(joint - peak[:, None]), peak

    return class_weights


def _by_products(log_bundled: Array, proportions: Array, n_bundles: Array | np.ndarray) -> ClassWeights:
    """A few factors, each scaled to peak at 1, cannot underflow, and need no exponential for each row."""
    peaks = log_bundled.max(axis=1)
    factors = jnp.maximum(jnp.exp(log_bundled - peaks[:, None]), _LEAST_FACTOR)

    def class_weights(seen: Array) -> tuple[Array, Array]:
        relative, log_scale = proportions, jnp.zeros(())
        for bundle, own in enumerate(seen):
            relative *= jnp.where(bundle < n_bundles, factors.at[own].get(mode="promise_in_bounds"), 1.0)
            log_scale += jnp.where(bundle < n_bundles, peaks.at[own].get(mode="promise_in_bounds"), 0.0)
        return relative, log_scale

    return class_weights


def step(
    layout: EmLayout, n_modes: Int[Array, "block_slots classes"], state: EmState, tolerance: ArrayLike
) -> EmState:
    """One pass over the rows. A start has converged when a whole cycle gains less than `tolerance`."""
    loglik, following = expect(layout, maximise(layout, state.current, n_modes))
    first, second, third = (state.step % 3 == phase for phase in range(3))
    improved = loglik > state.loglik
    leap, length = _extrapolate(state.cycle_start, state.current, following, state.longest_leap)
    longest = jnp.where(second & (length >= state.longest_leap), 4 * state.longest_leap, state.longest_leap)
    return EmState(
        step=state.step + 1,
        current=_choose(second, leap, _choose(third & ~improved, state.fallback, following)),
        cycle_start=_choose(first, state.current, state.cycle_start),
        fallback=following,
        best=_choose(improved & ~state.converged, state.current, state.best),
        loglik=jnp.where(improved & ~state.converged, loglik, state.loglik),
        cycle_loglik=jnp.where(first, loglik, state.cycle_loglik),
        longest_leap=jnp.where(third & ~improved, jnp.maximum(longest / 8, 2.0), longest),
        converged=state.converged | (first & (loglik - state.cycle_loglik < tolerance)),
    )


@jax.jit
def iterate(
    layout: EmLayout,
    n_modes: Int[Array, "block_slots classes"],
    state: EmState,
    last_step: ArrayLike,
    tolerance: ArrayLike,
) -> tuple[EmState, Counts]:
    """Step until every start has converged, or up to `last_step`. Also gives the best parameters."""
    state = jax.lax.while_loop(
        lambda state: (state.step < last_step) & ~state.converged.all(),
        lambda state: step(layout, n_modes, state, tolerance),
        state,
    )
    return state, maximise(layout, state.best, n_modes)


def _choose(condition: Array, chosen: Counts, otherwise: Counts) -> Counts:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), chosen, otherwise)


def _extrapolate(
    start: Counts, once: Counts, twice: Counts, longest: Float[Array, " starts"]
) -> tuple[Counts, Float[Array, " starts"]]:
    """Varadhan and Roland's squared extrapolation, and its length. A length of 1 gives `twice`."""
    change = jax.tree.map(jnp.subtract, once, start)
    bend = jax.tree.map(lambda a, b, c: c - 2 * b + a, start, once, twice)
    ratio = jnp.square(change.cells).sum(axis=(0, 1)) / (jnp.square(bend.cells).sum(axis=(0, 1)) + _TINY)
    length = jnp.clip(jnp.sqrt(ratio), 1.0, longest)

    def leap(origin: Array, change: Array, bend: Array, plain: Array) -> Array:
        # EM cannot revive a count of 0, so a leap may only shrink a count tenfold.
        return jnp.where(
            plain > 0, jnp.maximum(origin + 2 * length * change + length**2 * bend, plain / 10), 0
        )

    return jax.tree.map(leap, start, change, bend, twice), length
