"""Draws and sampler checkpoints of formats 2 and 3 open, and their stopped runs go on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cmm_jax as cmm
from cmm_jax.inference.posterior import stages

HERE = Path(__file__).parent
MODEL = {"n_classes": 2, "max_block_cells": 16, "chains": 2, "warmup": 16}
SAMPLE = MODEL | {"draws": 64, "row_draws": 2}

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Today its repeated column would be bound. The working folder gets copies of the stored files."""
    shutil.copytree(HERE / "release_0_2/sampler", tmp_path / "2")
    shutil.copytree(HERE / "checkpoint_3/sampler", tmp_path / "3")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(stages, "find_starts")
    table = cmm.read_table(HERE / "release_0_1/table.csv")
    return table.assign(again=table.iloc[:, 0])


def test_stored_draws_are_summarised(table):
    with xr.open_datatree("2/posterior.nc") as posterior:
        assert cmm.block_probabilities(posterior).loc["again"].iloc[0] == 1
        np.testing.assert_allclose(cmm.class_probabilities(posterior).sum(axis=1), 1)
        with pytest.raises(cmm.CmmError, match="earlier release"):
            cmm.clusterings(posterior)


@pytest.mark.slow
@pytest.mark.extended
@pytest.mark.parametrize(("folder", "n_stored"), [("2/stopped_sample", 16), ("2/stopped_warmup", 0)])
def test_a_run_of_format_2_goes_on_with_its_model_and_warns_of_its_starts(table, folder, n_stored):
    for _ in range(2):  # the first call upgrades the folder
        resumed = cmm.sample(table, checkpoint=folder, **SAMPLE).posterior
        assert "faulty rule" in resumed.attrs["warnings"]
        assert json.loads(resumed.attrs["bound"]) == []
    assert resumed["proportions"].shape == (2, 64, 2)
    with xr.open_datatree("2/posterior.nc") as released:
        draws = [np.sort(one["proportions"][:, :n_stored]) for one in (resumed, released["posterior"])]
    np.testing.assert_allclose(*draws)


def test_a_stored_marginal_likelihood_is_kept_and_doubted(table):
    with pytest.warns(cmm.CmmWarning, match="faulty rule"):
        found = cmm.marginal_likelihood(table, checkpoint="2/marginal", draws=32, **MODEL)
    assert found.index.tolist() == [2] and np.isfinite(found["log_marginal"]).all()


@pytest.mark.slow
@pytest.mark.extended
def test_a_run_of_format_3_goes_on(table):
    resumed = cmm.sample(table, checkpoint="3/stopped_sample", bind=False, **SAMPLE)
    assert "faulty rule" not in resumed.posterior.attrs["warnings"]
    assert resumed.sample_stats["n_jumps"][:, 40:].any()
    stored = np.loadtxt("3/proportions.txt")
    np.testing.assert_allclose(resumed.posterior["proportions"][:, :16].max("class"), stored)
