"""Gap codes, scales, near twins, tick boxes and multiple choice."""

import json

import numpy as np
import pandas as pd
import pytest
from exports import LIKERT

import cmm_jax as cmm
from cmm_jax.data import labels
from cmm_jax.data.codebook import Codebook
from cmm_jax.data.encode import encode_table
from cmm_jax.model import structure


def levels(values, **options):
    return list(encode_table({"x": values}, **options).codebook.variables[0].levels)


def saved(codebook):
    return Codebook.from_json(json.loads(json.dumps(codebook.to_json())))


def test_tables_and_the_model_share_the_code_of_a_gap():
    assert labels.MISSING == structure.MISSING


@pytest.mark.parametrize(
    ("scale", "codes"),
    [
        *((range(1, 6), codes) for codes in ([-99], [-9, -8], [-1], [9], [8, 9], [97, 98, 99], [-77, 999])),
        (range(11), [-1, 88]),
        (range(-3, 4), [-9]),
        (range(-3, 4), [-99]),
        ([0, 1], [-9]),
        ([1, 2], [7, 9]),
        (range(1, 8), [9]),
        (range(18, 45), [99]),
        (range(0, 101, 10), [999]),
        (LIKERT, [-99]),
        (LIKERT, [-9]),
        (["1 - never", 2, 3, 4, "5 - always"], [9]),
        *(
            (scale, [])
            for scale in ([-1, 1], [-1, 0, 1], range(-5, 6), range(-3, 2), range(1, 10), range(11))
        ),
        *((scale, []) for scale in ([1, 3, 5, 7, 9], [4, 6, 8], [0, 33, 66, 99], range(80, 100), [2, 4, 8])),
    ],
)
def test_codes_that_stand_apart_come_with_their_option(scale, codes):
    table = {"x": [*scale, *codes] * 20}
    assert cmm.inspect(table).options == ({"missing": codes} if codes else {})
    assert encode_table(table, missing=codes).notices == encode_table(table, not_missing=codes).notices == ()


def test_a_code_that_is_an_answer_elsewhere_is_named_by_column():
    table = {"a": [1, 2, 3, 4, 5, 9, 1, 2, 3, 4] * 5, "b": list(range(10)) * 5}
    assert "missing={'*': '?', 'a': [9]} (--missing-in a=9)" in encode_table(table, missing="?").notices[0]
    assert cmm.inspect({"age": [*range(20, 70), -99]}, bins={"age": 3}).options["missing"] == {"age": [-99]}
    assert cmm.inspect({"children": [0] * 50 + [1, 2] * 30 + [3] * 9 + [4, 5, 8]}).doubts == ()


@pytest.mark.parametrize(
    "order",
    [
        LIKERT,
        ["Disagree strongly", "Somewhat disagree", "Neither agree nor disagree", "AGREE", "Don't know"],
        ["Very dissatisfied", "Dissatisfied", "Satisfied", "Very satisfied", "Prefer not to say"],
        ["Not at all important", "Slightly important", "Important", "Very important", "Extremely important"],
        ["Not at all interested", "Not very interested", "Somewhat interested", "Very interested"],
        ["Strongly oppose", "Oppose", "Favor", "Strongly favor"],
        ["Never", "Rarely", "Sometimes", "Often", "Often.", "Always"],
        ["Poor", "Fair", "Good", "Very good", "Excellent"],
        ["low", "medium", "high"],
        ["nie", "selten", "oft", "immer"],
        ["1 - never", "2", "3", "4", "5 - always"],
        ["0 = not at all", 1, 2, 9, "10 = fully"],
        ["-2 cold", "-1", "0", "+1", "+2 hot"],
        ["Strongly disagree", 2, 3, 4, "Strongly agree"],
        ["Under 18", "18-24", "25 to 64", "65+", "Refused"],
        ["Less than $5,000", "$5,000 - $9,999", "$10,000 - $49,999", "More than $50,000"],
        ["Less than 6 months", "6-11 months", "1-2 years", "More than 2 years"],
        ["1 day", "2", "3", "4 days"],
        ["worst (1)", "so-so (2)", "best (3)"],
        ["apple", "high", "pear", "plum"],
    ],
)
def test_a_scale_is_put_in_order(order):
    assert levels(order[::-1] * 3) == order


