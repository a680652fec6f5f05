"""The sampler's chains, run in short segments so that the caller can show progress, save or stop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from cmm_jax.inference.gibbs.sweep import ChainState
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.posterior.membership import Coefficients
from cmm_jax.inference.posterior.step import Replica, Setting, new_replica, step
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
    n_steps: Int[Array | np.ndarray, ""]
    replica: Replica


class Trace(NamedTuple):
    """What is recorded of one step of one chain; with leading axes, of several."""

    score: Float[Array | np.ndarray, " *steps"]
    leader: Int[Array | np.ndarray, "*steps variable_slots"]
    parameters: Parameters
    n_modes: Int[Array | np.ndarray, "*steps variable_slots class_slots"]
    n_accepted: Int[Array | np.ndarray, " *steps"]
    n_jumps: Int[Array | np.ndarray, " *steps"]
    log_ratios: Float[Array | np.ndarray, "*steps 2"]
    coefficients: Float[Array | np.ndarray, "*steps classes predictors"] | None = None
    log_mass: Float[Array | np.ndarray, " *steps"] = np.zeros(())


def new_walker(
    rng: np.random.Generator, state: ChainState, coefficients: Coefficients | None = None
) -> Walker:
    key = rng.integers(1 << 32, size=2, dtype=np.uint32)
    return Walker(key, np.zeros((), np.int64), new_replica(state, coefficients))


def trace_of(replica: Replica) -> Trace:
    state, score, *tallies, _, log_mass = replica
    return Trace._make([score, state.partition.leader, state.parameters, state.n_modes, *tallies, log_mass])


def advance(
    walkers: Sequence[Walker], setting: Setting, shape: SweepShape, n_draws: int, thin: int
) -> tuple[list[Walker], Trace]:
    """At most `SEGMENT_DRAWS` draws of `thin` steps each. The traces have the axes chain and draw."""
    shared = (setting, np.array(n_draws, np.int64), np.array(thin, np.int64))
    results = map_chains(walk, shape, walkers, shared, partial(_first_draws, n_draws))
    return [walker for walker, _ in results], stack([traces for _, traces in results])


def run(
    target: Target,
    walkers: Sequence[Walker],
    setting: Setting,
    n_draws: int,
    thin: int = 1,
    hurry: Callable[[], bool] = lambda: False,
) -> tuple[list[Walker], Trace]:
    """As `advance`, for any number of draws. In a `hurry` there may be fewer."""
    parts: list[Trace] = []
    while n_draws > 0 and not (parts and hurry()):
        length = min(n_draws, draws_at_once(target, thin))
        walkers, traces = advance(walkers, setting, target.shape, length, thin)
        parts.append(traces)
        n_draws -= length
    return list(walkers), jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)


def draws_at_once(target: Target, thin: int) -> int:
    shape = target.shape
    storable = _RECORD_BYTES // (target.plan.chains * 8 * shape.class_slots * shape.cell_slots)
    return int(np.clip(min(_SEGMENT_SECONDS / (target.sweep_seconds * thin), storable), 1, SEGMENT_DRAWS))


def pooled(traces: Trace, index: Any = slice(None)) -> Trace:
    """The draws at `index` of the axes chain and draw, along one axis."""
    return jax.tree.map(lambda leaf: leaf[index].reshape(-1, *leaf.shape[2:]), traces)


def _first_draws(n_draws: int, result: tuple[Walker, Trace]) -> tuple[Walker, Trace]:
    return result[0], jax.tree.map(lambda leaf: leaf[:n_draws].copy(), result[1])


def walk(shape: SweepShape, walker: Walker, shared: tuple[Setting, Array, Array]) -> tuple[Walker, Trace]:
    """One chain's segment, wholly on the device. Its length is traced, so it compiles once."""
    setting, n_draws, thin = shared

    def one_step(number: Array, replica: Replica) -> Replica:
        return step(jax.random.fold_in(fast_key(walker.key), number), replica, setting, shape)

    def draw(number: Array, carry: tuple[Replica, Trace]) -> tuple[Replica, Trace]:
        first = walker.n_steps + number * thin
        replica = jax.lax.fori_loop(first, first + thin, one_step, carry[0])
        return replica, jax.tree.map(
            lambda table, value: jax.lax.dynamic_update_index_in_dim(table, value, number, 0),
            carry[1],
            trace_of(replica),
        )

    blank = jax.tree.map(
        lambda leaf: jnp.zeros((SEGMENT_DRAWS, *leaf.shape), leaf.dtype), trace_of(walker.replica)
    )
    replica, traces = jax.lax.fori_loop(0, n_draws, draw, (walker.replica, blank))
    return Walker(walker.key, walker.n_steps + n_draws * thin, replica), traces
