"""New rows, imputations and outcomes, from draws that went through a file."""

import warnings
from pathlib import Path

import arviz as az
import clear_example
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from questionnaires import BOXES, PETS, two_classes, with_boxes, with_gate
from rating_scales import example
from scipy import stats

import cmm_jax as cmm
from cmm_jax.results.posterior import whole_draws
from cmm_jax.results.posterior.uses import imputations
from cmm_jax.results.posterior.uses.stored import Stored

ITEMS = ["tea", "size", "cake", "mood"]
SHORT = {"warmup": 50, "draws": 100, "chains": 2}


def saved(folder, *given, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cmm.CmmWarning)
        cmm.sample(*given, **SHORT | options).to_netcdf(str(folder / "draws.nc"))
    return az.from_netcdf(str(folder / "draws.nc"))


@pytest.fixture(scope="module")
def draws(clear_table, clear_fit, tmp_path_factory):
    """So few that every one is whole."""
    return saved(tmp_path_factory.mktemp("draws"), clear_table, model=clear_fit)


def joint(idata):
    """p(class, tea, size, cake, mood) in each draw."""
    cells = idata.posterior["cell_probs"].values.reshape(-1, 2, 9)
    pair, size, mood = cells[..., :4].reshape(-1, 2, 2, 2), cells[..., 4:7], cells[..., 7:]
    shares = idata.posterior["proportions"].values.reshape(-1, 2)
    return np.einsum("dk,dktc,dks,dkm->dktscm", shares, pair, size, mood)


def with_outcomes(seed, n_rows):
    """Rows of the clear table's population. Half show one item only, so their classes are far from sure."""
    rng = np.random.default_rng(seed)
    classes = (rng.random(n_rows) < 0.35).astype(int)
    table = clear_example.answers(rng, classes)
    table.loc[rng.random(n_rows) < 0.5, ITEMS[:3]] = np.nan
    vote = np.array(["a", "b", "c"])[
        clear_example.draw_levels(rng, classes, [[0.7, 0.2, 0.1], [0.2, 0.3, 0.5]])
    ]
    return table.assign(income=10 + 5 * classes + rng.normal(0, 2, n_rows), vote=vote)


def test_new_rows_get_the_mean_of_each_draws_class_probabilities(draws, clear_table):
    rows = pd.DataFrame(
        {"mood": ["tense", None], "cake": ["no", None], "size": [2, None], "tea": None}, ["x", "y"]
    )
    found, first = cmm.class_probabilities(draws, rows), joint(draws)[..., 1, 0, 1].sum(axis=2)
    np.testing.assert_allclose(found.loc["x"], (first / first.sum(axis=1, keepdims=True)).mean(axis=0))
    np.testing.assert_allclose(found.loc["y"], draws.posterior["proportions"].mean(("chain", "draw")))
    pd.testing.assert_frame_equal(cmm.class_probabilities(draws, clear_table), cmm.class_probabilities(draws))
    with pytest.raises(cmm.CmmError, match="'mood' holds 'giddy'"):
        cmm.class_probabilities(draws, rows.assign(mood="giddy"))
    with pytest.warns(cmm.CmmWarning, match="giddy"):
        lenient = cmm.class_probabilities(draws, rows.assign(mood="giddy"), unknown="missing")
    pd.testing.assert_frame_equal(lenient, cmm.class_probabilities(draws, rows.assign(mood=None)))


@pytest.mark.slow
def test_the_whole_draws_are_bounded_and_come_from_every_chain(
    clear_posterior, clear_table, clear_fit, tmp_path, monkeypatch
):
    whole = clear_posterior.constant_data["whole_proportions"].values
    np.testing.assert_array_equal(
        whole, clear_posterior.posterior["proportions"].values[:, ::5].reshape(400, 2)
    )
    monkeypatch.setattr(whole_draws, "_WHOLE_BYTES", 1)
    assert len(Stored.of(saved(tmp_path, clear_table, model=clear_fit))) == 100


def test_imputations_follow_the_predictive_law(draws):
    rows = pd.DataFrame({"tea": "no", "size": None, "cake": None, "mood": ["tense"] * 1000})
    filled = pd.concat(cmm.impute(draws, rows, 20))
    law = joint(draws)[::10, :, 0, :, :, 1].sum(axis=1)
    law = (law / law.sum(axis=(1, 2), keepdims=True)).mean(axis=0)
    counts = pd.crosstab(filled["size"], filled["cake"]).to_numpy()
    assert stats.chisquare(counts.ravel(), 20_000 * law.ravel()).pvalue > 0.001
    without_blocks = np.outer(law.sum(axis=1), law.sum(axis=0))
    assert stats.chisquare(counts.ravel(), 20_000 * without_blocks.ravel()).pvalue < 1e-6


