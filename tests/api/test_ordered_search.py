import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from rating_scales import AGREEMENT, ITEMS, SCALES, draw_scales, example, quiet_fit, true_means
from sklearn.metrics import adjusted_rand_score

import cmm_jax as cmm
from cmm_jax.cli import main
from cmm_jax.sklearn import ConditionalModes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")]
BLOCKS = (*map(tuple, SCALES), ("lone",))
TAKEN_OVER = "has taken over"


def test_it_finds_the_classes_and_the_scales_where_modes_invent_classes():
    table = draw_scales(1)
    fit = quiet_fit(table, range(1, 5))
    assert (fit.n_classes, fit.blocks, fit.warnings) == (2, BLOCKS, ())
    assert np.sign(fit.variables["loading"]).tolist() == [1, 1, -1, 1, 1, 1, 0]
    assert adjusted_rand_score(table["truth"], fit.predict()) > 0.6
    assert quiet_fit(table, range(1, 5), ordered=None, blocks="independent", n_modes="all").n_classes > 2


def test_items_without_a_trait_get_no_block_and_given_blocks_are_held():
    table = draw_scales(2, loadings=np.zeros(7))
    assert len(quiet_fit(table).blocks) == len(ITEMS)
    assert quiet_fit(table, blocks=BLOCKS).blocks == BLOCKS


@pytest.mark.long
def test_noise_and_near_repeats_leave_the_classes_alone():
    (table, plain), rng = example(), np.random.default_rng(0)
    added = pd.DataFrame(rng.integers(1, 6, (len(table), 6))).add_prefix("noise")
    added["echo"] = added["noise0"].where(rng.random(len(table)) < 0.95, 3)
    fit = quiet_fit(table.join(added), range(1, 4), columns=[*ITEMS, "again", *added])
    assert adjusted_rand_score(plain.predict(), fit.predict()) > 0.97
    assert fit.variables.query("shared").index.tolist() == list(added)
    assert ("a0", "a1", "a2", "again") in fit.blocks
    np.testing.assert_allclose(fit.means().loc["again"], fit.means(observed=True).loc["again"], atol=0.1)


@pytest.mark.long
def test_steep_items_of_one_scale_are_not_taken_for_repeats():
    """Two of them agree in over nine rows of ten, and each still says something of the trait."""
    loadings = np.array([0.99, 0.99, 0.8, 0.8, 0.8, 0.8, 0.8])
    trait, own = np.split(np.random.default_rng(6).normal(size=(1500, 8)), [1], axis=1)
    table = pd.DataFrame(loadings * trait + np.sqrt(1 - loadings**2) * own > 0, columns=ITEMS)
    assert quiet_fit(table, 1, ordered=None).variables.query("bound").index.tolist() == ["a0", "a1"]
    fit = quiet_fit(table, 1)
    assert not fit.variables["bound"].any() and fit.variables["loading"].min() > 1
    assert "is the limit, not an estimate" in " ".join(fit.summary().split())
    declared = quiet_fit(table, 1, bind=[["a0", "a1"]])
    assert declared.variables.loc["a1", "loading"] == 0 and declared.ebic > fit.ebic


@pytest.mark.long
def test_items_that_few_rows_answer_join_no_scale_by_chance():
    table, rng = example()[0], np.random.default_rng(0)
    added = pd.DataFrame(rng.integers(1, 6, (len(table), 6))).add_prefix("few")
    added = added[rng.random(len(table)) < 0.06]
    fit = quiet_fit(table.join(added), columns=[*ITEMS, *added], chains=2)
    assert fit.blocks == (*BLOCKS, *((name,) for name in added))


def test_a_trait_that_takes_the_groups_over_is_named():
    """The groups differ along the trait, and something else splits the rows more plainly."""
    table = draw_scales(3, shifts=np.zeros(7), loadings=np.array([0.9, 0.9, 0.9, 0, 0, 0, 0]))
    is_extreme = np.random.default_rng(0).random(len(table)) < 0.5
    table.loc[is_extreme, ITEMS[3:]] = table.loc[is_extreme, ITEMS[3:]].replace({2: 1, 4: 5})
    (warning,) = (one for one in quiet_fit(table).warnings if TAKEN_OVER in one)
    assert "'a0', 'a1', 'a2'" in warning and "prefer=" in warning
    assert not any(TAKEN_OVER in one for one in quiet_fit(table, prefer="classes").warnings)


