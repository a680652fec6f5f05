"""Running one function on many chains, in the way that suits the hardware.

On several hosts every process holds every chain, runs its share and receives the others' results. So all
processes must make the same calls in the same order.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import UInt8

from cmm_jax.runtime.gpus import SMALLER_JOB, explained_memory_errors
from cmm_jax.runtime.programs import stored
from cmm_jax.runtime.threads import in_threads, jit_for_one_core, one_core_options

_AXIS = "chains"
_SPLIT, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()
_USABLE_MEMORY = 0.8  # the rest is left for fragmentation
_SMALLER_CHAIN = "Even one chain at a time does not fit. Use fewer rows or classes."


@explained_memory_errors()
def share(arrays: Any) -> Any:
    """Put arrays that every chain reads on the first local device, where any jitted call can use them."""
    with jax.enable_x64(True):
        return jax.block_until_ready(jax.device_put(arrays))


@explained_memory_errors()
def map_chains(
    function: Callable[..., Any],
    static: Hashable,
    chains: Sequence[Any],
    shared: Any,
    trim: Callable[[Any], Any] = lambda result: result,
    *,
    long_loops: bool = False,
) -> list[Any]:
    """`function(static, chain, shared)` for each chain, in float64, with the results as NumPy arrays.

    `trim` sees each result as it arrives, so that the host never holds them all in full. `long_loops` is
    as for `one_core_options`.
    """
    if jax.device_count() == 1 and not _is_accelerator():
        compiled = partial(
            jit_for_one_core(function, 0, small_operations=True, long_loops=long_loops), static
        )
        return in_threads(lambda chain: trim(jax.device_get(compiled(chain, shared))), chains)
    if jax.process_count() > 1 and threading.current_thread() is not threading.main_thread():
        raise RuntimeError("On several hosts chains must be run from the main thread, to keep one order.")
    with jax.enable_x64(True):
        leaves, layout = jax.tree.flatten((chains[0], shared))
        types = tuple((np.shape(leaf), leaf.dtype) for leaf in leaves)
        most_lanes = math.ceil(len(chains) / jax.device_count()) if _is_accelerator() else 1
        program, lanes = _fit_to_memory(
            function, static, layout, types, most_lanes, _is_accelerator(), long_loops
        )
        # A chain that seems too large is still tried, since `_USABLE_MEMORY` errs on the safe side.
        with explained_memory_errors(_SMALLER_CHAIN if lanes == 1 else SMALLER_JOB):
            shared, size = _place(shared, _WHOLE), lanes * jax.device_count()
            return [
                trim(result)
                for first in range(0, len(chains), size)
                for result in _run_batch(program, chains[first : first + size], size, shared)
            ]


def spread(function: Callable[..., Any], static: Hashable, mesh: Mesh, *, together: bool) -> Any:
    """A jitted `(stacked chains, shared) -> stacked results`, with the chains split over the mesh.

    Run `together`, under `vmap`, every chain waits for the slowest and takes both sides of each branch,
    which only pays on an accelerator. Otherwise each device must be given one chain.
    """

    def on_device(chains: Any, shared: Any) -> Any:
        if together:
            return jax.vmap(partial(function, static), in_axes=(0, None))(chains, shared)
        result = function(static, jax.tree.map(lambda leaf: leaf.squeeze(0), chains), shared)
        return jax.tree.map(lambda leaf: leaf[None], result)

    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(_SPLIT, _WHOLE), out_specs=_SPLIT, check_vma=False
    )
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, _SPLIT))


def _is_accelerator() -> bool:
    return jax.default_backend() != "cpu"


@cache
def _mesh() -> Mesh:
    """Host by host, which is the order in which `_fetch` joins their results."""
    return Mesh(np.array(sorted(jax.devices(), key=lambda device: device.process_index)), (_AXIS,))


@cache
def _fit_to_memory(
    function: Callable[..., Any],
    static: Hashable,
    layout: Any,
    types: tuple[tuple[tuple[int, ...], np.dtype], ...],
    most_lanes: int,
    together: bool,
    long_loops: bool,
) -> tuple[jax.stages.Compiled, int]:
    """The compiled program, and how many chains a device runs at once: all its own, or what memory allows."""
    chain, shared = layout.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in types)
    program, room, lanes = spread(function, static, _mesh(), together=together), _free_memory(), most_lanes
    while True:
        stacked = _describe(chain, _SPLIT, lanes * jax.device_count())
        compiled = stored(
            (function.__module__, function, static, layout, types, lanes, together),
            partial(_compile, program, long_loops, stacked, _describe(shared, _WHOLE)),
            list(_mesh().devices.flat),
        )
        share_that_fits = min(1.0, room / memory_needed(compiled))
        if jax.process_count() > 1:  # the least of all hosts
            share_that_fits = float(np.min(process_allgather(np.array(share_that_fits))))
        if lanes == 1 or share_that_fits == 1:
            return compiled, lanes
        n_batches = math.ceil(most_lanes / max(1, int(lanes * share_that_fits)))
        lanes = math.ceil(most_lanes / n_batches)


def _compile(program: Any, long_loops: bool, *arguments: Any) -> jax.stages.Compiled:
    """With the options of a single device, since other emitters round differently."""
    return program.lower(*arguments).compile(one_core_options(small_operations=True, long_loops=long_loops))


def _describe(arrays: Any, spec: PartitionSpec, *leading: int) -> Any:
    sharding = NamedSharding(_mesh(), spec)
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((*leading, *leaf.shape), leaf.dtype, sharding=sharding), arrays
    )


def _free_memory() -> float:
    """Usable bytes on the fullest local device. A CPU reports none."""
    reports = [device.memory_stats() or {} for device in jax.local_devices()]
    free = min(report.get("bytes_limit", math.inf) - report.get("bytes_in_use", 0) for report in reports)
    return _USABLE_MEMORY * free


def memory_needed(compiled: Any) -> int:
    """Bytes on each device, as the compiler counts them."""
    sizes = compiled.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def _place(arrays: Any, spec: PartitionSpec) -> Any:
    sharding = NamedSharding(_mesh(), spec)
    if jax.process_count() == 1:
        return jax.device_put(arrays, sharding)
    # Between hosts `device_put` would compare the copies first.
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__), arrays
    )


def _fetch(results: Any) -> Any:
    """The results of all hosts' chains, as NumPy arrays.

    They travel as one array of bytes. With a transfer for each array, XLA may start them in another order
    on each host, and the hosts then wait for each other for ever.
    """
    if jax.process_count() == 1:
        return jax.device_get(results)
    leaves, layout = jax.tree.flatten(results)
    own = [_own_bytes(leaf) for leaf in leaves]
    gathered = process_allgather(np.hstack(own), tiled=True)
    parts = np.hsplit(gathered, np.cumsum([part.shape[1] for part in own[:-1]], dtype=int))
    joined = [part.copy().view(one.dtype).reshape(one.shape) for part, one in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(layout, joined)


def _own_bytes(stacked: jax.Array) -> UInt8[np.ndarray, "own_chains bytes"]:
    shards = {shard.device: shard.data for shard in stacked.addressable_shards}
    own = np.concatenate([np.asarray(shards[device]) for device in _mesh().local_devices])
    return own.reshape(len(own), -1).view(np.uint8)


def _run_batch(program: jax.stages.Compiled, chains: Sequence[Any], size: int, shared: Any) -> list[Any]:
    """Spare places repeat the last chain."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *chains, *[chains[-1]] * (size - len(chains)))
    results = _fetch(program(_place(stacked, _SPLIT), shared))
    # Copies, or one chain's state would keep the whole batch alive.
    return [jax.tree.map(lambda leaf, at=at: np.array(leaf[at]), results) for at in range(len(chains))]
