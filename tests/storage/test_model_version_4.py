"""Declared gates, answer rates, a misfit and ordered items in the model file. Its fixtures never change."""

from pathlib import Path

import numpy as np
import pandas as pd

import cmm_jax as cmm

KEPT = Path(__file__).with_name("model_version_4.json")
ROWS = pd.DataFrame(
    [["yes", "yes", "no", "yes", "no", 0, 0, 1, 1], ["no", "yes", "no", "no", "yes", 0, 1, 2, 0]],
    columns=["q0", "q1", "q2", "q3", "has_pet", "pet___0", "pet___1", "a", "b"],
)


def test_it_predicts_as_it_did():
    fit = cmm.load(KEPT)
    np.testing.assert_allclose(fit.predict_proba(ROWS)[0], [0.04012976871438041, 0.9867675590343328])
    np.testing.assert_allclose(fit.score_samples(ROWS), [-5.327385103661454, -6.353303225367236])


def test_it_keeps_its_gate_that_is_not_clustered_and_its_misfit():
    fit = cmm.load(KEPT).rename_classes(["u", "v"])
    assert fit.warnings[0].startswith("'a' and 'b' are in different blocks")
    drawn = fit.simulate(100)
    assert set(drawn.query("has_pet == 'no'")["pet___0"]) == {0} and set(drawn["pet___0"]) == {0, 1}


def test_ordered_items_with_a_repeat_predict_as_they_did_beside_nominal_ones():
    fit = cmm.load(KEPT.with_stem("model_version_4_ordered"))
    rows = pd.DataFrame(
        [["cat", 1, 2, 3, 2, 2, 2, 3, 1, "flat"], ["dog", 3, 1, 5, 1, 2, 2, 2, 3, "house"]],
        columns=fit.variables.index,
    )
    np.testing.assert_allclose(fit.predict_proba(rows)[0], [0.9848519084336129, 0.0006653691635068133])
    np.testing.assert_allclose(fit.score_samples(rows), [-10.567518910704639, -10.647777731447626])
    np.testing.assert_allclose(fit.means().loc["again"], [2.0778264452041513, 3.618711402050308])
