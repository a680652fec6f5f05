"""Formulas, against Formulaic's own evaluation of them."""

import formulaic
import numpy as np
import pandas as pd
import pytest

from cmm_jax import CmmError
from cmm_jax.data.study.covariates import Request
from cmm_jax.data.study.design import sampling_weights_notice

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age": RNG.integers(18, 90, 200),
        "net pay": RNG.gamma(3, size=200),
        "region": RNG.choice(["north", "south", "west"], 200),
        "grade": RNG.integers(1, 4, 200),
    }
)


def learn(formula, table=TABLE, **markers):
    request = Request(table, formula, "covariates", **markers)
    return request.learn(request.complete.astype(float))


@pytest.mark.parametrize(
    "formula",
    [
        "age + C(region)",
        "age * region + np.log(`net pay` + 1)",
        "C(grade):age + C(grade):region",
        "(age + grade + region)**2 + I(age**2)",
        "C(region, contr.treatment('south')) + scale(age) + I(center(grade)**2)",
        "poly(age, 3) + bs(`net pay`, df=4):region",
    ],
)
def test_a_formula_makes_formulaics_columns_for_old_and_new_rows(formula):
    covariates, predictors = learn(formula)
    theirs = formulaic.model_matrix(formula, TABLE)
    assert sorted(covariates.names) == sorted(theirs.columns)
    np.testing.assert_allclose(predictors, theirs[list(covariates.names)], atol=1e-12)
    np.testing.assert_allclose(covariates.encode(TABLE[7:8].astype(str)), predictors[7:8], atol=1e-12)


@pytest.mark.parametrize("term", ["poly(age, 3)", "bs(age, df=6)", "cr(age, df=4)", "scale(age)"])
@pytest.mark.parametrize("seed", range(3))
def test_a_table_of_counts_makes_the_columns_of_its_expanded_rows(term, seed):
    counts = np.random.default_rng(seed).poisson(TABLE["age"] ** 2 / 1000)
    counted = Request(TABLE, term, "covariates").learn(counts.astype(float))[1]
    expanded = learn(term, TABLE.loc[TABLE.index.repeat(counts)])[1]
    np.testing.assert_allclose(counted.repeat(counts, axis=0), expanded, atol=1e-10)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("class", "for"),
        ("net pay 2020", "net pay"),
        ("a b", "a-b"),
        ("it's", "_name__0"),
        ("1", "µ"),
        ("x", "x)"),
    ],
)
def test_any_name_may_stand_in_backticks(one, other):
    table = TABLE[["grade", "age"]].set_axis([one, other], axis=1)
    covariates, predictors = learn(f"C(`{one}`) + I(`{other}` - `{one}`) + `{one}`:`{other}`", table)
    expected = learn("C(grade) + I(age - grade) + grade:age")[1]
    np.testing.assert_array_equal(predictors, expected)
    assert covariates.names[-1] == f"{one}:{other}"


def test_a_natural_spline_holds_a_line_and_goes_on_beyond_the_rows():
    covariates, predictors = learn("cr(age, 3)")
    line = np.linalg.lstsq(predictors, TABLE["age"])[0]
    np.testing.assert_allclose(covariates.encode(pd.DataFrame({"age": [40, 120]})) @ line, [40, 120])


def test_a_list_takes_names_as_they_are_and_a_categorical_keeps_its_order():
    table = TABLE.assign(grade=pd.Categorical(TABLE["grade"], [3, 7, 1, 2])).rename(
        columns={"age": "a`b + 'c'"}
    )
    names = learn(["a`b + 'c'", "grade"], table)[0].names
    assert names == ("Intercept", "a`b + 'c'", "grade[T.1]", "grade[T.2]")


def test_markers_are_gaps_in_covariates():
    table = TABLE.assign(
        age=TABLE["age"].where(TABLE.index > 2, -99), region=["NA", *TABLE["region"][1:]][::-1]
    )
    covariates, predictors = learn("age + region", table, missing=[-99])
    assert np.flatnonzero(np.isnan(predictors).all(axis=1)).tolist() == [0, 1, 2, 199]
    assert np.isnan(covariates.encode(table[:1])).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("aeg", "no column 'aeg'.*Did you mean 'age'"),
        ("age +", "not a formula"),
        ("grade ~ age", "right side only"),
        ("age - 1", "drops the intercept"),
        ("age + age^2", r"write I\(age\*\*2\)"),
        ("1", "names no column"),
        ([], "names no column"),
        (np.ones((200, 2)), "list of the table's columns"),
        ("age + grade + I(2 * age + 1)", r"'I\(2 \* age \+ 1\)' is collinear with 'age':"),
        ("age + I(grade > 9)", "same in all fitted rows"),
        ("log(grade - 1)", "undefined or too large.*grade is 1"),
        ("log(region)", "'region' must hold finite numbers"),
        ("C(`net pay`)", "200 levels"),
        ("C(region, Treatment('east'))", "'east', which no fitted row has"),
        ("poly(grade, 3)", "more parts than its values allow"),
        ("age + eval('age')", "cannot be used"),
    ],
)
def test_a_bad_formula_is_refused(formula, message):
    with pytest.raises(CmmError, match=message):
        learn(formula)


def test_a_word_among_numbers_is_not_taken_for_a_level():
    with pytest.raises(CmmError, match=r"'age' holds numbers and also 'refused'.*`missing`"):
        learn("age", TABLE.assign(age=["refused", *TABLE["age"][1:]]))


def test_which_weights_look_like_sampling_weights():
    patterns = np.indices((2, 2, 2)).reshape(3, -1).T
    respondents, counts = np.tile(patterns, (2, 1)), np.arange(100.0, 108)
    assert not sampling_weights_notice(patterns, counts, 8)
    assert not sampling_weights_notice(respondents, np.arange(1.0, 17), 8)
    assert sampling_weights_notice(respondents, np.tile(counts, 2), 8)
    assert sampling_weights_notice(patterns, counts / 100, 8)
