"""Which columns are taken for follow-ups of a gate, and which are not."""

import numpy as np
import pytest
from questionnaires import follow_ups, repeats, two_classes, with_gate

import cmm_jax as cmm
from cmm_jax.data.encode import encode_table


def found(table, **options):
    groups = encode_table(table, **options).codebook.follow_ups
    return {(group.gate, group.closed): group.columns for group in groups}


THREE = {("smokes", ("no",)): ("f0", "f1", "f2")}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options",
    [
        {"label": "Not applicable"},
        {"label": "entfällt"},
        {"label": -7, "answers": (1, 2, 3)},
        {"label": 0, "answers": (1, 2, 3)},
        {"label": "skipped", "slips": 0.03},
        {"label": "non-smoker", "slips": 0.01},
    ],
    ids=str,
)
def test_a_skip_is_found_in_any_spelling_and_with_a_few_slips(seed, options):
    table, _, rng = two_classes(seed)
    assert found(with_gate(table, rng, **options)) == THREE


def test_twenty_follow_ups_make_one_notice_that_names_the_way_out():
    table, _, rng = two_classes(0)
    table = with_gate(table, rng, count=20)
    (notice,) = encode_table(table).notices
    assert all(part in notice for part in ("'smokes' is 'no'", "'f0'", "'f19'", "follow_ups=False"))
    assert cmm.inspect(table).doubts == (notice,)
    assert not found(table, follow_ups=False) and not encode_table(table, follow_ups=False).notices


def test_only_the_skipped_cells_become_gaps():
    table, _, rng = two_classes(0)
    table = with_gate(table, rng, slips=0.02)
    np.testing.assert_array_equal(encode_table(table).codes < 0, table == "skipped")


def test_nested_gates_each_keep_their_own_follow_ups():
    table, _, rng = two_classes(1)
    table = with_gate(table, rng)
    table = table.assign(**follow_ups(rng, table["f0"] == "a", prefix="inner"))
    assert found(table) == THREE | {("f0", ("b", "c", "skipped")): ("inner0", "inner1", "inner2")}


def test_a_gate_is_found_when_it_is_not_clustered_and_its_follow_ups_when_it_is_absent():
    table, _, rng = two_classes(2)
    table = with_gate(table, rng)
    assert found(table, exclude="smokes") == THREE
    assert found(table.drop(columns="smokes")) == {(None, ()): ("f0", "f1", "f2")}


def test_a_gate_of_three_answers_is_not_taken_for_a_follow_up_of_its_own():
    table, _, rng = two_classes(0)
    work = rng.choice(["employed", "freelance", "retired"], len(table))
    table = table.assign(work=work, **follow_ups(rng, work != "retired", "entfällt", 2))
    assert found(table) == {("work", ("retired",)): ("f0", "f1")}


def test_repeats_of_a_question_are_not_its_follow_ups():
    table, _, rng = two_classes(0)
    table = table.assign(colour=rng.choice(["black", "grey", "white"], len(table)))
    assert not found(table.assign(**repeats(rng, table["colour"], faithful=0.98)))


def test_one_exact_column_beside_a_loose_one_is_no_follow_up():
    table, _, rng = two_classes(0)
    table = with_gate(table, rng, label="other", count=1)
    loose = follow_ups(rng, table["smokes"] == "yes", "other", 1, "loose", slips=0.1)
    assert not found(table.assign(**loose))


def test_a_group_that_is_low_on_two_measures_is_no_gate():
    table, classes, rng = two_classes(0)
    measures = follow_ups(rng, classes, "low", 2, answers=("middle", "high"))
    assert not found(table.assign(species=np.where(classes, "a", "b"), **measures))


@pytest.mark.parametrize("slips", [0.0, 0.02])
@pytest.mark.parametrize("answers", [("no", "sometimes", "often"), (0, 1, 2, 3)], ids=str)
def test_a_class_that_says_no_to_everything_is_no_gate(answers, slips):
    table, classes, rng = two_classes(3, n_items=0)
    table = table.assign(**follow_ups(rng, classes, answers[0], 8, "symptom", answers, slips))
    assert not found(table)
    assert not found(table.assign(diagnosis=classes), exclude="diagnosis")
