"""The stages of a run of NUTS: the start at the mode, the warm-up that learns the metric, and the draws."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from cmm_jax.errors import CmmError
from cmm_jax.inference.nuts.density import slope
from cmm_jax.inference.nuts.metric import Metric, Moments, Vector, at_the_mode, correction
from cmm_jax.inference.nuts.target import HeldTarget
from cmm_jax.inference.nuts.transition import (
    DEEPEST_TREE,
    SEGMENT_DRAWS,
    Course,
    Particle,
    Visit,
    new_tuning,
    walk,
)
from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.draws import Draws, Segment
from cmm_jax.inference.posterior.protocol import Chains, Hurry, Lengths
from cmm_jax.runtime.devices import map_chains
from cmm_jax.runtime.shapes import stack
from cmm_jax.runtime.threads import jit_for_one_core

# Where the warm-up's windows end. The first and the last tune the step size alone.
_WINDOWS = np.array([0.1, 0.35, 0.75, 1.0])
_LEAST_TUNING = 20  # transitions after a change of the metric
_TRAJECTORY = 5.0  # its usual length, in deviations
_USUAL_STEP = 0.25
_SEGMENT_SECONDS = 0.5


class Run(NamedTuple):
    """The chains share the metric, which is fixed when the warm-up ends. The `moments` are a window's."""

    particles: list[Particle]
    metric: Metric
    moments: Moments
    n_done: int = 0
    n_skipped: int = 0

    @property
    def n_groups(self) -> int:
        return len(self.particles)


class NutsChains(Chains[Run]):
    def __init__(self, target: HeldTarget) -> None:
        # Slow to import, and it must come before any submodule, since ArviZ 1.x leaves it half imported.
        from numpyro import __version__ as version

        self._target, self._membership = target, type(target.model.membership)
        # Compiled programs are stored under the static arguments, and this one holds NumPyro's code.
        self._static = self._membership, version

    def start(self, warmup: int, hurry: Hurry, seconds: float = np.inf) -> Run:
        target, start = self._target, np.asarray(self._target.density.chart.start)
        if not np.isfinite(self._slope(start)[0]):
            raise CmmError("`model` gives a row of this table no probability. Fit it to this table.")
        metric = at_the_mode(self._slope, start, float(target.rows.weights.sum()), hurry)
        value, gradient = self._slope(metric.centre)
        at_rest = np.zeros(len(start)), np.array(value), gradient @ metric.root
        tuning, none = new_tuning(-np.log(len(start)) / 4), np.zeros((), np.int64)
        keys = (
            target.plan.rng(Stream.CHAIN, chain).integers(1 << 32, size=2, dtype=np.uint32)
            for chain in range(target.plan.chains)
        )
        return Run(
            [Particle(key, none, *at_rest, tuning, none) for key in keys], metric, Moments.empty(len(start))
        )

    def warm_up(self, state: Run, lengths: Lengths, hurry: Hurry) -> Iterator[Run]:
        ends = (_WINDOWS * lengths.warmup).astype(int).tolist()
        learns = (ends[-1] - ends[-2]) * lengths.thin >= _LEAST_TUNING
        for end in ends:
            gathers = learns and ends[0] < end < ends[-1]
            while state.n_done < end:
                state, visits = self._advance(state, end - state.n_done, 1, lengths.thin, tunes=True)
                if gathers:
                    drawn = np.stack([np.concatenate(visits.point), np.concatenate(visits.gradient)])
                    state = state._replace(moments=state.moments.plus(drawn))
                if hurry():
                    state = state._replace(n_done=lengths.warmup, n_skipped=lengths.warmup - state.n_done)
                elif gathers and state.n_done == end:
                    state = _with_new_metric(state)
                yield state

    def step_seconds(self, state: Run | None) -> float:
        step = np.exp(min(one.tuning[1] for one in state.particles)) if state else _USUAL_STEP
        return float(np.clip(_TRAJECTORY / step, 1, 2**DEEPEST_TREE)) * self._target.gradient_seconds

    def draw(self, state: Run, n_draws: int, stride: int, thin: int) -> tuple[Run, Segment]:
        state, visits = self._advance(state, n_draws, stride, thin, tunes=False)
        return state, self._target.describe(visits.params, visits.stats)

    def doubts(self, state: Run, draws: Draws, hurry: Hurry) -> dict[str, int]:
        return {"divergences": sum(int(one.n_divergent) for one in state.particles)}

    def _advance(self, state: Run, n_draws: int, stride: int, thin: int, *, tunes: bool) -> tuple[Run, Visit]:
        affordable = _SEGMENT_SECONDS / (self.step_seconds(state) * stride * thin)
        length = min(n_draws, int(np.clip(affordable, 1, SEGMENT_DRAWS)))
        counts = (np.array(count, np.int64) for count in (length, stride * thin))
        course = Course(self._target.density, state.metric, np.array(tunes), *counts)
        particles, visits = zip(*map_chains(walk, self._static, state.particles, course), strict=True)
        state = state._replace(particles=list(particles), n_done=state.n_done + length * stride)
        return state, jax.tree.map(lambda leaf: leaf[:, :length].copy(), stack(visits))

    def _slope(self, position: Vector) -> tuple[float, Vector]:
        program = jit_for_one_core(slope, static_argnums=0, small_operations=True)
        with jax.enable_x64(True):
            value, gradient = program(self._membership, position, self._target.density)
        return float(value), np.asarray(gradient)


def _with_new_metric(state: Run) -> Run:
    """The chains stay where they are, and their steps are tuned afresh."""
    change = correction(state.moments)
    particles = [
        one._replace(
            point=np.linalg.solve(change, one.point),
            gradient=one.gradient @ change,
            tuning=new_tuning(one.tuning[1]),
        )
        for one in state.particles
    ]
    metric = state.metric._replace(root=state.metric.root @ change)
    return state._replace(particles=particles, metric=metric, moments=Moments.empty(len(change)))
