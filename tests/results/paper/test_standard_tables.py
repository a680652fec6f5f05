"""Classification, enumeration and intervals, against Mplus and against plain arithmetic."""

import numpy as np
import pandas as pd
import pytest
from paper_example import ITEMS, fit_full, full_fit, paper_table
from scipy import special, stats
from study_example import DESIGN, PLAIN, example, quiet_fit

import cmm_jax as cmm
from cmm_jax.inference.errors import vuong
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.structure import Structure


@pytest.fixture(scope="module")
def pydi(data_dir):
    table = pd.read_csv(data_dir / "pydi.csv")
    return quiet_fit(table, [3, 4], columns=None, weights="count", **PLAIN | {"starts": 32}).candidates[4]


def test_the_tables_are_those_of_mplus(pydi):
    row, found = pydi.enumeration().loc[4], pydi.classification()
    published = {"loglik": -3379.436, "n_params": 31, "bic": 6988.140, "sabic": 6889.658, "entropy": 0.753}
    published |= {"lr": 31.027, "lmr": 30.512}
    assert row[list(published)].to_dict() == pytest.approx(published, abs=0.001)
    assert found["n_assigned"].tolist() == [1190, 234, 135, 70]
    assert found["avepp"].tolist() == pytest.approx([0.861, 0.846, 0.868, 0.941], abs=0.0005)


def test_the_null_law_is_that_of_mplus(pydi):
    sample = pydi._sample(None, None).merged()
    weights = vuong.ratio_weights(pydi.candidates[3]._estimate, pydi._estimate, sample)
    assert (weights.sum(), np.sqrt(2 * weights @ weights)) == pytest.approx((2.124, 8.070), abs=0.002)
    assert vuong.upper_tail(weights, 31.027) == pytest.approx(0.0016, abs=0.00005)
    assert pydi.enumeration().loc[4, "lmr_p"] == pytest.approx(vuong.upper_tail(weights, 30.512), rel=0.01)


def test_a_probability_on_the_boundary_has_about_its_profile_likelihood_limit(pydi):
    """The limits come from a separate EM with that one probability held."""
    found = pydi.profile_intervals().set_index(["variable", "level", "class"])["upper"]
    for variable, class_, limit in (("PYDI4Ab", 0, 0.008), ("PYDI5Ab", 1, 0.14), ("PYDI6Ab", 2, 0.11)):
        assert found[variable, 0, class_] == pytest.approx(limit, rel=0.3)
    odds = pydi.odds_ratios().set_index(["variable", "level", "class", "versus"]).loc["PYDI4Ab", 0, 1, 0]
    assert (
        odds["odds_ratio"] == odds["upper"] == np.inf
        and 1 < odds["lower"] < 100
        and np.isnan(odds["p_value"])
    )


@pytest.mark.parametrize("value", [0.5, 2.5, 8, 20])
def test_the_tail_of_a_weighted_sum_of_squares(value):
    weights = np.array([2, 1, 1, 0.5, -0.5, -1.5])
    drawn = np.random.default_rng(0).chisquare(1, (400_000, 6)) @ weights
    assert vuong.upper_tail(weights, value) == pytest.approx(np.mean(drawn > value), rel=0.08)
    assert vuong.upper_tail(np.ones(8), value) == pytest.approx(stats.chi2.sf(value, 8), rel=0.01)


def test_classification_is_arithmetic_on_the_predictions():
    fit = full_fit()
    assigned, probs, found = fit.predict(), fit.predict_proba(), fit.classification()
    means = probs.groupby(assigned).mean()
    assert found["n_assigned"].tolist() == assigned.value_counts().sort_index().tolist()
    np.testing.assert_allclose(fit.classification(given="assigned"), means, atol=0.01)
    np.testing.assert_allclose(
        fit.classification(given="true"), (probs.groupby(assigned).sum() / probs.sum()).T, atol=0.01
    )
    np.testing.assert_allclose(
        np.log(found["occ"]), special.logit(found["avepp"]) - special.logit(fit.proportions)
    )


@pytest.mark.slow
def test_the_further_criteria_and_the_bootstrap_row():
    fit = full_fit()
    found, log_n = fit.enumeration(n_replicates=4, n_starts=2), np.log(1200)
    np.testing.assert_allclose(found["caic"], -2 * found["loglik"] + found["n_params"] * (log_n + 1))
    np.testing.assert_allclose(found["awe"], found["bic"] + found["n_params"] * (log_n + 3))
    assert found.loc[2, "bayes_factor"] == pytest.approx(np.divide(*found["model_probability"]))
    assert found.loc[3, ["lr_df", "blrt_p"]].tolist() == [8, 0.2] and found.loc[3, "lmr_p"] < 0.001
    assert found.loc[3, "blrt"] == pytest.approx(found.loc[3, "lr"], abs=0.05)
    assert np.isnan(found.loc[2, "lmr_p"]) and "not fitted" in found.loc[2, "note"]


