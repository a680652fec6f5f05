"""A faster E step for blocks of modes, where all rows have the same class probabilities beforehand.

It takes a chunk of rows from their patterns to their counts while they are in the cache, for several starts
at once, and reads several blocks with one look-up. `python -m benchmarks shortcut` times it against the core.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cmm_jax.model.measurement.modes import likelihood
from cmm_jax.model.measurement.modes.likelihood import Cells
from cmm_jax.model.measurement.modes.patterns import NOTHING_SEEN
from cmm_jax.runtime.shapes import FEW_ROWS, bucket, pad_to, rung

_CHUNK_ROWS = 128  # a chunk's class probabilities stay in a CPU's first cache
_ACCELERATOR_CHUNK_ROWS = 2**17  # there each turn of a loop launches kernels, so turns must be few
_BUNDLE_FROM_ROWS = 8192
_BUNDLE_PATTERNS = (256, 1024)  # at the least, and where there are rows enough to pay for their table
_ROWS_A_PATTERN = 32
_BUNDLE_BLOCKS = 10
_MULTIPLIED_BUNDLES = 5
_LEAST_FACTOR = 1e-60

# From a chunk's patterns to p(row, class) up to a scale for each row, and the log of that scale.
ClassWeights = Callable[[Array], tuple[Float[Array, "rows classes starts"], Float[Array, "rows starts"]]]


class Bundles(NamedTuple):
    """On many rows, neighbouring blocks with few patterns are one bundle. On few rows each block is."""

    seen: Int[Array | np.ndarray, "chunks bundle_slots chunk_rows"]
    weights: Float[Array | np.ndarray, "chunks chunk_rows"]
    n_chunks: Int[Array | np.ndarray, ""]
    n_bundles: Int[Array | np.ndarray, ""]
    patterns: Int[Array | np.ndarray, "bundle_blocks bundled"]

    def improve(
        self,
        data: Cells,
        params: Float[Array, "starts classes cells"],
        proportions: Float[Array, "starts classes"],
    ) -> tuple[Float[Array, " starts"], Float[Array, "starts classes cells"], Float[Array, "starts classes"]]:
        # With the starts last, reading a row's pattern moves one contiguous vector.
        probs = likelihood.pattern_probs(data.patterns, params.T)
        logs = jnp.log(probs)[self.patterns].sum(axis=0)
        few = self.seen.shape[1] <= _MULTIPLIED_BUNDLES
        class_weights = (self._by_products if few else self._by_logs)(logs, proportions.T)

        def add_chunk(chunk: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            seen, weights = jnp.asarray(self.seen)[chunk], jnp.asarray(self.weights)[chunk]
            relative, log_scale = class_weights(seen)
            total = relative.sum(axis=1)
            counts = relative * (weights[:, None] / total)[:, None]
            bundled = likelihood.add_to_patterns(sums[1], counts, seen, self.n_bundles)
            return sums[0] + weights @ (jnp.log(total) + log_scale), bundled

        zeros = (jnp.zeros(len(params)), jnp.zeros_like(logs))
        loglik, bundled = jax.lax.fori_loop(0, self.n_chunks, add_chunk, zeros)
        counts = jnp.zeros_like(probs).at[self.patterns].add(bundled[None])
        sizes = bundled.sum(axis=0) / self.n_bundles  # each bundle has counted every row once
        return loglik, likelihood.spread_over_cells(data.patterns, params.T, counts).T, sizes.T

    def _by_logs(self, logs: Array, proportions: Array) -> ClassWeights:
        log_prior = jnp.log(proportions)

        def class_weights(seen: Array) -> tuple[Array, Array]:
            joint = likelihood.sum_over_blocks(logs, seen, self.n_bundles) + log_prior
            peak = joint.max(axis=1)
            return jnp.exp(joint - peak[:, None]), peak

        return class_weights

    def _by_products(self, logs: Array, proportions: Array) -> ClassWeights:
        """A few factors, each scaled to peak at 1, cannot underflow, and need no exponential for each row."""
        peaks = logs.max(axis=1)
        factors = jnp.maximum(jnp.exp(logs - peaks[:, None]), _LEAST_FACTOR)

        def class_weights(seen: Array) -> tuple[Array, Array]:
            relative, log_scale = proportions, jnp.zeros(())
            for number, own in enumerate(seen):
                relative *= jnp.where(
                    number < self.n_bundles, factors.at[own].get(mode="promise_in_bounds"), 1.0
                )
                log_scale += jnp.where(
                    number < self.n_bundles, peaks.at[own].get(mode="promise_in_bounds"), 0.0
                )
            return relative, log_scale

        return class_weights


def bundle(
    row_pattern: Int[np.ndarray, "blocks rows"],
    weights: Float[np.ndarray, " rows"],
    row_slots: int,
    data: Cells,
) -> Bundles:
    n_patterns, bundle_slots = len(data.patterns.link_cell) + 1, len(data.n_modes) - 1
    seen, patterns = row_pattern, np.arange(n_patterns, dtype=np.int32)[None]
    if len(weights) >= _BUNDLE_FROM_ROWS:
        seen, patterns = _combine(row_pattern)
        patterns = pad_to(patterns, (len(patterns), rung(patterns.shape[1], n_patterns)), NOTHING_SEEN)
        bundle_slots = bucket(len(seen), 4) if len(seen) != _MULTIPLIED_BUNDLES else len(seen)
    most = (
        _CHUNK_ROWS // (1 + (row_slots <= FEW_ROWS))
        if jax.default_backend() == "cpu"
        else _ACCELERATOR_CHUNK_ROWS
    )
    n_chunks = -(-row_slots // most)
    chunk_rows = -(-row_slots // n_chunks)
    padded = pad_to(seen, (bundle_slots, n_chunks * chunk_rows)).reshape(-1, n_chunks, chunk_rows)
    return Bundles(
        np.ascontiguousarray(padded.swapaxes(0, 1)),
        pad_to(weights.astype(float), (n_chunks * chunk_rows,)).reshape(n_chunks, -1),
        np.array(-(-len(weights) // chunk_rows), np.int32),
        np.array(len(seen), np.int32),
        patterns,
    )


def _combine(
    row_pattern: Int[np.ndarray, "blocks rows"],
) -> tuple[Int[np.ndarray, "bundles rows"], Int[np.ndarray, "bundle_blocks bundled"]]:
    """Each row's combination of patterns in each bundle, and the patterns that make up each combination."""
    occurring = [np.flatnonzero(np.bincount(seen)).astype(np.int32) for seen in row_pattern]
    bundles: list[list[int]] = [[]]
    combinations, most = 1, np.clip(row_pattern.shape[1] // _ROWS_A_PATTERN, *_BUNDLE_PATTERNS)
    for block, choices in enumerate(occurring):
        combinations *= len(choices)
        if bundles[-1] and (combinations > most or len(bundles[-1]) == _BUNDLE_BLOCKS):
            bundles.append([])
            combinations = len(choices)
        bundles[-1].append(block)

    row_bundled = np.zeros((len(bundles), row_pattern.shape[1]), np.int32)
    members: list[np.ndarray] = []
    for numbers, blocks in zip(row_bundled, bundles, strict=True):
        for block in blocks:
            choices = occurring[block]
            place = np.searchsorted(choices, np.arange(choices[-1] + 1)).astype(np.int32)
            numbers[:] = numbers * len(choices) + place[row_pattern[block]]
        numbers += sum(earlier.shape[1] for earlier in members)
        grid = np.stack(np.meshgrid(*(occurring[block] for block in blocks), indexing="ij"))
        grid = grid.reshape(len(blocks), -1)
        members.append(pad_to(grid, (max(map(len, bundles)), grid.shape[1]), NOTHING_SEEN))
    return row_bundled, np.concatenate(members, axis=1)
