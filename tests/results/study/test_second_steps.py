"""`regress` and `outcomes`. The peer's figures are those of StepMix 3.0 on the same table."""

import numpy as np
import pandas as pd
import pytest
from study_example import PLAIN, example, quiet_fit

import cmm_jax as cmm


def test_two_step_and_bch_estimates_are_stepmixs():
    table = example()[0]
    fit = quiet_fit(table, **PLAIN)
    assert fit.regress("x", table)["estimate"].tolist() == pytest.approx([-0.63916, 0.83389], abs=1e-4)
    assert fit.outcomes("y", table)["estimate"].tolist() == pytest.approx([0.06588, 0.87683], abs=1e-4)


def test_shares_tests_and_contrasts_agree():
    table, fit = example()
    table = table.assign(yes=(table["vote"] == "yes").astype(int))
    found = (
        fit.outcomes(["vote", "yes", "C(stratum)"], table)
        .set_index(["outcome", "level", "class"])
        .sort_index()
    )
    columns = ["estimate", "se", "statistic", "df"]
    np.testing.assert_allclose(found.loc[("vote", "yes"), columns], found.loc[("yes", ""), columns])
    np.testing.assert_allclose(found.loc["stratum"].groupby("class")["estimate"].sum(), 1)
    assert set(found.loc["stratum", "df"]) == {9}
    (contrast,) = fit.outcomes("yes", table, contrasts=True).to_dict("records")
    assert contrast["estimate"] == pytest.approx(np.diff(found.loc["yes", "estimate"]).item())
    assert (contrast["estimate"] / contrast["se"]) ** 2 == pytest.approx(
        found.loc["yes", "statistic"].iloc[0]
    )


def test_a_share_below_zero_is_cut_off_with_a_warning():
    table, fit = example()
    with pytest.warns(cmm.CmmWarning, match="share of 'sure' below 0"):
        found = fit.outcomes("sure", table.assign(sure=fit.predict_proba()[1] > 0.9))
    assert found["estimate"].between(0, 1).all() and found["estimate"].sum() == pytest.approx(2)


def test_a_loaded_model_needs_the_fitted_rows_in_any_order(tmp_path):
    table, fit = example()
    fit.save(tmp_path / "model.json")
    loaded = cmm.load(tmp_path / "model.json")
    pd.testing.assert_frame_equal(loaded.regress(["x"], table[::-1]), fit.regress("x", table))
    pd.testing.assert_frame_equal(loaded.outcomes("y", table[::-1]), fit.outcomes("y", table))
    with pytest.raises(cmm.CmmError, match="holds no rows"):
        loaded.regress("x", table[:500])


def test_other_rows_and_rows_without_the_covariate():
    table, fit = example()
    with pytest.warns(cmm.CmmWarning, match="not the fitted rows"):
        fewer = fit.regress("x", table[:500])
    with pytest.warns(cmm.CmmWarning, match="1,000 of 1,500 rows lack a covariate"):
        pd.testing.assert_frame_equal(fit.regress("x", table.assign(x=table["x"][:500])), fewer)


def test_the_fits_markers_hold_for_outcomes():
    table = example()[0]
    coded = table.assign(y=table["y"].where(table.index > 9, -99))
    with pytest.warns(cmm.CmmWarning, match="10 of 1,500 rows lack the outcome"):
        found = quiet_fit(coded, missing=-99).outcomes("y", coded)
    np.testing.assert_allclose(found["estimate"], example()[1].outcomes("y", table)["estimate"], atol=0.03)


@pytest.mark.parametrize("method", ["regress", "outcomes"])
def test_an_item_or_an_absent_column_is_refused(method):
    table, fit = example()
    with pytest.raises(cmm.CmmError, match="'q0' was clustered"):
        getattr(fit, method)(["q0"], table)
    with pytest.raises(cmm.CmmError, match="Did you mean 'vote'"):
        getattr(fit, method)(["votes"], table)


def test_classes_that_the_items_do_not_determine_bring_a_warning():
    table = example()[0]
    with pytest.warns(cmm.CmmWarning, match="items do not determine these classes"):
        quiet_fit(table, columns=["q0", "q2"], **PLAIN).outcomes("y", table)