@pytest.mark.parametrize(
    ("null", "larger", "is_nested"),
    [
        (("0|1|2", (), [[1, 2, 1], [2, 1, 1]]), ("0|1|2", (), [[2, 1, 1], [1, 1, 1], [1, 2, 2]]), True),
        (("0|1|2", (), [[2, 1, 1], [2, 1, 1]]), ("0|1|2", (), [[2, 2, 2], [1, 2, 2], [1, 2, 2]]), False),
        (("0|1|2", (), [[1, 1, 1]] * 2), ("0|1|2", (2,), [[1, 1, 1]] * 3), False),
        (("0|1|2", (2,), [[1, 1, 1]] * 2), ("0|1|2", (), [[1, 1, 1]] * 3), True),
        (("0|1|2", (), [[1, 1, 1]]), ("01|2", (1,), [[8, 1], [1, 1]]), True),
        (("0|1|2", (), [[1, 1, 1]]), ("01|2", (), [[7, 1], [7, 1]]), False),
        (("01|2", (), [[1, 1]]), ("0|1|2", (), [[2, 2, 2]] * 2), False),
    ],
)
def test_nesting(null, larger, is_nested):
    def model(blocks, shared, n_modes):
        members = tuple(tuple(map(int, block)) for block in blocks.split("|"))
        return Modes.uniform(Structure((3, 3, 3), members, shared), np.array(n_modes))

    assert model(*larger).nests(model(*null)) == is_nested


def test_tests_are_left_empty_with_the_reason(tmp_path):
    table = example(clustered=True)[0]
    found = quiet_fit(table, [1, 2], **DESIGN).enumeration(n_replicates=9).loc[2]
    assert found[["lmr", "lmr_p", "blrt_p"]].isna().all() and "survey design" in found["note"]
    full_fit().save(tmp_path / "model.json")
    loaded = cmm.load(tmp_path / "model.json")
    assert "pass the table" in loaded.enumeration().loc[3, "note"]
    pd.testing.assert_frame_equal(loaded.enumeration(paper_table()), full_fit().enumeration())


def test_a_shared_variable_has_wilsons_interval_on_all_rows_and_no_odds():
    coins, fit = paper_table()["coin"].dropna(), full_fit()
    for row in fit.profile_intervals().query("variable == 'coin'").itertuples():
        wilson = stats.binomtest(int((coins == row.level).sum()), len(coins)).proportion_ci(method="wilson")
        assert row.shared and (row.lower, row.upper) == pytest.approx(wilson, abs=1e-6)
    odds = fit.odds_ratios().query("shared")
    assert len(odds) == 9 and (odds[["odds_ratio", "lower", "upper"]] == 1).all(axis=None)


@pytest.mark.slow
def test_errors_are_the_bootstraps_and_odds_follow_the_profiles():
    """Each row counts 25 times, or the boundary would cut off the replicates of a small probability."""
    fit = fit_full(paper_table().assign(n=25), [3], weights="n").rename_classes(list("uvw"))
    keys = ["variable", "level", "class"]
    both = fit.profile_intervals().merge(fit.bootstrap(n_replicates=200), on=keys)
    assert len(both) == 45 and np.abs(np.log(both["se"] / both["std_error"])).mean() < 0.08
    np.testing.assert_allclose(both["estimate_x"], both["estimate_y"])
    odds = fit.odds_ratios(reference="v").set_index(keys).loc["c", "yes", "w"]
    assert np.log(odds["odds_ratio"]) == pytest.approx(
        np.diff(special.logit(fit.profiles().loc["c", "yes"]))[1]
    )
    assert (odds["lower"] < 1 < odds["upper"]) == (odds["p_value"] > 0.05)


@pytest.mark.slow
def test_counts_give_the_tables_of_their_rows():
    table = paper_table().assign(n=np.arange(1200) % 3 + 1)
    rows = table.loc[table.index.repeat(table["n"])].reset_index(drop=True)
    counted, expanded = fit_full(table, weights="n"), fit_full(rows)
    for view in (
        lambda fit, own: fit.enumeration(),
        lambda fit, own: fit.classification(intervals=True),
        lambda fit, own: fit.odds_ratios(),
        lambda fit, own: fit.outcomes(["y", "site"], own, covariates="x"),
        lambda fit, own: fit.compare_groups("arm", own, n_starts=0),
    ):
        pd.testing.assert_frame_equal(view(counted, table), view(expanded, rows), rtol=1e-3, atol=1e-6)
    assert list(counted.variables.index) == ITEMS


def test_probabilities_that_the_rows_do_not_determine_get_no_narrow_interval():
    fit = quiet_fit(example()[0], columns=["q0", "q2"], **PLAIN)
    with pytest.warns(cmm.CmmWarning, match="do not determine"):
        found = fit.profile_intervals()
    assert (found["upper"] - found["lower"] == 1).all()
