"""Covariates, second steps and designs, from the command and from a config."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from study_example import DESIGN, PLAIN, example, quiet_fit

import cmm_jax as cmm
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


def test_a_config_takes_the_design_in_either_section(tmp_path):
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
        '[data]\nexample = true\nstrata = "s"\n[sample]\n[output]\nfolder = "out"\n'
    )
    with pytest.raises(cmm.CmmError, match=r"`strata` is for \[fit\] only"):
        read_config("run.toml")


def test_a_comma_within_a_term_makes_no_list():
    assert values.formula("poly(age, 2) + sex") == "poly(age, 2) + sex"
