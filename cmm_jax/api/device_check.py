"""A first run on new hardware: its results against the CPU's, and its speed with more and more chains."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from cmm_jax.errors import CmmError
from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.inference.plan import Plan, capped_modes
from cmm_jax.inference.posterior.clusterings.restarts import random_state
from cmm_jax.inference.posterior.kernels.compose import step
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Walker, run, walk
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.runtime.shapes import stack
from cmm_jax.runtime.threads import jit_for_one_core

N_VARIABLES, N_LEVELS, N_CLASSES, GAPS = 12, 3, 3, 0.05
_SWEEPS, _EM_STEPS = 8, 30
_ROUNDING = 1e-8


class Differences(NamedTuple):
    """The largest relative differences from the CPU."""

    sweep: float
    em: float

    @property
    def agree(self) -> bool:
        return bool(np.max(self) <= _ROUNDING)  # a NaN does not agree


class Speed(NamedTuple):
    """Seconds for one step of all chains, and what the first call took beyond that."""

    step: float
    compiling: float


class Workload:
    """A simulated table with dependent pairs and gaps, and the work to try on it."""

    def __init__(self, n_rows: int) -> None:
        rng = np.random.default_rng(0)
        shape = (n_rows, N_VARIABLES)
        usual = rng.integers(N_LEVELS, size=(N_CLASSES, N_VARIABLES))[rng.integers(N_CLASSES, size=n_rows)]
        codes = np.where(rng.random(shape) < 0.6, usual, rng.integers(N_LEVELS, size=shape))
        codes[:, 1::2] = np.where(rng.random(shape)[:, ::2] < 0.4, codes[:, ::2], codes[:, 1::2])
        self._rows = Rows(np.where(rng.random(shape) < GAPS, MISSING, codes), np.ones(n_rows)).distinct()
        self._target = Target(self._rows, Plan((N_LEVELS,) * N_VARIABLES), N_CLASSES, exact_evidence=True)
        self._setting = self._target.setting._replace(
            effort=self._target.setting.effort._replace(sweeps=np.ones(()))
        )
        self._pairs = Structure.of(self._target.plan.n_levels, np.arange(N_VARIABLES).reshape(-1, 2))

    def differences(self, n_chains: int) -> Differences:
        """After one sweep, since rounding may tip a later random choice, and after many steps of EM."""
        try:
            cpu = jax.local_devices(backend="cpu")[0]
        except RuntimeError as error:
            raise CmmError("The check needs the CPU too. Add it to JAX_PLATFORMS, as in cuda,cpu.") from error
        walkers, shape = self._walkers(n_chains), self._target.shape
        moved = run(self._target, walkers, self._setting, 1)[1]
        logliks = [found.loglik for found in self._em(n_chains)]
        shared = (jax.device_get(self._setting), np.array(1, np.int64), np.array(1, np.int64))
        alone = jit_for_one_core(walk, static_argnums=0, small_operations=True)
        with jax.default_device(cpu), jax.enable_x64(True):
            expected = [jax.device_get(alone((step, shape), walker, shared)[1]) for walker in walkers]
            expected_logliks = [found.loglik for found in self._em(n_chains)]
        drawn = (
            jax.tree.map(lambda leaf: leaf[:, 0], (own.score, own.parameters))
            for own in (moved, stack(expected))
        )
        sweep = np.max(jax.tree.leaves(jax.tree.map(_difference, *drawn)))
        return Differences(float(sweep), _difference(np.array(logliks), np.array(expected_logliks)))

    def sweep_speed(self, n_chains: int) -> Speed:
        walkers = self._walkers(n_chains)
        return _speed(lambda: run(self._target, walkers, self._setting, 1, _SWEEPS), _SWEEPS)

    def em_speed(self, n_starts: int) -> Speed:
        return _speed(lambda: self._em(n_starts), _EM_STEPS)

    def _walkers(self, count: int) -> list[Walker]:
        rng = np.random.default_rng(1)
        return [Walker.at(random_state(rng, self._target, turn), rng) for turn in range(count)]

    def _em(self, n_starts: int) -> list[Estimate]:
        model = Estimate.even(Modes.uniform(self._pairs, capped_modes(self._pairs, N_CLASSES, 4)))
        options = EmOptions(max_steps=_EM_STEPS, tolerance=-np.inf, finalists=n_starts, lanes=n_starts)
        return climb(model.random_starts(np.random.default_rng(2), n_starts), self._rows, options)


def _difference(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(found - expected).max() / np.abs(expected).max())


def _speed(work: Callable[[], object], n_steps: int) -> Speed:
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return Speed(min(seconds) / n_steps, seconds[0] - min(seconds))
