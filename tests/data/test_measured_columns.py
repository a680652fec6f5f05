import numpy as np
import pandas as pd
import pytest
from measurements import two_groups

import cmm_jax as cmm
from cmm_jax.data.codebook import Codebook
from cmm_jax.data.encode import encode_table

TABLE = two_groups(0, 100).round(3).assign(n=np.arange(100) % 7, word=["x", "y"] * 50, yes=[True, False] * 50)


def with_cell(column, value):
    table = TABLE.astype({column: object if isinstance(value, str) else float})
    table.loc[17, column] = value
    return table


def doubts(table, **options):
    return " ".join(cmm.inspect(table, **{"continuous": ["a", "b", "c"], **options}).doubts)


@pytest.mark.parametrize("table", [TABLE, TABLE.astype(str), TABLE.convert_dtypes()])
def test_true_takes_the_numeric_columns_that_no_other_option_names(table):
    found = cmm.inspect(table, continuous=True, poisson="n", bins={"c": 2})
    assert found.columns["read_as"].tolist() == [
        "continuous",
        "continuous",
        "bins",
        "poisson",
        "levels",
        "levels",
    ]
    assert not found.doubts


def test_values_come_back_exactly_also_through_a_stored_codebook():
    table = two_groups(1).assign(n=3, m=np.arange(300) % 4)
    table.loc[5, "a"], table.loc[6, "b"], table.loc[7, "c"] = np.nan, -99, -1
    encoded = encode_table(table, continuous=["a", "b", "c", "n"], poisson="m", missing=-99)
    codebook = Codebook.from_json(encoded.codebook.to_json())
    np.testing.assert_array_equal(codebook.encode(table.iloc[:, ::-1])[0], encoded.codes)
    pd.testing.assert_frame_equal(
        codebook.decode(encoded.codes), table.drop(columns="n").replace(-99, np.nan), check_exact=True
    )
    assert encoded.notices == ("Set aside as constant, with only one level: 'n'.",)


@pytest.mark.parametrize(
    ("column", "value", "told"),
    [
        ("a", np.inf, "'a' must hold finite numbers, and has 'inf' in row 17"),
        ("a", "tall", "'a' must hold finite numbers, and has 'tall' in row 17"),
        ("a", 1e200, "'a' must hold numbers within 1e.150, and has 1e.200 in row 17"),
        ("n", -1, "'n' must hold whole counts from 0 up, and has -1 in row 17"),
        ("n", 2.5, "'n' must hold whole counts from 0 up, and has 2.5 in row 17"),
    ],
)
def test_a_bad_value_is_named_with_its_row_at_fitting_and_in_new_rows(column, value, told):
    options = {"continuous": ["a", "b", "c"], "poisson": ["n"]}
    with pytest.raises(cmm.CmmError, match=told):
        cmm.fit(with_cell(column, value), 2, **options)
    with pytest.raises(cmm.CmmError, match=told):
        encode_table(TABLE, **options).codebook.encode(with_cell(column, value))


def test_each_trap_has_its_own_message():
    assert not doubts(TABLE)
    assert "-99 stand apart from the other values of 'a'" in doubts(with_cell("a", -99))
    assert not doubts(with_cell("a", -99), missing=-99)
    assert "'a' has a pile of 40% of its values at 0" in doubts(TABLE.assign(a=TABLE["a"].clip(0)))
    assert "'a' have at most 5 different values" in doubts(TABLE.assign(a=TABLE["n"] % 3))
    assert "'a' number the rows" in doubts(TABLE.assign(a=TABLE.index))
    assert "1234.5 in 'a'" in doubts(with_cell("a", 1234.5))


@pytest.mark.parametrize("gaps", [0, 0.25])
def test_a_total_is_refused_where_it_could_join_its_parts(gaps):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(500, 20))).add_prefix("x").eval("total = 2 * x3 - x7 + 100")
    table = table.mask(rng.random(table.shape) < gaps)
    with pytest.raises(cmm.CmmError, match="'total' is collinear with 'x3', 'x7'"):
        cmm.fit(table, 2, continuous=True)
    assert cmm.inspect(table, continuous=True).options["exclude"] == ["total"]
    assert not cmm.inspect(
        table.assign(total=table["total"] + rng.normal(0, 0.01, 500)), continuous=True
    ).doubts


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({}, r"continuous=\['a'\] \(--continuous a\), or bin it with bins="),
        ({"continuous": ["a"], "ordered": ["a"]}, "both `ordered` and `continuous`"),
        ({"continuous": ["n"], "poisson": ["n"]}, "both `poisson` and `continuous`"),
        ({"continuous": ["d"]}, "no column 'd', which `continuous` names"),
        ({"poisson": True}, "`poisson` must be a list"),
        ({"continuous": True, "columns": ["word", "yes"]}, "no column that is left for it holds numbers"),
        ({"continuous": ["a", "b"], "covariates": "a"}, "`continuous` names the covariate 'a'"),
        ({"continuous": True, "variances": "same"}, "`variances` must be one of"),
        ({"columns": ["word", "yes"], "variances": "free"}, "`variances` is for continuous columns"),
        ({"continuous": True, "bind": [["a", "word"]]}, "the nominal 'word' with the continuous 'a'"),
        ({"continuous": True, "sweeps": 10}, "nominal columns only"),
    ],
)
def test_a_bad_option_names_its_remedy(options, told):
    with pytest.raises(cmm.CmmError, match=told):
        cmm.fit(TABLE, 2, **options)
