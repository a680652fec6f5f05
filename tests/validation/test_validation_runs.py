"""The experiments at tiny sizes, and their bookkeeping."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from validation import datasets, held_out, mode_choice
from validation.__main__ import main
from validation.journal import run_jobs
from validation.models import LATENT_CLASS, fit_model


def test_a_run_goes_on_after_a_line_that_was_cut_short(tmp_path):
    path, calls = tmp_path / "squares.jsonl", []

    def work(number):
        calls.append(number)
        return {"square": number**2}

    jobs = [{"number": number} for number in range(4)]
    run_jobs(path, jobs[:3], work)
    path.write_bytes(path.read_bytes()[:-5])
    for _ in range(2):
        assert run_jobs(path, jobs, work)["square"].tolist() == [0, 1, 4, 9]
    assert calls == [0, 1, 2, 2, 3]


def test_bic_for_the_number_of_modes_matches_scipy():
    counts = np.array([1, 6, 0, 3])
    maxima = [[4 / 30, 0.6, 4 / 30, 4 / 30], [0.05, 0.6, 0.05, 0.3], [0.1, 0.6, 0.0, 0.3]]
    draws = np.repeat(np.arange(4), counts)
    expected = [
        stats.rv_discrete(values=(range(4), probs)).logpmf(draws).sum() - n_modes / 2 * np.log(10)
        for n_modes, probs in enumerate(maxima, start=1)
    ]
    np.testing.assert_allclose(mode_choice.penalised_loglik(counts[None]), [expected])


# Shares right and too many in 20,000 samples, from an independent NumPy program.
@pytest.mark.parametrize(
    ("mass", "cells", "rows", "criterion", "reference"),
    [
        (0.3, 9, 50, "approximate", (0.895, 0.103)),
        (0.3, 9, 50, "bic", (0.870, 0.129)),
        (0.2, 9, 100, "approximate", (0.509, 0.018)),
        (0.2, 9, 100, "bic", (0.713, 0.077)),
        (0.1, 27, 500, "approximate", (0.990, 0.004)),
        (0.1, 27, 500, "bic", (0.866, 0.134)),
    ],
)
def test_the_choice_of_modes_agrees_with_the_reference(mass, cells, rows, criterion, reference):
    found = mode_choice.shares(mass, cells, rows, criterion, 20_000)
    for share, expected in zip(found.values(), reference, strict=True):
        assert share == pytest.approx(expected, abs=3.5 * np.sqrt(2 * expected * (1 - expected) / 20_000))


@pytest.mark.slow
def test_the_command_finds_the_true_blocks(tmp_path, capsys):
    main(["well-specified", "--samples", "3", "--rows", "200", "--out", str(tmp_path)])
    result = pd.read_csv(tmp_path / "well-specified.csv", index_col="rows").loc[200]
    assert (result["samples"], result["true_blocks"]) == (3, 1)
    assert 0 < result["mean"] < 0.061  # the paper's mean
    assert "true_blocks" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["mode"], "no part 'mode'"), (["--samples", "0"], "at least 1"), ([], "Set CMM_DATA")],
)
def test_bad_arguments_stop_the_command_before_any_work(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("CMM_DATA", raising=False)
    with pytest.raises(SystemExit):
        main([*arguments, "--out", str(tmp_path / "out")])
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.fixture
def two_parties(tmp_path, monkeypatch):
    """Stands in for a data set: two clear groups, some gaps, and a level that one row alone has."""
    rng = np.random.default_rng(0)
    party = rng.integers(2, size=200)
    table = pd.DataFrame(np.where(rng.random((200, 6)) < 0.1 + 0.8 * party[:, None], "y", "n"))
    table.iloc[0, 0], table.iloc[1:9, 1] = "rare", None
    table.add_prefix("v").assign(party=party).to_csv(tmp_path / "votes.csv", index=False)
    monkeypatch.setenv("CMM_DATA", str(tmp_path))
    return datasets.load("votes")[0]


def test_held_out_rows_are_scored_by_a_fit_that_did_not_see_them(two_parties, tmp_path):
    result = held_out.held_out(tmp_path, ["votes"], 1, [LATENT_CLASS]).loc["votes", LATENT_CLASS]
    total, folds = 0.0, held_out.fold_numbers(len(two_parties))
    for fold, name in np.ndindex(5, 6):
        column = two_parties.iloc[:, name]
        seen, unseen = column[folds != fold], column[folds == fold]
        probs = (seen.value_counts(normalize=True) * len(seen) + 1) / (len(seen) + len(seen.cat.categories))
        total += (unseen.value_counts() * np.log(probs)).sum()
    assert result["loglik"] == pytest.approx(total / len(two_parties), abs=1e-4)


def test_stepmix_is_smoothed_as_our_latent_class_model_is(two_parties):
    pytest.importorskip("stepmix", reason="StepMix is in the extra `bench`")
    from validation.stepmix_peer import StepMixFit

    seen = two_parties[1:]
    theirs, ours = StepMixFit(seen, 2, seed=0), fit_model(LATENT_CLASS, seen, 2, seed=0)
    assert theirs.bic == pytest.approx(ours.bic, abs=0.01)
    np.testing.assert_allclose(theirs.score_samples(two_parties), ours.score_samples(two_parties), atol=0.01)
