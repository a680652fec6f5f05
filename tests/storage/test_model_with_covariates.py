"""Covariates and designs in the model file. model_version_2.json is kept for good, and never rewritten."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from study_example import example, quiet_fit

import cmm_jax as cmm

KEPT = Path(__file__).with_name("model_version_2.json")
ROWS = pd.DataFrame(
    {
        "q0": 1,
        "q1": [1, 0],
        "q2": 0,
        "q3": 0,
        "q4": 0,
        "q5": 1,
        "x": [-0.05864446685464836, -0.2913628895949083],
        "region": "west",
    }
)


def extended_bic(fit):
    """As docs/model.md defines it, for binary items."""
    cells = [2 ** len(block) for block in fit.blocks]
    return fit.bic + 2 * sum(
        0.6 * math.log(math.comb(m, n_modes)) + 0.75 * math.log(m - 1)
        for of_class in fit.n_modes
        for m, n_modes in zip(cells, of_class, strict=True)
        if n_modes < m - 1
    )


def test_a_file_of_version_2_opens_with_its_solutions_and_covariates():
    fit = cmm.load(KEPT)
    np.testing.assert_allclose(fit.predict_proba(ROWS)[0], [0.7390763551201696, 0.891797807133952])
    np.testing.assert_allclose(fit.coefficients["se"], [0.41388438, 0.25218797, 0.45558501, 0.44299580])
    np.testing.assert_allclose(fit.solutions["ebic"], [extended_bic(fit.solution(i)) for i in range(3)])
    np.testing.assert_allclose(fit.solutions["ebic"], [2331.868127, 2346.080513, 2361.492788])
    assert fit.solution(2).coefficients["term"].tolist() == fit.coefficients["term"].tolist()
    assert "10 strata, 79 clusters" in fit.summary()
    with pytest.warns(cmm.CmmWarning, match="lack a covariate"):
        fit.predict(ROWS.assign(x=-99))


def test_a_loaded_model_is_the_saved_one_with_splines_and_infinite_errors(tmp_path):
    table = example()[0].copy()
    table.loc[table.index[table.filter(like="q").sum(axis=1) == 0][:30], "region"] = "zone"
    fit = quiet_fit(table, [1, 2], covariates="bs(x, df=4) + poly(y, 2) + region")
    fit.save(tmp_path / "model.json")
    loaded = cmm.load(tmp_path / "model.json")
    assert np.isinf(loaded.coefficients["se"]).any() and loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.coefficients, fit.coefficients, check_exact=True)
    pd.testing.assert_frame_equal(loaded.predict_proba(table), fit.predict_proba())


@pytest.mark.parametrize(
    "formula",
    ["log(abs(a - b))", "I(1 / (a - b))", "bs(log(abs(a - b)), df=3)", "poly(1 / (`b` - a), 2):region"],
)
def test_a_term_that_is_undefined_at_the_medians_loads(tmp_path, formula):
    table = example()[0].assign(
        a=lambda rows: rows.index % 5, b=lambda rows: (rows.index + 1 + rows.index % 3) % 5
    )
    assert table["a"].median() == table["b"].median()
    fit = quiet_fit(table, covariates=formula)
    fit.save(tmp_path / "model.json")
    loaded = cmm.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.predict_proba(table), fit.predict_proba())
    assert loaded._regression.curves("a").notna().all(axis=None)


def changed(tmp_path, place, value):
    document = node = json.loads(KEPT.read_text())
    for key in place[:-1]:
        node = node[key]
    node[place[-1]] = value
    (tmp_path / "model.json").write_text(json.dumps(document))
    return tmp_path / "model.json"


def test_a_formula_in_a_file_is_never_run(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    cmm.load(changed(tmp_path, ["covariates", "formula"], code)).predict(ROWS)
    with pytest.raises(cmm.CmmError, match="cannot be used"):
        cmm.load(changed(tmp_path, ["covariates", "factors", 0, "expression"], f"scale(x) + {code}"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (["covariates"], None, "coefficients only if"),
        (["covariates", "factors", 0, "learned"], {}, "can be computed"),
        (["covariates", "factors", 1, "levels"], ["north", "west"], "predictors must be those"),
        (["covariates", "terms", 0], [[[5, False]]], "lie between 0 and 1"),
        (["candidates", 0, "coefficients", 0, 0], 1, "be 0 in class 0"),
        (["candidates", 0, "covariance", 0, 1], 9, "symmetric"),
        (["design", "n_clusters"], 10, "n_clusters"),
    ],
)
def test_damage_is_named(tmp_path, place, value, message):
    with pytest.raises(cmm.CmmError, match=message):
        cmm.load(changed(tmp_path, place, value))
