"""Release 0.2 knew only the paper's model. What it stored keeps its meaning beside the new guards."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cmm_jax as cmm

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
RELEASE = Path(__file__).with_name("release_0_2")
TABLE = cmm.read_table(RELEASE / "table.csv", keep_empty_rows=True)


def test_its_model_predicts_as_it_did_with_skips_as_answers():
    model = cmm.load(RELEASE / "model.json")
    np.testing.assert_allclose(model.predict_proba(TABLE), pd.read_csv(RELEASE / "memberships.csv"))
    assert not model.variables[["shared", "bound"]].to_numpy().any()
    assert "what sets it apart" in model.candidates[2].summary()


def test_its_stopped_fit_goes_on_with_the_model_that_it_began(tmp_path):
    folder = shutil.copytree(RELEASE / "stopped_fit", tmp_path / "copy")
    with pytest.warns(cmm.CmmWarning, match="will differ from an unbroken one"):
        resumed = cmm.fit(TABLE, [1, 2, 3], chains=2, starts=4, checkpoint=folder)
    released = cmm.load(RELEASE / "model.json")
    np.testing.assert_allclose(resumed.selection["bic"][:2], released.selection["bic"][:2])
    assert not resumed.candidates[3].variables[["shared", "bound"]].to_numpy().any()
    assert "skipped" in resumed.simulate(50)["f0"].tolist() and resumed.n_rows == released.n_rows
