"""A fit with covariates, from the published maxima to its predictions and checks."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from study_example import ITEMS, PLAIN, example, quiet_fit

import cmm_jax as cmm
from cmm_jax.sklearn import ConditionalModes

FORMULA = "x + C(region)"
LATENT_CLASS = {"blocks": "independent", "n_modes": "all"}


def test_polcas_regression_of_cheating_on_grades(data_dir):
    table = pd.read_csv(data_dir / "cheating.csv")
    with pytest.warns(cmm.CmmWarning, match=r"4 of 319 rows lack a covariate \('GPA': 4\)"):
        fit = cmm.fit(table, 2, covariates="GPA", **LATENT_CLASS)
    assert fit.loglik == pytest.approx(-429.6384, abs=0.01)
    assert fit.coefficients["estimate"].tolist() == pytest.approx([0.1134, -0.8425], abs=0.005)
    assert (fit.n_rows, fit.n_params, len(fit.predict())) == (315, 10, 319)


def test_polcas_regression_of_the_election_on_party(data_dir):
    table = pd.read_csv(data_dir / "election.csv").drop(columns=["VOTE3", "AGE", "EDUC", "GENDER"]).dropna()
    fit = cmm.fit(table, 3, covariates=["PARTY"], **LATENT_CLASS)
    assert (fit.loglik, fit.n_params) == (pytest.approx(-16222.3233, abs=0.01), 112)


def test_the_table_and_the_criteria_count_the_coefficients():
    (table, fit), plain = example(FORMULA), example()[1]
    found = fit.coefficients.set_index("term")
    assert found.index.tolist() == ["Intercept", "x", "C(region)[T.south]", "C(region)[T.west]"]
    assert found["term_df"].tolist() == [1, 1, 2, 2]
    assert found.loc["x", "term_p_value"] == pytest.approx(found.loc["x", "p_value"], rel=1e-6, abs=0)
    np.testing.assert_allclose(np.log(found[["odds_ratio", "odds_lower"]]), found[["estimate", "lower"]])
    assert fit.n_params == plain.n_params + 3 == fit.solutions.loc[0, "n_params"]
    assert fit.selection["bic"].item() == pytest.approx(-2 * fit.loglik + fit.n_params * np.log(len(table)))
    assert fit.selection["latent_class_bic"].item() == pytest.approx(
        quiet_fit(table, covariates=FORMULA, **PLAIN).bic, abs=0.01
    )
    assert "C(region)[T.west]" in fit.summary()
    assert not hasattr(plain, "coefficients")


def test_units_and_repeated_rows_change_nothing():
    table, fit = example(FORMULA)
    moved = quiet_fit(table.assign(x=1e6 * table["x"] + 2e9), covariates=FORMULA).coefficients
    np.testing.assert_allclose(
        moved.loc[1, ["estimate", "se"]].astype(float) * 1e6,
        fit.coefficients.loc[1, ["estimate", "se"]].astype(float),
        rtol=1e-3,
    )
    counted = table[:750].assign(count=np.arange(750) % 3 + 1)
    fits = (
        quiet_fit(counted, covariates="x", weights="count"),
        quiet_fit(counted.loc[counted.index.repeat(counted["count"])], covariates="x"),
    )
    np.testing.assert_allclose(*(one.coefficients[["estimate", "se"]] for one in fits), rtol=1e-3)


def test_prediction_uses_the_covariates_and_says_when_it_cannot():
    table, fit = example(FORMULA)
    blank = pd.DataFrame(dict.fromkeys(ITEMS) | {"x": [-2, 3, None], "region": "west"})
    intercept, slope, _, west = fit.coefficients["estimate"]
    with pytest.warns(cmm.CmmWarning, match=r"1 row\(s\) lack a covariate"):
        found = fit.predict_proba(blank)[1]
    np.testing.assert_allclose(
        found, [*expit(intercept + west + slope * np.array([-2, 3])), fit.proportions[1]]
    )
    np.testing.assert_allclose(fit.predict_proba(table.to_numpy()), fit.predict_proba())
    assert fit.impute(blank[:2])["q0"].tolist() == [0, 1]
    assert fit.score_samples(table).sum() == pytest.approx(fit.loglik, abs=0.5)
    np.testing.assert_array_equal(fit.crosstab("vote", table), pd.crosstab(fit.predict(), table["vote"]))
    with pytest.raises(cmm.CmmError, match=r"lack the covariate\(s\) 'x', 'region'"):
        fit.predict(table[ITEMS])
    with pytest.raises(cmm.CmmError, match="'region' holds 'east'"):
        fit.predict(table.assign(region="east"))


def test_simulated_rows_follow_their_covariates():
    _, fit = example(FORMULA)
    rows = fit.simulate(4000, class_column="class", covariates={"x": [-1.0, 2.0], "region": ["north"] * 2})
    intercept, slope = fit.coefficients["estimate"][:2]
    np.testing.assert_allclose(
        rows.groupby("x")["class"].mean(), expit(intercept + slope * np.array([-1, 2])), atol=0.04
    )
    assert list(fit.simulate(4000)) == [*ITEMS, "x", "region"]


def test_the_bootstrap_agrees_with_the_information():
    table, fit = example(FORMULA)
    found = fit.bootstrap(table, n_replicates=80).query("parameter == 'coefficient'")
    assert found["variable"].tolist() == fit.coefficients["term"].tolist()
    np.testing.assert_allclose(found["std_error"], fit.coefficients["se"], rtol=0.25)


def test_checks_test_the_items_or_refuse():
    (table, fit), plain = example(FORMULA), example()[1]
    pd.testing.assert_frame_equal(fit.goodness_of_fit(table), plain.goodness_of_fit(), rtol=1e-3)
    with pytest.raises(cmm.CmmError, match="fitted to"):
        fit.goodness_of_fit(table.assign(x=-table["x"]))
    with pytest.raises(cmm.CmmError, match="without `covariates`"):
        fit.stability()


def test_separation_names_its_term_and_spares_the_others():
    table = example()[0].copy()
    table.loc[table.index[table[ITEMS].sum(axis=1) == 0][:30], "region"] = "zone"
    fit = quiet_fit(table, covariates=FORMULA)
    assert any("'C(region)[T.zone]'" in text and "separation" in text for text in fit.warnings)
    assert np.isinf(fit.coefficients["se"]).tolist() == [False] * 4 + [True]


def test_a_search_ranks_solutions_with_their_coefficients_and_resumes(tmp_path):
    table = example()[0]
    options = {"blocks": None, "n_modes": None, "chains": 2, "covariates": "x", "checkpoint": tmp_path}
    fit = quiet_fit(table, [1, 2], **options)
    assert fit.n_classes == 2 and fit.solutions["ebic"].is_monotonic_increasing
    assert fit.candidates[1].coefficients.empty
    for number in fit.solutions.index:
        one = fit.solution(number)
        assert one.n_params == one.n_modes.sum() + 2 and len(one.coefficients) == 2
    pd.testing.assert_frame_equal(quiet_fit(table, [1, 2], **options).coefficients, fit.coefficients)


def test_a_useful_covariate_raises_the_held_out_likelihood():
    table = example()[0]
    with_it, without = (quiet_fit(table, covariates=given, cv=2) for given in ("x", None))
    gain = with_it.selection["cv"].item() - without.selection["cv"].item()
    assert gain == pytest.approx((with_it.loglik - without.loglik) / len(table), rel=0.2)


def test_the_estimator_takes_covariates():
    table, fit = example(FORMULA)
    model = ConditionalModes(2, blocks=fit.blocks, n_modes="all", starts=4, covariates=FORMULA)
    rows = table[[*ITEMS, "x", "region"]]
    np.testing.assert_allclose(model.fit(rows).predict_proba(rows), fit.predict_proba())
