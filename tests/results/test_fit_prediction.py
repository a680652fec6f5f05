import pickle

import numpy as np
import pandas as pd
import pytest
from enumeration import agreeing, joint_table
from given_models import fit_given
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats

from cmm_jax.errors import CmmError
from cmm_jax.model import prediction
from cmm_jax.runtime import programs
from cmm_jax.runtime.threads import jit_for_one_core

NAMES = list("abcde")


def test_loglik_is_that_of_the_listed_modes(survey, survey_fit):
    rows, joint = joint_table(survey_fit, survey)
    assert survey_fit.loglik == pytest.approx(np.log(agreeing(rows, survey) @ joint.sum(axis=1)).sum())
    assert survey_fit.n_params == len(survey_fit.modes) + survey_fit.n_classes - 1


def test_prediction_matches_enumeration_of_the_smoothed_model(survey, survey_fit):
    rows, joint = joint_table(survey_fit, survey, smoothed=True)
    expected = agreeing(rows, survey) @ joint
    np.testing.assert_allclose(survey_fit.score_samples(survey), np.log(expected.sum(axis=1)))
    np.testing.assert_allclose(survey_fit.predict_proba(survey), expected / expected.sum(axis=1)[:, None])
    assert survey_fit.predict(survey).tolist() == expected.argmax(axis=1).tolist()
    assert np.exp(survey_fit.score_samples(rows)).sum() == pytest.approx(1)


@pytest.mark.parametrize("method", ["predict", "predict_proba", "score_samples", "impute"])
def test_results_keep_the_index_and_default_to_the_fitted_rows(survey, survey_fit, method):
    call = getattr(survey_fit, method)
    assert call(survey.iloc[::-2]).index.equals(survey.index[::-2])
    assert call().to_numpy().tolist() == call(survey[NAMES]).to_numpy().tolist()
    assert len(call(survey.iloc[:0])) == 0


def test_columns_match_by_name(survey, survey_fit):
    shuffled = survey.iloc[:, ::-1].rename(columns=lambda name: f" {name.upper()} ")
    assert_frame_equal(survey_fit.predict_proba(shuffled), survey_fit.predict_proba(survey))


def test_absent_column_and_unseen_level_are_named_or_read_as_missing(survey, survey_fit):
    blanked = survey_fit.predict_proba(survey.assign(c=None))
    for rows, named in [(survey.drop(columns="c"), "'c'"), (survey.assign(c="new"), "'new'")]:
        with pytest.raises(CmmError, match=f"{named}.*unknown='missing'"):
            survey_fit.predict(rows)
        assert_frame_equal(survey_fit.predict_proba(rows, unknown="missing"), blanked)


def test_a_row_with_nothing_observed_gets_the_proportions(survey_fit):
    blank = pd.DataFrame([dict.fromkeys(NAMES)])
    assert survey_fit.predict_proba(blank).iloc[0].tolist() == survey_fit.proportions.tolist()
    assert survey_fit.score_samples(blank).tolist() == [0.0]


def test_a_row_that_the_maximum_rules_out_is_still_predicted():
    table = pd.DataFrame([list("xxxxx")] * 30 + [list("yyyyy")] * 20, columns=NAMES)
    fit, mixed = fit_given(table, 2), pd.DataFrame([list("xxxxy")], columns=NAMES)
    assert fit.loglik == pytest.approx(30 * np.log(0.6) + 20 * np.log(0.4))
    expected = 0.6 * (31 / 32) ** 4 / 32 + 0.4 * (1 / 22) ** 4 * 21 / 22
    assert fit.score_samples(mixed).item() == pytest.approx(np.log(expected))
    assert fit.pattern_counts(mixed)["expected"].item() < 1e-12
    assert fit.simulate(300).nunique(axis=1).eq(1).all()


def test_chunks_and_row_counts_change_nothing_and_compile_little(survey, survey_fit, monkeypatch):
    monkeypatch.setattr(programs, "_jax_keeps_them", lambda: True)
    whole, filled = survey_fit.predict_proba(survey), survey_fit.impute(survey)
    program = jit_for_one_core(prediction.infer, static_argnums=0)._jitted
    compiled = program._cache_size()
    for candidate in survey_fit.candidates.values():
        for n_rows in (1, 7, 150):
            candidate.predict(survey.iloc[:n_rows])
    assert program._cache_size() == compiled > 0
    np.testing.assert_allclose(survey_fit.predict_proba(pd.concat([survey] * 8)), np.tile(whole, (8, 1)))
    # So many rows with a gap in one block that both prediction and filling take several chunks.
    many = np.r_[: len(survey), np.resize(np.flatnonzero(survey["a"].isna()), 1 << 17)]
    assert_frame_equal(survey_fit.predict_proba(survey.iloc[many]), whole.iloc[many])
    assert_frame_equal(survey_fit.impute(survey.iloc[many]), filled.iloc[many])


def test_impute_picks_each_blocks_likeliest_cell_and_keeps_the_rest(survey, survey_fit):
    gappy = survey.mask(np.random.default_rng(1).random(survey.shape) < 0.3)
    before, filled = gappy.copy(), survey_fit.impute(gappy)
    assert_frame_equal(gappy, before)
    assert_series_equal(filled["town"], gappy["town"])
    rows, joint = joint_table(survey_fit, survey, smoothed=True)
    chances = pd.DataFrame((agreeing(rows, gappy) * joint.sum(axis=1)).T)
    for block in map(list, survey_fit.blocks):
        by_cell = chances.groupby([rows[name] for name in block]).sum()
        best = by_cell.index.to_frame().to_numpy(object)[by_cell.to_numpy().argmax(axis=0)]
        assert filled[block].to_numpy(object).tolist() == best.tolist()


def test_impute_keeps_categories_and_adds_absent_columns(survey, survey_fit):
    ordered = pd.CategoricalDtype(["yes", "no"], ordered=True)
    filled = survey_fit.impute(survey.astype({"a": ordered}).drop(columns="d"), unknown="missing")
    assert filled["a"].dtype == ordered
    assert filled[NAMES].notna().all(axis=None)


def test_simulated_rows_follow_the_maximum(survey, survey_fit):
    rows, joint = joint_table(survey_fit, survey)
    drawn = survey_fit.simulate(100_000, seed=1, class_column="class")
    counts = (
        drawn.groupby([*NAMES, "class"]).size().unstack().reindex(pd.MultiIndex.from_frame(rows)).fillna(0)
    )
    assert stats.chisquare(counts.to_numpy().ravel(), joint.ravel() * len(drawn)).pvalue > 0.001
    assert_frame_equal(survey_fit.simulate(100_000, seed=1), drawn[NAMES])
    assert not survey_fit.simulate(100_000, seed=2).equals(drawn[NAMES])


@pytest.mark.parametrize(
    "arguments", [{"n_rows": 0}, {"n_rows": 2.5}, {"n_rows": 10**15}, {"seed": -1}, {"class_column": "a"}]
)
def test_simulate_refuses_bad_arguments(survey_fit, arguments):
    with pytest.raises(CmmError, match=f"{next(iter(arguments))}|memory"):
        survey_fit.simulate(**{"n_rows": 5} | arguments)


def test_a_fit_pickles_and_cannot_be_changed_through_its_arrays(survey_fit):
    copy = pickle.loads(pickle.dumps(survey_fit))
    copy.proportions[:] = 0
    copy.n_modes[:] = 0
    assert copy.summary() == survey_fit.summary() == pickle.loads(pickle.dumps(copy.summary()))
    assert_frame_equal(copy.predict_proba(), survey_fit.predict_proba())
