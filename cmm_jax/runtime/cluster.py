"""Joining the other processes of a run on several hosts."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from cmm_jax.errors import CmmError

_ADDRESS, _COUNT, _NUMBER = "JAX_COORDINATOR_ADDRESS", "CMM_NUM_PROCESSES", "CMM_PROCESS_ID"
_BY_HAND = f"Set {_ADDRESS} (the first process's HOST:PORT), {_COUNT} and {_NUMBER} (from 0)."


def join_cluster() -> None:
    """Connect to the other processes, if there are any. It must come before any use of a device."""
    arguments = cluster_arguments(os.environ)
    if arguments is None or jax.distributed.is_initialized():
        return
    # That service swallows SIGTERM, with which schedulers end a job.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(**arguments)
    except (ValueError, RuntimeError) as error:
        raise CmmError(f"Cannot join the other processes: {error} {_BY_HAND}") from error


def cluster_arguments(environment: Mapping[str, str]) -> dict[str, Any] | None:
    """The arguments of `jax.distributed.initialize`, or None for a lone process.

    The launcher is always named, since JAX would otherwise also probe the network for cloud services.
    """
    if _COUNT in environment or _NUMBER in environment:
        return _given_by_hand(environment)
    if environment.get("OMPI_COMM_WORLD_SIZE", "1") != "1":
        return {"cluster_detection_method": "ompi"}
    # A batch script has SLURM_NTASKS too, but only the tasks of `srun` belong to a step.
    if "SLURM_STEP_NODELIST" in environment and environment.get("SLURM_STEP_NUM_TASKS", "1") != "1":
        return {"cluster_detection_method": "slurm"}
    return None


def _given_by_hand(environment: Mapping[str, str]) -> dict[str, Any] | None:
    address, count, number = (environment.get(name, "") for name in (_ADDRESS, _COUNT, _NUMBER))
    if count == "1":
        return None
    if not (count.isdecimal() and number.isdecimal() and int(number) < int(count)):
        raise CmmError(f"{_NUMBER} is {number!r} and {_COUNT} is {count!r}. {_BY_HAND}")
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal()):
        raise CmmError(f"{_ADDRESS} is {address!r}. {_BY_HAND}")
    return {
        "coordinator_address": address,
        "num_processes": int(count),
        "process_id": int(number),
        "cluster_detection_method": "deactivate",
    }


def require_agreement(description: str) -> None:
    """Refuse, in every process, a run whose processes were not given the same work."""
    if jax.process_count() == 1:
        return
    digests = process_allgather(np.frombuffer(hashlib.sha256(description.encode()).digest(), np.uint8))
    differing = np.flatnonzero((digests != digests[0]).any(axis=1))
    if differing.size:
        raise CmmError(
            f"Process {differing[0]} has another config, data file or version than process 0. "
            "Give every host the same."
        )
