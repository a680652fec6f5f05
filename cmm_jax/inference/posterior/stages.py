"""The stages of a run of the Gibbs sampler: the starts, the warm-up that adapts it, and the draws."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.adaptation import Sizes, adapted, first_effort, lists_blocks
from cmm_jax.inference.posterior.clusterings.landmarks import (
    STEPS_APART,
    Landmark,
    jump_proposal,
    landmark_slots,
    with_landmarks,
)
from cmm_jax.inference.posterior.clusterings.pruning import prune
from cmm_jax.inference.posterior.clusterings.restarts import Clustering, find_starts
from cmm_jax.inference.posterior.clusterings.unsettled import unsettled_odds
from cmm_jax.inference.posterior.draws import Draws, Segment
from cmm_jax.inference.posterior.exchange_list import learn_exchanges, learn_neighbours
from cmm_jax.inference.posterior.kernels.state import Accepted, Effort, Setting
from cmm_jax.inference.posterior.protocol import Chains, Hurry, Lengths
from cmm_jax.inference.posterior.recording import describe
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Walker, pooled, run, segments
from cmm_jax.runtime.devices import share

_WINDOW_ENDS = np.array([0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])
_SHORTEST_WINDOW = 8
_FEW_JUMPS = 8  # of a chain in a window; with more, jumps leave the traps by themselves
_MOST_SEEN = 8192


class Sampler(NamedTuple):
    """Everything needed to go on. `n_done` counts draws of `thin` steps, those of the warm-up too.

    The partitions `seen` and the `landmarks` are gathered in the warm-up. The chains use the first `n_learnt`
    of each, which like the `effort` changes only between its windows. `sizes` are the present window's.
    """

    walkers: list[Walker]
    seen: Int[np.ndarray, "partitions variable_slots"]
    landmarks: Landmark | None  # with a leading axis
    n_learnt: tuple[int, int]
    n_groups: int
    n_done: int = 0
    n_skipped: int = 0  # draws of the warm-up for which there was no time
    clusterings: list[Clustering] = []  # noqa: RUF012
    effort: Effort | None = None  # until it is first adapted
    sizes: list[Sizes] = []  # noqa: RUF012


class GibbsChains(Chains[Sampler]):
    def __init__(self, target: Target) -> None:
        self._target, self._final = target, list[Setting]()

    def start(self, warmup: int, hurry: Hurry, seconds: float = np.inf) -> Sampler:
        """One chain for each group, from unrelated starts, so that their agreement means something."""
        target = self._target
        sampler = Sampler([], np.empty((0, len(target.plan.n_levels) + 1), np.int32), None, (0, 0), 0)
        walkers, clusterings, met = find_starts(target, self.setting(sampler), warmup, hurry, seconds)
        sampler = sampler._replace(walkers=walkers, n_groups=len(walkers), clusterings=clusterings)
        if met is not None:
            order = target.plan.rng(Stream.LANDMARKS).permutation(len(met.score))
            room = landmark_slots(target)
            landmarks = with_landmarks(target, None, jax.tree.map(lambda leaf: leaf[order[: room // 2]], met))
            sampler = sampler._replace(seen=np.asarray(met.leader), landmarks=landmarks)
        return self._learnt(sampler, warmup)

    def warm_up(self, state: Sampler, lengths: Lengths, hurry: Hurry) -> Iterator[Sampler]:
        target, (warmup, _, thin) = self._target, lengths
        ends = [int(end) for end in _WINDOW_ENDS * warmup if end in (0, warmup) or end >= _SHORTEST_WINDOW]
        for first, end in pairwise(ends):
            if state.n_done >= end:
                continue
            # Landmarks are spread evenly, and thinly in the early windows, which are less settled.
            room = (landmark_slots(target) - state.n_learnt[1]) / (1 if end == warmup else 16)
            rate, setting = min(1.0, room / (len(state.walkers) * (end - first))), self.setting(state)
            for walkers, traces in segments(target, state.walkers, setting, end - state.n_done, thin):
                n_done = state.n_done + traces.score.shape[1]
                numbers = np.arange(state.n_done, n_done + 1).clip(
                    max=end - min(STEPS_APART, (end - first) // 2)
                )
                due = pooled(traces, np.s_[:, np.diff(np.floor(numbers * rate)) > 0])
                n_skipped, gap = (warmup - n_done) * hurry(), -(-warmup * len(walkers) // _MOST_SEEN)
                state = state._replace(
                    walkers=walkers,
                    seen=np.concatenate([state.seen, *traces.leader[:, ::gap]]),
                    landmarks=with_landmarks(target, state.landmarks, due),
                    n_done=n_done + n_skipped,
                    n_skipped=n_skipped,
                    sizes=[*state.sizes, np.asarray(traces.parameters.proportions)],
                )
                if state.n_done >= end:
                    state = self._learnt(self._adapted(state, setting, lengths, hurry), warmup)
                yield state
                if n_skipped:
                    return

    def step_seconds(self, state: Sampler | None) -> float:
        return self._target.step_seconds((state and state.effort) or first_effort(self._target))

    def draw(self, state: Sampler, n_draws: int, stride: int, thin: int) -> tuple[Sampler, Segment]:
        self._final = self._final or [self.setting(state)]
        walkers, traces = next(segments(self._target, state.walkers, self._final[0], n_draws, stride * thin))
        n_done = state.n_done + traces.score.shape[1] * stride
        return state._replace(walkers=walkers, n_done=n_done), describe(self._target, traces)

    def doubts(self, state: Sampler, draws: Draws, hurry: Hurry) -> dict[str, int]:
        leaders, [setting] = state.walkers[: state.n_groups], self._final or [self.setting(state)]
        odds = unsettled_odds(self._target, state.clusterings, leaders, setting, draws.memberships, hurry)
        return {"unsettled": len(odds)}

    def setting(self, state: Sampler) -> Setting:
        """What the chains read, from all that has been learnt."""
        target, (n_seen, n_landmarks) = self._target, state.n_learnt
        data, effort, exchanges, jumps = target.data, state.effort or first_effort(target), None, None
        if lists_blocks(target):
            seen, rng = state.seen[:n_seen], target.plan.rng(Stream.EXCHANGES)
            data = data._replace(neighbours=learn_neighbours(seen, np.asarray(data.neighbours)))
            exchanges = learn_exchanges(rng, seen[n_seen // 3 :], target.shape.block_size)
        if effort.jumps is not None:
            learnt = jax.tree.map(lambda leaf: leaf[:n_landmarks], state.landmarks)
            jumps = jump_proposal(target, learnt)
            effort = effort._replace(jumps=effort.jumps * bool(n_landmarks))
        return Setting(share(data), target.setting.rules, effort, share(exchanges), share(jumps))

    def _adapted(self, state: Sampler, setting: Setting, lengths: Lengths, hurry: Hurry) -> Sampler:
        """At the end of a window. Traps are looked for halfway, and again if a chain has regrouped since."""
        target, walkers, is_last = self._target, state.walkers, state.n_done == lengths.warmup
        accepted, sizes = Accepted(*np.sum([one.accepted for one in walkers], axis=0)), np.hstack(state.sizes)
        effort = adapted(target, setting.effort, accepted, sizes, lengths.thin, is_last)
        is_due = state.n_done == lengths.warmup // 2 or (is_last and accepted.regroupings)
        is_stuck = effort.jumps and accepted.jumps <= _FEW_JUMPS * len(walkers)
        if is_due and is_stuck and len(walkers) == state.n_groups and not hurry():
            walkers, clusterings = prune(target, walkers, state.clusterings, setting, hurry)
            state = state._replace(walkers=walkers, clusterings=clusterings)
        # With held blocks and no rival, a jump does only what the cheap sweeps do for less.
        needs_jumps = target.shape.move_slots or len(state.clusterings) > 1
        if is_last and effort.jumps and effort.sweeps and not needs_jumps:
            effort = effort._replace(jumps=np.array(1 / 8))
        return state._replace(effort=effort, sizes=[])

    def _learnt(self, state: Sampler, warmup: int) -> Sampler:
        """Bring all that was gathered into use. From the middle of the warm-up on, all chains run."""
        target, landmarks, n_scored = self._target, state.landmarks, state.n_learnt[1]
        if landmarks is not None and (n_new := len(landmarks.score) - n_scored):
            setting, each = self.setting(state._replace(n_learnt=(0, 0))), -(-n_new // len(state.walkers))
            jumps = share(jump_proposal(target, landmarks, to_score=True))
            setting = setting._replace(effort=setting.effort.alone(scorings=np.ones(())), jumps=jumps)
            scorers, firsts = [], np.arange(n_scored, n_scored + n_new, each, dtype=np.int32)
            for walker, first in zip(state.walkers, np.resize(firsts, len(state.walkers)), strict=True):
                scorers.append(walker._replace(state=walker.state._replace(next_landmark=np.array(first))))
            scores = np.ravel(run(target, scorers, setting, each)[1].score)[:n_new]
            landmarks = landmarks._replace(score=np.concatenate([landmarks.score[:n_scored], scores]))
        walkers = [walker._replace(accepted=Accepted()) for walker in state.walkers]
        if state.n_done >= warmup // 2 or warmup < 2 * _SHORTEST_WINDOW:
            for chain in range(len(walkers), target.plan.chains):
                key = Walker.at(walkers[0].state, target.plan.rng(Stream.CHAIN, chain)).key
                walkers.append(walkers[chain % state.n_groups]._replace(key=key))
        n_learnt = (len(state.seen), 0 if landmarks is None else len(landmarks.score))
        return state._replace(walkers=walkers, landmarks=landmarks, n_learnt=n_learnt)
