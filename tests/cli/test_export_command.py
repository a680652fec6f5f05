"""`cmm export`, and class names in the commands and in a config."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest
from paper_example import NAMES, full_fit, paper_table

import cmm_jax as cmm
from cmm_jax.cli import main

NAMED = ["--class-names", "2=a|b,0==1+1,1=50% & up"]
PLAIN = "--columns a,c,d,e,f --blocks independent --modes all --starts 4"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paper_table().to_csv("study.csv", index=False)
    full_fit().save("model.json")


def test_export_gives_the_librarys_file_and_predict_the_names(capsys):
    study = {"regress": "x", "reference": "=1+1", "outcomes": "y", "outcome_covariates": "x"}
    flags = [part for name, value in study.items() for part in (f"--{name.replace('_', '-')}", value)]
    assert main(["export", "model.json", "--out", "tables.md", "study.csv", *NAMED, *flags]) == 0
    named = full_fit().rename_classes(NAMES)
    named.export("own.md", table=paper_table(), **study)
    assert Path("tables.md").read_bytes() == Path("own.md").read_bytes()
    assert main(["predict", "model.json", "study.csv", *NAMED]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(found) == ["class", "p_a|b", "p_=1+1", "p_50% & up"]
    assert found["class"].str.lstrip("'").tolist() == named.predict().tolist()


def test_fit_names_its_classes_and_compares_groups(capsys):
    flags = "--classes 2 --class-names 1=Wary,0=Keen --regress x --reference Keen --groups arm --json"
    assert main(f"fit study.csv {PLAIN} {flags}".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["classes"] == ["Wary", "Keen"] and printed["proportions"][0] < 0.5
    assert [(row["class"], row["versus"]) for row in printed["regress"]] == [("Wary", "Keen")] * 2
    assert [row["n_params"] for row in printed["groups"]["models"]] == [11, 12, 22]


def test_a_config_names_the_classes_and_exports():
    Path("run.toml").write_text(
        '[data]\nfile = "study.csv"\ncolumns = ["a", "c", "d", "e", "f"]\n[fit]\nn_classes = 2\nstarts = 4\n'
        'blocks = "independent"\nn_modes = "all"\nclass_names = {1 = "Wary", 0 = "Keen"}\ngroups = "arm"\n'
        '[export]\nfile = "tables.md"\n[output]\nfolder = "out"\n'
    )
    assert main(["run", "run.toml"]) == 0
    assert cmm.load("out/model.json").classes == ("Wary", "Keen")
    assert "Class proportions by arm" in Path("out/tables.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("fit study.csv --class-names a,b", "one number of classes"),
        ("fit study.csv --classes 3 --class-names a,b", "Name every class"),
        ("fit study.csv --classes 2 --reference 2", "no class"),
        ("export model.json --out tables.txt", "End it in one of"),
        ("export model.json --out tables.md --replicates 9", "needs the fitted rows"),
    ],
)
def test_faults_come_before_the_work(line, fault, capsys):
    assert main(line.split()) == 2 and fault in capsys.readouterr().err
