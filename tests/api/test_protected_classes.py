"""Gates, repeats and noise must not become the classes, and each does where its protection is off."""

import warnings

import numpy as np
import pandas as pd
import pytest
from questionnaires import noise, repeats, two_classes, with_gate
from sklearn.metrics import adjusted_rand_score, mutual_info_score

import cmm_jax as cmm

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
PAPER = {"share": False, "bind": False}
LATENT_CLASS = {"blocks": "independent", "n_modes": "all"}
FOLLOW_UPS = ["f0", "f1", "f2"]


@pytest.fixture(scope="module")
def survey():
    table, classes, rng = two_classes(0)
    table = table.assign(**noise(rng, len(table), 4))
    return with_gate(table.assign(**repeats(rng, table["noise0"])), rng), classes


@pytest.fixture(scope="module")
def fitted(survey):
    return cmm.fit(survey[0], range(1, 4))


def test_the_default_finds_the_classes_and_says_what_it_did(survey, fitted):
    assert fitted.n_classes == 2 and adjusted_rand_score(survey[1], fitted.predict()) > 0.8
    assert not fitted.warnings
    variables, text = fitted.variables, " ".join(fitted.summary().split())
    assert list(variables.index[~variables["shared"]]) == [f"q{number}" for number in range(6)]
    assert list(variables.index[variables["bound"]]) == ["noise0", "again0", "again1", "again2"]
    assert "noise0 | again0 | again1 | again2" in text and "'smokes' is 'no'" in text


def test_classes_first_has_the_same_protections(survey):
    fit = cmm.fit(survey[0], 2, prefer="classes")
    assert adjusted_rand_score(survey[1], fit.predict()) > 0.8


@pytest.mark.parametrize("options", [PAPER, LATENT_CLASS], ids=str)
def test_the_plain_models_are_captured_and_warn_of_it(options):
    table, _, rng = two_classes(0)
    table = with_gate(table, rng, count=8)
    with pytest.warns(cmm.CmmWarning, match="keeps those cells as answers"):
        fit = cmm.fit(table, 2, **options)
    assert adjusted_rand_score(table["smokes"], fit.predict()) == 1
    assert not fit.variables[["shared", "bound"]].to_numpy().any()


def test_skips_as_gaps_give_the_fit_of_the_table_with_those_cells_blank(survey):
    read = cmm.fit(survey[0], 2, follow_ups=True, **LATENT_CLASS)
    blanked = cmm.fit(survey[0].replace("skipped", None), 2, **LATENT_CLASS)
    assert (read.loglik, read.n_params) == (pytest.approx(blanked.loglik), blanked.n_params)


def test_a_shared_block_is_charged_once_and_has_the_pooled_shares():
    table, _, rng = two_classes(1)
    extra = pd.DataFrame(noise(rng, len(table), 3))
    alone, both = cmm.fit(table, 2, **LATENT_CLASS), cmm.fit(table.join(extra), 2, share=True, **LATENT_CLASS)
    counts = np.concatenate([extra[name].value_counts() for name in extra])
    assert both.n_params == alone.n_params + 3 * 2
    assert both.loglik == pytest.approx(alone.loglik + counts @ np.log(counts / len(table)), abs=0.01)


def test_importance_is_the_share_of_the_classes_entropy_in_simulated_rows(fitted):
    rows = fitted.simulate(50_000, seed=0, class_column="class")
    classes = rows["class"]
    for name in ("q0", "q3", "noise1"):
        share = mutual_info_score(classes, rows[name]) / mutual_info_score(classes, classes)
        assert fitted.variables.loc[name, "importance"] == pytest.approx(share, abs=0.015)


def test_predictions_imputations_and_simulations_respect_the_gate(survey, fitted, tmp_path):
    fitted.save(tmp_path / "model.json")
    model, table = cmm.load(tmp_path / "model.json"), survey[0]
    pd.testing.assert_frame_equal(model.variables, fitted.variables)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(model.predict_proba(table), fitted.predict_proba(), atol=1e-6)
    holes = table.mask(np.random.default_rng(0).random(table.shape) < 0.2)
    filled = model.impute(holes)
    assert filled.notna().to_numpy().all() and (filled == table)[holes.notna()].all(axis=None)
    for rows in (filled, model.simulate(500, seed=0)):
        assert (rows[FOLLOW_UPS] == "skipped").eq(rows["smokes"] == "no", axis=0).all(axis=None)


