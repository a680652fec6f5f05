"""The stages of a run: the starts, the warm-up that learns exchanges and landmarks, and the draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.clusterings.jumps import Purpose
from cmm_jax.inference.posterior.clusterings.landmarks import (
    Landmark,
    jump_proposal,
    landmark_slots,
    with_landmarks,
)
from cmm_jax.inference.posterior.clusterings.restarts import Clustering, find_starts
from cmm_jax.inference.posterior.exchange_list import learn_exchanges, learn_neighbours
from cmm_jax.inference.posterior.protocol import Lengths
from cmm_jax.inference.posterior.step import Setting
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Trace, Walker, advance, draws_at_once, pooled, run
from cmm_jax.runtime.devices import share

_FEW_VARIABLES = 4  # with no more than these, blind moves try every partition often
_SOME_BLIND, _FEW_BLIND = 2, 4  # one part in so many of the blind moves
_FEW_EXCHANGES = 1 / 3  # of the steps
_WARM_UP_JUMPS = 0.5
_OFTEN, _AT_TIMES, _SELDOM = 0.15, 0.02, 0.005  # shares of the jumps that are accepted
_CHEAP_SWEEP = 0.005  # seconds; above this a jump costs about as much as a sweep
_MOST_SEEN = 8192


class Sampler(NamedTuple):
    """Everything needed to go on. `n_done` counts draws of `thin` sweeps, those of the warm-up too.

    The partitions `seen` and the `landmarks` are gathered in the warm-up. The chains use the first
    `n_learnt` of each, which changes only at its start, its middle and its end.
    """

    walkers: list[Walker]
    seen: Int[np.ndarray, "partitions variable_slots"]
    landmarks: Landmark | None  # with a leading axis
    n_learnt: tuple[int, int]
    n_done: int = 0
    n_skipped: int = 0  # draws of the warm-up for which there was no time
    clusterings: list[Clustering] = []  # noqa: RUF012
    acceptance: float = 0.0  # of the jumps, in the last finished half of the warm-up


def start(target: Target, warmup: int, hurry: Callable[[], bool] = lambda: False) -> Sampler:
    """Chains from unrelated starts, so that their agreement means something."""
    seen, landmarks = np.empty((0, len(target.plan.n_levels) + 1), np.int32), None
    walkers, clusterings, met = find_starts(target, setting_for(target, seen), warmup, hurry)
    if met is not None:
        seen, order = np.asarray(met.leader), target.plan.rng(Stream.LANDMARKS).permutation(len(met.score))
        landmarks = with_landmarks(
            target, None, jax.tree.map(lambda leaf: leaf[order[: landmark_slots(target) // 2]], met)
        )
    return _learn(target, Sampler(walkers, seen, landmarks, (0, 0), clusterings=clusterings))


def setting_for(
    target: Target, seen: Int[np.ndarray, "partitions variable_slots"], landmarks: Landmark | None = None
) -> Setting:
    exchanges, jumps, data, rules = None, None, target.data, target.rules
    if target.shape.move_slots and target.data.n_variables > _FEW_VARIABLES:
        exchanges = learn_exchanges(
            target.plan.rng(Stream.EXCHANGES), seen[len(seen) // 3 :], target.shape.block_size
        )
        data = data._replace(neighbours=learn_neighbours(seen, np.asarray(data.neighbours)))
        rules = rules._replace(n_moves=np.array(target.shape.move_slots // _SOME_BLIND, np.int32))
    if landmark_slots(target):
        jumps = jump_proposal(target, landmarks, Purpose.JUMP, _WARM_UP_JUMPS)
    return share(Setting(data, rules, exchanges, jumps, np.array(_FEW_EXCHANGES)))


def _learn(target: Target, sampler: Sampler) -> Sampler:
    """Bring all that was gathered into use. The chains' own program scores the new landmarks."""
    landmarks, n_scored = sampler.landmarks, sampler.n_learnt[1]
    if landmarks is not None and (n_new := len(landmarks.score) - n_scored):
        jumps = jump_proposal(target, landmarks, Purpose.SCORE)
        setting = setting_for(target, sampler.seen[:0])._replace(jumps=share(jumps))
        each = -(-n_new // len(sampler.walkers))
        scorers = [
            _with_count(walker, n_scored + number * each) for number, walker in enumerate(sampler.walkers)
        ]
        scores = np.ravel(run(target, scorers, setting, each)[1].score)[:n_new]
        landmarks = landmarks._replace(score=np.concatenate([landmarks.score[:n_scored], scores]))
    n_learnt = (len(sampler.seen), 0 if landmarks is None else len(landmarks.score))
    return sampler._replace(landmarks=landmarks, n_learnt=n_learnt)


def learnt_setting(target: Target, sampler: Sampler) -> Setting:
    n_seen, n_landmarks = sampler.n_learnt
    landmarks = jax.tree.map(lambda leaf: leaf[:n_landmarks], sampler.landmarks)
    return setting_for(target, sampler.seen[:n_seen], landmarks)


def final_setting(target: Target, sampler: Sampler) -> Setting:
    """After the warm-up the effort goes to the moves that were found to work."""
    setting = learnt_setting(target, sampler)
    if setting.jumps is not None:
        if sampler.acceptance > _AT_TIMES and target.sweep_seconds < _CHEAP_SWEEP:
            rate = 3.0
        else:
            rate = 1.0 if sampler.acceptance > _SELDOM or sampler.clusterings else 0.25
        setting = setting._replace(jumps=setting.jumps._replace(jumps_per_step=np.array(rate)))
    if setting.exchanges is None or not sampler.n_learnt[0]:
        return setting
    # Jumps change the blocks too, so where they often succeed the other moves can be few. Elsewhere the slow
    # spells are in blocks that the warm-up never met, which only blind moves leave.
    if sampler.acceptance > _OFTEN:
        n_moves = np.array(target.shape.move_slots // _FEW_BLIND, np.int32)
        return setting._replace(rules=setting.rules._replace(n_moves=n_moves))
    return setting._replace(exchanges_per_step=np.ones(()))


def warm_up(
    target: Target, sampler: Sampler, lengths: Lengths, hurry: Callable[[], bool] = lambda: False
) -> Iterator[Sampler]:
    """After every few draws, a sampler from which the run can resume. In a `hurry` the rest is skipped."""
    n_chains, at_once = len(sampler.walkers), draws_at_once(target, lengths.thin)
    for first, end in pairwise((0, lengths.warmup // 2, lengths.warmup)):
        if sampler.n_done >= end:
            continue
        setting = learnt_setting(target, sampler)
        # The landmarks are spread evenly. The first half, which is less settled, gives a quarter of them.
        room = (landmark_slots(target) - sampler.n_learnt[1]) / (1 if end == lengths.warmup else 4)
        rate = min(1.0, room / (n_chains * (end - first)))
        while (length := min(at_once, end - sampler.n_done)) > 0:
            walkers, traces = advance(sampler.walkers, setting, target.shape, length, lengths.thin)
            gap = -(-lengths.warmup * n_chains // _MOST_SEEN)
            seen = np.concatenate([sampler.seen, *traces.leader[:, ::gap]])
            due = np.diff(np.floor((sampler.n_done + np.arange(length + 1)) * rate)) > 0
            landmarks = with_landmarks(target, sampler.landmarks, pooled(traces, np.s_[:, due]))
            n_done = sampler.n_done + length
            n_skipped = lengths.warmup - n_done if hurry() else 0
            sampler = sampler._replace(
                walkers=walkers,
                seen=seen,
                landmarks=landmarks,
                n_done=n_done + n_skipped,
                n_skipped=n_skipped,
            )
            if sampler.n_done >= end:
                sampler = _learn(target, _with_acceptance(sampler, (n_done - first) * lengths.thin))
            yield sampler


def _with_acceptance(sampler: Sampler, n_steps: int) -> Sampler:
    """The count of jumps starts again."""
    n_accepted = np.mean([walker.replica.n_jumps for walker in sampler.walkers])
    walkers = [_with_count(walker, 0) for walker in sampler.walkers]
    return sampler._replace(walkers=walkers, acceptance=float(n_accepted / (n_steps * _WARM_UP_JUMPS)))


def _with_count(walker: Walker, n_jumps: int) -> Walker:
    return walker._replace(replica=walker.replica._replace(n_jumps=np.array(n_jumps, np.int32)))


def draw(
    target: Target, sampler: Sampler, setting: Setting, n_draws: int, stride: int, thin: int
) -> tuple[Sampler, Trace]:
    """One segment, of at most `n_draws` records that lie `stride` draws apart."""
    length = min(n_draws, draws_at_once(target, stride * thin))
    walkers, traces = advance(sampler.walkers, setting, target.shape, length, stride * thin)
    return sampler._replace(walkers=walkers, n_done=sampler.n_done + length * stride), traces
