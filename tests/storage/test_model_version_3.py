"""Shared blocks, follow-ups and class names in the model file. model_version_3.json is never rewritten."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cmm_jax as cmm

KEPT = Path(__file__).with_name("model_version_3.json")
FOLLOW_UPS = ["brand", "amount", "quit"]
ROWS = pd.DataFrame(
    [
        ["yes", "yes", "yes", "no", "yes", "no", *["Not applicable"] * 3],
        ["no", "yes", "no", "no", "no", "yes", *"caa"],
    ],
    columns=["q1", "q2", "q3", "q4", "q5", "smokes", *FOLLOW_UPS],
)


def test_it_predicts_under_its_names_with_the_smaller_class_first():
    fit = cmm.load(KEPT)
    assert fit.predict(ROWS).tolist() == list(fit.classes) == ["Keen", "50% & up"]
    np.testing.assert_allclose(fit.proportions, [0.38024778, 0.61975222])
    np.testing.assert_allclose(fit.predict_proba(ROWS)["Keen"], [0.9836012376135406, 0.0020503623697031782])
    np.testing.assert_allclose(fit.score_samples(ROWS), [-4.19108565474817, -6.860740288074847])


def test_it_keeps_its_shared_blocks_bound_variables_and_follow_ups():
    fit = cmm.load(KEPT)
    assert fit.variables.query("shared").index.tolist() == ["smokes", *FOLLOW_UPS] and fit.n_params == 17
    assert fit.variables.query("bound").index.tolist() == ["q1", "q2"]
    assert fit.impute(ROWS)[FOLLOW_UPS].iloc[0].tolist() == ["Not applicable"] * 3


def test_its_profiles_say_who_answered_the_follow_ups(tmp_path):
    with pytest.warns(cmm.CmmWarning, match="holds no rows"):
        cmm.load(KEPT).export(tmp_path / "tables.md")
    assert "who were asked: brand, amount, quit." in (tmp_path / "tables.md").read_text(encoding="utf-8")
