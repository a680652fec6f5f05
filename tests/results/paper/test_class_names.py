"""Names, order and the reference class, in tables, plots and files."""

import json

import numpy as np
import pandas as pd
import pytest
from paper_example import NAMES, full_fit, joint_fit, paper_table

import cmm_jax as cmm

ORDER, LABELS = list(NAMES), list(NAMES.values())


def test_every_table_has_the_names_on_the_same_numbers():
    table, fit = paper_table(), full_fit()
    named = fit.rename_classes(NAMES)
    assert (fit.classes, named.classes, named.bic) == ((0, 1, 2), tuple(LABELS), fit.bic)
    np.testing.assert_array_equal(named.proportions, fit.proportions[ORDER])
    assert named.predict(table).tolist() == fit.predict(table).map(NAMES).tolist()
    for view in (
        lambda one: one.predict_proba().T,
        lambda one: one.profiles().T,
        lambda one: one.classification(intervals=True),
        lambda one: one.crosstab("site", table),
    ):
        assert view(named).index.tolist() == LABELS
        np.testing.assert_allclose(view(named), view(fit).loc[ORDER], rtol=1e-6)
    for view in (
        lambda one: one.modes[["class", "probability"]],
        lambda one: one.distinguishing_modes()[["class", "difference"]],
        lambda one: one.profile_intervals()[["class", "lower"]],
        lambda one: one.outcomes("y", table, covariates="x")[["class", "estimate", "se"]],
        lambda one: one.compare_groups("arm", table, by="group", n_starts=0)[["class", "upper"]],
    ):
        found, plain = (view(one).groupby("class", observed=True).sum() for one in (named, fit))
        assert found.index.tolist() == LABELS
        np.testing.assert_allclose(found, plain.loc[ORDER], rtol=1e-4)
    assert named.cramers_v().index.unique("class").tolist() == LABELS
    assert set(named.simulate(200, class_column="k")["k"]) == set(LABELS)
    assert all(
        label in named.summary(full=True).split("Block 0")[side] for label in LABELS for side in (0, 1)
    )


def test_another_reference_is_a_contrast_with_its_covariance():
    table = paper_table()
    held = full_fit().regress("x + site", table), full_fit().regress("x + site", table, reference=1)
    joint = joint_fit().coefficients, joint_fit().coefficients_against(1)
    for first, second in (held, joint):
        assert second["class"].tolist() == [0] * 4 + [2] * 4 and set(second["versus"]) == {1}
        assert second["reference_level"].tolist() == ["", "", "east", "east"] * 2
        one, two = np.split(first["estimate"].to_numpy(), 2)
        np.testing.assert_allclose(second["estimate"], [*-one, *(two - one)], atol=2e-3)
        np.testing.assert_allclose(second["se"][:4], first["se"][:4], rtol=2e-3)
        np.testing.assert_allclose(second["term_statistic"], first["term_statistic"], rtol=5e-3)
    # The stored covariance, turned, against the information worked out anew in the other order.
    named = joint_fit().rename_classes({1: "u", 0: "v", 2: "w"})
    from cmm_jax.inference.errors.coefficients import with_covariance

    anew = with_covariance(named._estimate, named._sample(None, None)).membership.covariance
    np.testing.assert_allclose(named.coefficients["se"], np.sqrt(np.diag(anew)), rtol=1e-5)
    np.testing.assert_allclose(named.coefficients_against("v")["se"], joint[0]["se"])


def test_two_classes_keep_their_errors_when_the_first_is_separated():
    table, fit = paper_table(), full_fit()
    table = table.assign(sure=fit.predict_proba()[0] < 0.02)
    with pytest.warns(cmm.CmmWarning, match="not determined"):
        found = fit.regress("sure", table, reference=1).set_index("class")
    assert np.isinf(found.loc[0, "se"].iloc[1]) and np.isfinite(found.loc[2, "se"]).all()


@pytest.mark.parametrize("make", [full_fit, joint_fit])
def test_a_renamed_model_saves_loads_and_predicts(make, tmp_path):
    named, path = make().rename_classes(NAMES), tmp_path / "model.json"
    named.save(path)
    loaded = cmm.load(path)
    assert loaded.summary(full=True) == named.summary(full=True)
    pd.testing.assert_frame_equal(loaded.predict_proba(paper_table()), named.predict_proba(paper_table()))
    document = json.loads(path.read_text())
    for names, fault in ((["a", "b"], "one name for each"), (["a", "a", "b"], "differ"), (None, "falling")):
        document["candidates"][-1]["class_names"] = names
        path.write_text(json.dumps(document))
        with pytest.raises(cmm.CmmError, match=fault):
            cmm.load(path)


def test_names_belong_to_one_model_and_can_be_changed():
    named = full_fit().rename_classes(NAMES)
    assert (
        named.candidates[2].classes == (0, 1) and named.candidates[2].candidates[3].classes == named.classes
    )
    again = named.rename_classes({"=1+1": "x", "50% & up": "y", 0: "z"})
    np.testing.assert_array_equal(again.profiles(), full_fit().rename_classes(list("xyz")).profiles())


@pytest.mark.parametrize(
    ("names", "fault"),
    [
        ({0: "a", 1: "b"}, "Name every class"),
        ({0: "a", 1: "b", 3: "c"}, "3, which is no class"),
        ({0: "a", "0": "b", 1: "c"}, "2 not at all"),
        (["a", "b", "a "], "'a' comes twice"),
        ([1, 2, 3], "be text"),
        (["a", "b", " "], "characters"),
        ("abc", "as a list"),
    ],
)
def test_bad_names_are_refused(names, fault):
    with pytest.raises(cmm.CmmError, match=fault):
        full_fit().rename_classes(names)
