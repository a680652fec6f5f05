"""The plots of covariates and outcomes, and their chapters in the report."""

import numpy as np
import pytest
from scipy.special import expit
from study_example import example, quiet_fit

import cmm_jax as cmm
from cmm_jax import plots


def test_the_curves_are_the_logit_at_the_commonest_level():
    table, fit = example("x + C(region)")
    found = fit.coefficients.set_index("term")["estimate"]
    ax = plots.membership(fit, "x")
    x, probability = ax.lines[1].get_data()
    level = found.get(f"C(region)[T.{table['region'].mode().item()}]", 0)
    np.testing.assert_allclose(probability, expit(found["Intercept"] + level + found["x"] * x))
    assert (min(x), max(x)) == (table["x"].min(), table["x"].max())


def test_a_fit_without_covariates_draws_the_two_step_regression():
    table, fit = example()
    reference = fit.regress("region", table).iloc[0]
    ax = plots.membership(fit, "region", table)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["north", "south", "west"]
    np.testing.assert_allclose(
        ax.collections[1].get_segments()[0][:, 0], expit([reference["lower"], reference["upper"]])
    )
    with pytest.raises(cmm.CmmError, match="no covariates"):
        plots.membership(fit)


@pytest.mark.parametrize("outcome", ["y", "vote"])
def test_outcomes_are_drawn_as_tabled(outcome):
    table, fit = example()
    drawn = np.ravel([line.get_xdata() for line in plots.outcomes(fit, outcome, table).lines[:2]], "F")
    np.testing.assert_allclose(drawn, fit.outcomes(outcome, table)["estimate"])


def test_the_report_has_both_and_keeps_labels_as_text(tmp_path):
    table = example()[0].replace({"west": r"<script>$\frac{$", "yes": "<img src=x>"})
    fit = quiet_fit(table, covariates=["region"])
    fit.report(tmp_path / "report.html", table=table, regress="q0", outcomes="vote")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in ("each class against region", "vote by class", "&lt;script&gt;", "regression is left out"):
        assert text in page
    assert "<script" not in page and "<img src=x" not in page
