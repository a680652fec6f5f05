"""Covariates and outcomes pass the checks of clustered columns, and take the same remedies."""

import warnings

import numpy as np
import pandas as pd
import pytest
from study_example import ITEMS, example, quiet_fit

import cmm_jax as cmm

SCALES = [range(1, 6), range(11), range(20, 70, 2), ["north", "south", "west"], ["Often", "Sometimes"], ["Y"]]
FAULTS = [-99, 999, -9, 9, "NA", "N/A", "?", "South", "Ofetn", "Often.", "01", None, "north;west"]
# The finding of each kind of notice. The remedy may differ with the column's role.
FINDINGS = [
    "stand apart",
    "were read as missing",
    "differ only in case",
    "If they are one answer",
    "are one number",
    "has the level '?'",
    "one level and blanks",
    "multiple choice",
]


def told(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except cmm.CmmError as error:
            return None, str(error)
    return result, " ".join(str(one.message) for one in caught)


def with_faults(values, faults, rng, n_rows):
    cells = rng.choice(np.array(list(values), object), n_rows)
    for fault in faults:
        cells[rng.choice(n_rows, 2)] = fault
    return pd.Series(cells).infer_objects()


def test_a_covariate_or_an_outcome_gets_every_notice_of_a_clustered_column():
    table, rng, met = example()[0][:300], np.random.default_rng(0), set()
    fit = quiet_fit(table, 1)
    columns = [
        with_faults(scale, [fault, FAULTS[rng.integers(len(FAULTS))]][: 1 + rng.integers(2)], rng, len(table))
        for scale in SCALES
        for fault in FAULTS
    ]
    columns.append(with_faults(["a", "b", "a;b", "b;c", "a;b;c"], [], rng, len(table)))
    for column in columns:
        rows = table[ITEMS].assign(side=column)
        clustered = " ".join(cmm.inspect(rows).doubts)
        expected = {finding for finding in FINDINGS if finding in clustered}
        met |= expected
        covariate = " ".join(told(lambda rows=rows: cmm.inspect(rows, covariates="side"))[0].doubts)
        for text in (covariate, told(lambda rows=rows: fit.outcomes("side", rows))[1]):
            if "If that marks a gap, name it in `missing`" not in text:  # refused outright
                assert {finding for finding in FINDINGS if finding in text} >= expected, set(column)
    assert met == set(FINDINGS)


@pytest.mark.parametrize("code", [-99, 999, -9])
def test_a_gap_code_in_a_measure_is_told_with_a_remedy_that_gives_the_right_value(code):
    table, fit = example()
    gaps = table.index % 17 == 0
    clean = table.assign(x=(table["x"] + 5).mask(gaps), y=(table["y"] + 5).mask(gaps))
    coded = clean.fillna(code)
    for step, name in ((fit.regress, "x"), (fit.outcomes, "y")):
        assert (
            f"{code} stand apart from the other values of '{name}'"
            in told(lambda s=step, n=name: s(n, coded))[1]
        )
        found = told(lambda s=step, n=name: s(n, coded, missing=[code]))[0]
        pd.testing.assert_frame_equal(found, told(lambda s=step, n=name: s(n, clean))[0])
    assert "stand apart" in quiet_fit(coded, covariates="x").notices[0]
    options = cmm.inspect(coded, columns=ITEMS, covariates="x").options
    assert quiet_fit(coded, **options).loglik == quiet_fit(clean, covariates="x").loglik


def test_a_suggested_code_never_takes_an_answer_from_another_column():
    table = pd.DataFrame({"q": [1, 2, 3, 4, 5, 9] * 10, "r": [1, 2] * 30, "score": list(range(15)) * 4})
    assert cmm.inspect(table, covariates="score").options["missing"] == {"q": [9]}
    assert cmm.inspect(table, exclude="score").options["missing"] == {"q": [9]}


def test_merge_case_and_blank_as_no_reach_covariates_and_are_stored(tmp_path):
    clean = example()[0].assign(box=lambda rows: np.where(rows["vote"] == "yes", "x", "no"))
    messy = clean.assign(
        region=clean["region"].mask((clean["region"] == "south") & (clean.index % 3 == 0), "South"),
        box=clean["box"].mask(clean["box"] == "no"),
    )
    options = {"merge_case": True, "blank_as_no": "box"}
    expected = quiet_fit(clean, covariates="region + box")
    quiet_fit(messy, covariates="region + box", **options).save(tmp_path / "m")
    loaded = cmm.load(tmp_path / "m")
    pd.testing.assert_frame_equal(loaded.coefficients, expected.coefficients)
    with warnings.catch_warnings(action="error"):
        pd.testing.assert_frame_equal(loaded.predict_proba(messy), expected.predict_proba())
        for step in ("regress", "outcomes"):
            right = getattr(example()[1], step)(["region", "box"], clean)
            pd.testing.assert_frame_equal(
                getattr(quiet_fit(messy, **options), step)(["region", "box"], messy), right
            )
            pd.testing.assert_frame_equal(
                getattr(example()[1], step)(["region", "box"], messy, **options), right
            )


def test_a_word_among_few_numbers_is_explained():
    table, fit = example()
    clean = table.assign(score=table["y"].round().clip(-1, 2).mask(table.index == 3))
    worded = clean.assign(score=clean["score"].astype(object).fillna("Refused"))
    assert "numbers and also 'Refused'" in told(lambda: fit.outcomes("score", worded))[1]
    assert "Refused" not in told(lambda: fit.outcomes("C(score)", worded))[1]
    found = told(lambda: fit.outcomes("score", worded, missing={"score": "Refused"}))[0]
    pd.testing.assert_frame_equal(found, told(lambda: fit.outcomes("score", clean))[0])
    percent = table.assign(score=(table.index % 4 * 10).astype(str) + "%")
    assert "not as numbers, because of values such as '0%'" in told(lambda: fit.regress("score", percent))[1]
