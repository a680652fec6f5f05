"""New rows in another spelling, and rows with no answer."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from study_example import ITEMS, PLAIN, example, quiet_fit

import cmm_jax as cmm
from cmm_jax.data.study import reading

WORDS = example()[0].replace({item: {0: "not at all", 1: "yes"} for item in ITEMS})
BLANK = example()[0].assign(**dict.fromkeys(ITEMS))[:300]
PADDED = pd.concat([BLANK, example()[0]], ignore_index=True)


@pytest.mark.parametrize("respell", [str.title, str.upper, lambda text: text.replace(" ", "  ").capitalize()])
def test_labels_match_across_case_and_spacing_with_a_notice(respell):
    fit = quiet_fit(WORDS, covariates="region")
    wave = WORDS.assign(**{name: WORDS[name].map(respell) for name in [*ITEMS, "region"]})
    with pytest.warns(cmm.CmmWarning, match="only in case or spacing") as caught:
        pd.testing.assert_frame_equal(fit.predict_proba(wave), fit.predict_proba())
    assert len(caught) == 2


def test_unknown_missing_warns_if_it_empties_much_of_a_column():
    fit = quiet_fit(WORDS, covariates="region")
    with pytest.raises(cmm.CmmError, match=r"'oui'.*Rename"):
        fit.predict(WORDS.replace("yes", "oui"))
    for rows, words in [
        (WORDS.replace("yes", "oui"), r"answers in 'q0' \('oui'\)"),
        (WORDS.drop(columns="q3"), "all of 'q3'"),
        (WORDS.replace("west", "ouest"), "answers in 'region'"),
    ]:
        with pytest.warns(cmm.CmmWarning) as caught:
            fit.predict(rows, unknown="missing")
        assert pd.Series([str(one.message) for one in caught]).str.contains(words).any()
    with warnings.catch_warnings(action="error"):
        fit.predict(WORDS.assign(q0=WORDS["q0"].mask(WORDS.index < 5, "oui")), unknown="missing")


@pytest.mark.parametrize("options", [{}, {"covariates": "x"}, {"weights": "w", "weight_type": "sampling"}])
def test_rows_with_no_answer_change_nothing_and_are_still_predicted(options, tmp_path):
    table = example()[0]
    clean, fit = quiet_fit(table, **options), quiet_fit(PADDED, **options)
    assert "300 of 1,800 rows have no answer" in fit.notices[0]
    assert (fit.n_rows, fit.total_weight, len(fit.predict())) == (1500, 1500, 1800)
    pd.testing.assert_frame_equal(fit.selection, clean.selection)
    fit.save(tmp_path / "m")
    loaded = cmm.load(tmp_path / "m")
    pd.testing.assert_frame_equal(loaded.crosstab("vote", PADDED), clean.crosstab("vote", table))
    pd.testing.assert_frame_equal(loaded.outcomes("y", PADDED), clean.outcomes("y", table), rtol=1e-3)


def test_files_of_releases_that_counted_rows_with_no_answer_still_serve(tmp_path, monkeypatch):
    options = {"covariates": "x", "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr(reading, "has_answers", lambda codes, _: np.ones(len(codes), bool))
        earlier = quiet_fit(PADDED, **options)
    resumed = quiet_fit(PADDED, **options)
    assert resumed.bic == earlier.bic and resumed.n_rows == 1800 and "Start afresh" in resumed.notices[0]
    resumed.save(tmp_path / "m")
    document = json.loads((tmp_path / "m").read_text()) | {"format_version": 2}
    del document["counts_unanswered"]
    (tmp_path / "m").write_text(json.dumps(document))
    pd.testing.assert_frame_equal(
        cmm.load(tmp_path / "m").outcomes("y", PADDED), resumed.outcomes("y", PADDED)
    )


def test_the_criteria_are_those_of_mplus_which_leaves_out_rows_with_no_answer(data_dir):
    with pytest.warns(cmm.CmmWarning) as caught:
        fit = cmm.fit(cmm.read_table(data_dir / "pydi.csv"), 4, weights="count", **PLAIN | {"starts": 32})
    assert any("(of weight 9) have no answer" in str(one.message) for one in caught)
    found = fit.selection.loc[4, ["bic", "sabic", "entropy"]].astype(float)
    np.testing.assert_allclose(found, [6988.140, 6889.658, 0.753], atol=0.005)