@pytest.mark.slow
def test_each_imputation_has_its_own_draw(draws):
    rows = pd.DataFrame({"tea": None, "size": None, "cake": None, "mood": ["tense"] * 20_000})
    shares = [(one["size"] == 3).mean() for one in cmm.impute(draws, rows, 8)]
    law = joint(draws)[::25, ..., 1].sum(axis=(1, 2, 4))
    expected = law[:, 2] / law.sum(axis=1)
    assert np.abs(shares - expected).max() < 4 * 0.5 / np.sqrt(20_000) < np.ptp(expected) / 2


def test_imputations_keep_the_answers_the_labels_and_other_columns(draws, clear_table):
    table = clear_table.astype({"cake": "category"}).assign(note=None)
    first, second = cmm.impute(draws, table, 2)
    assert first["cake"].notna().all() and not first.equals(second)
    pd.testing.assert_frame_equal(first.assign(cake=first["cake"].mask(table["cake"].isna())), table)
    assert first.equals(cmm.impute(draws, table, 2)[0]) and not first.equals(
        cmm.impute(draws, table, 2, seed=1)[0]
    )


def test_what_a_gate_allows_bears_on_the_class_and_the_other_gaps(draws):
    """As if follow-ups had shown that the missing `tea` was yes."""
    stored, codes = Stored.of(draws).take([0]), np.tile(np.int16([-1, -1, -1, 1]), (20_000, 1))
    probs = joint(draws)[0, ..., 1].sum(axis=(1, 2, 3))
    allowed = np.tile(np.arange(9) > 0, (len(codes), 1))
    filled = imputations._draw_allowed(
        np.random.default_rng(0),
        stored.items(0),
        codes,
        np.tile(probs / probs.sum(), (len(codes), 1)),
        allowed,
    )
    law = joint(draws)[0, :, 1, :, :, 1].sum(axis=0).ravel()
    assert (filled[:, 0] == 1).all()
    assert (
        stats.chisquare(np.bincount(2 * filled[:, 1] + filled[:, 2]), len(codes) * law / law.sum()).pvalue
        > 0.001
    )


@pytest.mark.slow
def test_outcomes_are_corrected_and_shaped_like_those_of_a_fit(draws, clear_fit):
    table = with_outcomes(0, 2000)
    found = cmm.outcomes(draws, ["income", "vote"], table)
    with pytest.warns(cmm.CmmWarning, match="not the fitted rows"):
        fitted = clear_fit.outcomes(["income", "vote"], table)
    assert list(found) == list(fitted)[:8]
    pd.testing.assert_frame_equal(found.iloc[:, :3], fitted.iloc[:, :3])
    truth = np.array([10, 15, 0.7, 0.2, 0.2, 0.3, 0.1, 0.5])
    assert (np.abs(found["estimate"] - truth) < 3 * found["se"]).all()
    assert (found["se"] / fitted["se"]).between(0.7, 1.3).all()
    probs = cmm.class_probabilities(draws, table)[1]
    assert abs(np.average(table["income"], weights=probs) - 15) > 4 * found["se"][1]  # uncorrected
    contrast = cmm.outcomes(draws, "income", table, contrasts=True).iloc[0]
    assert (contrast["class"], contrast["versus"], contrast["probability"]) == (1, 0, 1)
    assert contrast["lower"] < 5 < contrast["upper"]


@pytest.mark.slow
def test_the_doubt_about_the_classes_stays_however_many_rows_show_the_outcome(draws):
    table, held = with_outcomes(1, 200).assign(count=10**5), draws.copy()
    held.constant_data["whole_params"] = (
        held.constant_data["whole_params"] * 0 + held.constant_data["whole_params"][0]
    )
    held.constant_data["whole_proportions"] = held.constant_data["whole_proportions"] * 0 + [0.65, 0.35]
    carried, sure = (cmm.outcomes(one, "income", table, weights="count")["se"] for one in (draws, held))
    assert (carried > 10 * sure).all()


