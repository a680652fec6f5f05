"""`ordered`: where the order comes from, what is refused, and when it is offered."""

import json
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

import cmm_jax as cmm
from cmm_jax.cli import main
from cmm_jax.data.codebook import Codebook
from cmm_jax.data.encode import encode_table
from cmm_jax.data.survey.notes import add_notes

AGREE = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
SIZES = ["S", "M", "L"]
PLAIN = {"blocks": "independent", "n_modes": "all", "starts": 4}


def column(values):
    return pd.DataFrame({"x": list(values)[::-1] * 5})


def declared(values, categories=None):
    return column(values).astype(pd.CategoricalDtype(categories or values, ordered=True))


def labelled(labels, codes):
    table = declared(labels)
    add_notes(table, codes={"x": dict(zip(labels, codes, strict=True))})
    return table


def scales(loading=0.7, n_rows=1200):
    """Two classes, and three scales of three five-point items that share a trait."""
    rng = np.random.default_rng(0)
    shifts, traits = rng.choice([-0.6, 0.6], (n_rows, 1)), rng.normal(size=(n_rows, 3)).repeat(3, axis=1)
    values = shifts + loading * traits + np.sqrt(1 - loading**2) * rng.normal(size=(n_rows, 9))
    return pd.DataFrame(1 + np.digitize(values, [-1.3, -0.4, 0.4, 1.3])).add_prefix("q")


@pytest.mark.parametrize(
    ("table", "options", "expected"),
    [
        (column([8, 9, 10]), {}, [8, 9, 10]),
        (column(range(31)), {}, range(31)),
        (column(AGREE), {}, AGREE),
        (column([*AGREE, "AGREE"]), {"merge_case": True}, AGREE),
        (column(AGREE), {"levels": "sorted"}, AGREE),
        (column(AGREE), {"levels": AGREE[::-1]}, AGREE[::-1]),
        (column([*AGREE, "Don't know"]), {"missing": "Don't know"}, AGREE),
        (column(["Unfair", "Uncertain", "Fair"]), {}, ["Unfair", "Uncertain", "Fair"]),
        (column(["9 - often", "8 - seldom", "10 - ever"]), {}, ["8 - seldom", "9 - often", "10 - ever"]),
        (column(SIZES), {"levels": {"x": SIZES}}, SIZES),
        (column(["No", "Not sure", "Yes"]), {"levels": ["No", "Not sure", "Yes"]}, ["No", "Not sure", "Yes"]),
        (column([1, 2, "Other"]), {"levels": [1, 2, "Other"], "not_missing": "Other"}, [1, 2, "Other"]),
        (declared(SIZES), {}, SIZES),
        (labelled(SIZES, [1, 2, 3]), {}, SIZES),
        (column(["Checked", "Unchecked"]), {}, ["Unchecked", "Checked"]),
        (column(["Cat", None]), {"blank_as_no": "x"}, ["no", "Cat"]),
        (column(range(60)), {"bins": {"x": {"cuts": [20, 40], "labels": SIZES}}}, SIZES),
        (column([1, 2, 4, 5]), {"levels": [1, 2, 4, 5]}, [1, 2, 4, 5]),
        (column([1, 2, 4, 5]), {"levels": [1, 2, 3, 4, 5], "keep_unused": True}, [1, 2, 3, 4, 5]),
    ],
)
def test_levels_rise_and_new_rows_get_the_same_codes(table, options, expected):
    encoded = encode_table(table, ordered=True, **options)
    codebook = Codebook.from_json(json.loads(json.dumps(encoded.codebook.to_json())))
    assert codebook.ordered == (0,) and list(codebook.variables[0].levels) == list(expected)
    assert encoded.notices == ()
    np.testing.assert_array_equal(codebook.encode(table)[0], encoded.codes)


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (column(SIZES), {}, ["'L', 'M', 'S'", "levels={'x': [...]}"]),
        (column(SIZES).astype("category"), {}, ["--levels"]),
        (declared(sorted(AGREE)), {}, ["--levels"]),
        (labelled(["Disagree", "Agree", "Neutral"], [1, 2, 3]), {}, ["--levels"]),
        (column([*AGREE, "AGREE"]), {}, ["'AGREE'", "merge_case=True"]),
        (column([*AGREE, "Banana"]), {}, ["'Banana'", "--levels"]),
        (column(["2 times a day", "3 times a week", "4 times a year"]), {}, ["--levels"]),
        (column([*AGREE, "Don't know"]), {}, ['missing=["Don\'t know"]']),
        (column([*AGREE, "Don't know"]), {"levels": [*AGREE, "Don't know"]}, ["Don't know", "not_missing"]),
        (declared([*SIZES, "Refused"]), {}, ["missing=['Refused']"]),
        (labelled([*SIZES, "No answer"], [1, 2, 3, 9]), {}, ["'No answer'", "--missing"]),
        (column([1, 2, 3, 4, 5, 99]), {}, ["missing={'x': [99]}"]),
        (column(range(32)), {}, ["31 levels", "bins={'x': 5}"]),
    ],
)
def test_a_doubtful_order_is_refused_with_its_remedy(table, options, words):
    with pytest.raises(cmm.CmmError) as caught:
        cmm.fit(table, 2, ordered=True, **options)
    assert all(word in str(caught.value) for word in ["'x'", *words])
    assert cmm.inspect(table, **options).can_fit and not cmm.inspect(table, ordered="x", **options).can_fit


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ordered": ["q00"]}, "'q00'"),
        ({"ordered": {"q0": [1, 2]}}, "goes in `levels`"),
        ({"ordered": ["q0"], "covariates": ["q0"]}, "`ordered`"),
    ],
)
def test_a_wrong_setting_is_refused(options, words):
    with pytest.raises(cmm.CmmError, match=words):
        cmm.fit(scales(), 2, **options)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (column([1, 2, 4, 5]), {}),
        (column([1, 2, 3, 50]), {}),
        (column([1, 2, 4, 5]), {"levels": [1, 2, 3, 4, 5]}),
        (declared(["XS", "S", "L"], ["XS", *SIZES]), {}),
        (pd.DataFrame({"x": [*AGREE[:2], *AGREE[3:], "Agree"], "y": AGREE}), {}),
    ],
)
def test_a_skipped_step_is_told(table, options):
    (doubt,) = cmm.inspect(table, ordered=True, **options).doubts
    assert "skip a step in 'x'" in doubt and "'y'" not in doubt
    assert not cmm.inspect(table, **options).doubts


