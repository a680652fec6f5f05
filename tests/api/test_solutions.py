"""Rival clusterings, classes first and stability, on a table where a block can stand in for the groups."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score

import cmm_jax as cmm
from cmm_jax import plots
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.results.text.cautions import cautions

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
N = 400
UNBOUND = {"max_block_size": 3, "bind": False}  # the columns that mark a group are near repeats


@pytest.fixture(scope="module")
def groups():
    return np.random.default_rng(0).random(N) < 0.6


@pytest.fixture(scope="module")
def table(groups):
    """Three columns mark the groups. Another trait shows less clearly, in more columns than a block holds."""
    rng = np.random.default_rng(1)
    trait = rng.random(N) < 0.5
    columns = {f"g{number}": groups ^ (rng.random(N) < 0.02) for number in range(3)}
    columns |= {f"t{number}": trait ^ (rng.random(N) < 0.2) for number in range(6)}
    return pd.DataFrame(columns, index=np.arange(N) + 100).astype(int).mask(rng.random((N, 9)) < 0.02)


@pytest.fixture(scope="module")
def fit(table):
    return cmm.fit(table, 2, chains=4, **UNBOUND)


def test_classes_first_keeps_the_groups_that_the_best_density_gives_to_a_block(table, groups, fit):
    first = cmm.fit(table, 2, chains=4, prefer="classes", **UNBOUND)
    assert adjusted_rand_score(groups, fit.predict()) < 0.1
    assert adjusted_rand_score(groups, first.predict()) > 0.9
    assert fit.ebic < first.ebic
    assert first.bic < first.selection["latent_class_bic"].item()
    assert first.solutions["classes_first"].tolist()[0]
    listed = fit.solution(int(fit.solutions["classes_first"].idxmax()))
    pd.testing.assert_frame_equal(listed.modes, first.modes)


def test_the_table_of_solutions_describes_their_fits(fit):
    assert fit.solutions["ebic"].is_monotonic_increasing
    for number, row in fit.solutions.iterrows():
        other = fit.solution(number)
        assert (other.bic, other.ebic, other.selection["entropy"].item()) == (row.bic, row.ebic, row.entropy)
        assert row.agreement == pytest.approx(adjusted_rand_score(fit.predict(), other.predict()))
        np.testing.assert_allclose(row.class_sizes, other.proportions * N, atol=0.051)
    with pytest.raises(cmm.CmmError, match="no solution 99"):
        fit.solution(99)


def test_every_solution_survives_saving_from_any_other(fit, table, tmp_path):
    last = len(fit.solutions) - 1
    fit.solution(last).save(tmp_path / "model.json")
    loaded = cmm.load(tmp_path / "model.json")
    assert loaded.summary() == fit.solution(last).summary()
    pd.testing.assert_frame_equal(loaded.solution(0).solutions, fit.solutions)
    for number in fit.solutions.index:
        assert loaded.solution(number).predict_proba(table).equals(fit.solution(number).predict_proba())


def test_a_held_solution_has_its_own_likelihood_and_says_that_it_is_no_maximum(table, monkeypatch):
    monkeypatch.setattr("cmm_jax.inference.search.best_model.KEPT_CLASSES", 2)
    monkeypatch.setattr("cmm_jax.inference.search.solutions.KEPT_CLASSES", 2)
    blocks = [["g0", "t0"], ["g1", "t1"], ["g2"], ["t2", "t3"], ["t4", "t5"]]
    held = cmm.fit(table.dropna(), 2, blocks=blocks, n_modes="all", prefer="classes")
    expected = held.pattern_counts()
    assert held.loglik == pytest.approx(expected["observed"] @ np.log(expected["expected"] / held.n_rows))
    assert "classes were held" in held.summary()
    with pytest.warns(cmm.CmmWarning, match="fitted freely"):
        held.bootstrap(n_replicates=20)


def test_a_disagreement_is_told_and_drawn(fit):
    first = int(fit.solutions["classes_first"].idxmax())
    told = " ".join(fit.summary().split())
    assert f"solution {first} (classes first)" in told and "They disagree" in told
    ax = plots.solutions(fit, first, ax=Figure().add_subplot())
    shared = pd.crosstab(fit.predict(), fit.solution(first).predict()).to_numpy().ravel()
    widths = [
        np.ptp(corners[corners[:, 0] == 0, 1])
        for corners in (band.get_paths()[0].vertices for band in ax.collections)
    ]
    np.testing.assert_allclose(sorted(widths), np.sort(shared) / N)


def test_mirror_images_are_reported_as_tied_and_the_seed_does_not_choose():
    """Two traits with three columns each, in a table that is the same with the traits exchanged."""
    rng = np.random.default_rng(0)
    half = rng.integers(2, size=(100, 2)).repeat(3, axis=1) ^ (rng.random((100, 6)) < 0.05)
    table = np.vstack([half, half[:, ::-1]])
    fits = [cmm.fit(table, 2, seed=seed, **UNBOUND) for seed in range(2)]
    for fit in fits:
        assert fit.solutions["tied"][1]
        assert any("tied with solution" in warning for warning in fit.warnings)
    assert fits[0].predict().equals(fits[1].predict())


def test_a_tie_or_a_lone_search_is_warned_of_only_if_the_classes_would_be_described_otherwise(fit):
    record, own = fit._record, fit._candidate

    def warnings_with(rival, agreement):
        level = replace(rival.estimate, loglik=own.outcome.estimate.loglik - 0.1)
        behind = replace(rival.estimate, loglik=own.outcome.estimate.loglik - 5)
        found = []
        for estimate in (level, behind):
            solutions = (own.outcome.solutions[0], replace(rival, estimate=estimate))
            outcome = replace(own.outcome, solutions=solutions, shortfalls=(0.0, 10.0), limits_hit=())
            agreements = ((1.0, agreement), (agreement, 1.0))
            candidate = replace(own, outcome=outcome, agreements=agreements, entropies=own.entropies[:2])
            found.append(" ".join(cautions(replace(record, candidates={2: candidate}), 2)))
        return "tied with" in found[0], "a better one may exist" in found[1]

    same = own.outcome.solutions[0]
    turned = Proportions(np.array([0.85, 0.15]))
    assert warnings_with(same, 0.85) == (False, False)
    assert warnings_with(replace(same, estimate=replace(same.estimate, membership=turned)), 0.85) == (
        True,
        True,
    )
    assert warnings_with(same, 0.2) == (True, True)


@pytest.mark.slow
def test_real_classes_come_back_and_a_spare_one_does_not(table):
    options = {"columns": ["g0", "g1", "g2"], "blocks": "independent", "n_modes": "all"}
    assert (cmm.fit(table, 2, **options).stability(n_replicates=5)["jaccard"] > 0.95).all()
    noise = cmm.fit(
        np.random.default_rng(0).integers(3, size=(200, 6)), 3, blocks="independent", n_modes="all"
    )
    assert noise.stability(n_replicates=10)["jaccard"].min() < 0.6


@pytest.mark.slow
def test_stability_by_row_follows_the_table_also_after_loading(fit, table, tmp_path):
    fit.save(tmp_path / "model.json")
    rows = cmm.load(tmp_path / "model.json").stability(table, by="row", n_replicates=4)
    assert rows["class"].equals(fit.predict())
    by_class = fit.stability(n_replicates=4)
    np.testing.assert_allclose(rows.groupby("class")["stays"].mean(), by_class["stays"])
    sure = fit.predict_proba().max(axis=1) > 0.9
    assert rows["stays"][sure].mean() > rows["stays"][~sure].mean()


def test_a_search_out_of_time_gives_a_model_and_says_so(table):
    with pytest.warns(cmm.CmmWarning, match="cut short by max_seconds"):
        hurried = cmm.fit(table, [1, 2], max_seconds=1e-6)
    assert hurried.bic <= hurried.selection["latent_class_bic"].min()


@pytest.mark.parametrize("options", [{"prefer": "groups"}, {"max_seconds": 0}, {"max_seconds": "1"}], ids=str)
def test_bad_options_are_named(table, options):
    with pytest.raises(cmm.CmmError, match=next(iter(options))):
        cmm.fit(table, 2, **options)


@pytest.mark.slow
def test_the_search_goes_on_while_one_chain_alone_has_the_best_model():
    """With three classes the first rounds end with one chain alone."""
    fit = cmm.fit(cmm.load_votes().drop(columns="party"), range(1, 6))
    assert fit.selection.loc[fit.n_classes, "n_near_best"] > 1 and not fit.warnings
