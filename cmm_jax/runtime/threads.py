"""Independent jobs on all CPU cores. XLA runs a loop of small operations on one core only."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import cache, partial
from typing import Any, Literal, TypeVar

import jax
from jaxtyping import Array, Float

from cmm_jax.runtime.programs import Program

Job = TypeVar("Job")
Result = TypeVar("Result")

_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters", False
_NO_YNNPACK = "xla_cpu_experimental_ynn_fusion_type", ""  # its threads spin while they wait
_LIGHT_PASSES = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
_worker = threading.local()


def n_cores() -> int:
    """The cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def jit_for_one_core(
    function: Callable[..., Result],
    static_argnums: Literal[0] | None = None,
    *,
    small_operations: bool = False,
    long_loops: bool = False,
) -> Callable[..., Result]:
    """`jax.jit` for jobs that already fill the cores, where XLA's splitting of operations only adds waits."""
    options = partial(one_core_options, small_operations=small_operations, long_loops=long_loops)
    return Program(function, 0 if static_argnums is None else 1, options)


def one_core_options(*, small_operations: bool, long_loops: bool = False) -> dict[str, Any] | None:
    """A program of many `small_operations` compiles in half the time with XLA's older emitters, if any.

    It also gains next to nothing from LLVM's dearer passes, which are a quarter of the rest. XLA merges what
    it takes for small loops into one kernel, where `long_loops` over many rows run at a third of the speed.
    Only the older emitters need that, since they make a loop of every scatter.
    """
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    options |= _if_known(*_NO_YNNPACK)
    if small_operations:
        options |= _if_known(*_OLDER_EMITTERS) | _LIGHT_PASSES
    if long_loops and not _if_known(*_OLDER_EMITTERS):
        options["xla_disable_hlo_passes"] += ",small-while-loop-hoisting"
    return options


@cache
def _if_known(name: str, value: Any) -> dict[str, Any]:
    """The option, if this version of XLA has it."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return {name: value}


def solve_positive(matrix: Float[Array, "n n"], sides: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """For programs that run `in_threads`. On a CPU a batch is solved one matrix at a time.

    jaxlib hands parts of a batch to XLA's threads and waits, for ever if they are all waiting likewise.
    """
    solve = partial(jax.scipy.linalg.solve, assume_a="pos")
    one_by_one = jax.custom_batching.sequential_vmap(lambda *system: solve(*system))
    return (one_by_one if jax.default_backend() == "cpu" else solve)(matrix, sides)  # type: ignore[no-any-return]


def in_threads(function: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """`function` of each job, in order, in float64. Calls made from a worker stay in that worker."""
    if len(jobs) < 2 or n_cores() < 2 or hasattr(_worker, "stop"):
        with jax.enable_x64(True):
            return [function(job) for job in jobs]
    stop = threading.Event()

    def work(job: Job) -> Result:
        _worker.stop = stop
        with jax.enable_x64(True):  # the switch is local to a thread
            return function(job)

    pool = ThreadPoolExecutor(min(n_cores(), len(jobs)))
    try:
        futures = [pool.submit(work, job) for job in jobs]
        for future in wait(futures, return_when=FIRST_EXCEPTION).done:
            future.result()
        return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def raise_if_interrupted() -> None:
    """End a worker's job once its caller has stopped. Only the main thread receives Ctrl-C."""
    if hasattr(_worker, "stop") and _worker.stop.is_set():
        raise KeyboardInterrupt
