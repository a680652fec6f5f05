"""Real processes on 127.0.0.1: how they meet under mpirun, and how one learns of another's death."""

import os
import shutil
import socket
import subprocess
import sys

import pytest

from cmm_jax.errors import CmmError
from cmm_jax.runtime.cluster import cluster_arguments

MEET = """
import os, sys, jax
from cmm_jax.runtime.cluster import in_cluster, require_agreement
with in_cluster():
    require_agreement("work")
    os.write(1, f"{jax.process_index()}/{jax.process_count()}\\n".encode())
    while sys.argv[1:]:
        require_agreement("more work")
"""
OPEN_MPI_5 = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": "2", "OMPI_COMM_WORLD_RANK": "3"}


@pytest.mark.skipif(not shutil.which("mpirun"), reason="needs Open MPI's mpirun")
@pytest.mark.slow
def test_processes_meet_under_mpirun_without_the_variable_that_version_5_dropped():
    launch = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-H", "127.0.0.1:2", "-np", "2"]
    command = [*launch, "env", "-u", "OMPI_MCA_orte_hnp_uri", sys.executable, "-c", MEET]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert {"0/2", "1/2"} <= set(done.stdout.split())


def test_on_several_hosts_open_mpi_5_meets_at_the_host_of_mpirun():
    found = cluster_arguments(OPEN_MPI_5 | {"PMIX_NAMESPACE": "prterun-node-1-4242@1"})
    assert (found["coordinator_address"].split(":")[0], found["process_id"]) == ("node-1", 3)
    given = cluster_arguments(OPEN_MPI_5 | {"JAX_COORDINATOR_ADDRESS": "a:1"})
    assert given["coordinator_address"] == "a:1"
    with pytest.raises(CmmError, match="mpirun -x JAX_COORDINATOR_ADDRESS"):
        cluster_arguments(OPEN_MPI_5)


@pytest.mark.parametrize(
    "launcher",
    [
        {"SLURM_STEP_NODELIST": "a", "SLURM_STEP_NUM_TASKS": "4", "SLURM_LOCALID": "3"},
        OPEN_MPI_5 | {"OMPI_COMM_WORLD_LOCAL_RANK": "3", "JAX_COORDINATOR_ADDRESS": "a:1"},
        OPEN_MPI_5 | {"OMPI_COMM_WORLD_LOCAL_RANK": "3", "OMPI_MCA_orte_hnp_uri": "1.0;tcp://a:1"},
    ],
)
def test_a_task_takes_a_gpu_that_it_sees(launcher):
    def taken(**more):
        return cluster_arguments(launcher | more).get("local_device_ids")

    for visible, number in {"0": 0, "3": 0, "GPU-e7b3": 0, "2,3": 1, "4,5,6,7": 3, "": 3}.items():
        assert taken(CUDA_VISIBLE_DEVICES=visible) == [number]
    assert taken() == [3]
    assert taken(CUDA_VISIBLE_DEVICES="0,1", JAX_LOCAL_DEVICE_IDS="0,1") is None  # JAX reads it


@pytest.mark.parametrize("killed", [0, 1])
@pytest.mark.slow
def test_a_lost_process_is_told_in_one_line(killed):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = dict.fromkeys(["JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"], address)
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", MEET, "for ever"],
            env=os.environ | shared | {"CMM_NUM_PROCESSES": "2", "CMM_PROCESS_ID": number},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for number in "01"
    ]
    try:
        for process in processes:
            assert any(line.endswith("/2\n") for line in process.stdout)
        processes[killed].kill()
        survivor = processes[1 - killed]
        lines = survivor.communicate(timeout=300)[1].splitlines()
    finally:
        for process in processes:
            process.kill()
    assert (survivor.returncode, len(lines)) == (2, 1), lines
    assert "was lost" in lines[0] and "resumes" in lines[0]
