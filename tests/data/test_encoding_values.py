"""What counts as a level, a gap or a usable column."""

import datetime
import decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cmm_jax.data import limits
from cmm_jax.data.encode import encode_table
from cmm_jax.data.example.votes import load_votes
from cmm_jax.errors import CmmError
from cmm_jax.runtime import memory


def one_column(values, **options):
    encoded = encode_table(pd.DataFrame({"x": values}), **options)
    return encoded.codebook.variables[0].levels, encoded.codes[:, 0].tolist(), " ".join(encoded.notices)


def test_bundled_votes_have_the_published_totals():
    votes = load_votes()
    assert votes.shape == (435, 17)
    assert votes["party"].value_counts().to_dict() == {"democrat": 267, "republican": 168}
    assert np.count_nonzero(encode_table(votes).codes == -1) == 392


ROWS = [[1, 0], [2, None], [1, 5], [None, 5]]
COLUMNS = {"0": [1, 2, 1, None], "1": [0, None, 5, 5]}
TABLES = {
    "rows": ROWS,
    "tuples": tuple(map(tuple, ROWS)),
    "records": [dict(enumerate(row)) for row in ROWS],
    "columns": COLUMNS,
    "floats": np.array(ROWS, float),
    "objects": np.array(ROWS, object),
    "masked": np.ma.masked_equal([[1, 0], [2, 9], [1, 5], [9, 5]], 9),
    "text": np.array([["1", "0"], ["2.0", ""], [" 1", "5"], ["NA", "5"]]),
    "bytes": np.array([[b"1", b"0"], [b"2", b""], [b"1", b"5"], [b"", b"5"]]),
    "polars": pl.DataFrame(COLUMNS),
    "polars lazy": pl.LazyFrame(COLUMNS),
    "polars categorical": pl.DataFrame(COLUMNS).cast(pl.String).cast(pl.Categorical),
    "arrow": pa.table(COLUMNS),
    "arrow batch": pa.record_batch(COLUMNS),
    **{
        dtype: pd.DataFrame(COLUMNS).astype(dtype)
        for dtype in ("Int8", "Float64", "string", "category", "int64[pyarrow]", "Sparse[float]")
    },
}


@pytest.mark.parametrize("kind", [*TABLES, "jax"])
def test_every_kind_of_table_gives_the_same_codes(kind):
    encoded = encode_table(jnp.array(TABLES["floats"]) if kind == "jax" else TABLES[kind])
    assert encoded.codebook.names == ("0", "1")
    assert encoded.codes.tolist() == [[0, 0], [1, -1], [0, 1], [-1, 1]]
    assert encoded.codes.dtype == np.int16


def test_the_index_is_kept_and_the_table_is_not_changed():
    table = pd.DataFrame({" x ": ["a ", "NA", "b"], "w": [1.0, 2.0, 3.0]}, index=["p", "q", "p"])
    before = table.copy()
    encoded = encode_table(table, weights="w")
    encoded.weights[:] = 0
    assert encoded.index.equals(table.index)
    assert encoded.codebook.encode(table)[1].equals(table.index)
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    ("values", "levels", "codes"),
    [
        ([1, 1.0, "1", "1.0", decimal.Decimal(1), 2], (1, 2), [0, 0, 0, 0, 0, 1]),
        ([1.0, np.nan, 2.0], (1, 2), [0, -1, 1]),
        ([10, -3, 0, 2], (-3, 0, 2, 10), [3, 0, 1, 2]),
        (["10", "9", "other", "-1"], ("-1", "9", "10", "other"), [2, 1, 3, 0]),
        (["q10", "q2"], ("q2", "q10"), [1, 0]),
        (["01", "02"], ("01", "02"), [0, 1]),
        (["2E1", "20"], ("20", "2E1"), [1, 0]),
        ([2**60, 2**60 + 1], (2**60, 2**60 + 1), [0, 1]),
        (np.array([0.1, 0.2], np.float32), (0.1, 0.2), [0, 1]),
        (pd.array([True, None, False]), (False, True), [1, -1, 0]),
        (pd.to_datetime(["2020-01-02", None, "2020-01-01"]), ("2020-01-01", "2020-01-02"), [1, -1, 0]),
        ([datetime.date(2020, 1, 1), "2020-01-01", "z"], ("2020-01-01", "z"), [0, 0, 1]),
        ([" a", "a\u00a0", "b\t", "\u200bb", "  "], ("a", "b"), [0, 0, 1, 1, -1]),
        (["\u00e9", "e\u0301", "a b", "a\u00a0b"], ("a b", "\u00e9"), [1, 1, 0, 0]),
        (["１", "1", "\u22122"], ("\u22122", 1), [1, 1, 0]),
        (pd.Categorical(["hi", "lo"], ["lo", "mid", "hi"], ordered=True), ("lo", "hi"), [1, 0]),
        (pd.Categorical(["hi", "lo"], ["lo", "mid", "hi"]), ("hi", "lo"), [0, 1]),
    ],
)
def test_levels_and_their_order(values, levels, codes):
    assert one_column(values) == (levels, codes, "")


