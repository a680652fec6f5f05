"""Running chains of any kernel, in short segments so that the caller can show progress, save or stop."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.posterior.kernels.compose import Kernel, step
from cmm_jax.inference.posterior.kernels.state import Accepted, Info, Scalar, Setting, State
from cmm_jax.inference.posterior.protocol import Hurry
from cmm_jax.inference.posterior.target import Target
from cmm_jax.model.structure import Parameters
from cmm_jax.runtime.devices import map_chains
from cmm_jax.runtime.fast_keys import fast_key
from cmm_jax.runtime.shapes import stack

SEGMENT_DRAWS = 32
_SEGMENT_SECONDS = 0.25
_RECORD_BYTES = 1 << 30  # for all chains' records of one segment


class Walker(NamedTuple):
    """A step's randomness depends on `key` and `n_steps` alone, so segments can be cut anywhere."""

    key: UInt32[Array | np.ndarray, " 2"]
    state: State
    n_steps: Scalar = np.zeros((), np.int64)
    accepted: Accepted = Accepted()

    @classmethod
    def at(cls, state: State, rng: np.random.Generator) -> Walker:
        return cls(rng.integers(1 << 32, size=2, dtype=np.uint32), state)


class Trace(NamedTuple):
    """What is recorded of one step of one chain; with leading axes, of several. `n_jumps` is a total."""

    score: Float[Array | np.ndarray, " *steps"]
    leader: Int[Array | np.ndarray, "*steps variable_slots"]
    parameters: Parameters
    n_modes: Int[Array | np.ndarray, "*steps variable_slots class_slots"]
    n_accepted: Int[Array | np.ndarray, " *steps"]
    n_jumps: Int[Array | np.ndarray, " *steps"]
    log_ratios: Float[Array | np.ndarray, "*steps 2"]
    coefficients: Float[Array | np.ndarray, "*steps classes predictors"] | None = None
    log_mass: Float[Array | np.ndarray, " *steps"] = np.zeros(())


def trace_of(state: State, info: Info, n_jumps: Scalar) -> Trace:
    n_changes = info.accepted.moves + info.accepted.exchanges + info.accepted.regroupings
    model = state.partition.leader, state.parameters, state.n_modes
    return Trace(info.score, *model, n_changes, n_jumps, info.log_ratios, state.coefficients, info.log_mass)


def segments(
    target: Target,
    walkers: Sequence[Walker],
    setting: Setting,
    n_draws: int,
    thin: int = 1,
    kernel: Kernel = step,
) -> Iterator[tuple[list[Walker], Trace]]:
    """Draws of `thin` steps each, a few at a time. The traces have the axes chain and draw."""
    shape = target.shape
    storable = _RECORD_BYTES // (len(walkers) * 8 * shape.class_slots * shape.cell_slots)
    affordable = _SEGMENT_SECONDS / (target.step_seconds(setting.effort) * thin)
    at_once = int(np.clip(min(affordable, storable), 1, SEGMENT_DRAWS))
    for done in range(0, n_draws, at_once):
        length, first = min(at_once, n_draws - done), np.array(max(walker.n_steps for walker in walkers))
        shared = setting._replace(number=first), np.array(length, np.int64), np.array(thin, np.int64)
        trim, has_sweeps = partial(_first_draws, length), setting.effort.sweeps is not None
        results = map_chains(walk, (kernel, shape), walkers, shared, trim, long_loops=has_sweeps)
        walkers = [walker for walker, _ in results]
        yield walkers, stack([traces for _, traces in results])


def run(
    target: Target,
    walkers: Sequence[Walker],
    setting: Setting,
    n_draws: int,
    thin: int = 1,
    hurry: Hurry = lambda: False,
) -> tuple[list[Walker], Trace]:
    """All the `segments` as one. In a `hurry` there may be fewer draws."""
    parts = []
    for walkers, traces in segments(target, walkers, setting, n_draws, thin):  # noqa: B007, B020
        parts.append(traces)
        if hurry():
            break
    return list(walkers), jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)


def pooled(traces: Trace, index: Any = slice(None)) -> Trace:
    """The draws at `index` of the axes chain and draw, along one axis."""
    return jax.tree.map(lambda leaf: leaf[index].reshape(-1, *leaf.shape[2:]), traces)


def _first_draws(n_draws: int, result: tuple[Walker, Trace]) -> tuple[Walker, Trace]:
    return result[0], jax.tree.map(lambda leaf: leaf[:n_draws].copy(), result[1])


def walk(
    static: tuple[Kernel, SweepShape], walker: Walker, shared: tuple[Setting, Array, Array]
) -> tuple[Walker, Trace]:
    """One chain's segment, wholly on the device. Its length is traced, so it compiles once."""
    (kernel, shape), (setting, n_draws, thin) = static, shared

    def one_step(done: Array, carry: tuple[Walker, Trace]) -> tuple[Walker, Trace]:
        (now, traces), number = carry, setting.number + done
        key = jax.random.fold_in(fast_key(now.key), number)
        state, info = kernel(key, now.state, setting._replace(number=number), shape)
        now = Walker(now.key, state, number + 1, jax.tree.map(jnp.add, now.accepted, info.accepted))
        put = partial(jax.lax.dynamic_update_index_in_dim, index=done // thin, axis=0)
        return now, jax.tree.map(put, traces, trace_of(state, info, now.accepted.jumps))

    one = trace_of(walker.state, Info(), walker.accepted.jumps)
    blank = jax.tree.map(lambda leaf: jnp.zeros((SEGMENT_DRAWS, *leaf.shape), leaf.dtype), one)
    return jax.lax.fori_loop(0, n_draws * thin, one_step, (walker, blank))
