"""Jumps between rival clusterings, which no small step connects.

A landmark is a state that the warm-up met: blocks, classes and filled gaps. A jump draws parameters from
their exact conditional given a random landmark, and is accepted as an independence proposal, with the classes
and gaps summed out. That conditional is the prior times the landmark's likelihood over its evidence, so the
prior cancels and the density of the whole mixture is a product of counts with log probabilities.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cmm_jax.inference.gibbs.blocks import Latent, Partition
from cmm_jax.inference.gibbs.sweep import ChainState
from cmm_jax.inference.posterior.relabel import match_classes
from cmm_jax.inference.posterior.target import Target
from cmm_jax.model.structure import Parameters, Structure

_MOST_LANDMARKS, _FEWEST_LANDMARKS = 1024, 128
_ATLAS_BYTES = 32 * 2**20
_CELLS_PER_LEVEL = 8
_AT_ONCE = 16
MOST_PERMUTED = 7  # with more classes the sum over their orders is too dear, and labels must match
_MATCHED_UNITS = 256


class Landmark(NamedTuple):
    """`score` is the log evidence of the classes and filled rows given the blocks."""

    partition: Partition
    latent: Latent
    score: Float[Array | np.ndarray, " *landmarks"]


class Atlas(NamedTuple):
    """Landmarks with equal blocks lie together. Spare slots score -inf. `counts` ends in the class size."""

    landmarks: Landmark
    counts: Float[Array | np.ndarray, "landmarks class_slots cells_and_size"]
    share: Float[
        Array | np.ndarray, ""
    ]  # of the steps that try a jump; at 1, even where it cannot be accepted


def atlas_slots(target: Target) -> int:
    """0 where jumps cannot serve. On a large table they would hardly ever be accepted."""
    if not target.exact_evidence or not target.exchangeable.all() or target.shape.class_slots == 1:
        return 0
    if target.predictors is not None:  # a landmark gives no exact draw of the coefficients
        return 0
    data, shape = target.data, target.shape
    each = data.gappy.nbytes + data.ticks.nbytes + 4 * shape.class_slots * _cell_slots(target)
    slots = min(_MOST_LANDMARKS, _ATLAS_BYTES // each // _AT_ONCE * _AT_ONCE)
    return slots if slots >= _FEWEST_LANDMARKS else 0


def _cell_slots(target: Target) -> int:
    """Room for the usual partitions, which is far less than for every allowed one."""
    held = target.plan.blocks
    return (
        held.total_cells
        if held
        else min(target.shape.cell_slots, _CELLS_PER_LEVEL * sum(target.plan.n_levels))
    )


def make_atlas(target: Target, landmarks: Sequence[Landmark], like: ChainState, share: float) -> Atlas:
    """The landmarks' classes are renumbered to match, so that a jump keeps the labels where it can."""
    slots, data, shape = atlas_slots(target), jax.device_get(target.data), target.shape
    n_cells = _cell_slots(target)
    blank = Landmark(like.partition, like.latent, np.zeros(()))
    table = jax.tree.map(lambda leaf: np.zeros((slots, *np.shape(leaf)), leaf.dtype), blank)
    table.score[:] = -np.inf
    counts = np.zeros((slots, shape.class_slots, n_cells + 1), np.float32)
    landmarks = [one for one in landmarks if structure_of(target, one.partition).total_cells <= n_cells]
    matched = zip(landmarks, matching_numbers(target, landmarks), strict=True)
    for slot, (landmark, numbers) in enumerate(
        sorted(matched, key=lambda pair: pair[0].partition.leader.tobytes())
    ):
        classes = numbers[landmark.latent.classes]
        renumbered = landmark._replace(latent=landmark.latent._replace(classes=classes))
        for column, value in zip(jax.tree.leaves(table), jax.tree.leaves(renumbered), strict=True):
            column[slot] = value
        structure = structure_of(target, landmark.partition)
        codes = np.concatenate([landmark.latent.filled, data.complete], axis=1)
        cells = [
            span.start + np.ravel_multi_index(tuple(codes[list(block)]), levels)
            for block, levels, span in zip(structure.blocks, structure.shapes, structure.spans, strict=True)
        ]
        places = classes * counts.shape[2] + np.array([*cells, np.full(len(classes), n_cells)])
        weights = np.tile(data.ticks, len(places))
        counts[slot] = np.bincount(places.ravel(), weights, counts[0].size).reshape(counts.shape[1:])
    return Atlas(table, counts, np.array(share))


