"""The stages of a run: the starts, the warm-up that learns exchanges and landmarks, and the draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.exchange_list import learn_exchanges
from cmm_jax.inference.posterior.jumps import Landmark, atlas_slots, make_atlas
from cmm_jax.inference.posterior.restarts import find_starts, random_state
from cmm_jax.inference.posterior.step import Setting
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import SEGMENT_DRAWS, Sighting, Walker, advance, stack, unstack
from cmm_jax.runtime.devices import share

_FEW_VARIABLES = 4  # with no more than these, blind moves try every partition often
_SEGMENT_SECONDS = 0.25
_RECORD_BYTES = 1 << 30  # for all chains' records of one segment
_BLIND_SHARE = 4  # one part in so many
_JUMP_SHARE = 0.5
_MOST_SEEN = 8192


class Lengths(NamedTuple):
    warmup: int
    draws: int
    thin: int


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


def start(target: Target, warmup: int, hurry: Callable[[], bool] = lambda: False) -> Sampler:
    """Chains from unrelated starts, so that their agreement means something."""
    unlearnt = setting_for(target, np.empty((0, len(target.plan.n_levels) + 1), np.int32), [])
    walkers, seen, landmarks = find_starts(target, unlearnt, warmup, hurry)
    order = target.plan.rng(Stream.LANDMARKS).permutation(len(landmarks))
    landmarks = [landmarks[place] for place in order[: atlas_slots(target) // 2]]
    return Sampler(walkers, seen, stack(landmarks) if landmarks else None, (len(seen), len(landmarks)))


def setting_for(
    target: Target, seen: Int[np.ndarray, "partitions variable_slots"], landmarks: list[Landmark]
) -> Setting:
    exchanges = atlas = None
    if target.shape.move_slots and target.data.n_variables > _FEW_VARIABLES:
        exchanges = learn_exchanges(
            target.plan.rng(Stream.EXCHANGES), seen[len(seen) // 3 :], target.shape.block_size
        )
    if atlas_slots(target):
        atlas = make_atlas(
            target, landmarks, like=random_state(np.random.default_rng(0), target, 0), share=_JUMP_SHARE
        )
    return share(Setting(target.data, target.rules, exchanges, atlas))


def learnt_setting(target: Target, sampler: Sampler) -> Setting:
    return setting_for(
        target, sampler.seen[: sampler.n_learnt[0]], unstack(sampler.landmarks)[: sampler.n_learnt[1]]
    )


def final_setting(target: Target, sampler: Sampler) -> Setting:
    """After the warm-up the exchanges do most of the work, so a sweep makes fewer blind moves."""
    setting = learnt_setting(target, sampler)
    if setting.exchanges is None or not sampler.n_learnt[0]:
        return setting
    n_moves = np.array(target.shape.move_slots // _BLIND_SHARE, np.int32)
    return setting._replace(rules=setting.rules._replace(n_moves=n_moves))


def warm_up(
    target: Target, sampler: Sampler, lengths: Lengths, hurry: Callable[[], bool] = lambda: False
) -> Iterator[Sampler]:
    """After every few draws, a sampler from which the run can resume. In a `hurry` the rest is skipped."""
    slots, n_chains = atlas_slots(target), len(sampler.walkers)
    at_once = draws_at_once(target, lengths.thin)
    if slots:
        at_once = int(np.clip(-(-2 * lengths.warmup * n_chains // slots), 1, at_once))
    for end in (lengths.warmup // 2, lengths.warmup):
        if sampler.n_done >= end:
            continue
        setting = learnt_setting(target, sampler)
        while (length := min(at_once, end - sampler.n_done)) > 0:
            walkers, sightings = advance(sampler.walkers, setting, target.shape, length, lengths.thin)
            gap = -(-lengths.warmup * n_chains // _MOST_SEEN)
            seen = np.concatenate([sampler.seen, *sightings.leader[:, ::gap]])
            landmarks = _with_landmarks(sampler.landmarks, walkers, slots)
            n_done = sampler.n_done + length
            n_skipped = lengths.warmup - n_done if hurry() else 0
            n_learnt = (
                (len(seen), 0 if landmarks is None else len(landmarks.score))
                if n_done + n_skipped >= end
                else sampler.n_learnt
            )
            sampler = Sampler(walkers, seen, landmarks, n_learnt, n_done + n_skipped, n_skipped)
            yield sampler


def _with_landmarks(landmarks: Landmark | None, walkers: list[Walker], slots: int) -> Landmark | None:
    if not slots:
        return None
    new = stack([walker.replica.landmark() for walker in walkers])
    return jax.tree.map(
        lambda *parts: np.concatenate(parts)[:slots], *([new] if landmarks is None else [landmarks, new])
    )


def draw(
    target: Target, sampler: Sampler, setting: Setting, n_draws: int, stride: int, thin: int
) -> tuple[Sampler, Sighting]:
    """One segment, of at most `n_draws` records that lie `stride` draws apart."""
    length = min(n_draws, draws_at_once(target, stride * thin))
    walkers, sightings = advance(sampler.walkers, setting, target.shape, length, stride * thin)
    return sampler._replace(walkers=walkers, n_done=sampler.n_done + length * stride), sightings


def draws_at_once(target: Target, thin: int) -> int:
    shape = target.shape
    storable = _RECORD_BYTES // (target.plan.chains * 8 * shape.class_slots * shape.cell_slots)
    return int(np.clip(min(_SEGMENT_SECONDS / (target.sweep_seconds * thin), storable), 1, SEGMENT_DRAWS))
