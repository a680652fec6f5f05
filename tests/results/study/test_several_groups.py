"""`compare_groups`, and outcomes at equal covariates."""

import numpy as np
import pandas as pd
import pytest
from paper_example import fit_full, full_fit, paper_table
from study_example import PLAIN, example, quiet_fit

import cmm_jax as cmm
from cmm_jax.model.prediction import score_rows


def test_the_three_models_are_those_of_glca(data_dir):
    table = pd.read_csv(data_dir / "gss08.csv")
    fit = quiet_fit(table, 3, columns=list(table.columns[:6]), **PLAIN | {"starts": 32})
    with pytest.warns(cmm.CmmWarning, match="'GRADUATE' of 'DEGREE' a class has fewer"):
        found = fit.compare_groups("DEGREE", table)
    assert found["n_params"].to_dict() == {"pooled": 20, "invariant": 26, "free": 80}
    assert found["loglik"][:2].tolist() == pytest.approx([-687.45, -672.41], abs=0.005)
    assert found.loc["free", "loglik"] > -650.285 and found["df"][1:].tolist() == [6, 54]


def test_the_free_model_is_a_fit_in_each_group_with_the_shared_block_counted_once():
    table, fit = paper_table(), full_fit()
    found = fit.compare_groups("site", table, n_starts=0)
    apart = [fit_full(own, [3]) for _, own in table.groupby("site")]
    assert found["loglik"].iloc[[0, 2]].tolist() == pytest.approx(
        [fit.loglik, sum(one.loglik for one in apart)], abs=0.02
    )
    assert found["n_params"].tolist() == [25, 29, 75] and found.loc["free", "p_value"] < 0.001


def test_only_the_block_that_differs_is_found():
    table = paper_table()
    found = full_fit().compare_groups("site", table, by="block", n_starts=0)
    assert found.loc[found["p_holm"] < 0.05, "variables"].tolist() == [("d",)]
    assert found["df"].tolist() == [18, 6, 6, 6, 6, 4] and (found["p_holm"] >= found["p_value"]).all()
    from scipy.stats import chi2_contingency

    coin = chi2_contingency(pd.crosstab(table["coin"], table["site"]), lambda_="log-likelihood")
    assert found.loc[5, "statistic"] == pytest.approx(coin.statistic, abs=0.01)


def test_a_block_that_a_group_was_not_asked_has_no_parameters_there():
    table = paper_table()
    table = table.assign(f=table["f"].mask(table["arm"] == "two"))
    fit = fit_full(table, [3])
    assert fit.compare_groups("arm", table, n_starts=0)["n_params"].tolist() == [25, 27, 47]
    untested = fit.compare_groups("arm", table, by="block", n_starts=0).loc[4]
    assert untested["df"] == 0 and np.isnan(untested["p_holm"])


def test_under_a_design_the_proportions_are_the_joint_fits_and_the_tests_refuse():
    (table, fit), joint = example(clustered=True), example("region", clustered=True)[1]
    found = fit.compare_groups("region", table, by="group", n_starts=0).query("`class` == 1")
    curves = joint._regression.curves("region").query("`class` == 1")
    np.testing.assert_allclose(
        found[["estimate", "lower", "upper"]], curves[["probability", "lower", "upper"]], atol=0.01
    )
    with pytest.raises(cmm.CmmError, match="not valid under a survey design"):
        fit.compare_groups("region", table)


def test_gaps_and_faults_in_the_groups():
    table, fit = paper_table(), full_fit()
    with pytest.warns(cmm.CmmWarning, match="200 of 1,200 rows lack 'arm'"):
        found = fit.compare_groups("arm", table.assign(arm=table["arm"][:1000]), n_starts=0)
    assert found.loc["pooled", "loglik"] == pytest.approx(fit_full(table[:1000], [3]).loglik, abs=0.01)
    faults = {
        "a": "was clustered",
        "x": "1,200 levels",
        "same": "only the group",
        ("arm", "site"): "one column",
    }
    for column, fault in faults.items():
        with pytest.raises(cmm.CmmError, match=fault):
            fit.compare_groups(list(column) if isinstance(column, tuple) else column, table.assign(same=1))


def test_adjusted_outcomes_are_a_regression_on_rows_repeated_for_each_class():
    from sklearn.linear_model import LogisticRegression

    table, fit = paper_table().assign(high=lambda own: own["y"] > 1), full_fit()
    shares = score_rows(fit._estimate, fit._sample(None, None)).class_probs.T
    assigned = shares.argmax(axis=0)
    errors = shares @ np.eye(3)[assigned] / shares.sum(axis=1, keepdims=True)
    weights = np.linalg.inv(errors)[assigned].T.ravel()
    terms = np.column_stack([np.eye(3).repeat(len(table), axis=0), np.tile(table["x"], 3)])
    normal = terms.T * weights
    linear = np.linalg.solve(normal @ terms, normal @ np.tile(table["y"], 3))
    logit = LogisticRegression(C=np.inf, fit_intercept=False, solver="newton-cg")
    logit.fit(terms, np.tile(table["high"], 3), weights)
    found = fit.outcomes(["y", "high"], table, covariates="x")["estimate"]
    np.testing.assert_allclose(found[:3], linear[:3] + linear[3] * table["x"].mean(), atol=1e-8)
    np.testing.assert_allclose(
        found[6:], logit.predict_proba(terms)[:, 1].reshape(3, -1).mean(axis=1), atol=0.005
    )


def test_adjusted_outcomes_with_gaps_rare_levels_and_faults():
    table, fit = paper_table(), full_fit()
    with pytest.warns(cmm.CmmWarning, match="200 of 1,200 rows lack a covariate"):
        found = fit.outcomes("y", table.assign(x=table["x"][:1000]), covariates="x")
    assert found["n"].sum() == pytest.approx(1000)
    with pytest.warns(cmm.CmmWarning, match="below 0"):
        rare = fit.outcomes("sure", table.assign(sure=fit.predict_proba()[1] > 0.9), covariates="x")
    assert rare["estimate"].between(0, 1).all() and rare["se"].between(1e-4, 0.1).all()
    for covariates, fault in (("y + x", "both an outcome and its covariate"), ("a", "was clustered")):
        with pytest.raises(cmm.CmmError, match=fault):
            fit.outcomes("y", table, covariates=covariates)