def test_polars_and_arrow_keep_an_order_of_categories():
    ordered = pl.DataFrame({"x": pl.Series(["hi", "lo"], dtype=pl.Enum(["lo", "hi"]))})
    arrow = pa.table({"x": pa.DictionaryArray.from_arrays([1, 0], ["lo", "hi"], ordered=True)})
    for table in (ordered, arrow):
        assert encode_table(table).codebook.variables[0].levels == ("lo", "hi")


def test_unused_categories_count_only_when_asked_for():
    column = pd.Categorical(["hi", "lo"], ["lo", "mid", "hi"], ordered=True)
    assert one_column(column, keep_unused=True)[:2] == (("lo", "mid", "hi"), [2, 0])


def test_a_level_of_no_weight_is_like_an_absent_row():
    levels, codes, notice = one_column(["a", "b", "c"], weights=[2, 1, 0])
    assert (levels, codes) == (("a", "b"), [0, 1, -1])
    assert "'c' only in rows of weight 0" in notice


def test_merging_two_spellings_of_a_number_is_reported():
    levels, _, notice = one_column(["1.1", "1.10", "2"])
    assert levels == (1.1, "2")
    assert "'1.1', '1.10'" in notice


def test_case_is_kept_with_a_notice_or_merged_on_request():
    values = ["black_white", "BLACK_white", "white"]
    levels, _, notice = one_column(values)
    assert len(levels) == 3
    assert all(word in notice for word in ("'x'", "'black_white'", "'BLACK_white'", "merge_case"))
    assert one_column(values, merge_case=True) == (("black_white", "white"), [0, 0, 1], "")


def test_a_stray_full_stop_is_reported():
    assert "'white.' both with and without" in one_column(["white", "white.", "etc."])[2]


def test_usual_markers_are_counted_and_none_is_an_answer():
    levels, codes, notice = one_column(["None", "few", "none", "NA", " N/A", "NA", "", None, "."])
    assert levels == ("few", "None", "none")
    assert codes.count(-1) == 6
    assert "4 cell(s) holding 'NA', 'N/A', '.'" in notice


def test_the_user_names_other_markers_and_keeps_usual_ones():
    assert "missing='?'" in one_column(["?", "a", "b"])[2]
    assert one_column(["?", -99.0, "-99", "a", "b"], missing=["?", "-99"]) == (
        ("a", "b"),
        [-1, -1, -1, 0, 1],
        "",
    )
    assert one_column(["NA", "EU"], not_missing="NA") == (("EU", "NA"), [1, 0], "")
    encoded = encode_table({"a": [1, 2, 9], "b": [1, 2, 9]}, missing={"B": 9})
    assert encoded.codes[2].tolist() == [2, -1]


def test_a_constant_column_is_set_aside():
    encoded = encode_table({"a": [1, 2, 1], "same": ["p", None, "p"]})
    assert (encoded.codebook.names, encoded.codebook.constant) == (("a",), ("same",))
    assert "'same'" in encoded.notices[0]