def test_skipped_follow_ups_are_gaps_and_choices_are_ordered():
    table = scales().assign(
        pets=np.resize(["cat;dog", "cat", "dog"], 1200), gate=np.resize(["no", "yes"], 1200)
    )
    table.loc[table["gate"] == "no", "q0"] = 0
    gates = [{"gate": "gate", "closed": ["no"], "columns": ["q0"]}]
    found = cmm.inspect(table, ordered=["q0", "pets"], multiple_choice="pets", follow_ups=gates).columns
    assert list(found.index[found["read_as"] == "ordered"]) == ["q0", "pets: cat", "pets: dog"]
    assert found.loc["q0", "levels"] == (1, 2, 3, 4, 5) and found.loc["q0", "n_missing"] == 600


def test_the_kinds_are_saved_and_checked():
    stored = encode_table(scales(), ordered=["q1"]).codebook.to_json()
    assert ["kind" in one for one in stored["variables"][:3]] == [False, True, False]
    stored["variables"][1]["kind"] = "circular"
    with pytest.raises(cmm.CmmError, match="kind of 'q1'"):
        Codebook.from_json(stored)


@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
@pytest.mark.slow
def test_a_config_declares_them_for_the_saved_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scales(n_rows=200).iloc[:, :4].to_csv("t.csv", index=False)
    data, fit = 'file = "t.csv"\nordered = ["q1", "q3"]', 'n_classes = 1\nblocks = "independent"'
    (tmp_path / "c.toml").write_text(f'[data]\n{data}\n[fit]\n{fit}\n[output]\nfolder = "out"')
    assert main(["run", "c.toml"]) == 0
    assert cmm.load("out/model.json")._codebook.ordered == (1, 3)


