"""Landmarks: what the jumps keep of the states that the restarts and the warm-up met.

A landmark is a partition with counts for its cells. They are the counts that a state's parameters expect, so
they hold no noise of drawn classes, and their size does not grow with the table. They are scaled down where
classes are unsure or answers missing, since the posterior is wider there than known classes would make it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_softmax, softmax

from cmm_jax.inference.gibbs.blocks import Partition, partition_of
from cmm_jax.inference.gibbs.sweep_data import SOFT_RESOLUTION
from cmm_jax.inference.posterior.clusterings.grouping import memberships_of
from cmm_jax.inference.posterior.kernels.jump import AT_ONCE, CELLS_AT_ONCE, JumpProposal
from cmm_jax.inference.posterior.membership import normal_near
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Trace
from cmm_jax.model.order import match_draws, reorder
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.shapes import chunks, pad_to, stack

# A jump is accepted far too readily, even into a trap, from a state that a landmark was just made of. So no
# chain goes on from nearer than this to one.
STEPS_APART = 8
_MOST_LANDMARKS = 1024
_LANDMARK_BYTES = 32 * 2**20
_CELLS_PER_LEVEL = 12
_MATCHED_PROBES = 64


class Landmark(NamedTuple):
    """`counts` begins with the class's size, and `score` is their log evidence. `memberships` match classes.

    Without covariates `centre` and `root`, the Cholesky factor of a covariance, are empty.
    """

    leader: Int[np.ndarray, "landmarks variable_slots"]
    counts: Int[np.ndarray, "landmarks class_slots size_and_cells"]
    score: Float[np.ndarray, " landmarks"]
    centre: Float[np.ndarray, "landmarks class_slots predictors"]
    root: Float[np.ndarray, "landmarks predictors predictors"]
    memberships: Float[np.ndarray, "landmarks class_slots probes"]


def landmark_slots(target: Target) -> int:
    """0 where there are no jumps: they need the exact evidence, and a fit's chains stay by the fit."""
    if not target.exact_evidence or target.shape.class_slots == 1:
        return 0
    each = 4 * target.shape.class_slots * _cell_slots(target)
    return int(np.clip(_LANDMARK_BYTES // each // AT_ONCE * AT_ONCE, AT_ONCE, _MOST_LANDMARKS))


def _cell_slots(target: Target) -> int:
    """Room for the usual partitions, which is far less than for every allowed one."""
    plan, shape = target.plan, target.shape
    if plan.blocks:
        return plan.blocks.total_cells
    return min(shape.cell_slots, _CELLS_PER_LEVEL * sum(plan.n_levels) + shape.widths[-1])


def _blank(target: Target, count: int) -> Landmark:
    slots, n_variables = target.shape.class_slots, len(target.plan.n_levels)
    n_terms = 0 if target.rows.predictors is None else target.rows.predictors.shape[1]
    return Landmark(
        np.zeros((count, n_variables + 1), np.int32),
        np.zeros((count, slots, _cell_slots(target) + 1), np.int32),
        np.full(count, -np.inf),
        np.zeros((count, slots, n_terms)),
        np.tile(np.eye(n_terms), (count, 1, 1)),
        np.zeros((count, slots, _MATCHED_PROBES), np.float32),
    )


def with_landmarks(target: Target, known: Landmark | None, traces: Trace) -> Landmark | None:
    """`known`, and as many more as there is room for. `traces` has one leading axis."""
    room = landmark_slots(target) - (0 if known is None else len(known.score))
    fits = [_structure(target, leader).total_cells <= _cell_slots(target) for leader in traces.leader]
    chosen = np.flatnonzero(fits)[:room]
    parts = [
        _landmarks_at(target, jax.tree.map(lambda leaf, at=chosen[batch]: leaf[at], traces))
        for batch in chunks(len(chosen), target.rows.codes.size)
    ]
    parts = parts if known is None else [known, *parts]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts) if parts else None


def _landmarks_at(target: Target, traces: Trace) -> Landmark:
    """Their scores are yet to be found."""
    used, weights, model = slice(target.n_classes), target.rows.weights, target.row_model
    leader, (proportions, cell_probs) = np.asarray(traces.leader), map(np.asarray, traces.parameters)
    if target.whitened is None:
        log_priors = np.log(proportions[:, used, None])
    else:
        log_priors = log_softmax(np.asarray(traces.coefficients) @ target.whitened.T, axis=1)
    memberships = softmax(model.log_density(leader, cell_probs[:, used]) + log_priors, axis=1)
    made = _blank(target, len(leader))._replace(leader=leader)
    made.memberships[:, used] = memberships_of(target, traces)[..., :_MATCHED_PROBES]
    widened = _widened(*model.expected_counts(leader, cell_probs[:, used], memberships))
    made.counts[:, used, 1:] = widened[..., : _cell_slots(target)]
    sizes, sure = memberships @ weights, memberships**2 @ weights
    doubt = 1 - sure.sum(axis=1, keepdims=True) / weights.sum()
    if target.whitened is None:
        made.counts[:, used, 0] = _widened(sizes, doubt)
        return made
    for number, coefficients in enumerate(np.asarray(traces.coefficients)):
        made.centre[number], covariance = normal_near(
            coefficients, target.whitened, memberships[number], weights, float(target.rules.variance)
        )
        made.root[number] = np.linalg.cholesky(covariance * (1 + doubt[number]))
    return made


def _widened(
    counts: Float[np.ndarray, " *cells"], doubt: Float[np.ndarray, " *#cells"]
) -> Int[np.ndarray, " *cells"]:
    """With the spread between landmarks, this gives about the posterior's variance."""
    return np.rint(counts / (1 + doubt) / SOFT_RESOLUTION).astype(np.int32)


def jump_proposal(target: Target, landmarks: Landmark | None, *, to_score: bool = False) -> JumpProposal:
    table, shape = _blank(target, landmark_slots(target)), target.shape
    members = np.zeros((*table.leader.shape, shape.block_size), np.int32)
    if landmarks is not None and (count := len(landmarks.score)):
        landmarks = landmarks if to_score else _arranged(target, landmarks)
        for column, values in zip(table, landmarks, strict=True):
            column[:count] = values
        distinct, inverse = np.unique(landmarks.leader, axis=0, return_inverse=True)
        found = stack([partition_of(_structure(target, leader), shape.block_size) for leader in distinct])
        members[:count] = found.members[inverse.ravel()]
    may_match = pad_to(target.exchangeable, (shape.class_slots,) * 2, False) | np.eye(
        shape.class_slots, dtype=bool
    )
    counts = np.pad(table.counts.T, ((0, -table.counts.shape[2] % CELLS_AT_ONCE), (0, 0), (0, 0)))
    normals = (table.centre, table.root, np.linalg.inv(table.root))
    return JumpProposal(
        Partition(table.leader, members), np.ascontiguousarray(counts), table.score, *normals, may_match
    )


def _arranged(target: Target, landmarks: Landmark) -> Landmark:
    """Equal blocks together, and matching classes, so that a jump keeps the labels where it can."""
    order = np.tile(np.arange(target.shape.class_slots), (len(landmarks.score), 1))
    order[:, : target.n_classes] = matching_orders(target, landmarks, [])
    by_class = {
        name: reorder(getattr(landmarks, name), order) for name in ("counts", "centre", "memberships")
    }
    by_blocks = np.lexsort(landmarks.leader.T)
    return jax.tree.map(lambda leaf: leaf[by_blocks], landmarks._replace(**by_class))


def matching_orders(
    target: Target, landmarks: Landmark | None, more: Sequence[Float[np.ndarray, "classes probes"]]
) -> Int[np.ndarray, "states classes"]:
    """The old number of each class under which they all agree best: the landmarks, and then `more`."""
    known = [] if landmarks is None else list(landmarks.memberships)
    features = np.array([one[: target.n_classes, :_MATCHED_PROBES] for one in (*known, *more)])
    return match_draws(features, features[0], target.exchangeable)


def _structure(target: Target, leader: Int[np.ndarray, " variable_slots"]) -> Structure:
    return Structure.from_labels(target.plan.n_levels, leader[:-1])