@pytest.mark.slow
def test_outcomes_use_the_weights_and_the_markers_of_the_run(clear_table, clear_fit, tmp_path):
    table = clear_table.assign(age=clear_table["age"].round().mask(np.arange(600) < 30, -99))
    weights = np.arange(600) % 3
    idata = saved(tmp_path, table, model=clear_fit, weights=weights, missing=-99, exclude="age")
    with pytest.warns(cmm.CmmWarning, match="20 of 400 rows lack the outcome 'age'"):
        found = cmm.outcomes(idata, "age", table)
    assert found["n"].sum() == pytest.approx(570, rel=0.01) and found["estimate"].abs().max() < 1
    with pytest.warns(cmm.CmmWarning, match="The run had weights"):
        cmm.outcomes(idata, "age", table[30:])


@pytest.mark.slow
def test_outcomes_warn_of_rival_clusterings_and_of_classes_that_are_alike(draws):
    table, rival = with_outcomes(2, 300), draws.copy()
    data = rival.constant_data
    data["whole_clustering"] = data["whole_clustering"] + (np.arange(200) >= 150)
    data["whole_params"] = data["whole_params"].where(
        data["whole_clustering"] == 0, data["whole_params"].mean("class")
    )
    with pytest.warns(cmm.CmmWarning) as said:
        mixed = cmm.outcomes(rival, "income", table)
    assert "25% of the draws" in str(said[0].message) and "cannot be told" in str(said[1].message)
    with warnings.catch_warnings():
        warnings.simplefilter("error", cmm.CmmWarning)
        assert (cmm.outcomes(rival, "income", table, clustering=0)["se"] < mixed["se"] / 2).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda idata, table: cmm.impute(idata, table, 201), "`n` is 201.* there are 200"),
        (lambda idata, table: cmm.impute(idata, table, 0), "`n` must be"),
        (lambda idata, table: cmm.impute(idata, table[:0]), "no rows"),
        (lambda idata, table: cmm.impute(idata, table.drop(columns="tea")), "lack the column.*'tea'"),
        (lambda idata, table: cmm.impute(table, idata), "result of `cmm.sample`"),
        (lambda idata, table: cmm.outcomes(idata, "tea", table), "'tea' was clustered"),
        (lambda idata, table: cmm.outcomes(idata, "wage", table), "wage"),
        (lambda idata, table: cmm.outcomes(idata, "age", table.assign(mood="giddy")), "giddy"),
        (lambda idata, table: cmm.outcomes(idata, "age", table.assign(age=np.nan)), "missing in every row"),
        (
            lambda idata, table: cmm.outcomes(idata, "age", table, clustering=1),
            "0 whole draws in clustering 1",
        ),
        (lambda idata, table: cmm.outcomes(idata, "age", table, strata="tea"), "no option 'strata'"),
    ],
)
def test_bad_input_is_refused(draws, clear_table, call, message):
    with pytest.raises(cmm.CmmError, match=message):
        call(draws, clear_table)


def test_an_older_file_is_refused(clear_table):
    with xr.open_datatree(Path(__file__).parents[2] / "storage/release_0_2/sampler/posterior.nc") as old:
        for call in (
            cmm.class_probabilities,
            cmm.impute,
            lambda *given: cmm.outcomes(given[0], "age", given[1]),
        ):
            with pytest.raises(cmm.CmmError, match="sample again"):
                call(old, clear_table)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
@pytest.mark.parametrize("kind", ["sampled blocks", "ordered"])
def test_every_part_of_a_model_comes_back_from_a_file(kind, tmp_path):
    """With covariates, known classes, weights, and no groups of rows."""
    table, fit = example("mixed")
    table = table.assign(x=table["x"].mask(table.index < 3))
    options = {"columns": ["a0", "a1", "b0", "lone", "pet", "home"], "known": "label"}
    options = {"model": fit} if kind == "ordered" else {"n_classes": 2, **options}
    idata = saved(tmp_path, table, covariates="x + region", weights="w", row_draws=0, **options)
    probs = cmm.class_probabilities(idata)
    pd.testing.assert_frame_equal(cmm.class_probabilities(idata, table), probs, atol=1e-9)
    assert cmm.sensitivity({"a": idata, "b": idata})["b"]["shift"].abs().max() == 0
    names = idata.posterior["item"].values.tolist()
    for filled in cmm.impute(idata, table, 3):
        assert filled[names].notna().all(axis=None)
        assert (filled == table).where(table.notna(), True).all(axis=None)
    found, truth = cmm.outcomes(idata, "y", table), probs.corrwith(table["truth"]) > 0
    assert (np.abs(found["estimate"] - truth.to_numpy()) < 4 * found["se"]).all()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
