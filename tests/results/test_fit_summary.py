import dataclasses
import html

import numpy as np
import pandas as pd
import pytest
from calibration import BLOCKS, N_MODES
from enumeration import agreeing, joint_table
from given_models import fit_given, outcome_of
from pandas.testing import assert_frame_equal
from scipy import stats

from cmm_jax.api.result import Fit
from cmm_jax.data.encode import encode_table
from cmm_jax.errors import CmmError
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.results.assemble import assemble


@pytest.fixture(scope="module")
def encoded(survey):
    return encode_table(survey, exclude="town")


@pytest.fixture(scope="module")
def outcomes(encoded):
    return [outcome_of(encoded, size, BLOCKS, N_MODES) for size in (1, 2, 3)]


def changed(outcome, **fields):
    return dataclasses.replace(outcome, estimate=dataclasses.replace(outcome.estimate, **fields))


def test_criteria_follow_their_definitions(survey, survey_fit):
    rows, joint = joint_table(survey_fit, survey)
    entropy, n = stats.entropy(agreeing(rows, survey) @ joint, axis=1).sum(), len(survey)
    deviance, n_params = -2 * survey_fit.loglik, 1 + 2 * 4 * N_MODES
    expected = {
        "n_params": n_params,
        "bic": deviance + n_params * np.log(n),
        "aic": deviance + 2 * n_params,
        "sabic": deviance + n_params * np.log((n + 2) / 24),
        "icl": deviance + n_params * np.log(n) + 2 * entropy,
        "entropy": 1 - entropy / (n * np.log(2)),
        "smallest_class": survey_fit.proportions[-1],
    }
    assert survey_fit.selection.loc[2, list(expected)].to_dict() == pytest.approx(expected)
    assert survey_fit.selection.notna().all(axis=None)
    assert [one.bic for one in survey_fit.candidates.values()] == survey_fit.selection["bic"].tolist()


def test_kappa_and_rho(survey_fit):
    assert survey_fit.blocks == (("a", "b"), ("c",), ("d",), ("e",))
    np.testing.assert_allclose(survey_fit.kappa, [[2 / 5, 1, 1, 1]] * 2)
    totals = survey_fit.modes.groupby(["class", "block"])["probability"].sum().unstack()
    np.testing.assert_allclose(survey_fit.rho, totals)


@pytest.mark.parametrize(("criterion", "expected"), [("bic", 2), ("aic", 3), ("sabic", 2), ("cv", 1)])
def test_the_criterion_chooses(encoded, outcomes, criterion, expected):
    # Nine more parameters for a gain of 10: enough for AIC alone.
    third = changed(outcomes[2], loglik=outcomes[1].estimate.loglik + 10)
    cv = {1: (-4.0, 0.1), 2: (-4.5, 0.1), 3: (-4.2, 0.1)}
    fit = Fit(assemble(encoded, [third, *outcomes[:2]], criterion=criterion, settings={}, cv=cv))
    assert fit.n_classes == expected
    assert fit.selection["cv"].tolist() == [-4.0, -4.5, -4.2]


def test_a_criterion_that_cannot_be_used_is_refused(encoded, outcomes):
    with pytest.raises(CmmError, match="criterion"):
        assemble(encoded, outcomes, criterion="cv", settings={})


def test_weights_count_as_repeated_rows(survey):
    counts = np.arange(len(survey)) % 3
    weighted = fit_given(survey, [1, 2], BLOCKS, N_MODES, exclude="town", weights=counts)
    repeated = fit_given(survey.loc[survey.index.repeat(counts)], [1, 2], BLOCKS, N_MODES, exclude="town")
    for name in ("goodness_of_fit", "cramers_v", "bivariate_residuals", "pattern_counts", "profiles"):
        assert_frame_equal(getattr(weighted, name)(), getattr(repeated, name)())
    assert_frame_equal(weighted.selection, repeated.selection)
    np.testing.assert_allclose(weighted.score_samples(survey), repeated.score_samples(survey))


def test_a_sound_fit_has_no_warning(survey_fit):
    assert survey_fit.warnings == ()
    assert "Warnings" not in survey_fit.summary()


def test_each_trouble_is_warned_of_first(encoded, outcomes):
    good = outcomes[1]
    emptied = Proportions(np.array([1.0, 0.0]))
    lonely = dataclasses.replace(good, searched=True, chain_bics=(good.chain_bics[0], good.chain_bics[0] + 3))
    for expected, candidates in {
        "EM did not converge with 2 classes": [changed(good, converged=False)],
        "EM did not converge with 3 classes": [*outcomes[:2], changed(outcomes[2], converged=False)],
        "Class 1 is empty": [changed(good, membership=emptied)],
        "max_block_cells=8 was hit": [dataclasses.replace(good, limits_hit=("max_block_cells",))],
        "Only one of 2 chains": [lonely],
        "None of 2 chains": [changed(lonely, loglik=good.estimate.loglik + 5)],
        "the most that were tried": outcomes[:2],
        "the fewest that were tried": outcomes[1:],
    }.items():
        fit = Fit(assemble(encoded, candidates, settings={"max_block_cells": np.int64(8)}))
        assert [expected in warning for warning in fit.warnings] == [True]
        assert fit.summary().startswith("Warnings")
        assert np.isfinite(fit.predict_proba()).all(axis=None)


def test_summary_tells_the_model_in_the_users_labels(survey, survey_fit):
    text, page = str(survey_fit.summary(full=True)), survey_fit.summary(full=True)._repr_html_()
    assert survey_fit._repr_html_() == survey_fit.summary()._repr_html_()
    n_missing = survey.isna().to_numpy().sum()
    told = ["2 classes", f"{n_missing} cells", f"BIC {survey_fit.bic:.2f}", "a | b", "<b>more</b>", "$10-$20"]
    for words in [*told, "kappa", "rho", "Identifiability: established", "reached the best model"]:
        assert words in text
        assert html.escape(words) in page
    assert "<b>" not in page
    assert "mathjax_ignore" in page


def test_summary_cuts_long_lists_and_shows_control_characters():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(9, size=(100, 23))).rename(columns={0: "<i>\x1b[2Jtwo\nlines"})
    summary = fit_given(table, 1, n_starts=1).summary(full=True)
    assert "And 3 more blocks" in summary
    assert "(3 more modes" in summary
    assert r"\x1b[2Jtwo\nlines" in summary
    assert "<i>" not in summary._repr_html_()


def test_two_blocks_do_not_establish_identifiability(survey):
    fit = fit_given(survey, 2, [["a", "b"], ["c", "d", "e"]], N_MODES, exclude="town", n_starts=4)
    assert not fit.identifiable
    assert "Identifiability: not established" in fit.summary()
