"""Exports of LimeSurvey, REDCap, KoboToolbox and Google Forms, against the table that they were made from."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import cmm_jax as cmm
from cmm_jax.cli.inputs import read_input
from cmm_jax.cli.parser import parse
from cmm_jax.data.codebook import Codebook
from cmm_jax.data.encode import encode_table

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")

TICKS = (np.random.default_rng(0).random((120, 3)) < 0.6).astype(int)
SHOWN = np.arange(120) % 4 > 0
NEWS = ["Apps (phone, tablet)", "Friends, family or colleagues", "Radio"]


def from_file(table, tmp_path, **options):
    table.to_csv(tmp_path / "t.csv", index=False)
    return cmm.read_table(tmp_path / "t.csv", **options)


def as_suggested(table):
    return encode_table(table, **cmm.inspect(table).options)


def saved(codebook):
    return Codebook.from_json(json.loads(json.dumps(codebook.to_json())))


def picked(choices):
    return [[choice for choice, tick in zip(choices, row, strict=True) if tick] for row in TICKS]


@pytest.mark.parametrize("reading", [None, {}, {"missing": "N/A"}])
def test_limesurveys_not_shown_stays_a_gap_beside_unticked_boxes(tmp_path, reading):
    ticks = np.column_stack([TICKS, np.ones(120, int)])  # one box has no blank
    cells = np.where(SHOWN[:, None], np.where(ticks, "Y", ""), "N/A")
    table = pd.DataFrame(cells, columns=[f"Q1[SQ00{n}]" for n in range(4)]).assign(lastpage=SHOWN + 1)
    rows = table if reading is None else from_file(table, tmp_path, **reading)
    encoded, expected = as_suggested(rows), np.where(SHOWN[:, None], TICKS, -1)
    np.testing.assert_array_equal(encoded.codes, expected)
    for new in (rows, table[:1], from_file(table[:1], tmp_path, header=1)):
        np.testing.assert_array_equal(saved(encoded.codebook).encode(new)[0], expected[: len(new)])


def test_limesurveys_boxes_without_markers_may_have_lost_them():
    table = pd.DataFrame(np.where(TICKS, "Y", None), columns=["Q1[a]", "Q1[b]", "Q1[c]"])
    assert "pandas.read_csv" in cmm.inspect(table).doubts[0]


def test_a_marker_is_a_blank_only_where_no_cell_is_empty(tmp_path):
    written_by_r = pd.DataFrame(np.where(TICKS, "Y", "NA"), columns=list("abc"))
    for rows in (written_by_r, from_file(written_by_r, tmp_path, keep_empty_rows=True)):
        np.testing.assert_array_equal(encode_table(rows, blank_as_no=list("abc")).codes, TICKS)
    mixed = pd.DataFrame({"a": ["Yes", "No", "", "N/A"] * 5, "m": ["x;y", "y;z", "", "N/A", "x"] * 4})
    options = {"blank_as_no": ["a", "m"], "multiple_choice": "m"}
    assert encode_table(mixed, **options).codes[2:4].tolist() == [[0] * 4, [-1] * 4]
    from_reader = encode_table(from_file(mixed, tmp_path, keep_empty_rows=True), **options)
    assert from_reader.codes[3, 1:].tolist() == [-1] * 3
    assert "'a', read_table made blanks of 'N/A'" in from_reader.notices[0]


def test_redcaps_own_columns_are_left_out_and_unopened_forms_are_told(tmp_path):
    boxes = pd.DataFrame(TICKS, columns=["sym___1", "sym___2", "sym___3"])
    table = boxes.assign(record_id=range(120), school_complete=TICKS[::-1, 0], baseline_complete=2)
    visits = pd.DataFrame({"record_id": np.arange(200) % 50, "redcap_repeat_instrument": "visit"})
    repeated = from_file(
        pd.concat([table, visits.assign(redcap_repeat_instance=visits.index // 50 + 1)]), tmp_path
    )
    assert list(cmm.inspect(repeated).options) == ["exclude"]
    assert as_suggested(repeated).codebook.names == (*boxes, "school_complete")
    assert not as_suggested(table).notices
    unopened = table.drop(columns="school_complete")
    unopened.loc[~SHOWN, [*boxes, "baseline_complete"]] = 0
    (notice,) = as_suggested(unopened).notices
    assert "In 30 row(s)" in notice and "never opened as zeros" in notice


def test_kobos_summary_column_gives_way_to_its_own_columns():
    table = pd.DataFrame(TICKS, columns=["hh/water/well", "hh/water/tap", "hh/water/river"])
    summary = list(map(" ".join, picked(["well", "tap", "river"])))
    table = table.assign(
        **{"hh/water": summary, "__version__": np.where(SHOWN, "vA", "vB"), "_id": range(120)}
    )
    np.testing.assert_array_equal(as_suggested(table).codes, TICKS)
    alone = table[["hh/water"]]
    assert cmm.inspect(alone).options == {"multiple_choice": ["hh/water"]}
    split = encode_table(alone, multiple_choice="hh/water", blank_as_no="hh/water")
    np.testing.assert_array_equal(split.codes, TICKS[:, ::-1])


def test_dummies_give_way_to_their_one_answer():
    table = pd.DataFrame({"region": ["north", "south", "west"] * 9, "region_size": [0, 1, 1] * 9})
    assert not cmm.inspect(table).doubts
    dummies = pd.get_dummies(table[["region"]])
    assert cmm.inspect(table.join(dummies)).options == {"exclude": list(dummies)}


@pytest.mark.parametrize(
    "labels",
    [
        "very good/good/bad/very bad/neither good nor bad",
        "strongly agree/agree/neither agree nor disagree/disagree/strongly disagree",
        "likely/not likely/very likely/not very likely/not at all likely",
        "light blue/blue/green/blue green/light green",
        "1 day/2 days/3 days/1 week/2 weeks/never",
    ],
)
def test_labels_of_several_words_are_no_choices(labels):
    assert not cmm.inspect({"x": labels.split("/") * 5}).doubts


@pytest.mark.parametrize(
    ("choices", "setting"),
    [
        (NEWS, None),
        (NEWS, NEWS),
        (["No", "Yes, often", "Yes, once"], None),
        (["A, B and C", "D, E, F", "G"], None),
        (["a", "a, b", "c"], ["a", "a, b", "c"]),
    ],
)
def test_a_choice_that_holds_a_comma_is_one_column(choices, setting):
    table = pd.DataFrame({"m": list(map(", ".join, picked(choices)))})
    encoded = encode_table(table, multiple_choice={"m": setting}, blank_as_no="m")
    assert encoded.codebook.names == tuple(f"m: {choice}" for choice in choices)
    np.testing.assert_array_equal(encoded.codes, TICKS)
    np.testing.assert_array_equal(saved(encoded.codebook).encode(table)[0], TICKS)


def test_text_outside_the_listed_choices_is_told_and_passed_over(tmp_path):
    table = pd.DataFrame({"m": [", ".join([*one, "My barber"][:3]) for one in picked(NEWS)], "q": SHOWN})
    table.to_csv(tmp_path / "t.csv", index=False)
    flag = "m=" + ",".join(f'"{choice}"' for choice in NEWS)
    rows, options = read_input(parse(["inspect", str(tmp_path / "t.csv"), "--choices", flag]))
    encoded = encode_table(rows, multiple_choice=options["multiple_choice"])
    assert "also holds 'My barber'" in encoded.notices[0]
    for codes in (encoded.codes, saved(encoded.codebook).encode(rows)[0]):
        np.testing.assert_array_equal(codes[:, :3], TICKS)


@pytest.mark.parametrize(
    "kind",
    [pl.DataFrame, pa.table, pd.DataFrame, lambda one: pa.table(one).to_pandas(types_mapper=pd.ArrowDtype)],
)
@pytest.mark.parametrize("choices", [["a; b", "c, d", "e"], [1, 2, 3]])
def test_a_list_column_is_multiple_choice(kind, choices):
    table = kind({"m": [one if shown else None for one, shown in zip(picked(choices), SHOWN, strict=True)]})
    encoded = as_suggested(table)
    for codes in (encoded.codes, saved(encoded.codebook).encode(table)[0]):
        np.testing.assert_array_equal(codes, np.where(SHOWN[:, None], TICKS, -1))