@pytest.mark.parametrize("is_declared", [False, True])
def test_imputations_keep_to_the_gates(is_declared, tmp_path):
    table, _, rng = two_classes(0)
    table = with_boxes(table, rng) if is_declared else with_gate(table, rng)
    gate, below, skip = ("has_pet", BOXES, 0) if is_declared else ("smokes", ["f0", "f1", "f2"], "skipped")
    idata = saved(
        tmp_path, table, 2, blocks="independent", n_modes="all", follow_ups=PETS if is_declared else True
    )
    holes = table.mask(rng.random(table.shape) < 0.4)
    is_answered = (holes[below].notna() & (holes[below] != skip)).any(axis=1)
    for filled in cmm.impute(idata, holes, 5):
        assert filled.notna().all(axis=None) and (filled.loc[is_answered, gate] == "yes").all()
        assert (filled.loc[filled[gate] == "no", below] == skip).all(axis=None)
        assert is_declared or (filled.loc[filled[gate] == "yes", below] != skip).all(axis=None)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
@pytest.mark.parametrize("blocks", ["held", "sampled"])
def test_rubins_intervals_and_those_of_outcomes_cover_the_truth(blocks):
    """The first item is always shown, and the others' gaps depend on it."""
    n_rows, n_tables, n = 300, 400, 20
    pairs = np.array([[0.55, 0.08, 0.08, 0.29], [0.12, 0.12, 0.12, 0.64]])
    lone = np.array([[0.2, 0.15, 0.2, 0.25], [0.8, 0.85, 0.8, 0.75]])
    signs, cells = np.array([1, -1, -1, 1]), np.array([0.6, 0.4]) @ pairs
    truth = np.array([cells[3], signs @ np.log(cells)])

    def analyse(table):
        counts = np.bincount((2 * table["a"] + table["b"]).astype(int), minlength=4)
        share = counts[3] / counts.sum()
        return [share, signs @ np.log(counts)], [share * (1 - share) / counts.sum(), np.sum(1 / counts)]

    covered, gaps, model = [], [], {"n_classes": 2, "exclude": "income", "max_block_cells": 8}
    for seed in range(n_tables):
        rng = np.random.default_rng(seed)
        classes = (rng.random(n_rows) < 0.4).astype(int)
        pair = (rng.random((n_rows, 1)) > pairs.cumsum(axis=1)[classes]).sum(axis=1)
        codes = np.column_stack([rng.random((n_rows, 4)) < lone[classes], pair // 2, pair % 2])
        is_gap = (rng.random(codes.shape) < 0.3 + 0.3 * (codes[:, :1] - 0.44)) & (np.arange(6) > 0)
        table = pd.DataFrame(codes, columns=list("wxyzab")).mask(is_gap)
        table["income"] = 2 * classes + rng.normal(size=n_rows)
        if blocks == "held" and seed == 0:  # the fit gives the blocks, and a start
            partition = [*map(list, "wxyz"), ["a", "b"]]
            model = {"model": cmm.fit(table, 2, blocks=partition, n_modes="all", exclude="income")}
        idata = cmm.sample(table, **model, chains=1, warmup=30, draws=200, row_draws=40, seed=seed)
        estimates, variances = np.array(list(map(analyse, cmm.impute(idata, table, n)))).swapaxes(0, 1)
        within, between = variances.mean(axis=0), (1 + 1 / n) * estimates.var(axis=0, ddof=1)
        reach = stats.t.ppf(0.975, (n - 1) * (1 + within / between) ** 2) * np.sqrt(within + between)
        high = int(idata.posterior["level_probs"].sel(level="w=1").mean(("chain", "draw")).argmax("class"))
        income = cmm.outcomes(idata, "income", table).iloc[high]
        covered.append(
            [*(np.abs(estimates.mean(axis=0) - truth) < reach), income["lower"] < 2 < income["upper"]]
        )
        gaps.append(is_gap.mean())
    coverage = np.mean(covered, axis=0)
    print(f"\ngaps {np.mean(gaps):.3f}; coverage of the share, the odds ratio and the outcome: {coverage}")
    assert np.mean(gaps) == pytest.approx(0.25, abs=0.005)
    assert (coverage >= 0.92).all() and (coverage[:2] <= 0.98).all()
    if blocks == "sampled" and coverage[2] > 0.98:
        pytest.xfail("with sampled blocks the outcome's interval is too wide, as docs/validation.md says")
    assert coverage[2] <= 0.98
