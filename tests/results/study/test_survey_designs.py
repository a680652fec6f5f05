"""Sampling weights, strata and clusters. R's figures are those of `svymean` and `svyglm`, with nest=TRUE."""

import warnings

import numpy as np
import pandas as pd
import pytest
from study_example import DESIGN, GIVEN, ITEMS, PLAIN, example, quiet_fit

import cmm_jax as cmm
from cmm_jax.model.design import Design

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


LONELY = SURVEY.assign(psu=SURVEY["psu"].mask(SURVEY["stratum"].isin([1, 3]), 0))
UNITS = {"strata": "stratum", "clusters": "psu"}
# By table, `subset` and survey.lonely.psu: the mean of y, its error, its lower limit on `degf` degrees of
# freedom, and the error of y's slope in the logit of b.
SUBGROUPS = [
    (SURVEY, "stratum < 2", None, [9.5615819209, 0.4514066319, 8.1250045530, 0.0273661303]),
    (
        SURVEY,
        "stratum > 1 and psu < 3 and index % 4 > 0",
        None,
        [13.832423581, 0.82339546, 11.715818167, 0.029333558],
    ),
    (LONELY, "stratum % 2 == 0", None, [13.6053650442, 0.8214766482, 11.7470557605, 0.0465241335]),
    (LONELY, "w > 0", "certainty", [13.512723177, 0.4970496575, 12.388318734, 0.0321382829]),
    (LONELY, "w > 0", "remove", [13.512723177, 0.4970496575, 12.388318734, 0.0321382829]),
    (LONELY, "w > 0", "adjust", [13.512723177, 0.9315491403, 11.4054126169, 0.0352274275]),
    (LONELY, "w > 0", "average", [13.512723177, 0.6416883486, 12.0611232829, 0.0414903448]),
    (LONELY, "stratum > 1", "adjust", [16.2144412446, 0.6743598094, 14.6593647355, 0.0380612997]),
    (LONELY, "stratum > 1", "average", [16.2144412446, 0.8259012471, 14.3099095535, 0.0458908092]),
]


@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
@pytest.mark.parametrize(("table", "subgroup", "rule", "expected"), SUBGROUPS)
def test_subgroups_and_lonely_strata_match_r_in_the_fit_and_in_a_second_step(
    table, subgroup, rule, expected, tmp_path
):
    # Items that all repeat b make it the class, so that the regression is an ordinary logit.
    items = dict.fromkeys(ITEMS[:4], table["b"])
    table = table.assign(w=table["w"] * table.eval(subgroup), **items)
    design = {"weights": "w", **UNITS, "lonely_psu": rule}
    for of_fit, of_step in ((design, {}), ({}, design)):
        cmm.fit(table, [1, 2], columns=list(items), **PLAIN, **of_fit).save(tmp_path / "m", overwrite=True)
        fits = cmm.load(tmp_path / "m").candidates
        mean = fits[1].outcomes("y", table, **of_step).loc[0, ["estimate", "se", "lower"]]
        np.testing.assert_allclose(
            [*mean, fits[2].regress("y", table, **of_step)["se"][1]], expected, rtol=1e-5
        )
    slope = cmm.fit(table, 2, columns=list(items), covariates="y", **PLAIN, **design).coefficients.iloc[1]
    found = slope["se"], (slope["estimate"] - slope["lower"]) / slope["se"]
    np.testing.assert_allclose(found, [expected[3], (expected[0] - expected[2]) / expected[1]], rtol=1e-4)


@pytest.mark.parametrize("rule", ["certainty", "average"])
def test_the_bootstrap_follows_the_rule_for_lonely_strata(rule):
    fit = one_class(LONELY, **UNITS, lonely_psu=rule)
    found = fit.bootstrap(n_replicates=600).query("variable == 'a'")["std_error"]
    np.testing.assert_allclose(found, fit.outcomes("C(copy)", LONELY)["se"], rtol=0.1)


