"""Commands that cannot write say so in one line, and leave earlier results as they were."""

import contextlib
import functools
import io
import resource
import sys
from pathlib import Path

import arviz as az
import pandas as pd
import pytest
import xarray as xr
from batch_tables import tiny_table
from exports import METADATA, qualtrics

import cmm_jax as cmm
from cmm_jax.cli import main, printing, results_folder
from cmm_jax.runtime.folders import claimed

QUICK = ["--classes", "2", "--blocks", "independent", "--modes", "all", "--starts", "4"]
CONFIG = """
[data]
file = "table.csv"
[fit]
n_classes = 2
blocks = "independent"
n_modes = "all"
starts = 4
[output]
folder = "out"
"""
POSTERIOR = Path(__file__).parents[1] / "storage" / "release_0_1" / "posterior.nc"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CMM_CACHE", "off")
    tiny_table().to_csv("table.csv", index=False)
    Path("run.toml").write_text(CONFIG)


@contextlib.contextmanager
def files_of_at_most(n_bytes):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def content():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


def test_an_export_reaches_its_report_which_outlasts_a_failed_overwrite(capsys):
    Path("export.csv").write_text(qualtrics())
    assert main(["fit", "export.csv", *QUICK, "--out", "out"]) == 2
    advice = capsys.readouterr().err.partition("(--exclude ")[2].partition(")")[0]
    assert sorted(advice.split(",")) == sorted(METADATA)
    assert main(["fit", "export.csv", *QUICK, "--out", "out", "--exclude", advice]) == 0
    before = content()
    assert len(pd.read_csv("out/memberships.csv")) == 60
    assert b"Think of &lt;b&gt;last week" in before["report.html"]
    with files_of_at_most(len(before["report.html"]) // 2):
        status = main(["fit", "table.csv", *QUICK, "--out", "out", "--overwrite"])
    assert (status, content()) == (2, before)
    assert "Cannot write" in capsys.readouterr().err.splitlines()[-1]


def test_a_posterior_is_written_whole_or_refused():
    idata = az.from_netcdf(POSTERIOR)
    kept = pd.DataFrame(index=cmm.class_probabilities(idata).index)
    with files_of_at_most(4096), pytest.raises(cmm.CmmError, match=r"Cannot write .*posterior\.nc"):
        results_folder.write_sample(idata, kept, Path("out"))
    assert content() == {}
    results_folder.write_sample(idata, kept, Path("out"))
    with xr.open_datatree("out/posterior.nc") as written, xr.open_datatree(POSTERIOR) as original:
        xr.testing.assert_identical(written, original)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["sample table.csv --classes 2 --out out", "run run.toml"])
@pytest.mark.parametrize(("fault", "status"), [(ZeroDivisionError, 0), (KeyboardInterrupt, 130)])
def test_a_report_that_fails_costs_no_draws(command, fault, status, monkeypatch, capsys):
    def fail(*_, **__):
        raise fault

    Path("run.toml").write_text(
        '[data]\nfile = "table.csv"\n[sample]\nn_classes = 2\n[output]\nfolder = "out"'
    )
    idata = az.from_netcdf(POSTERIOR)
    monkeypatch.setattr(cmm, "sample", functools.wraps(cmm.sample)(lambda *_, **__: idata))
    monkeypatch.setattr(printing, "sample_summary", lambda _: "")
    monkeypatch.setattr(cmm, "posterior_report", fail)
    assert main(command.split()) == status
    assert ("The report failed: ZeroDivisionError" in capsys.readouterr().err) == (status == 0)
    assert b"posterior_report" in content()["report.html"]
    with xr.open_datatree("out/posterior.nc") as written:
        xr.testing.assert_equal(written["posterior"]["proportions"], idata.posterior["proportions"])
    if command.startswith("run"):  # as an earlier release left the folder
        Path("out/report.html").unlink()
        before = content()
        assert (main(command.split()), content()) == (0, before)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("command", [["inspect"], ["fit", *QUICK]])
def test_a_full_standard_output_gets_one_line(command, monkeypatch):
    with open("/dev/full", "w") as full, contextlib.redirect_stderr(io.StringIO()) as errors:
        monkeypatch.setattr(sys, "stdout", full)
        assert main([*command, "table.csv"]) == 2
    assert errors.getvalue().endswith(
        "cmm: error: Cannot write to standard output: No space left on device.\n"
    )


@pytest.mark.parametrize(
    "command",
    ["run run.toml", "fit x --out out", "sample x --checkpoint out", "predict m x --out out/memberships.csv"],
)
def test_a_folder_in_use_is_refused_at_the_start(command, capsys):
    with claimed("out"):
        assert main(command.split()) == 2
    assert "out is in use" in capsys.readouterr().err


def test_a_run_never_replaces_a_file_that_was_written_meanwhile(monkeypatch, capsys):
    def write_both(result, kept, stage):
        for name in results_folder.FIT_FILES:
            (stage / name).write_text("ours")
        if not Path("out/memberships.csv").exists():
            Path("out/memberships.csv").write_text("theirs")

    files, _, warnings_of = results_folder.TASKS["fit"]
    monkeypatch.setitem(results_folder.TASKS, "fit", (files, write_both, warnings_of))
    for words in ("Something else wrote", "memberships.csv exists"):
        assert main(["run", "run.toml"]) == 2
        assert words in capsys.readouterr().err
        assert Path("out/memberships.csv").read_text() == "theirs"
    assert main(["run", "run.toml", "--overwrite"]) == 0
    assert Path("out/memberships.csv").read_text() == "ours"