def test_levels_sets_any_order():
    assert levels(["b", "c", "a"], levels={"X": ["c", "unused", "a", "b"]}) == ["c", "a", "b"]
    assert levels(["b", "a"], levels={"x": ["b", "c", "a"]}, keep_unused=True) == ["b", "c", "a"]
    assert levels(LIKERT, levels="sorted") == sorted(LIKERT)
    encoded = encode_table({"x": [1, 2], "y": ["a", "b"]}, levels=["2", "1"])
    assert encoded.codes.tolist() == [[1, 0], [0, 1]]
    assert "lacks its 'c'" in encode_table({"x": ["a", "b", "c"]}, levels=["b", "a"]).notices[0]
    for bad, words in [({"x": ["a", "c"]}, "'x' holds 'b'"), (["a", "a"], "different"), ("up", "'sorted'")]:
        with pytest.raises(cmm.CmmError, match=words):
            levels(["a", "b"], levels=bad)


@pytest.mark.parametrize("rare", ["Often.", "often!", "Ofetn", "Oftn", "Offten", "Some times", "Sometímes"])
def test_a_rare_near_twin_is_reported(rare):
    (doubt,) = cmm.inspect({"x": ["Often", "Sometimes"] * 20 + [rare]}).doubts
    assert repr(rare) in doubt


@pytest.mark.parametrize(
    "pair", ["male/female", "A/A-", "group A/group B", "stage II/stage III", "1.5 h/15 h", "Iran/Iraq"]
)
def test_different_answers_are_no_twins(pair):
    usual, rare = pair.split("/")
    assert cmm.inspect({"x": [usual] * 40 + [rare]}).doubts == ()


def test_a_tick_box_is_noticed_and_read_on_request():
    table = pd.DataFrame({"q": [1, 2, 1, 2], "bus": ["bus", None, " ", "bus"], "car": [1, np.nan, 1, 1]})
    assert "blank_as_no=['bus', 'car'] (--blank-as-no bus,car)" in encode_table(table).notices[0]
    encoded = encode_table(table, blank_as_no=["bus", "car"], missing=-9)
    assert (encoded.codes[:, 1:].tolist(), encoded.notices) == ([[1, 1], [0, 0], [0, 1], [1, 1]], ())
    assert saved(encoded.codebook).encode({"q": None, "bus": None, "car": -9})[0].tolist() == [[-1, 0, -1]]
    assert levels(["Yes", "No", None], blank_as_no="x") == ["No", "Yes"]
    with pytest.raises(cmm.CmmError, match=r"Every column is constant.*blank_as_no"):
        encode_table(table, exclude="q")


@pytest.mark.parametrize("separator", [",", ", ", ";", "; ", "|"])
@pytest.mark.parametrize("choices", [("a", "b (x, y)", "c"), ("1", "2", "3")])
def test_multiple_choice_is_noticed_and_split_on_request(separator, choices):
    picks = [(0,), (0, 1), (1, 2), (0, 1, 2), (2,), ()]
    table = pd.DataFrame({"m": [separator.join(choices[one] for one in pick) for pick in picks]})
    assert cmm.inspect(table).options == {"multiple_choice": ["m"]}
    gapped = encode_table(table, multiple_choice="m")
    assert gapped.codes[-1].tolist() == [-1] * 3
    assert "blank in 1 row" in gapped.notices[0]
    encoded = encode_table(table, multiple_choice="m", blank_as_no="m")
    codebook, expected = saved(encoded.codebook), [[int(one in pick) for one in range(3)] for pick in picks]
    assert codebook.names == tuple(f"m: {choice}" for choice in choices)
    assert encoded.codes.tolist() == expected
    for rows in (table, table.to_numpy(), codebook.decode(encoded.codes)):
        assert codebook.encode(rows)[0].tolist() == expected
    with pytest.raises(cmm.CmmError, match="choice 'new'"):
        codebook.encode({"m": ["new"]})


def test_commas_alone_are_no_multiple_choice():
    for values in (["Paris, France", "Lyon, France", "Paris, Texas"], ["Yes, often", "Yes, once", "No"]):
        assert cmm.inspect({"x": values * 5}).doubts == ()
    assert cmm.inspect({"x": ["1", "1,5", "2", "2,5", "5", "5,5"] * 5}).doubts == ()
    split = encode_table({"m": ["Yes, often,No", "No", "Yes, often"]}, multiple_choice="m").codebook
    assert split.names == ("m: No", "m: Yes, often")
    assert encode_table({"m": ["a/b", "a", "b"]}, multiple_choice={"m": "/"}).codebook.names == (
        "m: a",
        "m: b",
    )
