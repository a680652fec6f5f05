"""Release 0.1 sorted the levels of a scale. What it stored keeps that order, and so its right labels."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from exports import LIKERT

import cmm_jax as cmm
from cmm_jax.api.posterior_options import pose
from cmm_jax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")

PLAIN = {"blocks": "independent", "n_modes": "all"}
SAMPLE = {"chains": 1, "warmup": 4, "draws": 8, **PLAIN}


@pytest.fixture
def table(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("release_0_1_scales"), tmp_path / "copy")
    monkeypatch.chdir(tmp_path / "copy")
    monkeypatch.setenv("CMM_CACHE", "off")
    return cmm.read_table("likert.csv")


def test_a_model_predicts_as_it_did(table):
    assert list(cmm.inspect(table).columns["levels"]["q0"]) == LIKERT
    assert main(["predict", "model.json", "likert.csv", "--out", "new.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("new.csv")[["p_0", "p_1"]], pd.read_csv("memberships.csv"))


def test_a_held_model_keeps_its_order_under_table_options(table):
    model = cmm.load("model.json")
    encoded = pose(table.assign(id=table.index), None, model=model, chains=1, exclude="id").encoded
    assert encoded.codebook.variables[0].levels == tuple(sorted(LIKERT))
    assert encoded.codebook.decode(encoded.codes).equals(table)


def test_a_stopped_fit_resumes_again_and_again(table):
    released = cmm.load("model.json")
    for _ in range(2):
        resumed = cmm.fit(table, [1, 2], starts=4, checkpoint="stopped_fit", **PLAIN)
        pd.testing.assert_frame_equal(resumed.candidates[1].modes, released.candidates[1].modes)
        assert resumed.loglik == pytest.approx(released.loglik, abs=0.01)


def test_a_sample_resumes_with_sorted_levels(table):
    with pytest.raises(cmm.CmmError, match="levels='sorted'"):
        cmm.sample(table, 2, checkpoint="sampled", levels=LIKERT, **SAMPLE)
    resumed = cmm.sample(table, 2, checkpoint="sampled", levels="sorted", **SAMPLE)
    classes = cmm.class_probabilities(resumed).idxmax(axis=1)
    assert pd.crosstab(classes, table.index % 2).max(axis=1).sum() == len(table)
