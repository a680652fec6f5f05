"""Whole runs in processes of their own. However a run is split or broken, its result is the same."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from batch_tables import tiny_table

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]
TASKS = {
    "sample": "n_classes = 2\nchains = 3\nwarmup = 8\ndraws = 80\nthin = 2",
    "fit": "n_classes = [1, 2]\nchains = 30\nsweeps = 16\nstarts = 4",
}
RUN = ("-m", "cmm_jax", "run", "run.toml")
# The worst moment: new records are on the disk, and the file that names them is not.
RUN_UNTIL_KILLED = (
    "-c",
    """
import os, signal
from cmm_jax.storage import checkpoints
from cmm_jax import cli
checkpoints._LEAST_PAUSE = checkpoints._PAUSE_PER_SAVE_TIME = 0
write = checkpoints.Checkpoint._write
def write_and_die(self, name, value):
    write(self, name, value)
    if name.startswith("records") and self._batches:
        os.kill(os.getpid(), signal.SIGKILL)
checkpoints.Checkpoint._write = write_and_die
cli.main(["run", "run.toml"])
""",
)


class Runs:
    """Each process has a folder to itself, as on hosts with no shared disk. The cache is shared."""

    def __init__(self, folders):
        self.folders = folders
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM_", "OMPI_"))}
        self.environment = inherited | {"CMM_CACHE": str(folders.mktemp("cache")), "JAX_PLATFORMS": "cpu"}

    def folder(self, task, extra=""):
        folder = self.folders.mktemp(task)
        tiny_table().to_csv(folder / "table.csv", index=False)
        config = f'[data]\nfile = "table.csv"\n[output]\nfolder = "out"\n[{task}]\n{TASKS[task]}\n{extra}'
        (folder / "run.toml").write_text(config)
        return folder

    def run(self, *jobs, command=RUN, status=0):
        """Each job is a folder and an environment. Returns what each process complained of."""
        processes = [
            subprocess.Popen(
                [sys.executable, *command], cwd=folder, env=self.environment | own, stderr=subprocess.PIPE
            )
            for folder, own in jobs
        ]
        try:
            errors = [process.communicate(timeout=300)[1].decode() for process in processes]
        finally:
            for process in processes:
                process.kill()
        assert [process.returncode for process in processes] == [status] * len(jobs), errors
        return errors


def pair(launcher):
    """The environments of two processes that meet on the loopback interface."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    common = {"JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}", "JAX_COORDINATOR_PORT": port}
    settings, numbered = {
        "hand": (
            {"JAX_COORDINATOR_ADDRESS": f"127.0.0.1:{port}", "CMM_NUM_PROCESSES": "2"},
            ["CMM_PROCESS_ID"],
        ),
        "slurm": (
            {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1"}
            | dict.fromkeys(["SLURM_NTASKS", "SLURM_STEP_NUM_TASKS"], "2"),
            ["SLURM_PROCID", "SLURM_LOCALID"],
        ),
        "ompi": (
            {"OMPI_MCA_orte_hnp_uri": f"1.0;tcp://127.0.0.1:{port}", "OMPI_COMM_WORLD_SIZE": "2"},
            ["OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"],
        ),
    }[launcher]
    return [common | settings | dict.fromkeys(numbered, number) for number in "01"]


def record(folder):
    return json.loads((folder / "out/run.json").read_text())


def assert_same_draws(folder, other):
    with (
        xr.open_datatree(folder / "out/posterior.nc") as one,
        xr.open_datatree(other / "out/posterior.nc") as two,
    ):
        assert one["posterior"]["proportions"].shape == (3, 80, 2)
        xr.testing.assert_equal(one, two)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return Runs(tmp_path_factory)


@pytest.fixture(scope="module")
def unbroken(runs):
    folder = runs.folder("sample")
    runs.run((folder, {}))
    return folder


def test_four_devices_draw_what_one_does(runs, unbroken):
    folder = runs.folder("sample")
    runs.run((folder, {"JAX_NUM_CPU_DEVICES": "4"}))
    assert len(record(folder)["devices"]) == 4
    assert_same_draws(folder, unbroken)


@pytest.mark.extended
def test_a_killed_run_resumes_to_the_same_draws_on_two_hosts(runs, unbroken):
    first, second = runs.folder("sample"), runs.folder("sample")
    runs.run((first, {}), command=RUN_UNTIL_KILLED, status=-signal.SIGKILL)
    assert [path.name for path in (first / "out").glob("[!.]*")] == ["checkpoint"]
    # A run that started afresh would also give the same draws, but it would not miss this file.
    (saved,) = (first / "out/checkpoint").glob("records-0-*")
    aside = saved.rename(first / "aside")
    errors = runs.run(*zip((first, second), pair("ompi"), strict=True), status=2)
    assert all(f"{saved.name} is missing" in error for error in errors)
    aside.rename(saved)
    runs.run(*zip((first, second), pair("slurm"), strict=True))
    assert (record(first)["resumed"], record(first)["n_processes"]) == (True, 2)
    assert_same_draws(first, unbroken)
    assert not (first / "out/checkpoint").exists()
    assert not (second / "out").exists()


@pytest.mark.extended
def test_two_hosts_fit_what_one_does(runs):
    alone, first, second = (runs.folder("fit") for _ in range(3))
    runs.run((alone, {}))
    hosts = [host | {"JAX_NUM_CPU_DEVICES": "2"} for host in pair("hand")]
    runs.run(*zip((first, second), hosts, strict=True))
    assert [device["process"] for device in record(first)["devices"]] == [0, 0, 1, 1]
    for name in ("model.json", "memberships.csv"):
        assert (first / "out" / name).read_text() == (alone / "out" / name).read_text()
    assert not (second / "out").exists()


def test_hosts_with_different_work_all_stop(runs):
    folders = runs.folder("fit"), runs.folder("fit", "seed = 1")
    errors = runs.run(*zip(folders, pair("hand"), strict=True), status=2)
    assert all("Process 1 has another config" in error for error in errors)


@pytest.mark.extended
def test_the_benchmark_runs():
    command = [sys.executable, "-m", "benchmarks", "--quick", "whole-fit"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "cmm_jax, compiling" in printed
