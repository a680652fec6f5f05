"""Covariates, second steps and designs, from the command and from a config."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from study_example import DESIGN, PLAIN, example, quiet_fit

from cmm_jax.cli import main, values
from cmm_jax.cli.batch.config import read_config


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CMM_CACHE", "off")
    monkeypatch.chdir(tmp_path)
    example(clustered=True)[0].to_csv("study.csv", index=False)


def test_the_flags_give_the_librarys_tables_and_predict_reads_the_covariates(capsys):
    table = example(clustered=True)[0]
    fit = quiet_fit(table, covariates="x", **PLAIN, **DESIGN)
    flags = (
        "--classes 2 --blocks independent --modes all --starts 4 --covariates x --regress x,region "
        "--outcomes y,vote --weights w --weight-type sampling --strata stratum --clusters psu --json"
    )
    assert main(["fit", "study.csv", *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = {
        "coefficients": fit.coefficients,
        "regress": fit.regress(["x", "region"], table),
        "outcomes": fit.outcomes(["y", "vote"], table),
    }
    for name, frame in expected.items():
        pd.testing.assert_frame_equal(pd.DataFrame(printed[name]), frame, check_dtype=False)
    fit.save("model.json")
    assert main(["predict", "model.json", "study.csv"]) == 0
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(capsys.readouterr().out))["p_1"], fit.predict_proba()[1], atol=1e-5
    )


def test_a_config_takes_the_design_in_either_section(tmp_path, capsys):
    (tmp_path / "run.toml").write_text(
        '[data]\nfile = "study.csv"\nweights = "w"\nstrata = "stratum"\nexclude = ["x"]\n'
        '[fit]\nn_classes = 2\nblocks = "independent"\nn_modes = "all"\ncovariates = ["region"]\n'
        'clusters = "psu"\noutcomes = ["y", "vote"]\n[output]\nfolder = "out"\n'
    )
    config = read_config("run.toml")
    assert [config.options[key] for key in ("strata", "clusters", "covariates")] == [
        "stratum",
        "psu",
        ["region"],
    ]
    assert config.steps == {"outcomes": ["y", "vote"]}
    (tmp_path / "run.toml").write_text(
        '[data]\nexample = true\nstrata = "s"\n[sample]\nn_classes = 2\n[output]\nfolder = "out"\n'
    )
    assert main(["run", "run.toml"]) == 2
    assert "not valid under a survey design" in capsys.readouterr().err


def test_a_comma_within_a_term_makes_no_list():
    assert values.formula("poly(age, 2) + sex") == "poly(age, 2) + sex"


def test_inspect_doubts_weights_until_their_type_is_declared(tmp_path, capsys):
    pd.DataFrame({"a": list("xyxy"), "b": list("xxyy"), "w": [902.1, 76.3, 5.5, 81.0]}).to_csv(
        tmp_path / "weighted.csv", index=False
    )
    command = ["inspect", str(tmp_path / "weighted.csv"), "--weights", "w", "--json"]
    assert main(command) == 0
    found = json.loads(capsys.readouterr().out)
    assert "look like sampling weights" in found["doubts"][0]
    assert main([*command, *found["flags"].split()]) == 0
    settled = json.loads(capsys.readouterr().out)
    assert (settled["doubts"], settled["options"]) == ([], {"weights": "w", "weight_type": "sampling"})