def test_whole_rows_are_checked_without_the_follow_ups_and_so_on_both_sides_of_the_gate():
    table, _, rng = two_classes(2, n_items=4)
    table = with_gate(table, rng)
    fits = [
        cmm.fit(one, 2, share=True, follow_ups=True, **LATENT_CLASS)
        for one in (table, table.drop(columns=FOLLOW_UPS))
    ]
    ours, plain = (fit.goodness_of_fit()[["g2", "chi2", "df", "n"]] for fit in fits)
    np.testing.assert_allclose(ours, plain, rtol=1e-3)
    pd.testing.assert_frame_equal(*(fit.pattern_counts() for fit in fits), atol=0.01)


def test_given_sets_stay_whole_and_bad_ones_are_refused():
    table = two_classes(0)[0]
    variables = cmm.fit(table, 2, bind=[["q0", "q4"]]).variables
    assert variables.loc["q0", "block"] == variables.loc["q4", "block"] and variables["bound"].sum() == 2
    for options, message in [
        ({"bind": ["q0", "q4"]}, "lists of several columns"),
        ({"bind": [["q0", "q9"]]}, "q9"),
        ({"bind": [["q0", "q1"], ["q1", "q2"]]}, "'q1' more than once"),
        ({"bind": [["q0", "q1"]], "blocks": "independent"}, "which `blocks` parts"),
        ({"bind": [["q0", "q1"]], "max_block_cells": 3}, "max_block_cells"),
        ({"share": "yes"}, "True, False or None"),
    ]:
        with pytest.raises(cmm.CmmError, match=message):
            cmm.fit(table, 2, **options)


@pytest.mark.slow
def test_repeats_with_more_cells_than_the_limit_are_bound_unless_that_was_lowered():
    table, classes, rng = two_classes(0)
    table = table.assign(region=rng.choice(list("abcde"), len(table)))
    table = table.assign(**repeats(rng, table["region"]))
    fit = cmm.fit(table, 2)
    assert fit.variables["bound"].sum() == 4 and adjusted_rand_score(classes, fit.predict()) > 0.8
    assert not fit.warnings
    assert not any(
        {"region", "again0", "again1"} <= set(one) for one in cmm.fit(table, 2, max_block_cells=25).blocks
    )


def test_classes_that_rest_on_one_block_are_warned_of():
    table, _, rng = two_classes(0, loyalty=0.5)
    table = table.assign(**repeats(rng, table["q0"], 1))
    fit = cmm.fit(table, 2, blocks=[["q0", "again0"], *([f"q{number}"] for number in range(1, 6))], n_modes=1)
    assert any("rest on one block alone: 'q0', 'again0'" in warning for warning in fit.warnings)


def test_repeats_that_are_all_there_is_become_the_classes_with_a_warning():
    table, _, rng = two_classes(0, loyalty=0.5)
    table = table.assign(**repeats(rng, table["q0"]))
    (warning,) = cmm.fit(table, [1, 2, 3]).warnings
    assert "bind=[['q0', 'again0', 'again1', 'again2']]" in warning
    assert cmm.fit(table, [1, 2], bind=[["q0", "again0", "again1", "again2"]]).n_classes == 1


def test_the_summary_opens_with_what_each_class_is_like(fitted):
    opening = fitted.summary().splitlines()[:14]
    assert sum(" = no" in line for line in opening) == sum(" = yes" in line for line in opening) == 4
    assert not any("noise" in line or "smokes" in line for line in opening)
    assert "Block 0" in fitted.summary(full=True) and "Block 0" not in fitted.summary()


@pytest.mark.parametrize(("name", "options"), [("alzheimer", PAPER), ("cheating", {"exclude": "GPA"})])
def test_one_class_beside_latent_classes_opens_with_the_call_to_make(data_dir, name, options):
    fit = cmm.fit(pd.read_csv(data_dir / f"{name}.csv"), range(1, 4), **options)
    assert fit.n_classes == 1 and 'cmm.fit(table, 2, prefer="classes")' in " ".join(
        fit.summary().split()[:60]
    )


@pytest.mark.slow
def test_the_protections_hold_in_folds_replicates_and_with_covariates(survey):
    table, classes = survey
    rng = np.random.default_rng(0)
    table = table.assign(age=rng.normal(classes * 1.0), weight=rng.uniform(0.5, 1.5, len(table)))
    fit = cmm.fit(table, 2, covariates="age", weights="weight", weight_type="sampling", cv=2)
    assert adjusted_rand_score(classes, fit.predict()) > 0.8 and np.isfinite(fit.selection["cv"]).all()
    assert fit.variables["shared"].sum() == 11
