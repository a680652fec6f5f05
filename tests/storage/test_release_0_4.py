"""What release 0.4 stored, with items of every kind and stated priors, opens and goes on."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cmm_jax as cmm
from cmm_jax.inference.nuts.chains import NutsChains
from cmm_jax.inference.posterior.stages import GibbsChains
from cmm_jax.inference.search.mixed.search import MixedSearch

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
RELEASE = Path(__file__).with_name("release_0_4")
TABLE = cmm.read_table(RELEASE / "table.csv")
FIT = {"n_classes": [2, 3], "ordered": list(TABLE)[:3], "continuous": ["minutes", "age"], "poisson": "trips"}
RUN = {"chains": 2, "warmup": 16, "draws": 64, "row_draws": 4, "priors": cmm.Priors(proportions=2)}
GIBBS = {"n_classes": 2, "columns": list(TABLE)[:5], "max_block_cells": 32}


def test_its_model_predicts_as_it_did():
    found = cmm.load(RELEASE / "model.json").predict_proba(TABLE[:20])
    np.testing.assert_allclose(found, pd.read_csv(RELEASE / "memberships.csv"))


def test_its_draws_classify_rows_as_they_did():
    with xr.open_datatree(RELEASE / "posterior.nc") as posterior:
        found = cmm.class_probabilities(posterior, TABLE[:20])
    np.testing.assert_allclose(found, pd.read_csv(RELEASE / "posterior_memberships.csv"))


@pytest.mark.slow
def test_its_finished_search_is_not_repeated(tmp_path, monkeypatch):
    monkeypatch.setattr(MixedSearch, "run", lambda *_: pytest.fail("searched again"))
    resumed = cmm.fit(TABLE, checkpoint=shutil.copytree(RELEASE / "searched", tmp_path / "copy"), **FIT)
    np.testing.assert_allclose(resumed.selection["ebic"], cmm.load(RELEASE / "model.json").selection["ebic"])


@pytest.mark.slow
@pytest.mark.extended
@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
def test_its_stopped_sample_goes_on_from_the_stored_draws(sampler, tmp_path, monkeypatch):
    for chains in (GibbsChains, NutsChains):
        monkeypatch.setattr(chains, "start", lambda *_: pytest.fail("started again"))
    options = GIBBS if sampler == "gibbs" else {"model": cmm.load(RELEASE / "model.json")}
    folder = shutil.copytree(RELEASE / f"stopped_{sampler}", tmp_path / "copy")
    largest = cmm.sample(TABLE, checkpoint=folder, **options, **RUN).posterior["proportions"].max("class")
    stored = np.loadtxt(RELEASE / f"stopped_{sampler}.txt")
    assert stored.shape[1] < largest.shape[1] == RUN["draws"]
    np.testing.assert_allclose(largest[:, : stored.shape[1]], stored)