def test_choosing_columns():
    table = {"a": [1, 2], "b": [1, 2], "c": [1, 2], "n": ["3", "0.5"]}
    assert encode_table(table, columns=["c", " A"]).codebook.names == ("c", "a")
    encoded = encode_table(table, exclude="b", weights="n")
    assert (encoded.codebook.names, encoded.weights.tolist()) == (("a", "c"), [3, 0.5])


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (range(100), "identifier.*exclude.*bins"),
        ([f"id{row}" for row in range(12)], "identifier or free text.*exclude"),
        (pd.Categorical([f"id{row}" for row in range(100)]), "identifier or free text"),
        (["fine"] * 30 + [f"comment {row}" for row in range(70)], "free text.*exclude"),
        (np.tile(np.arange(350, 400) / 10, 20), "continuous.*exclude.*bins"),
        (np.tile(np.arange(limits.MAX_LEVELS + 1), 3), "limit is 1,024"),
        ([None, "", "NA"], "no values.*exclude"),
        ([[1], [2]], "nested.*exclude"),
    ],
)
def test_a_column_that_is_not_categorical_is_refused_by_name(values, words):
    with pytest.raises(CmmError, match=f"'x'.*{words}"):
        one_column(values)


def test_many_levels_are_allowed_when_they_are_real():
    assert len(one_column([f"job {row % 300}" for row in range(3000)])[0]) == 300
    assert len(one_column(range(50), categorical="x")[0]) == 50
    assert len(one_column([f"town {row}" for row in range(25)], weights=[40] * 25)[0]) == 25
    assert "bin it" in one_column(np.tile(np.arange(18, 90), 10))[2]
    with pytest.raises(CmmError, match="limit is 1,024"):
        one_column(range(limits.MAX_LEVELS + 1), categorical="x")


PAIR = pd.DataFrame({"a": [1, 2], "b": [1, 2]})


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (PAIR.iloc[:0], {}, "empty"),
        ([], {}, "empty"),
        ("survey.csv", {}, "read_table"),
        (None, {}, "NoneType"),
        (np.zeros(3), {}, "2-D"),
        ([1, 2], {}, "list of rows"),
        ([[1, 2], [1]], {}, "Row 1 has 1 values"),
        ({"a": [1, 2], "b": [1]}, {}, "equal length"),
        (PAIR.set_axis(["a", "a "], axis=1), {}, "Duplicate column names: 'a'"),
        (PAIR.iloc[:1], {}, "Every column is constant"),
        (PAIR, {"exclude": ["a", "b"]}, "No column is left"),
        (PAIR, {"exclude": "aa"}, "no column 'aa', which `exclude` names. Did you mean 'a'"),
        (PAIR, {"weights": "count"}, "no column 'count'"),
        (PAIR, {"weights": [1, -2]}, "negative weight -2 in row 1"),
        (PAIR, {"weights": [None, 1]}, "missing weight in row 0"),
        (PAIR.assign(w=[1, np.inf]), {"weights": "w"}, "'w' has an infinite weight"),
        (PAIR, {"weights": ["1", "many"]}, "'many', which is not a number"),
        (PAIR, {"weights": [0, 0]}, "add up to 0"),
        (PAIR, {"weights": [1, 2, 3]}, "each of the 2 rows"),
        (PAIR, {"weights": pd.Series([1, 2], [1, 0])}, "another order"),
        (PAIR, {"bins": 3}, "must map column names"),
        (np.eye(2, limits.MAX_VARIABLES + 1), {}, "limit is 2,000"),
    ],
)
def test_bad_input_names_its_cause(table, options, words):
    with pytest.raises(CmmError, match=words):
        encode_table(table, **options)


def test_a_job_beyond_memory_is_refused(tmp_path, monkeypatch):
    memory.require_memory(1, "A small job", "")
    with pytest.raises(CmmError, match=r"A big job needs about 1,048,576\.0 GiB.*Use less\."):
        memory.require_memory(2**50, "A big job", "Use less.")
    (tmp_path / "memory.max").write_text("1000\n")
    monkeypatch.setattr(memory, "_CGROUP_LIMITS", [tmp_path / "memory.max"])
    with pytest.raises(CmmError, match="Coding the table needs"):
        encode_table(PAIR)
