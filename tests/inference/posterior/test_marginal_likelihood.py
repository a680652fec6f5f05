import itertools
import json
import math
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln

import cmm_jax as cmm
from cmm_jax import cli
from cmm_jax.inference.plan import Limits
from cmm_jax.inference.posterior import restarts
from cmm_jax.inference.posterior.marginal import estimate
from cmm_jax.inference.posterior.marginal.bridge import bridge
from cmm_jax.inference.posterior.marginal.partition_count import log_count_partitions
from cmm_jax.model.structure import Structure

REFERENCE = json.loads((Path(__file__).parents[2] / "support/enumerated.json").read_text())["marginal"]
LEVELS = (3, 2, 2, 2)
GAPPY = pd.DataFrame(
    [[0, 0, 0, 0], [0, 0, None, 0], [1, 1, 1, 1], [None, 1, 1, None], [2, 0, 1, 0]], columns=list("abcd")
).assign(n=[2, 1, 2, 1, 1])
QUICK = {"warmup": 60, "draws": 250}
long_run = pytest.mark.skipif(os.environ.get("CMM_LONG") != "1", reason="a long run: set CMM_LONG=1")


def allowed_partitions(levels, limits):
    labels = itertools.product(*(range(place + 1) for place in range(len(levels))))
    return [
        one for one in {Structure.from_labels(levels, row) for row in labels} if not limits.broken_by(one)
    ]


@cache
def block_evidence(counts):
    """Each observation is from the uniform part or from a mode's point mass, whose weights are flat."""
    n, m, total = sum(counts), len(counts), 0.0
    for n_modes in range(1, m):
        for modes in itertools.combinations(counts, n_modes):
            for split in itertools.product(*(range(count + 1) for count in modes)):
                rest = n - sum(split)
                ways = math.prod(map(math.perm, modes, split)) * math.factorial(rest) / m**rest
                total += ways * math.factorial(n_modes) / math.factorial(n + n_modes) / math.comb(m, n_modes)
    return total / (m - 1)


@cache
def enumerated_with_gaps(n_classes):
    """The sum over every filling of the gaps, partition and classing of the rows."""
    rows = GAPPY.loc[GAPPY.index.repeat(GAPPY["n"]), list("abcd")].to_numpy(float)
    gaps, partitions = np.isnan(rows), allowed_partitions(LEVELS, Limits())
    subsets = np.arange(1 << len(rows))[:, None] >> np.arange(len(rows)) & 1
    classes = np.array(list(itertools.product(range(n_classes), repeat=len(rows))))
    members = (classes[:, None] == np.arange(n_classes)[:, None]) @ (1 << np.arange(len(rows)))
    total = 0.0
    for filling in itertools.product(*(range(LEVELS[column]) for column in np.nonzero(gaps)[1])):
        rows[gaps] = filling
        for structure in partitions:
            by_subset = np.exp(gammaln(subsets.sum(axis=1) + 0.5) - gammaln(0.5))
            for block, shape in zip(structure.blocks, structure.shapes, strict=True):
                cells = np.eye(math.prod(shape), dtype=int)[
                    np.ravel_multi_index(rows[:, block].T.astype(int), shape)
                ]
                by_subset *= [block_evidence(tuple(counts)) for counts in np.sort(subsets @ cells).tolist()]
            total += by_subset[members].prod(axis=1).sum()
    return np.log(total / len(partitions)) + gammaln(n_classes / 2) - gammaln(len(rows) + n_classes / 2)


@pytest.mark.slow
def test_the_reference_is_matched():
    # A row of gaps alone has probability 1, and gives this table the compiled shape of the others.
    found = cmm.marginal_likelihood(pd.DataFrame([*REFERENCE["rows"], [None] * 4]), range(1, 4), **QUICK)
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
    monkeypatch.delattr(estimate, "stages")  # all is in the checkpoint
    assert cli.main([*command.split(), "--json"]) == 0
    pd.testing.assert_frame_equal(
        pd.DataFrame(json.loads(capsys.readouterr().out)["marginal_likelihood"]), found
    )


@pytest.mark.slow
def test_the_path_of_a_large_table_matches_the_enumeration_too(monkeypatch):
    monkeypatch.setattr(restarts, "_SECONDS_PER_CHAIN", 0.0)
    monkeypatch.setattr(estimate, "bridge", lambda _: None)
    found = cmm.marginal_likelihood(GAPPY, 3, weights="n", **QUICK).iloc[0]
    assert found["method"] == "annealing"
    assert abs(found["log_marginal"] - enumerated_with_gaps(3)) < 3 * found["se"] < 0.5


@long_run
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
    assert log_count_partitions(levels, limits) == pytest.approx(
        np.log(len(allowed_partitions(levels, limits)))
    )


def test_a_count_that_would_be_slow_is_declined():
    assert log_count_partitions(tuple(range(2, 40)), Limits()) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": GAPPY["n"] / 2}, "whole weights; one is 0.5"),
        ({"chains": 1}, "`chains`"),
        ({"draws": 10**10}, "sweeps a chain"),
        ({"n_classes": []}, "empty"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(cmm.CmmError, match=message):
        cmm.marginal_likelihood(GAPPY.drop(columns="n"), **options)
