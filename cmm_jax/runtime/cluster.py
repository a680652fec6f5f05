"""Joining the other processes of a run on several hosts."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import socket
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from cmm_jax.errors import CmmError
from cmm_jax.runtime.lifeline import watched_peers

_ADDRESS, _COUNT, _NUMBER = "JAX_COORDINATOR_ADDRESS", "CMM_NUM_PROCESSES", "CMM_PROCESS_ID"
_BIND_ADDRESS = "JAX_COORDINATOR_BIND_ADDRESS"
_PORTS = range(61440, 65536)  # as JAX chooses, above those that Linux hands out
_BY_HAND = f"Set {_ADDRESS} (the first process's HOST:PORT), {_COUNT} and {_NUMBER} (from 0)."


@contextlib.contextmanager
def in_cluster() -> Iterator[None]:
    """Connect to the other processes, if any, and watch them. It must come before any use of a device."""
    arguments = cluster_arguments(os.environ)
    if arguments is None or jax.distributed.is_initialized():
        yield
        return
    # That service swallows SIGTERM, with which schedulers end a job.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(**arguments)
    except KeyError as error:
        raise CmmError(f"Cannot join the other processes: {error} is not set. {_BY_HAND}") from error
    except (ValueError, RuntimeError) as error:
        raise CmmError(f"Cannot join the other processes: {error} {_BY_HAND}") from error
    # JAX has no public way to tell the address that it found.
    address = str(jax._src.distributed.global_state.coordinator_address)
    bound = arguments.get("coordinator_bind_address") or os.environ.get(_BIND_ADDRESS, "")
    with watched_peers(address, bound):
        yield


def cluster_arguments(environment: Mapping[str, str]) -> dict[str, Any] | None:
    """The arguments of `jax.distributed.initialize`, or None for a lone process.

    The launcher is always named, since JAX would otherwise also probe the network for cloud services.
    """
    if _COUNT in environment or _NUMBER in environment:
        return None if environment.get(_COUNT) == "1" else _given_by_hand(environment)
    if environment.get("OMPI_COMM_WORLD_SIZE", "1") != "1":
        return _under_open_mpi(environment)
    # A batch script has SLURM_NTASKS too, but only the tasks of `srun` belong to a step.
    if "SLURM_STEP_NODELIST" in environment and environment.get("SLURM_STEP_NUM_TASKS", "1") != "1":
        return {"cluster_detection_method": "slurm"} | _own_gpu(environment, "SLURM_LOCALID")
    return None


def _own_gpu(environment: Mapping[str, str], rank_name: str) -> dict[str, Any]:
    """JAX takes the GPU whose number is the rank on the host, but those that a task sees count from 0."""
    rank = environment.get(rank_name, "")
    if environment.get("JAX_LOCAL_DEVICE_IDS") or not rank.isdecimal():
        return {}
    visible = environment.get("CUDA_VISIBLE_DEVICES", "").replace(",", " ").split()
    return {"local_device_ids": [int(rank) % len(visible) if visible else int(rank)]}


def _under_open_mpi(environment: Mapping[str, str]) -> dict[str, Any]:
    """JAX finds the first process through a variable that Open MPI 5 no longer sets."""
    count, number = environment["OMPI_COMM_WORLD_SIZE"], environment.get("OMPI_COMM_WORLD_RANK")
    on_one_host = environment.get("OMPI_COMM_WORLD_LOCAL_SIZE") == count
    found = _own_gpu(environment, "OMPI_COMM_WORLD_LOCAL_RANK")
    if number is None or ("OMPI_MCA_orte_hnp_uri" in environment and not on_one_host):
        return {"cluster_detection_method": "ompi"} | found
    job = environment.get("PMIX_NAMESPACE", "")
    port = environment.get("JAX_COORDINATOR_PORT") or _PORTS[zlib.crc32(job.encode()) % len(_PORTS)]
    if _ADDRESS in environment:
        address = environment[_ADDRESS]
    elif on_one_host:
        address = f"127.0.0.1:{port}"
        found["coordinator_bind_address"] = environment.get(_BIND_ADDRESS, address)
    else:
        address = f"{_host_of_mpirun(job, is_first=number == '0')}:{port}"
    return _given_by_hand({_ADDRESS: address, _COUNT: count, _NUMBER: number}) | found


def _host_of_mpirun(job: str, *, is_first: bool) -> str:
    """It is in the job's name, as in prterun-node1-4242@1, and by default it runs the first process."""
    named = re.fullmatch(r"[^-]+-(.+)-\d+@\d+", job)
    if not named or (is_first and named[1].split(".")[0] != socket.gethostname().split(".")[0]):
        raise CmmError(
            f"Open MPI does not tell where process 0 runs. Pass its host and a free port, as in "
            f"mpirun -x {_ADDRESS}=node1:29500."
        )
    return named[1]


def _given_by_hand(environment: Mapping[str, str]) -> dict[str, Any]:
    address, count, number = (environment.get(name, "") for name in (_ADDRESS, _COUNT, _NUMBER))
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