def test_one_class_says_that_its_trait_may_hide_groups():
    table = draw_scales(4, shifts=np.zeros(7))
    fit = quiet_fit(table, [1, 2])
    assert fit.warnings[0].startswith("One class fits best, as a trait explains")
    assert "Search: 1 of 1" in fit.summary() and "is the limit" not in fit.summary()


def test_a_steep_scale_gets_a_grid_that_is_fine_enough(tmp_path):
    table = draw_scales(5, shifts=np.zeros(7), loadings=np.full(7, 0.95))
    quiet_fit(table, 1, blocks=BLOCKS, bind=False).save(tmp_path / "model.json")
    stored = json.loads((tmp_path / "model.json").read_text())

    def logliks(n_nodes):
        stored["candidates"][0]["n_nodes"] = n_nodes
        (tmp_path / "other.json").write_text(json.dumps(stored))
        return cmm.load(tmp_path / "other.json").score_samples(table)

    own, rough, finest = map(logliks, (stored["candidates"][0]["n_nodes"], 17, 257))
    assert (own - finest).abs().mean() < 0.002 < 0.02 < (rough - finest).abs().mean()


def test_one_class_is_mirts_partial_credit_model(data_dir):
    table = cmm.read_table(data_dir / "science.csv")
    fit = cmm.fit(table, 1, ordered=True)
    assert (fit.loglik, fit.n_params) == (pytest.approx(-1612.683, abs=0.01), 16)
    np.testing.assert_allclose(fit.variables["loading"], [0.861, 0.840, 2.237, 0.720], atol=0.01)


def test_the_progress_bar_moves_before_the_first_number_of_classes_is_done(monkeypatch):
    table, shares = example()[0], []
    monkeypatch.setattr("cmm_jax.api.fit.progress_bar", lambda *_: nullcontext(shares.append))
    quiet_fit(table, chains=2)
    assert shares == sorted(shares) and 0 < shares[0] < 0.5 and shares[-1] == 1


def test_a_stopped_search_resumes_with_its_repeats(tmp_path):
    table = example()[0]
    first, again = (quiet_fit(table, columns=[*ITEMS, "again"], checkpoint=tmp_path) for _ in range(2))
    pd.testing.assert_frame_equal(again.profiles(), first.profiles())
    assert again.n_params == first.n_params


def test_the_command_and_scikit_learn_give_the_same_fit_in_the_users_labels(tmp_path, capsys):
    table, fit = example()
    labelled = table[ITEMS].replace(dict(enumerate(AGREEMENT, 1)))
    labelled.to_csv(tmp_path / "answers.csv", index=False)
    options = [
        "--ordered",
        "--classes",
        "2",
        "--starts",
        "8",
        "--chains",
        "2",
        "--out",
        str(tmp_path / "out"),
    ]
    assert main(["fit", str(tmp_path / "answers.csv"), *options]) == 0
    assert "agrees more with lone" in capsys.readouterr().out
    np.testing.assert_allclose(cmm.load(tmp_path / "out" / "model.json").means(), fit.means())
    estimator = ConditionalModes(ordered=True, starts=8, chains=2).fit(labelled)
    np.testing.assert_allclose(estimator.predict_proba(labelled), fit.predict_proba())


@pytest.mark.long
def test_intervals_of_the_means_cover():
    covered = []
    for seed in range(100, 300):
        table = draw_scales(seed, 1000)
        fit = quiet_fit(table, chains=1)
        truth = true_means()[:: 1 if fit.means().loc["lone"].is_monotonic_increasing else -1].T.ravel()
        found = fit.mean_intervals()
        covered.append((found["lower"] < truth) & (truth < found["upper"]))
    print("coverage", np.mean(covered), np.mean(covered, axis=0))
    assert 0.92 <= np.mean(covered) <= 0.98