def test_resampling_an_adjusted_lonely_stratum_adds_its_square():
    design, rng = Design(np.arange(4), np.array([0, 0, 0, 1]), "adjust"), np.random.default_rng(0)
    totals = np.array([-1.0, -2.0, 0.0, 3.0])
    drawn = [design.resample(rng) @ totals for _ in range(4000)]
    assert np.var(drawn) == pytest.approx(3 / 2 * 2 + 3**2, rel=0.05)


def test_a_joint_test_that_the_subgroup_cannot_carry_is_refused():
    table = example(clustered=True)[0].assign(group=lambda rows: rows.index % 5)
    table = table.assign(psu=table["psu"] % 2, w=table["w"] * (table["stratum"] < 3))
    fit = quiet_fit(table, **DESIGN)
    assert "3 strata, 6 clusters" in fit.summary()
    with pytest.warns(cmm.CmmWarning, match=r"no joint test of 'C.group.*design has 3"):
        found = fit.regress("x + C(group)", table)
    assert found["term_p_value"].isna().tolist() == [False, False, True, True, True, True]
    with pytest.warns(cmm.CmmWarning, match="no joint test of 'group'"):
        assert fit.outcomes("C(group)", table)["p_value"].isna().all()
    with pytest.warns(cmm.CmmWarning, match="no degree of freedom"):
        assert fit.outcomes("y", table, weights=table["w"] * table["psu"])["lower"].isna().all()


def test_a_second_step_doubts_large_weights_and_takes_them_as_a_design():
    table, fit = example()
    rng = np.random.default_rng(1)
    table = table.assign(noise=rng.normal(size=len(table)), w=1000.0)
    for step, name in ((fit.regress, "noise"), (fit.outcomes, "noise")):
        with pytest.warns(cmm.CmmWarning) as caught:
            step(name, table, weights="w")
        assert any("look like sampling weights" in str(one.message) for one in caught)
        with warnings.catch_warnings(action="error"):
            found = step(name, table, weights="w", weight_type="sampling")
        # Equal weights are a simple random sample, whatever their size.
        np.testing.assert_allclose(
            found[["estimate", "se"]], step(name, table)[["estimate", "se"]], rtol=0.05
        )
    with pytest.raises(cmm.CmmError, match="no option 'stratum'"):
        fit.regress("x", table, stratum="stratum")


@pytest.mark.parametrize(
    "labels", [["1.1", "1.10", "1.100", "2.1", "2.10", "3"], ["1", "01", "001", "2", "02", "3"]]
)
def test_labels_of_a_design_are_names_and_not_numbers(labels, tmp_path):
    regions = np.array(["EU", "NA", "AS", "AF", "OC"])
    table = SURVEY.assign(psu=np.array(labels)[SURVEY["psu"]], stratum=regions[SURVEY["stratum"]])
    table.to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(cmm.CmmWarning, match="'NA'"):
        for rows in (table, cmm.read_table(tmp_path / "t.csv")):
            fit = one_class(rows, **UNITS)
            assert fit.outcomes("y", rows)["se"].item() == pytest.approx(ERRORS["stratum", "psu"][0])
    assert not one_class(table, **UNITS, not_missing="NA").notices


def test_the_bootstrap_draws_clusters_within_strata():
    found = one_class(strata="stratum", clusters="psu").bootstrap(n_replicates=1000).query("variable == 'a'")
    np.testing.assert_allclose(found["std_error"], ERRORS["stratum", "psu"][2:5], rtol=0.08)


@pytest.mark.slow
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
        (SURVEY, {"lonely_psu": "merge"}, "`lonely_psu` must be one of"),
        (SURVEY, {"missing": {"psu": 5}}, "'psu'.*missing in 8 row"),
        (SURVEY.assign(psu=0), {"lonely_psu": "adjust"}, "each stratum has only one cluster"),
        (SURVEY, {"weight_type": "frequency"}, "go with weight_type='sampling'"),
        (SURVEY, {"weight_type": "survey"}, "'frequency', 'sampling'; got 'survey'"),
    ],
)
def test_a_bad_design_is_refused(table, options, message):
    with pytest.raises(cmm.CmmError, match=message):
        one_class(table, strata="stratum", clusters="psu", **options)
