import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tiny_posterior import GAPPY, allowed_partitions, enumerated_with_gaps

import cmm_jax as cmm
from cmm_jax import cli
from cmm_jax.inference.plan import Limits
from cmm_jax.inference.posterior.marginal import estimate
from cmm_jax.inference.posterior.marginal.bridge import bridge
from cmm_jax.inference.posterior.marginal.partition_count import log_count_partitions
from cmm_jax.model.structure import Structure

REFERENCE = json.loads((Path(__file__).parents[2] / "support/enumerated.json").read_text())["marginal"]
QUICK = {"warmup": 60, "draws": 250}


@pytest.mark.slow
def test_the_reference_is_matched():
    found = cmm.marginal_likelihood(pd.DataFrame(REFERENCE["rows"]), range(1, 4), **QUICK)
    expected = np.array(list(REFERENCE["log_marginal"].values()))
    assert (found.index.name, found.index.tolist()) == ("n_classes", [1, 2, 3])
    np.testing.assert_allclose(found["log_marginal"], expected, atol=0.05, rtol=0)
    np.testing.assert_allclose(found["probability"], np.exp(expected) / np.exp(expected).sum(), atol=0.02)


@pytest.mark.slow
def test_the_command_and_a_config_match_an_enumeration_with_gaps_and_weights(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CMM_CACHE", "off")
    GAPPY.astype("Int64").to_csv("table.csv", index=False)
    command = (
        "marginal-likelihood table.csv --classes 1,3 --weights n --warmup 60 --draws 250 --checkpoint saved"
    )
    assert cli.main([*command.split(), "--out", "out"]) == 0
    found = pd.read_csv("out/marginal_likelihood.csv")
    np.testing.assert_allclose(found["log_marginal"], [*map(enumerated_with_gaps, (1, 3))], atol=0.05, rtol=0)
    assert f"{found['log_marginal'][1]:.3f}" in capsys.readouterr().out

    Path("run.toml").write_text(
        '[data]\nfile = "table.csv"\nweights = "n"\n[output]\nfolder = "run"\n'
        "[marginal_likelihood]\nn_classes = [1, 3]\nwarmup = 60\ndraws = 250"
    )
    assert cli.main(["run", "run.toml"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("run/marginal_likelihood.csv"), found)
    monkeypatch.delattr(estimate, "GibbsChains")  # all is in the checkpoint
    assert cli.main([*command.split(), "--json"]) == 0
    pd.testing.assert_frame_equal(
        pd.DataFrame(json.loads(capsys.readouterr().out)["marginal_likelihood"]), found
    )


@pytest.mark.slow
def test_annealing_matches_the_enumeration_too(monkeypatch):
    monkeypatch.setattr(estimate, "bridge", lambda _: None)
    found = cmm.marginal_likelihood(GAPPY, 3, weights="n", warmup=60, draws=500).iloc[0]
    assert found["method"] == "annealing"
    assert abs(found["log_marginal"] - enumerated_with_gaps(3)) < 3 * found["se"] < 0.5


@pytest.mark.slow
def test_a_run_that_the_time_cuts_short_says_so_and_is_not_kept(tmp_path):
    options = {"weights": "n", "checkpoint": tmp_path, **QUICK}
    with pytest.warns(cmm.CmmWarning) as caught:
        found = cmm.marginal_likelihood(GAPPY, [1, 3], max_seconds=1e-9, **options)
    assert "would need about" in str(caught[0].message)
    assert "With 1 and 3 classes `max_seconds` cut the run short" in found.attrs["warnings"][0]
    assert (abs(found["log_marginal"] - [*map(enumerated_with_gaps, (1, 3))]) < 4 * found["se"] + 0.05).all()
    assert not list(tmp_path.glob("*.npz"))
    assert cmm.marginal_likelihood(GAPPY, [1, 3], max_seconds=1e6, **options).attrs["warnings"] == []
    assert len(list(tmp_path.glob("*.npz"))) == 2


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
@pytest.mark.parametrize(("method", "n_seeds"), [("bridge", 20), ("annealing", 60)])
def test_the_standard_error_is_the_spread_over_seeds(monkeypatch, method, n_seeds):
    """Annealing's error rests on eight totals a run, so its ratio to the spread needs more runs to settle."""
    if method == "annealing":
        monkeypatch.setattr(estimate, "_by_bridge", lambda *_: None)
    runs = pd.concat(
        cmm.marginal_likelihood(GAPPY, [2, 3], weights="n", seed=seed, **QUICK) for seed in range(n_seeds)
    )
    for count, found in runs.groupby("n_classes"):
        errors, claimed = (
            found["log_marginal"] - enumerated_with_gaps(count),
            np.sqrt((found["se"] ** 2).mean()),
        )
        print(f"{method}, {count}: bias {errors.mean():.4f}, spread {errors.std():.4f}, se {claimed:.4f}")
        assert 1 / 1.5 < claimed / errors.std() < 1.5
        assert abs(errors.mean()) < 4 * errors.sem()


def test_the_bridge_finds_a_known_constant_and_its_own_error():
    """A normal density times e^3, from a shifted one that also lacks the lowest third of it."""
    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        held = rng.normal(size=(4, 100)).repeat(4, axis=1)
        proposed = -0.43 + rng.exponential(size=(4, 400))
        points = np.stack([held, proposed], axis=-1)
        log_proposal = np.where(points > -0.43, -(points + 0.43), -np.inf)
        found.append(bridge(3 - points**2 / 2 - np.log(2 * np.pi) / 2 - log_proposal))
    estimates, errors = np.transpose(found)
    assert estimates.mean() == pytest.approx(3, abs=0.015)
    assert errors.mean() / estimates.std() == pytest.approx(1, abs=0.25)
    assert bridge(np.stack([rng.normal(50, 3, (4, 400)), rng.normal(-50, 3, (4, 400))], axis=-1)) is None


@pytest.mark.parametrize("limits", [Limits(), Limits(1, 12), Limits(4, 256, 2), Limits(9, 2)], ids=str)
@pytest.mark.parametrize("levels", [(2, 2, 2, 2, 2, 2), (2, 3, 3, 5, 2, 300), (4,)])
def test_partitions_are_counted(levels, limits):
    assert log_count_partitions(Structure.independent(levels), limits) == pytest.approx(
        np.log(len(allowed_partitions(levels, limits)))
    )


def test_a_bound_set_counts_as_one_variable_of_its_length():
    levels, limits = (2, 3, 2, 2, 5, 2), Limits(2, 24, 3)
    whole = [one for one in allowed_partitions(levels, limits) if one.labels[1] == one.labels[3]]
    finest = Structure.from_labels(levels, [0, 1, 2, 1, 4, 5])
    assert log_count_partitions(finest, limits) == pytest.approx(np.log(len(whole)))


def test_a_count_that_would_be_slow_is_declined():
    assert log_count_partitions(Structure.independent(range(2, 40)), Limits()) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": GAPPY["n"] / 2}, "whole weights; one is 0.5"),
        ({"chains": 1}, "`chains`"),
        ({"max_seconds": 0}, "`max_seconds`"),
        ({"draws": 10**10}, "sweeps a chain"),
        ({"n_classes": []}, "empty"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(cmm.CmmError, match=message):
        cmm.marginal_likelihood(GAPPY.drop(columns="n"), **options)