@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
def test_a_nominal_checkpoint_or_model_is_not_taken_for_an_ordered_one(tmp_path):
    fit = cmm.fit(scales(), 2, checkpoint=tmp_path, **PLAIN)
    with pytest.raises(cmm.CmmError, match="`ordered`"):
        cmm.fit(scales(), 2, checkpoint=tmp_path, ordered=["q0"], **PLAIN)
    with pytest.raises(cmm.CmmError, match="With ordered as given"):
        cmm.sample(scales(), model=fit, ordered=True)


@pytest.mark.parametrize(
    ("words", "count"),
    [("FILE --ordered", 9), ("--ordered FILE", 9), ("--ordered q0,q1 FILE --ordered q2", 3), ("FILE", 0)],
)
def test_the_flag_stands_alone_or_takes_columns(words, count, tmp_path, capsys):
    scales().to_csv(path := tmp_path / "t.csv", index=False)
    assert main(["inspect", *(str(path) if one == "FILE" else one for one in words.split()), "--json"]) == 0
    assert [one["read_as"] for one in json.loads(capsys.readouterr().out)["columns"]].count(
        "ordered"
    ) == count


def test_the_offer_can_be_pasted(tmp_path, capsys):
    table = (
        scales().map(lambda step: AGREE[step - 1]).assign(id=range(1200), region=np.resize([*"NSW"], 1200))
    )
    table.loc[:20, "q2"] = "Don't know"
    found, items = cmm.inspect(table), list(scales())
    assert found.options == {"exclude": ["id"]} and f"ordered={items}" in str(found)
    table.to_csv(path := tmp_path / "t.csv", index=False)
    main(["inspect", str(path), *shlex.split(str(found).rpartition("Command:")[2])])
    again = cmm.inspect(table, **found.ordered_options)
    assert capsys.readouterr().out.strip() == str(again) and not again.doubts and not again.ordered_flags
    assert list(again.columns.index[again.columns["read_as"] == "ordered"]) == items


def test_numbers_are_offered_only_if_they_follow_trends():
    table, rng = scales(), np.random.default_rng(0)
    assert cmm.inspect(table.assign(sex=np.resize(["f", "m"], 1200))).ordered_options == {"ordered": True}
    assert cmm.inspect(table.value_counts().reset_index(), weights="count").ordered_flags == "--ordered"
    codes = table.apply(lambda own: rng.permutation(5)[own - 1])
    noise = table.apply(rng.permutation)
    copies = noise.mask(rng.random(table.shape) < 0.6, noise["q0"], axis=0)
    for other in (codes, noise, copies, table.iloc[:, :2]):
        assert "ordered" not in str(cmm.inspect(other))


def naming_ordered(table, n_classes, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = cmm.fit(table, n_classes, **PLAIN, **options)
    return fit, [str(one.message) for one in caught if "ordered" in str(one.message)]


def test_a_fit_that_misses_the_scales_names_ordered_once(tmp_path):
    table = scales(0.52).assign(region=np.resize([*"NSW"], 1200))
    fit, (warning,) = naming_ordered(table, [1, 2])
    assert f"ordered={list(scales())}" in warning
    fit.save(tmp_path / "model.json")
    assert warning in cmm.load(tmp_path / "model.json").rename_classes(["u", "v"]).warnings
    # No pair misfits grossly here, so only the correlations can have told.
    assert not any("different blocks" in one for one in naming_ordered(table, 2, ordered=False)[0].warnings)


def test_scales_that_fit_and_nominal_misfits_do_not():
    table = scales(0)
    assert cmm.inspect(table).ordered_flags and naming_ordered(table, 2)[1] == []
    region = np.resize([*"NSW"], 1200)
    fit, found = naming_ordered(table.assign(born=region, lives=region), 2)
    assert found == [] and any(one.startswith("'born' and 'lives'") for one in fit.warnings)


@pytest.mark.parametrize(("name", "n_items"), [("bfi", 25), ("cces", 9), ("election", 12), ("spending", 18)])
def test_real_questionnaires_get_the_offer(name, n_items, data_dir):
    table = cmm.read_table(data_dir / f"{name}.csv").iloc[:, :n_items]
    assert cmm.inspect(table).ordered_options == {"ordered": True}
    assert cmm.inspect(table, ordered=True).doubts == cmm.inspect(table).doubts
