import hashlib
import json
from pathlib import Path

import jax
import pandas as pd
import pytest
from batch_tables import tiny_table

import cmm_jax as cmm
from cmm_jax.cli.batch import run_config
from cmm_jax.cli.batch.config import read_config
from cmm_jax.runtime.cluster import cluster_arguments

ROOT = Path(__file__).parents[3]
GOOD = """
[data]
file = "table.csv"
exclude = ["id"]
keep = ["id"]
[fit]
n_classes = "1-3"
blocks = "independent"
n_modes = "all"
starts = 4
[output]
folder = "out"
"""
pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tiny_table().assign(id=range(100, 160)).to_csv("table.csv", index=False)

    def run(text, **options):
        Path("run.toml").write_text(text)
        return run_config("run.toml", **options)

    return run


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("starts", "strats", r"\[fit\] has no key `strats`. The nearest is `starts`\."),
        ("n_classes", "classes", "The nearest is `n_classes`"),
        ("starts", "weights", r"belongs in \[data\]"),
        ("starts", "draws", r"belongs in \[sample\]"),
        ("keep", "seeds", r"nearest is `seed` in \[fit\]"),
        ("[output]", "[ouptut]", r"nearest is \[output\]"),
        ("[data]", "seed = 1\n[data]", r"`seed` stands outside any section. It belongs in \[fit\]"),
        ("starts = 4", 'starts = "4"', "`starts` in .fit. must be a whole number; got '4'"),
        ("starts = 4", "starts = true", "must be a whole number"),
        ("starts = 4", "starts = 0", "starts"),
        ("starts = 4", "starts = 4\nmax_block_size = 1979-05-27", "max_block_size"),
        ("starts = 4", "starts = ", "not valid TOML.*line 10"),
        ('"1-3"', '"3-1"', "`n_classes` in .fit.: expected"),
        ('keep = ["id"]', 'merge_case = "no"', "true or false"),
        ('keep = ["id"]', 'keep = ["ID2"]', "ID2"),
        ('keep = ["id"]', "example = true", "either file"),
        ("table.csv", "absent.csv", "absent.csv.*Paths start from"),
        ("[output]", "[sample]\n[output]", "one of the sections"),
        ('folder = "out"', "", "needs folder"),
        ('"out"', '""', "is empty"),
        ('"out"', '"table.csv"', "is a file"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(run, old, new, message):
    with pytest.raises(cmm.CmmError, match=message):
        run(GOOD.replace(old, new))
    assert not Path("out").exists()


def test_a_run_is_the_python_call_with_a_record_and_is_not_overwritten(run):
    paths = run(GOOD)
    assert sorted(paths) == sorted(Path("out").iterdir())
    direct = cmm.fit(tiny_table(), [1, 2, 3], blocks="independent", n_modes="all", starts=4)
    assert cmm.load("out/model.json").loglik == direct.loglik
    assert pd.read_csv("out/memberships.csv")["id"].tolist() == list(range(100, 160))
    record = json.loads(Path("out/run.json").read_text())
    assert record["data_sha256"] == hashlib.sha256(Path("table.csv").read_bytes()).hexdigest()
    assert (record["config"]["fit"]["starts"], record["options"]["seed"]) == (4, 0)
    assert record["versions"]["jax"] == jax.__version__
    assert len(record["devices"]) == jax.device_count()

    written = [path.stat().st_mtime_ns for path in paths]
    assert run(GOOD) == paths
    other = GOOD.replace("starts = 4", "starts = 4\nseed = 1")
    with pytest.raises(cmm.CmmError, match="exists"):
        run(other)
    assert [path.stat().st_mtime_ns for path in paths] == written
    run(other, overwrite=True)
    assert json.loads(Path("out/run.json").read_text())["options"]["seed"] == 1


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.name)
def test_a_shipped_config_passes_every_check_up_to_its_checkpoint(run, path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("cmm_jax.storage.checkpoints._claim", stop)
    with pytest.raises(KeyboardInterrupt):
        run_config(path)
    assert read_config(path).folder == Path("out", path.stem)


@pytest.mark.parametrize(
    ("environment", "launcher"),
    [
        ({}, None),
        ({"SLURM_JOB_ID": "1", "SLURM_NTASKS": "8"}, None),
        ({"SLURM_STEP_NODELIST": "a", "SLURM_STEP_NUM_TASKS": "1"}, None),
        ({"SLURM_STEP_NODELIST": "a", "SLURM_STEP_NUM_TASKS": "2"}, "slurm"),
        ({"SLURM_STEP_NODELIST": "a", "SLURM_STEP_NUM_TASKS": "2", "CMM_NUM_PROCESSES": "1"}, None),
        ({"SLURM_STEP_NODELIST": "a", "SLURM_STEP_NUM_TASKS": "2", "OMPI_COMM_WORLD_SIZE": "4"}, "ompi"),
    ],
)
def test_the_launcher_is_recognised(environment, launcher):
    assert cluster_arguments(environment) == (launcher and {"cluster_detection_method": launcher})


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ({"CMM_NUM_PROCESSES": "2"}, "CMM_PROCESS_ID is ''"),
        ({"CMM_NUM_PROCESSES": "2", "CMM_PROCESS_ID": "2"}, "CMM_PROCESS_ID is '2'"),
        ({"CMM_NUM_PROCESSES": "2", "CMM_PROCESS_ID": "1"}, "JAX_COORDINATOR_ADDRESS is ''"),
    ],
)
def test_a_half_described_cluster_is_refused(environment, message):
    with pytest.raises(cmm.CmmError, match=message):
        cluster_arguments(environment)
