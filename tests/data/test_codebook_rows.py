"""New rows, bins and the stored form of the codebook."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.encode import encode_table
from cmm_jax.errors import CmmError, CmmWarning

TABLE = pd.DataFrame(
    {
        "Size": [1, 2, 3, -99],
        "colour": ["red", "NA", "Red", "red"],
        "ok": [True, False, True, True],
        "t": [1, 5, 7, 9],
    }
)
ENCODED = encode_table(TABLE, missing=-99, not_missing="NA", bins={"t": [5, "<=7"]})
CODEBOOK = ENCODED.codebook


def stored(codebook):
    return json.loads(json.dumps(codebook.to_json(), allow_nan=False))


def test_columns_match_by_name_and_values_by_meaning():
    rows = {
        "extra": [[], []],
        "T": ["4.5", 100],
        " OK ": ["TRUE", 0.0],
        "Colour": ["NA ", "N/A"],
        "size": ["2.0", -99],
    }
    assert CODEBOOK.encode(rows)[0].tolist() == [[1, 0, 1, 0], [-1, -1, 0, 2]]


def test_rows_without_names_match_by_position():
    assert np.array_equal(CODEBOOK.encode(TABLE.to_numpy())[0], ENCODED.codes)
    with pytest.raises(CmmError, match="none of the model's columns"):
        CODEBOOK.encode(TABLE.to_numpy()[:, :3], unknown="missing")


def test_an_array_has_the_layout_of_the_fitted_table():
    table = pd.DataFrame({"a": [0, 1, 1], "same": 1, "b": [1, 0, 1], "id": [7, 8, 9]})
    for columns in (["b", "a"], ["a", "same", "b"]):
        encoded = encode_table(table, columns=columns)
        codebook = Codebook.from_json(stored(encoded.codebook))
        assert np.array_equal(codebook.encode(table.to_numpy())[0], encoded.codes)
    assert np.array_equal(codebook.encode(table[columns].to_numpy())[0], encoded.codes)
    encoded = encode_table(table[["a", "b"]], columns=["b", "a"])
    with pytest.warns(CmmWarning, match="taken to hold 'a', 'b' in that order"):
        assert np.array_equal(encoded.codebook.encode(table[["a", "b"]].to_numpy())[0], encoded.codes)


def test_an_array_wider_than_the_fitted_one_is_refused():
    codebook = encode_table(np.eye(3), exclude=2).codebook
    assert codebook.encode(np.eye(3))[0].shape == (3, 2)
    with pytest.raises(CmmError, match="4 columns without names, and the model was fitted to 3"):
        codebook.encode(np.eye(4), unknown="missing")


def test_one_row_may_be_a_dict_and_no_rows_are_fine():
    assert CODEBOOK.encode({"Size": 3, "colour": "red", "ok": None, "t": 7})[0].tolist() == [[2, 2, -1, 1]]
    assert CODEBOOK.encode(TABLE.iloc[:0])[0].shape == (0, 4)


def test_absent_columns_and_unseen_levels_are_errors_or_gaps():
    with pytest.raises(CmmError, match=r"lack the column\(s\) 'ok'.*unknown='missing'"):
        CODEBOOK.encode(TABLE.drop(columns="ok"))
    with pytest.raises(CmmError, match=r"'colour' holds 'RED'.*unknown='missing'"):
        CODEBOOK.encode(TABLE.assign(colour="RED"))
    codes, _ = CODEBOOK.encode(TABLE.drop(columns="ok").assign(colour="RED"), unknown="missing")
    assert (codes[:, 1:3] == -1).all()
    assert np.array_equal(codes[:, [0, 3]], ENCODED.codes[:, [0, 3]])
    with pytest.raises(CmmError, match="`unknown` must be"):
        CODEBOOK.encode(TABLE, unknown="ignore")


def test_a_category_that_no_row_uses_is_not_unseen():
    rows = TABLE.assign(colour=pd.Categorical(["red"] * 4, ["red", "green"]))
    assert CODEBOOK.encode(rows)[0][:, 1].tolist() == [2] * 4


def test_names_that_differ_only_in_case_are_not_confused():
    codebook = encode_table({"a": [0, 1], "A": [1, 0]}).codebook
    assert codebook.encode({"A": [0], "a": [1]})[0].tolist() == [[1, 0]]
    with pytest.raises(CmmError, match=r"lack the column\(s\) 'A'"):
        codebook.encode({"a": [1]})
    with pytest.raises(CmmError, match="Duplicate column names"):
        CODEBOOK.encode(TABLE.rename(columns={"Size": "size"}).assign(SIZE=1))


def test_merged_case_holds_for_new_rows():
    codebook = encode_table({"x": ["Yes", "yes", "no"]}, merge_case=True).codebook
    assert Codebook.from_json(stored(codebook)).encode({"x": ["YES", "No"]})[0].tolist() == [[1], [0]]


def test_decoding_gives_the_users_labels():
    table = CODEBOOK.decode(ENCODED.codes, pd.Index(list("wxyz")))
    assert table.loc["y"].tolist() == [3, "Red", True, "[5, 7]"]
    assert table.dtypes[["Size", "ok"]].tolist() == [pd.Int64Dtype(), bool]
    assert table["Size"].isna().tolist() == [False, False, False, True]


def test_the_raw_temperatures_give_the_papers_levels(data_dir):
    raw, cut = pd.read_csv(data_dir / "acute_raw.csv"), pd.read_csv(data_dir / "acute.csv")
    bins = {"Tem": {"cuts": ["<37", "<=38"], "labels": ["cold", "normal", "fever"]}}
    codebook = Codebook.from_json(stored(encode_table(raw, bins=bins).codebook))
    pd.testing.assert_frame_equal(codebook.decode(codebook.encode(raw)[0]), cut)
    with pytest.raises(CmmError, match="'Tem' looks continuous"):
        encode_table(raw)


def test_quantile_bins_agree_with_pandas_and_follow_weights():
    random = np.random.default_rng(0)
    values, counts = random.normal(size=200), random.integers(0, 4, 200)
    assert np.array_equal(encode_table({"x": values}, bins={"x": 4}).codes[:, 0], pd.qcut(values, 4, False))
    weighted = encode_table({"x": values}, bins={"x": 4}, weights=counts)
    assert weighted.codebook == encode_table({"x": values.repeat(counts)}, bins={"x": 4}).codebook


def test_tied_quantiles_still_split_the_column():
    assert encode_table({"x": [1, 5, 5, 5, 5]}, bins={"x": 2}).codes[:, 0].tolist() == [0, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ([3, 2], "rising"),
        ([], "rising"),
        (["warm"], "must look like"),
        ([np.nan], "must look like"),
        (1, "must be 2 to"),
        ({"edges": [1]}, "'cuts' or 'quantiles'"),
        ({"cuts": [2], "labels": ["one"]}, "2 bins"),
        ({"cuts": [2], "labels": [1, 2]}, "bare number"),
    ],
)
def test_bad_bins(request_, words):
    with pytest.raises(CmmError, match=words):
        encode_table({"x": [1, 2, 3]}, bins={"x": request_})


def test_text_in_a_binned_column_is_named():
    with pytest.raises(CmmError, match="'t' is binned, but holds 'about 5'"):
        CODEBOOK.encode(TABLE.assign(t="about 5"))


CELLS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=4),
    st.sampled_from(["1", "1.0", "01", "NA", "a", "A", " a", "true", "1e+400"]),
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(CELLS, min_size=2, max_size=9), st.booleans())
def test_any_column_survives_storage_decoding_and_reordering(values, merge_case):
    table = pd.DataFrame({"x": values}, dtype=object)
    try:
        encoded = encode_table(table, merge_case=merge_case)
    except CmmError as error:
        assert "constant" in str(error) or "no values" in str(error)
        return
    codebook = Codebook.from_json(stored(encoded.codebook))
    assert codebook == encoded.codebook
    assert np.array_equal(codebook.encode(table)[0], encoded.codes)
    assert np.array_equal(codebook.encode(codebook.decode(encoded.codes))[0], encoded.codes)
    assert np.array_equal(encode_table(table[::-1], merge_case=merge_case).codes[::-1], encoded.codes)


@pytest.mark.parametrize(
    "damage",
    [
        {"levels": [1]},
        {"levels": [1, "1.0"]},
        {"levels": [1, None]},
        {"levels": [1, [2]]},
        {"levels": [1, float("nan")]},
        {"levels": [1, -99]},
        {"name": 3},
        {"name": "colour"},
        {"merge_case": "no"},
        {"bins": {"cuts": [2], "labels": ["lo", "hi"]}},
        {"bins": {}},
        {"surplus": 1},
    ],
)
def test_a_damaged_codebook_is_refused(damage):
    data = stored(CODEBOOK)
    data["variables"][0].update(damage)
    with pytest.raises(CmmError):
        Codebook.from_json(data)
