"""Value labels, and files and arrays that are sound but unusual."""

import csv
import io
import json
import struct

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import cmm_jax as cmm
from cmm_jax.data.codebook import Codebook, Variable
from cmm_jax.data.encode import encode_table


def first(table, **options):
    encoded = encode_table(table, **options)
    return encoded.codebook.variables[0].levels, encoded.codes[:, 0].tolist()


@pytest.fixture(scope="module")
def spss(tmp_path_factory):
    path = tmp_path_factory.mktemp("spss") / "survey.sav"
    pyreadstat.write_sav(
        pd.DataFrame({"a": [1.0, 2, 7, 97], "score": [8.0, 9, 10, 11], "age": [20.0, 30, 60, 89]}),
        str(path),
        column_labels={"a": "Do you?"},
        variable_value_labels={
            "a": {1: "yes", 2: "no", 3: "unused", 7: "Refused", 97: "Not asked"},
            "score": {8: "7", 9: "8", 10: "9", 11: "10"},
            "age": {89: "89 or older"},
        },
        missing_ranges={"a": [{"lo": 90, "hi": 99}]},
    )
    return path


@pytest.fixture(scope="module")
def labelled(spss):
    return cmm.read_table(spss)


def test_a_gap_is_named_by_its_code_at_reading_at_fitting_and_in_the_model(spss, labelled):
    missing = {"a": [7], "score": ["9"]}
    for table in (labelled, cmm.read_table(spss, missing=missing)):
        encoded = encode_table(table, missing=missing, keep_unused=True)
        assert encoded.codebook.variables[0].levels == ("yes", "no", "unused")
        assert encoded.codebook.variables[0].question == "Do you?"
        assert encoded.codebook.variables[1].levels == ("7", "9", "10")
        codebook = Codebook.from_json(json.loads(json.dumps(encoded.codebook.to_json())))
        for codes in (encoded.codes, codebook.encode(labelled)[0]):
            assert codes[:, :2].tolist() == [[0, 0], [1, -1], [-1, 1], [-1, 2]]


def test_a_code_that_is_no_longer_known_is_reported(labelled):
    renamed = labelled[:3].rename(columns={"a": "b"})
    assert "names 7 for column 'b'" in encode_table(renamed, missing={"b": 7}).notices[0]


def test_a_released_model_that_stored_only_the_code_reads_its_file(labelled):
    released = Codebook((Variable("a", ("yes", "no"), missing=(7,)),))
    assert released.encode(labelled)[0][:, 0].tolist() == [0, 1, -1, -1]


def test_a_labelled_number_is_binned_by_its_code(labelled):
    encoded = encode_table(labelled, columns="age", bins={"age": [50]})
    assert encoded.codes[:, 0].tolist() == encoded.codebook.encode(labelled)[0][:, 0].tolist() == [0, 0, 1, 1]
    assert "'89 or older' as 89" in encoded.notices[0]


def test_codes_are_kept_on_request(spss, labelled):
    encoded = encode_table(cmm.read_table(spss, keep_codes=["a", "score"]))
    levels = [variable.levels for variable in encoded.codebook.variables]
    assert levels == [(1, 2, 7), (8, 9, 10, 11), (20, 30, 60, "89 or older")]
    assert encoded.codebook.encode(labelled)[0].tolist() == encoded.codes.tolist()


def test_statas_floats_and_months(tmp_path):
    table = pd.DataFrame(
        {"x": np.float32([0.1, 0.5, 2]), "month": pd.to_datetime(["2020-01", "2020-12", None])}
    )
    table.to_stata(tmp_path / "t.dta", write_index=False, convert_dates={"month": "tm"})
    table = cmm.read_table(tmp_path / "t.dta")
    assert first(table, missing=[0.1]) == ((0.5, 2), [-1, 0, 1])
    assert first(table[["month"]]) == (("2020-01", "2020-12"), [0, 1, -1])
    released = Codebook((Variable("month", (720, 731)),))
    assert released.encode(table)[0][:, 0].tolist() == [0, 1, -1]


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_the_only_visible_sheet_is_read(state):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for sheet, name in ((book.active, "a"), (book.create_sheet("lists", 0), "b")):
        sheet.append([name])
        sheet.append(["x"])
    book["lists"].sheet_state, book.active = state, 1
    book.save(stream)
    with pytest.warns(cmm.CmmWarning, match="only visible sheet.*'lists'"):
        assert cmm.read_table(io.BytesIO(stream.getvalue())).columns.tolist() == ["a"]


def test_a_tab_separated_cell_may_start_with_a_quoted_word():
    text = 'a\tb\n"good" enough\t"one\n""two"" three"\n"x" or "y"\t5" disk\n'
    cells = cmm.read_table(io.StringIO(text)).to_numpy().tolist()
    assert cells == [['"good" enough', 'one\n"two" three'], ['"x" or "y"', '5" disk']]


def test_a_cell_may_be_very_long():
    limit = csv.field_size_limit()
    assert len(cmm.read_table(io.StringIO(f"a;b\nx;{'y' * 200_000}\n"))["b"][0]) == 200_000
    assert csv.field_size_limit() == limit


def test_an_rds_in_native_binary_form():
    def ints(*values):
        return struct.pack(f"<{len(values)}i", *values)

    # Version 2; four integers with the attribute dim = c(2, 2).
    matrix = ints(2, 0x040200, 0x020300, 0x20D, 4, 1, 2, 3, 4, 0x402, 1, 0x40009, 3) + b"dim"
    table = cmm.read_table(io.BytesIO(b"B\n" + matrix + ints(13, 2, 2, 2, 254)))
    assert table.to_numpy().tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize("kind", [">i4", ">f8", ">U1"])
def test_big_endian_arrays(kind):
    array = np.array([[2], [1], [2]]).astype(kind)
    for table in (array, pd.DataFrame(array), {"x": array[:, 0]}, np.rec.fromarrays(array.T)):
        assert first(table)[1] == [1, 0, 1]


def test_arrow_dictionaries_keep_their_order_and_may_hold_nulls():
    chunk = pa.DictionaryArray.from_arrays([2, 1, 0, None], ["z", None, "a"], ordered=True)
    table = pa.table({"x": pa.chunked_array([chunk, chunk])})
    for form in (table, pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(table["x"])})):
        assert first(form) == (("z", "a"), [1, -1, 0, -1] * 2)
