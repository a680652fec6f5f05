"""Chains of sweeps, run in short segments so that the caller can show progress, save or stop."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from cmm_jax.inference.gibbs.sweep import ChainState, SweepInfo, sweep
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.model.structure import Parameters
from cmm_jax.runtime.devices import map_chains

Recording = Callable[[ChainState, SweepInfo, SweepData], Any]

_SEGMENT_DRAWS = 32
_RECORD_BYTES = 1 << 30  # for all chains' records of one segment
_WORK_PER_SEGMENT = 2e7  # units times variables times sweeps: about a second


class Chain(NamedTuple):
    """A sweep's randomness depends on `key` and `n_sweeps` alone, so segments can be cut anywhere."""

    key: UInt32[Array | np.ndarray, " 2"]
    n_sweeps: Int[Array | np.ndarray, ""]
    rules: Rules
    state: ChainState
    held_sweeps: Int[Array | np.ndarray, ""]  # the first sweeps leave the blocks alone

    def key_for(self, number: Int[ArrayLike, ""]) -> PRNGKeyArray:
        """The key of the sweep with this number."""
        return jax.random.fold_in(
            jax.random.wrap_key_data(jnp.asarray(self.key), impl="threefry2x32"), number
        )


class Visit(NamedTuple):
    """One sweep of one chain; with leading axes, several."""

    score: Float[Array | np.ndarray, " *sweeps"]
    leader: Int[Array | np.ndarray, "*sweeps variable_slots"]
    best_modes: Int[Array | np.ndarray, "*sweeps variable_slots class_slots"]
    parameters: Parameters
    n_modes: Int[Array | np.ndarray, "*sweeps variable_slots class_slots"]
    n_accepted: Int[Array | np.ndarray, " *sweeps"]


def record_visit(state: ChainState, info: SweepInfo, _: SweepData) -> Visit:
    return Visit(
        info.score, state.partition.leader, info.best_modes, state.parameters, state.n_modes, info.n_accepted
    )


def new_chain(rng: np.random.Generator, rules: Rules, state: ChainState, held_sweeps: int = 0) -> Chain:
    key = rng.integers(1 << 32, size=2, dtype=np.uint32)
    return Chain(key, np.array(0, np.int32), rules, state, np.array(held_sweeps, np.int32))


def run_segments(
    chains: Sequence[Chain],
    data: SweepData,
    shape: SweepShape,
    record: Recording,
    n_draws: int,
    *,
    thin: int = 1,
) -> Iterator[tuple[list[Chain], list[Any]]]:
    """After each segment, the chains and each one's records, stacked over the segment's draws.

    `record` is applied after every `thin` sweeps. It is part of the compilation key, so pass the same
    hashable object each time. Pass `data` through `devices.share` first.
    """
    sweep_work = data.counts.size * (data.n_variables + 8) + shape.cell_slots * shape.class_slots * 30
    affordable = int(_WORK_PER_SEGMENT / (sweep_work * thin))
    storable = _RECORD_BYTES // (len(chains) * 8 * shape.class_slots * shape.cell_slots)
    while n_draws > 0:
        length = min(n_draws, _SEGMENT_DRAWS, max(1, min(affordable, storable)))
        shared = (data, np.array(length, np.int32), np.array(thin, np.int32))
        results = map_chains(run_segment, (shape, record), chains, shared, partial(_first_records, length))
        chains = [chain for chain, _ in results]
        yield chains, [records for _, records in results]
        n_draws -= length


def _first_records(length: int, result: tuple[Chain, Any]) -> tuple[Chain, Any]:
    return result[0], jax.tree.map(lambda leaf: leaf[:length].copy(), result[1])


def run_segment(
    static: tuple[SweepShape, Recording], chain: Chain, shared: tuple[SweepData, Array, Array]
) -> tuple[Chain, Any]:
    """One chain's segment, wholly on the device. Its length is traced, so it compiles once."""
    (shape, record), (data, n_draws, thin) = static, shared
    blank = SweepInfo(jnp.zeros(()), jnp.asarray(chain.state.n_modes), jnp.int32(0), jnp.zeros(()))

    def draw(number: Array, carry: tuple[ChainState, Any]) -> tuple[ChainState, Any]:
        state, records = carry
        first = chain.n_sweeps + number * thin

        def one_sweep(count: Array, latest: tuple[ChainState, SweepInfo]) -> tuple[ChainState, SweepInfo]:
            rules = chain.rules._replace(n_moves=chain.rules.n_moves * (count >= chain.held_sweeps))
            return sweep(chain.key_for(count), latest[0], data, rules, shape)

        state, info = jax.lax.fori_loop(first, first + thin, one_sweep, (state, blank))
        recorded = record(state, info, data)
        return state, jax.tree.map(lambda table, value: table.at[number].set(value), records, recorded)

    records = jax.tree.map(
        lambda leaf: jnp.zeros((_SEGMENT_DRAWS, *leaf.shape), leaf.dtype),
        jax.eval_shape(record, chain.state, blank, data),
    )
    state, records = jax.lax.fori_loop(jnp.int32(0), n_draws, draw, (chain.state, records))
    return chain._replace(n_sweeps=chain.n_sweeps + n_draws * thin, state=state), records