def structure_of(target: Target, partition: Partition) -> Structure:
    return Structure.from_labels(target.plan.n_levels, np.asarray(partition.leader)[:-1])


def matching_numbers(target: Target, states: Sequence[Landmark]) -> Int[np.ndarray, "states classes"]:
    """The new number of each class, under which the states put most units in the same class."""
    if not states:
        return np.empty((0, target.n_classes), np.int32)
    real = np.flatnonzero(target.data.ticks)
    units = real[:: -(-len(real) // _MATCHED_UNITS)]
    classes = np.array([state.latent.classes[units] for state in states])
    features = (classes[:, None] == np.arange(target.n_classes)[:, None]).astype(np.float32)
    return np.argsort(match_classes(features, features[0], target.exchangeable)).astype(np.int32)


def with_blocks_of(atlas: Atlas, partition: Partition) -> Bool[Array, " landmarks"]:
    same = jnp.all(atlas.landmarks.partition.leader == partition.leader, axis=1)
    return same & jnp.isfinite(atlas.landmarks.score)


def log_proposal(
    atlas: Atlas, chosen: Bool[Array, " landmarks"], parameters: Parameters, n_classes: Int[Array, ""]
) -> Float[Array, ""]:
    """The log density of a jump to `parameters` over their prior, up to a constant, from the `chosen`."""
    probs = jnp.concatenate(
        [parameters.cell_probs[:, : atlas.counts.shape[2] - 1], jnp.asarray(parameters.proportions)[:, None]],
        axis=1,
    )
    log_probs = jnp.log(jnp.where(probs > 0, probs, 1.0))
    in_use = jnp.arange(len(probs)) < n_classes
    may_match = (in_use[:, None] & in_use) | jnp.eye(len(probs), dtype=bool)

    def add_run(run: Array, total: Array) -> Array:
        counts, score, wanted = (
            jax.lax.dynamic_slice_in_dim(jnp.asarray(values), run * _AT_ONCE, _AT_ONCE)
            for values in (atlas.counts, atlas.landmarks.score, chosen)
        )
        logliks = jnp.where(may_match, (counts[:, :, None] * log_probs).sum(axis=3), -jnp.inf)
        terms = jnp.where(wanted, _log_permanent(logliks) - score, -jnp.inf)
        return jnp.logaddexp(total, jax.nn.logsumexp(terms))

    first, end = chosen.argmax(), len(chosen) - chosen[::-1].argmax()
    return jax.lax.fori_loop(first // _AT_ONCE, -(-end // _AT_ONCE) * chosen.any(), add_run, -jnp.inf)


def _log_permanent(logs: Float[Array, "batch classes classes"]) -> Float[Array, " batch"]:
    """The log of the sum, over all ways to match rows to columns, of the products."""
    size = logs.shape[1]
    if size > MOST_PERMUTED:
        return jnp.trace(logs, axis1=1, axis2=2)
    sets, bits = np.arange(1 << size)[:, None], 1 << np.arange(size)
    peaks = logs.max(axis=2, keepdims=True)

    def add_row(sums: Array, row: Array) -> tuple[Array, None]:
        return (sums[:, sets ^ bits] * (sets & bits > 0) * row[:, None]).sum(axis=2), None

    nothing = jnp.zeros((len(logs), len(sets))).at[:, 0].set(1.0)
    sums = jax.lax.scan(add_row, nothing, jnp.exp(logs - peaks).swapaxes(0, 1))[0]
    return jnp.log(sums[:, -1]) + peaks.sum(axis=(1, 2))
