"""The commands, run in this process where that is possible, since each new process compiles again."""

import inspect
import io
import json
import os
import signal
import subprocess
import sys
from argparse import ArgumentTypeError

import numpy as np
import pandas as pd
import pytest
import xarray

import cmm_jax as cmm
from cmm_jax.cli import main, values
from cmm_jax.cli.parser import build_parser, parse
from cmm_jax.options import CODING_OPTIONS

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.errors.CmmWarning")

QUICK = ["--classes", "2", "--blocks", "independent", "--modes", "all", "--starts", "4"]
SURVEY = ["--exclude", "id,party", "--missing", "?", "--not-missing", "NA"]


@pytest.fixture(scope="module", autouse=True)
def no_cache():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CMM_CACHE", "off")
        yield


@pytest.fixture
def run(capsys):
    def run(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """The votes as an awkward export: semicolons, ? for gaps, NA as an answer, formulas as identifiers."""
    votes = cmm.load_votes().replace({"crime": {"y": "NA"}})
    votes.insert(0, "id", [f"=A{row}" for row in votes.index])
    path = tmp_path_factory.mktemp("survey") / "survey.csv"
    votes.to_csv(path, sep=";", na_rep="?", index=False)
    return path


@pytest.fixture(scope="module")
def results(survey):
    folder = survey.parent / "new" / "results"
    assert main(["fit", str(survey), *QUICK, *SURVEY, "--keep", "id", "--out", str(folder)]) == 0
    return folder


def test_json_is_the_librarys_fit(run, survey):
    status, out, err = run("fit", survey, *QUICK, *SURVEY, "--json", "--progress")
    printed = json.loads(out, parse_constant=pytest.fail)
    fit = cmm.fit(cmm.load_votes(), 2, exclude="party", blocks="independent", n_modes="all", starts=4)
    assert status == 0
    assert (printed["n_rows"], printed["n_classes"], printed["n_missing"]) == (434, 2, 376)
    assert (printed["loglik"], printed["bic"]) == pytest.approx((fit.loglik, fit.bic))
    assert printed["blocks"] == list(map(list, fit.blocks))
    assert "Fitting" in err


def test_the_example_needs_no_file(run):
    status, out, _ = run("fit", "--example", *QUICK)
    assert status == 0
    assert "physician_fee_freeze" in out
    assert "party" not in out


def test_the_results_folder(results):
    assert sorted(path.name for path in results.iterdir()) == ["memberships.csv", "model.json", "report.html"]
    memberships = pd.read_csv(results / "memberships.csv")
    assert memberships.columns.tolist() == ["id", "class", "p_0", "p_1"]
    assert memberships["id"][3] == "'=A3"
    assert np.array_equal(memberships["class"], memberships["p_1"] > 0.5)
    assert pd.crosstab(memberships["class"], cmm.load_votes()["party"]).max(axis=1).sum() > 0.85 * 435


def test_predict_repeats_the_memberships_with_the_models_markers(run, survey, results, tmp_path):
    expected = (results / "memberships.csv").read_text()
    assert run("predict", results, "--keep", "id", survey)[:2] == (0, expected)
    command = ("predict", results / "model.json", survey, "--keep", "id", "--out", tmp_path / "p.csv")
    assert run(*command)[:2] == (0, "")
    assert (tmp_path / "p.csv").read_text() == expected
    assert [run(*command)[0], run(*command, "--overwrite")[0]] == [2, 0]


def test_predict_from_a_pipe_keeps_empty_rows_and_row_names(run, results, monkeypatch):
    def predict(text, *options):
        monkeypatch.setattr(sys, "stdin", io.StringIO(text))
        return run("predict", results, "-", *options)

    status, _, err = predict("CRIME,class\nn,x\n")
    assert status == 2
    assert "'handicapped_infants'" in err
    _, out, err = predict("CRIME,class\nn,x\n,\nmaybe,y\n", "--unknown", "missing", "--keep", "class")
    table = pd.read_csv(io.StringIO(out))
    assert table.columns.tolist() == ["input_class", "class", "p_0", "p_1"]
    assert np.allclose(table[["p_0", "p_1"]][1:], cmm.load(results / "model.json").proportions)
    assert "3 row(s), with 47 cell(s) read as missing" in err
    assert predict(",crime\nann,n\n", "--unknown", "missing")[1].splitlines()[1].startswith("ann,")


def test_options_reach_the_library(run, tmp_path, monkeypatch):
    class Reached(Exception):
        pass

    def fit(table, n_classes, *, blocks, n_modes, missing, bins, weights, seed, exclude):
        raise Reached(locals())

    monkeypatch.setattr(cmm, "fit", fit, raising=False)
    (tmp_path / "t").write_text("title\na b t n\nunits\n9 9 1,5 -1\n1 1 2 3\n")
    reading = "--sep space --header 2 --skip 3 --decimal , --missing -1 --missing-in b=9"
    model = "--classes 1,3-4 --blocks a,b;t --modes 2 --bin t=q2:lo,hi --weights n --seed 5"
    with pytest.raises(Reached) as caught:
        run("fit", tmp_path / "t", *reading.split(), *model.split(), "--exclude=x", "--exclude=y")
    given = caught.value.args[0]
    assert given["table"].fillna(0).to_numpy().tolist() == [[9, 0, 1.5, 0], [1, 1, 2, 3]]
    assert (given["n_classes"], given["blocks"], given["n_modes"]) == ([1, 3, 4], [["a", "b"], ["t"]], 2)
    assert given["bins"] == {"t": {"quantiles": 2, "labels": ["lo", "hi"]}}
    assert (given["weights"], given["seed"], given["exclude"]) == ("n", 5, ["x", "y"])


@pytest.mark.parametrize("command", ["fit", "sample", "marginal-likelihood"])
def test_no_flag_is_lost_on_its_way_to_the_library(command):
    takers = (getattr(cmm, command.replace("-", "_")), cmm.read_table)
    known = {name for function in takers for name in inspect.signature(function).parameters}
    known |= set(CODING_OPTIONS)
    own = {"help", "file", "example", "out", "keep", "overwrite", "json", "missing_in", "deterministic"}
    after_fit = {"regress", "outcomes", "outcome_covariates", "groups", "class_names", "reference", "full"}
    own |= after_fit if command == "fit" else {"weight_type"}  # one of **table_options
    own -= {"keep"} if command == "marginal-likelihood" else set()
    subparser = build_parser()._subparsers._group_actions[0].choices[command]
    assert {action.dest for action in subparser._actions} - known == own


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fit", "FILE or --example"),
        ("fit absent.csv", "Cannot read absent.csv"),
        ("fit {survey}", "'id' looks like an identifier"),
        ("fit --example --exclude crim", "Did you mean 'crime'"),
        ("fit --example --keep nobody", "no column 'nobody'"),
        ("fit --example --classes 0", "n_classes"),
        ("fit absent.csv --out {results}", "model.json exists"),
        ("fit absent.csv --out {survey}", "is a file, not a folder"),
        ("sample --example --classes 2-3", "one number of classes"),
        ("sample absent.csv --out {results}", "memberships.csv exists"),
        ("predict {survey} {survey}", "survey.csv"),
        ("run absent.toml", "absent.toml"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(run, survey, results, arguments, words):
    status, out, err = run(*(word.format(survey=survey, results=results) for word in arguments.split()))
    assert (status, out) == (2, "")
    assert err.splitlines()[-1].startswith("cmm: error: ")
    assert words in err


@pytest.mark.parametrize("arguments", ["", "fit x --classes 6-1", "fit x --class 2", "predict m a b"])
def test_bad_usage_exits_with_2(arguments):
    with pytest.raises(SystemExit, match="2"):
        parse(arguments.split())


def test_notations():
    assert values.items('a, "b, c",,d') == ["a", "b, c", "d"]
    assert values.bins("T=<37,<=38:a,b,c") == ("T", {"cuts": ["<37", "<=38"], "labels": ["a", "b", "c"]})
    for notation in (values.numbers, values.modes, values.bins, values.column_labels):
        with pytest.raises(ArgumentTypeError, match="'many'"):
            notation("many")


def python(*arguments, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=inherited | environment, **pipes)


def test_help_imports_nothing_heavy():
    out, imports = python("-X", "importtime", "-m", "cmm_jax", "fit", "--help").communicate()
    assert "--classes" in out
    names = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "argparse" in names
    assert not names & {"jax", "numpy", "pandas"}


@pytest.mark.slow
def test_a_closed_pipe_is_quiet_and_compiled_code_is_kept(results, tmp_path):
    process = python(
        "-m", "cmm_jax", "predict", results, "--example", "--unknown=missing", CMM_CACHE=str(tmp_path)
    )
    process.stdout.close()
    assert "Error" not in process.stderr.read()
    assert process.wait() == 141
    assert list(tmp_path.iterdir())


@pytest.mark.usefixtures("interruptible")
@pytest.mark.slow
def test_ctrl_c_exits_with_130_and_writes_nothing(tmp_path):
    process = python("-m", "cmm_jax", "fit", "--example", "--progress", "--out", tmp_path)
    while process.stderr.read(1) not in ("%", ""):  # until the bar shows
        pass
    process.send_signal(signal.SIGINT)
    out, err = process.communicate()
    assert (process.returncode, out, list(tmp_path.iterdir())) == (130, "", [])
    assert "Traceback" not in err


def test_ctrl_c_ends_work_that_python_cannot_interrupt():
    script = """
import os, signal, time
from cmm_jax.cli.interrupt import prompt_interrupt
signal.signal(signal.SIGINT, lambda *_: None)
with prompt_interrupt():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(60)
"""
    assert python("-c", script).wait() == 130


@pytest.mark.slow
def test_sample_holds_a_saved_model(run, survey, results, tmp_path):
    command = ("sample", survey, "--model", results, "--chains", 2, "--warmup", 10, "--draws", 20)
    status, out, _ = run(*command, "--out", tmp_path, "--json")
    printed, model = json.loads(out), cmm.load(results / "model.json")
    assert status == 0
    assert printed["blocks"] == list(map(list, model.blocks))
    with xarray.open_dataset(tmp_path / "posterior.nc", group="posterior") as posterior:
        assert posterior["proportions"].shape == (2, 20, 2)
        means = posterior["proportions"].mean(("chain", "draw")).values
    assert [row["mean"] for row in printed["proportions"]] == pytest.approx(means)
    assert len(pd.read_csv(tmp_path / "memberships.csv")) == 435
    assert f"{means[0]:.1%}" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"{means[0]:.3f}" in run(*command)[1]
