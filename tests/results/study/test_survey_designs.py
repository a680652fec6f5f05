"""Sampling weights, strata and clusters. R's figures are those of `svymean` in survey 4.1, with nest=TRUE."""

import numpy as np
import pandas as pd
import pytest
from study_example import DESIGN, GIVEN, ITEMS, example, quiet_fit

import cmm_jax as cmm

ROW = np.arange(240)
SURVEY = pd.DataFrame(
    {
        "stratum": ROW % 5,
        "psu": ROW // 5 % (2 + ROW % 5),
        "w": 50 + ROW * 37 % 101,
        "a": ROW**2 // 7 % 3,
        "b": ROW // 3 % 2,
    }
)
SURVEY["y"] = ROW**2 % 23 + 2 * SURVEY["stratum"] + SURVEY["psu"]
SURVEY["z"], SURVEY["copy"] = SURVEY["y"].where(ROW % 7 > 0), SURVEY["a"]
MEANS = [13.51272318, 13.59451427, 0.4383030202, 0.1913065243, 0.3703904555]
ERRORS = {
    ("stratum", "psu"): [
        0.5568365423,
        0.5131371102,
        0.03736981166,
        0.01740509132,
        0.02885967195,
        12.32585418,
    ],
    ("stratum", None): [0.417305774, 0.4602791382, 0.03370225943, 0.02669992103, 0.03266981755, 12.69058487],
    (None, "psu"): [1.523258826, 1.380602098, 0.03435246592, 0.01987114780, 0.01838499972, 9.597061707],
}


def one_class(table=SURVEY, **design):
    return cmm.fit(table, 1, columns=["a", "b"], blocks="independent", n_modes="all", weights="w", **design)


@pytest.mark.parametrize(("strata", "clusters"), ERRORS)
def test_one_class_has_the_errors_of_rs_survey_package(strata, clusters):
    with pytest.warns(cmm.CmmWarning, match="lack the outcome 'z'"):
        found = one_class(strata=strata, clusters=clusters).outcomes(["y", "z", "C(copy)"], SURVEY)
    np.testing.assert_allclose(found["estimate"], MEANS, rtol=1e-7)
    np.testing.assert_allclose([*found["se"], found["lower"][0]], ERRORS[strata, clusters], rtol=1e-7)


def test_the_bootstrap_draws_clusters_within_strata():
    found = one_class(strata="stratum", clusters="psu").bootstrap(n_replicates=1000).query("variable == 'a'")
    np.testing.assert_allclose(found["std_error"], ERRORS["stratum", "psu"][2:5], rtol=0.08)


def test_the_scale_of_sampling_weights_changes_nothing():
    table, fit = example("x", clustered=True)
    scaled = table.assign(w=5000 * table["w"])
    other = quiet_fit(scaled, covariates="x", **DESIGN)
    assert fit.total_weight == pytest.approx(table["w"].sum() ** 2 / (table["w"] ** 2).sum())
    assert other.summary() == fit.summary()
    for result in (
        lambda one, rows: one.selection,
        lambda one, rows: one.coefficients,
        lambda one, rows: one.predict_proba(rows),
        lambda one, rows: one.regress("region", rows),
        lambda one, rows: one.outcomes("y", rows),
        lambda one, rows: one.bootstrap(rows, n_replicates=4),
    ):
        pd.testing.assert_frame_equal(result(other, scaled), result(fit, table), check_exact=True)


def test_sampling_weights_read_as_frequencies_bring_a_warning():
    with pytest.warns(cmm.CmmWarning, match="look like sampling weights.*weight_type='sampling'"):
        assert one_class().total_weight == SURVEY["w"].sum()
    assert not one_class(weight_type="frequency").notices


def test_the_designs_columns_are_not_clustered_and_folds_keep_clusters_whole():
    table = example(clustered=True)[0][[*ITEMS, "w", "stratum", "psu"]]
    clustered, by_row = (
        cmm.fit(table, 2, cv=2, **GIVEN, **DESIGN),
        quiet_fit(table, cv=2, weights="w", weight_type="sampling"),
    )
    assert clustered.loglik == by_row.loglik and "80 clusters" in clustered.summary()
    assert clustered.selection["cv"].item() == pytest.approx(by_row.selection["cv"].item(), abs=0.03)
    with pytest.raises(cmm.CmmError, match="41 folds of 80 clusters"):
        cmm.fit(table, 2, cv=41, **GIVEN, **DESIGN)


@pytest.mark.parametrize(
    "check", ["goodness_of_fit", "dependence_test", "likelihood_ratio_test", "stability"]
)
def test_tests_that_need_independent_rows_do_not_run(check):
    with pytest.raises(cmm.CmmError, match=f"`{check}`.*not valid under a survey design"):
        getattr(example("x", clustered=True)[1], check)()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (SURVEY.query("stratum != 3 or psu == 0"), {}, "stratum 3 has only one cluster.*Merge"),
        (SURVEY.assign(psu=SURVEY["psu"].where(ROW != 9)), {}, "'psu'.*missing in 1 row.*row 9"),
        (SURVEY, {"weight_type": "frequency"}, "go with weight_type='sampling'"),
        (SURVEY, {"weight_type": "survey"}, "'frequency' or 'sampling'"),
    ],
)
def test_a_bad_design_is_refused(table, options, message):
    with pytest.raises(cmm.CmmError, match=message):
        one_class(table, strata="stratum", clusters="psu", **options)
