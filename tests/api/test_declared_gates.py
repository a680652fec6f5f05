"""A declared gate gives the fit of the table with its skipped cells blank, through every entry point."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from questionnaires import BOXES, PETS, follow_ups, two_classes, with_boxes
from sklearn.metrics import adjusted_rand_score

import cmm_jax as cmm
from cmm_jax.cli import main
from cmm_jax.sklearn import ConditionalModes

pytestmark = pytest.mark.filterwarnings("error:.*follow")
PLAIN = {"blocks": "independent", "n_modes": "all", "starts": 8}
ITEMS, CLASSES, _rng = two_classes(0, 500)
TABLE = with_boxes(ITEMS, _rng)
BLANKED = TABLE.assign(**TABLE[BOXES].mask(TABLE["has_pet"] == "no"))


@pytest.fixture(scope="module")
def blanked():
    return cmm.fit(BLANKED, 2, **PLAIN)


def test_the_gate_is_the_classes_until_it_is_declared():
    with pytest.warns(cmm.CmmWarning, match=r"pass follow_ups=\[\{'gate': 'has_pet'"):
        captured = cmm.fit(TABLE, 2, **PLAIN)
    assert adjusted_rand_score(TABLE["has_pet"], captured.predict()) > 0.9
    assert adjusted_rand_score(CLASSES, cmm.fit(TABLE, 2, follow_ups=PETS).predict()) > 0.8


@pytest.mark.parametrize("others", [{}, {"exclude": "has_pet"}, {"covariates": "has_pet"}], ids=str)
def test_a_fit_and_its_saved_model_read_the_skips_as_gaps(others, tmp_path):
    fit, expected = (
        cmm.fit(TABLE, 2, follow_ups=PETS, **others, **PLAIN),
        cmm.fit(BLANKED, 2, **others, **PLAIN),
    )
    assert (fit.loglik, fit.n_params) == (pytest.approx(expected.loglik), expected.n_params)
    fit.save(tmp_path / "model.json")
    model = cmm.load(tmp_path / "model.json")
    np.testing.assert_allclose(model.predict_proba(TABLE), expected.predict_proba(), atol=1e-6)
    with pytest.raises(cmm.CmmError, match="has_pet"):
        model.predict(TABLE.drop(columns="has_pet"))
    with pytest.raises(cmm.CmmError, match="nope"):
        model.predict(TABLE.replace({"has_pet": {"no": "nope"}}))


@pytest.mark.slow
def test_the_posterior_reads_them_alike(blanked):
    run = {"chains": 1, "draws": 10, "warmup": 10, "progress": False}
    fit = cmm.fit(TABLE, 2, follow_ups=PETS, **PLAIN)
    with pytest.warns(cmm.CmmWarning):
        expected = cmm.sample(BLANKED, model=blanked, **run).posterior["proportions"]
        for found in (
            cmm.sample(TABLE, model=fit, **run),
            cmm.sample(TABLE, model=fit, follow_ups=PETS, **run),
        ):
            np.testing.assert_allclose(found.posterior["proportions"], expected, atol=1e-4)
        free = [
            cmm.sample(table, 2, blocks="independent", n_modes="all", **run, **options).posterior[
                "proportions"
            ]
            for table, options in ((TABLE, {"follow_ups": PETS}), (BLANKED, {}))
        ]
    np.testing.assert_array_equal(*free)


@pytest.mark.slow
def test_the_estimator_the_command_and_a_config_read_them_alike(blanked, tmp_path, monkeypatch, capsys):
    estimator = ConditionalModes(2, follow_ups=PETS, **PLAIN).fit(TABLE)
    np.testing.assert_allclose(estimator.predict_proba(TABLE), blanked.predict_proba(), atol=1e-6)
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv", index=False)
    flags = ["--classes", "2", "--blocks", "independent", "--modes", "all", *cmm.inspect(TABLE).flags.split()]
    assert main(["fit", "table.csv", *flags, "--out", "command", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(blanked.loglik)
    assert main(["predict", "command", "table.csv"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(found["p_0"], blanked.predict_proba()[0], atol=1e-3)
    (tmp_path / "run.toml").write_text(
        '[data]\nfile = "table.csv"\n'
        f'follow_ups = [{{gate = "has_pet", closed = ["no"], columns = {BOXES}}}]\n'
        '[fit]\nn_classes = 2\nblocks = "independent"\nn_modes = "all"\n[output]\nfolder = "config"\n'
    )
    assert main(["run", "run.toml"]) == 0
    assert cmm.load("config/model.json").loglik == pytest.approx(blanked.loglik)


def test_a_checkpoint_of_other_gates_is_refused(tmp_path):
    cmm.fit(TABLE, 1, follow_ups=PETS, checkpoint=tmp_path, **PLAIN)
    with pytest.raises(cmm.CmmError, match="gates in `follow_ups`"):
        cmm.fit(TABLE, 1, follow_ups=False, checkpoint=tmp_path, **PLAIN)


def test_a_skipped_gate_closes_its_own_follow_ups():
    """The inner gate is a tick box too, so its 0 does not tell who was not asked."""
    inner = {"gate": BOXES[0], "closed": [1], "columns": ["f0", "f1"]}
    asked = (TABLE["has_pet"] == "yes") & (TABLE[BOXES[0]] == 0)
    table = TABLE.assign(**follow_ups(np.random.default_rng(0), asked, "a", 2))
    found = cmm.inspect(table, follow_ups=[inner, *PETS]).columns
    assert found.loc[["f0", "f1"], "n_missing"].tolist() == [(~asked).sum()] * 2


def test_answers_behind_a_closed_gate_are_not_dropped_in_silence():
    table = TABLE.copy()
    table.loc[table.index[table["has_pet"] == "no"][:3], BOXES[1]] = 1
    (doubt,) = cmm.inspect(table, follow_ups=PETS).doubts
    assert doubt.startswith("3 answer(s) in 'pet___1' stand behind a closed gate ('has_pet')")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gate": "has_pets"}, "no column 'has_pets'"),
        ({"columns": ["pet___9"]}, "no column 'pet___9'"),
        ({"closed": ["nope"]}, "'has_pet' at 'nope'.*'no', 'yes'"),
        ({"closed": ["no", "yes"]}, "all its levels"),
        ({"closed": []}, "'closed' must list"),
        ({"columns": []}, "has no 'columns'"),
        ({"columns": ["has_pet"]}, "among its own"),
        ({"open": ["yes"]}, "has the keys.*'open'"),
    ],
)
def test_a_bad_declaration_names_its_fault(change, message):
    with pytest.raises(cmm.CmmError, match=message):
        cmm.fit(TABLE, 2, follow_ups=[PETS[0] | change])


def test_gates_in_a_circle_and_other_values_are_refused():
    with pytest.raises(cmm.CmmError, match="in a circle"):
        cmm.fit(TABLE, 2, follow_ups=[*PETS, {"gate": BOXES[0], "closed": [0], "columns": ["has_pet"]}])
    with pytest.raises(cmm.CmmError, match="True, False, None or a list of gates"):
        cmm.fit(TABLE, 2, follow_ups="has_pet")
