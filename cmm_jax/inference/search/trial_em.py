"""EM for a batch of trial models, choosing their numbers of modes and their shared blocks at every step.

This is a second EM, on the host, because every trial has other blocks: the compiled one must lay each out
and pad it. `python -m benchmarks trial-em` compares the two; docs/performance.md has the ratio.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from cmm_jax.inference.many_models import ByBlock, ByModel
from cmm_jax.inference.search.block_counts import PSEUDOCOUNT, BlockCounts, FittedBlocks
from cmm_jax.inference.search.space import BlockMasks, Space, block_of, partition_of
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.order import orders_by_labels, reorder
from cmm_jax.runtime.threads import in_threads

Memberships = Float[np.ndarray, "classes rows"]

_ENTRIES_AT_ONCE = 300_000  # so that the arrays stay in a CPU's cache
_GAP_STEPS = 12  # for a final M step, whose gaps have no earlier fit to be filled in by


@dataclass(eq=False)
class Trial:
    """Blocks, and each row's probability of each class. `score` is minus half the extended BIC.

    No move among the `settled` blocks has helped.
    """

    blocks: BlockMasks
    memberships: Memberships
    settled: frozenset[int] = frozenset()
    score: float = -np.inf
    misfit: Float[np.ndarray, " rows"] | float = 1.0  # 1 for the likeliest row, and 1 more for each nat below


def run_em(
    space: Space, trials: Sequence[Trial], n_steps: int, blur: float = 0.0, tilts: Sequence[ByBlock] = ()
) -> None:
    """In place. With `blur` or `tilts`, which `BlockCounts.fit` explains, the scores mean nothing."""
    if trials and len(trials[0].memberships) == 1 and not space.has_gaps:
        n_steps = 1
    n_rows = len(space.rows.weights)
    sizes = [n_rows * len(one.blocks) + (n_rows + space.least_cells) * len(one.memberships) for one in trials]
    in_threads(lambda part: _steps(space, trials[part], n_steps, blur, tilts[part]), batches(sizes))


def _steps(
    space: Space, trials: Sequence[Trial], n_steps: int, blur: float, tilts: Sequence[ByBlock]
) -> None:
    counter, weights = BlockCounts(space, [one.blocks for one in trials]), space.rows.weights
    memberships = leapt = np.stack([one.memberships for one in trials], axis=1)
    n_classes, modes = len(memberships), None
    scores, run = np.full(len(trials), -np.inf), np.zeros(len(trials))
    for step in range(n_steps):
        counts = counter.count(leapt)
        modes = counter.fit(counts, modes, blur, np.hstack(tilts)[: len(counts)] if tilts else None)
        shared = _choose_shared(counter, modes, leapt)
        probs = np.where(
            shared[counter.pattern_block], modes.pattern_probs[-1], modes.pattern_probs[:n_classes]
        )
        joint = counter.log_density(probs)
        joint += np.log((leapt @ weights + PSEUDOCOUNT) / (leapt.sum(axis=0) @ weights))[..., None]
        joint = _under_labels(space, joint, may_swap=step == 0)
        peak = joint.max(axis=0)
        joint -= peak
        following = np.exp(joint.clip(-100, out=joint), out=joint)
        relative = following.sum(axis=0)
        following /= relative
        logliks = np.log(relative) + peak
        charges = np.where(shared, modes.charges[-1], modes.charges[:n_classes].sum(axis=0))
        earlier, scores = scores, logliks @ weights - np.bincount(counter.model, charges)
        # Momentum starts again when a step has led downhill. The last steps are plain, so they climb.
        run = np.where((scores > earlier) & (step < n_steps - 2), run + 1, 0)
        push = ((run - 1) / (run + 0.5)).clip(0)[:, None]
        leapt = np.maximum(following + push * (following - memberships), following / 4)
        memberships = following
    scores -= (n_classes - 1) * np.log(space.total_weight) / 2
    for place, one in enumerate(trials):
        one.memberships, one.score = memberships[:, place].copy(), float(scores[place])
        one.misfit = 1 + logliks[place].max() - logliks[place]


def _choose_shared(
    counter: BlockCounts, modes: FittedBlocks, memberships: Float[np.ndarray, "classes models rows"]
) -> Bool[np.ndarray, " blocks"]:
    """A block is shared where that pays, but each model keeps `min_blocks` to identify its classes."""
    saving, model = counter.savings(modes, memberships), counter.model
    rank = np.empty(len(model), int)
    rank[np.lexsort((saving, model))] = np.arange(len(model)) - np.searchsorted(model, model)
    return (saving > 0) & (rank >= counter.space.min_blocks)


def as_estimate(space: Space, trial: Trial) -> Estimate:
    """The M step under the trial's memberships. Its likelihood is left to the compiled EM."""
    structure, n_classes = space.structure(trial.blocks), len(trial.memberships)
    counter = BlockCounts(space, [list(map(block_of, structure.blocks))])
    counts = counter.count(trial.memberships[:, None])
    modes = counter.fit(counts)
    for _ in range(_GAP_STEPS * space.has_gaps):
        modes = counter.fit(counts, modes)
    shared = _choose_shared(counter, modes, trial.memberships[:, None])
    n_modes = np.where(shared, modes.n_modes[-1], modes.n_modes[:n_classes])
    cell_probs = np.where(shared.repeat(counter.n_cells), modes.cell_probs[-1], modes.cell_probs[:n_classes])
    sizes = trial.memberships @ space.rows.weights + PSEUDOCOUNT
    return Estimate(Modes(structure.sharing(shared), n_modes, cell_probs), Proportions(sizes / sizes.sum()))


def as_trial(space: Space, estimate: Estimate, total_weight: float) -> Trial:
    """With the memberships that prediction gives, if `estimate` was fitted to so much weight."""
    counter = BlockCounts(space, [list(map(block_of, estimate.structure.blocks))])
    joint = counter.log_density(counter.pattern_probs(estimate.smoothed(total_weight).modes.params))
    joint = _under_labels(
        space, joint + np.log(estimate.proportions + PSEUDOCOUNT)[:, None, None], may_swap=False
    )
    return Trial(partition_of(estimate.structure), softmax(joint[:, 0], axis=0))


def _under_labels(space: Space, joint: ByModel, may_swap: bool) -> ByModel:
    """A row of a known class is in no other. EM cannot swap classes to suit a few labels, so this does."""
    if space.rows.known is None:
        return joint
    if may_swap:
        by_model = joint.swapaxes(0, 1)
        joint = reorder(by_model, orders_by_labels(space.rows, by_model)).swapaxes(0, 1)
    return np.where(space.rows.allowed(len(joint)).T[:, None], joint, -np.inf)


def batches(sizes: Sequence[int]) -> list[slice]:
    """Batches of about equal size, in an even number if there are several, whatever the number of cores."""
    total = sum(sizes)
    n_batches = 1 if total < _ENTRIES_AT_ONCE / 2 else 2 * -(-total // (2 * _ENTRIES_AT_ONCE))
    batch = (np.cumsum(sizes) - np.array(sizes) // 2) * n_batches // (total + 1)
    edges = [0, *(np.flatnonzero(np.diff(batch)) + 1).tolist(), len(batch)]
    return [slice(first, end) for first, end in pairwise(edges) if end > first]
