"""What earlier releases wrote opens, and their stopped runs go on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cmm_jax as cmm
from cmm_jax import cli
from cmm_jax.inference.posterior import stages
from cmm_jax.inference.search.best_model import Search

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")

FIT = {"n_classes": [1, 2, 3], "chains": 3, "sweeps": 16, "starts": 4, "max_block_cells": 16}
LENGTHS = {"chains": 2, "warmup": 16, "draws": 32}
SAMPLE = {"n_classes": 2, "max_block_cells": 16, **LENGTHS}


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Also makes a copy of the release's files the working folder."""
    shutil.copytree(Path(__file__).with_name("release_0_1"), tmp_path / "copy")
    monkeypatch.chdir(tmp_path / "copy")
    return cmm.read_table("table.csv")


@pytest.fixture
def searched(monkeypatch):
    run, counts = Search.run, []

    def note(search, count, *arguments):
        counts.append(count)
        return run(search, count, *arguments)

    monkeypatch.setattr(Search, "run", note)
    return counts


def test_a_model_file_predicts_as_it_did(table):
    np.testing.assert_allclose(cmm.load("model.json").predict_proba(table), pd.read_csv("memberships.csv"))


def test_a_posterior_file_is_summarised(table):
    with xr.open_datatree("posterior.nc") as posterior:
        assert list(cmm.block_probabilities(posterior).columns) == list(table.columns)
        np.testing.assert_allclose(cmm.class_probabilities(posterior).sum(axis=1), 1)


@pytest.mark.slow
def test_a_stopped_fit_keeps_its_finished_classes(table, searched):
    with pytest.warns(cmm.CmmWarning, match="will differ from an unbroken one"):
        resumed, released = cmm.fit(table, checkpoint="stopped_fit", **FIT), cmm.load("model.json")
    for count in (1, 2):
        pd.testing.assert_frame_equal(resumed.candidates[count].modes, released.candidates[count].modes)
    assert cmm.fit(table, checkpoint="stopped_fit", **FIT).selection.equals(resumed.selection)
    assert searched == [3]


def test_a_stopped_run_finishes(table, searched):
    assert cli.main(["run", "run.toml"]) == 0
    assert searched == [3]
    assert json.loads(Path("stopped_run/run.json").read_text())["resumed"]
    bics = [cmm.load(path).selection["bic"][:2] for path in ("stopped_run/model.json", "model.json")]
    np.testing.assert_allclose(*bics)


def test_another_run_is_still_refused(table):
    with pytest.raises(cmm.CmmError, match="`seed` was 0 and is now 1"):
        cmm.fit(table, checkpoint="stopped_fit", seed=1, **FIT)
    with pytest.raises(cmm.CmmError, match="other data"):
        cmm.fit(table[1:], checkpoint="stopped_fit", **FIT)


@pytest.mark.slow
@pytest.mark.parametrize(("folder", "n_stored"), [("stopped_sample", 16), ("stopped_warmup", 0)])
def test_a_stopped_sample_goes_on_from_its_chains(table, monkeypatch, folder, n_stored):
    monkeypatch.delattr(stages, "find_starts")
    with pytest.warns(cmm.CmmWarning) as caught:
        resumed = cmm.sample(table, checkpoint=folder, **SAMPLE)
    said = " ".join(str(warning.message) for warning in caught)
    assert "the checkpoint was begun with it" in said and "will differ from an unbroken one" in said
    assert resumed.posterior.attrs["sampler"] == "approximate"
    assert resumed.posterior["proportions"].shape == (2, 32, 2)
    with xr.open_datatree("posterior.nc") as released:
        draws = [np.sort(one["posterior"]["proportions"][:, :n_stored]) for one in (resumed, released)]
    np.testing.assert_allclose(*draws)


@pytest.mark.slow
def test_a_stopped_sample_of_a_held_model_goes_on(table, monkeypatch):
    monkeypatch.delattr(stages, "find_starts")
    model = cmm.load("model.json")
    resumed = cmm.sample(table, model=model, checkpoint="stopped_held_sample", **LENGTHS)
    assert resumed.posterior["proportions"].shape == (2, 32, model.n_classes)
