import warnings
from types import SimpleNamespace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cmm_jax as cmm
from cmm_jax.api import posterior_options, stopping
from cmm_jax.results.posterior.diagnostics import convergence_warnings

OLD_ARVIZ = az.__version__.startswith("0.")
GROUPS = (
    "posterior",
    "sample_stats",
    "log_likelihood",
    "posterior_predictive",
    "observed_data",
    "constant_data",
)


def short_run(table, fit, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cmm.CmmWarning)
        idata = cmm.sample(table, model=fit, **{"warmup": 5, "draws": 60, "chains": 2} | options)
    return idata, " ".join(str(warning.message) for warning in caught)


def joint_by_hand(posterior, row):
    """p(row, class) in each draw, read from the labels of the cells alone."""
    shown = {f"{name}={level}" for name, level in row.dropna().items()}
    unseen = tuple(f"{name}=" for name in row.index[row.isna()])
    joint = posterior["proportions"]
    for leader in ("tea", "size", "mood"):
        cells = [
            cell
            for cell in posterior["cell"].values
            if cell.startswith(leader)
            and all(part in shown or part.startswith(unseen) for part in cell.split(" & "))
        ]
        joint = joint * posterior["cell_probs"].sel(cell=cells).sum("cell")
    return joint


def test_a_fit_keeps_its_blocks_modes_and_labels(clear_posterior, clear_fit):
    posterior = clear_posterior.posterior
    assert posterior["proportions"].dims == ("chain", "draw", "class")
    assert posterior["variable"].values.tolist() == ["tea", "size", "cake", "mood"]
    assert (posterior["block"].sel(item="mood") == 2).all()
    assert (posterior["block"] == [0, 1, 0, 2]).all()
    assert (posterior["n_modes"] == clear_fit.n_modes[:, [0, 1, 0, 2]]).all()
    np.testing.assert_allclose(
        posterior["proportions"].mean(("chain", "draw")), clear_fit.proportions, atol=0.01
    )
    assert posterior.attrs["warnings"] == ""
    assert cmm.top_partitions(clear_posterior).to_numpy().tolist() == [[clear_fit.blocks, 1.0]]
    assert cmm.block_probabilities(clear_posterior).loc["cake"].tolist() == [1, 0, 1, 0]


def test_level_probabilities_are_sums_of_cells(clear_posterior):
    posterior = clear_posterior.posterior
    for level in posterior["level"].values:
        cells = [cell for cell in posterior["cell"].values if level in cell.split(" & ")]
        expected = posterior["cell_probs"].sel(cell=cells).sum("cell")
        np.testing.assert_allclose(posterior["level_probs"].sel(level=level), expected)


def test_rows_are_scored_under_their_own_labels_with_gaps_summed_out(clear_posterior, clear_table):
    table = clear_table.drop(columns="age")
    for label in [*table.index[table["cake"].isna()][:2], *table.index[-2:]]:
        joint = joint_by_hand(clear_posterior.posterior, table.loc[label])
        found = clear_posterior.log_likelihood["answers"].sel(row=label)
        np.testing.assert_allclose(found, np.log(joint.sum("class")))
        expected = (joint / joint.sum("class")).mean(("chain", "draw"))
        np.testing.assert_allclose(cmm.class_probabilities(clear_posterior).loc[label], expected)


def test_predictive_checks_count_the_table_and_pass_a_true_model(clear_posterior, clear_table):
    pairs = cmm.predictive_check(clear_posterior).query("variable == 'size' and variable_2 == 'cake'")
    expected = pd.crosstab(clear_table["size"], clear_table["cake"])
    assert pairs.pivot(index="level", columns="level_2", values="observed").to_dict() == expected.to_dict()
    assert pairs["expected"].sum() == pytest.approx(pairs["observed"].sum())
    singles = cmm.predictive_check(clear_posterior, order=1).set_index(["variable", "level"])
    assert singles.loc["cake", "observed"].to_dict() == clear_table["cake"].value_counts().to_dict()
    assert cmm.predictive_check(clear_posterior)["p_value"].between(0.005, 0.995).all()


def test_predictive_checks_find_a_dependence_that_the_model_lacks(clear_table, clear_fit):
    agreeing = np.where(clear_table["tea"] == "yes", 1, clear_table["size"])
    idata, _ = short_run(clear_table.assign(size=agreeing), clear_fit)
    worst = cmm.predictive_check(idata).query("observed > upper or observed < lower")
    assert ("tea", "size") in set(zip(worst["variable"], worst["variable_2"], strict=True))


def test_netcdf_round_trip(clear_posterior, tmp_path):
    clear_posterior.to_netcdf(str(tmp_path / "posterior.nc"))
    loaded = az.from_netcdf(str(tmp_path / "posterior.nc"))
    for group in GROUPS:
        xr.testing.assert_identical(loaded[group], clear_posterior[group])
    for summary in (
        cmm.block_probabilities,
        cmm.top_partitions,
        cmm.class_probabilities,
        cmm.predictive_check,
    ):
        pd.testing.assert_frame_equal(summary(loaded), summary(clear_posterior))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # R-hat of a block that never changes is 0/0
def test_arviz_reads_the_result(clear_posterior, clear_table, clear_fit):
    assert az.summary(clear_posterior).loc["proportions[0]", "r_hat"] <= 1.01
    loo = az.loo(clear_posterior)
    assert (loo.elpd_loo if OLD_ARVIZ else loo.elpd) == pytest.approx(
        clear_fit.loglik - clear_fit.n_params, abs=2
    )
    poorer = cmm.fit(clear_table, 2, blocks=clear_fit.blocks, n_modes=1, exclude="age")
    ranking = az.compare({"one mode": short_run(clear_table, poorer, draws=200)[0], "true": clear_posterior})
    assert ranking.index.tolist() == ["true", "one mode"]
    for plot in (az.plot_trace, az.plot_rank, az.plot_forest):
        assert plot(clear_posterior, var_names=["proportions"]) is not None
    plt.close("all")


def test_a_weight_is_that_many_rows(clear_table, clear_fit):
    table = clear_table.drop(columns="age")
    counted = table.value_counts(dropna=False).reset_index()
    weighted, plain = short_run(counted, clear_fit, weights="count")[0], short_run(table, clear_fit)[0]
    xr.testing.assert_equal(weighted.posterior["proportions"], plain.posterior["proportions"])
    np.testing.assert_allclose(*(one.log_likelihood["answers"].sum("row") for one in (weighted, plain)))
    assert len(cmm.class_probabilities(weighted)) == len(counted)


def test_row_groups_are_thinned_or_left_out_and_never_in_silence(clear_table, clear_fit, monkeypatch):
    thinned, _ = short_run(clear_table, clear_fit, row_draws=4)
    assert thinned.log_likelihood["draw"].values.tolist() == [0, 15, 30, 45]
    without, _ = short_run(clear_table, clear_fit, row_draws=0)
    xr.testing.assert_equal(without.posterior["cell_probs"], thinned.posterior["cell_probs"])
    with pytest.raises(cmm.CmmError, match="row_draws"):
        cmm.predictive_check(without)
    monkeypatch.setattr(posterior_options, "ROW_GROUP_BYTES", 500_000)
    capped, said = short_run(clear_table, clear_fit)
    assert f"hold {capped.log_likelihood.sizes['draw']} of each chain's 60 draws" in said
    assert capped.log_likelihood["answers"].nbytes + capped.posterior_predictive["answers"].nbytes < 500_000


def test_a_finished_checkpoint_gives_the_same_draws(clear_table, clear_fit, tmp_path):
    first, again = (short_run(clear_table, clear_fit, checkpoint=tmp_path)[0] for _ in range(2))
    xr.testing.assert_identical(first["posterior"], again["posterior"])
    with pytest.raises(cmm.CmmError, match="seed"):
        short_run(clear_table, clear_fit, checkpoint=tmp_path, seed=1)


def test_poor_chains_are_described_in_words(clear_posterior, clear_table, clear_fit):
    assert "bulk ESS" in short_run(clear_table, clear_fit)[1]
    apart = clear_posterior.copy()
    apart.posterior["proportions"] = apart.posterior["proportions"] + 0.1 * (apart.posterior["chain"] == 0)
    apart.posterior["block"] = apart.posterior["block"] * (apart.posterior["chain"] > 0)
    said = " ".join(convergence_warnings(apart))
    assert "R-hat is too high for 2 of 20 quantities" in said
    assert "'tea' and 'size' share one in 100% of one chain's draws and 0% of another's" in said


def test_one_chain_is_judged_by_its_halves(clear_posterior):
    """The chains are laid end to end, since a short one passes 1.01 by chance one time in ten."""
    chains = xr.Dataset(clear_posterior.posterior.data_vars)
    joined = xr.concat([own.assign_coords(chain=[0]) for _, own in chains.groupby("chain")], "draw")
    one = SimpleNamespace(posterior=joined.assign_coords(draw=np.arange(joined.sizes["draw"])))
    assert "for the proportion" not in " ".join(convergence_warnings(one, 0))
    one.posterior["proportions"] = one.posterior["proportions"] + 0.1 * (one.posterior["draw"] < 250)
    said = " ".join(convergence_warnings(one, 0))
    assert "halves do not agree" in said and "for the proportion" in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "number of classes"),
        ({"n_classes": [1, 2]}, "one number of classes"),
        ({"n_classes": 2, "evidence": "Exact"}, "`evidence`"),
        ({"n_classes": 2, "draws": 0}, "`draws`"),
        ({"n_classes": 2, "thin": 10**9}, "`thin` is 1,000,000,000"),
        ({"n_classes": 2, "warmup": 10**9}, "`warmup` 1,000,000,000"),
        ({"n_classes": 2, "draws": 10**4, "thin": 10**5}, "sweeps a chain"),
        ({"n_classes": 2, "max_seconds": float("nan")}, "`max_seconds`"),
        ({"n_classes": 2, "target_ess": -1}, "`target_ess`"),
        ({"n_classes": 2, "target_ess": 1000, "draws": 100}, "Leave `draws` out"),
        ({"n_classes": 2, "row_draws": -1}, "`row_draws`"),
        ({"n_classes": 2, "draws": 10**12}, "memory"),
        ({"n_classes": 2, "draws": 10**7, "chains": 10**4}, "memory"),
        ({"n_classes": 2, "evidence": "exact", "weights": np.full(600, 1.5)}, "whole weights; one is 1.5"),
        ({"n_classes": 2, "weights": np.full(600, 1e9)}, "Scale the weights"),
        ({"model": "model.json"}, "cmm.load"),
        ({"model": True, "n_classes": 3}, "`model` has 2"),
        ({"model": True, "blocks": "independent"}, "Leave out `blocks`"),
        ({"model": True, "share": True}, "Leave out `share`"),
        ({"n_classes": 2, "share": "yes"}, "`share` must be"),
        ({"n_classes": 2, "bind": [["tea", "coffee"]]}, "coffee"),
        ({"model": True, "exclude": ["age", "tea"]}, "not those of `model`"),
    ],
)
def test_bad_options_are_refused(clear_table, clear_fit, options, message):
    options = {"exclude": "age"} | options | ({"model": clear_fit} if options.get("model") is True else {})
    with pytest.raises(cmm.CmmError, match=message):
        cmm.sample(clear_table, **options)


@pytest.mark.slow
def test_one_class_with_fractional_weights_has_the_dirichlet_mean():
    table = pd.DataFrame({"colour": ["red", "green", "blue"]}, index=["a", "a", "b"])
    with pytest.warns(cmm.CmmWarning, match="not from the true posterior.*fractional weights"):
        idata = cmm.sample(table, 1, n_modes="all", weights=[20.5, 10.25, 6.25], warmup=0, draws=500)
    means = idata.posterior["level_probs"].mean(("chain", "draw", "class"))
    assert means.sel(level="colour=red").item() == pytest.approx(21.5 / 40, abs=0.007)
    assert cmm.class_probabilities(idata)[0].index.tolist() == ["a", "a", "b"]


def test_the_class_probabilities_are_still_at_their_released_name(clear_posterior):
    found = clear_posterior.memberships["class_probs"]
    np.testing.assert_array_equal(found, cmm.class_probabilities(clear_posterior))


@pytest.mark.skipif(not OLD_ARVIZ, reason="ArviZ 1.x has neither function")
def test_arviz_joins_chains_and_makes_a_data_frame(clear_table, clear_fit):
    first, second = (short_run(clear_table, clear_fit, seed=seed, row_draws=2)[0] for seed in (0, 1))
    joined = az.concat(first, second, dim="chain")
    np.testing.assert_array_equal(joined.posterior["proportions"][2:], second.posterior["proportions"])
    assert cmm.class_probabilities(joined).shape == (600, 2)
    frame = first.to_dataframe()
    assert len(frame) == 120
    np.testing.assert_array_equal(
        frame[("posterior", "proportions[0]", 0)], first.posterior["proportions"][..., 0].values.ravel()
    )


@pytest.mark.slow
def test_a_run_grows_until_it_is_enough_and_resumes_to_the_same_draws(clear_table, clear_fit, tmp_path):
    options = {"draws": 250, "row_draws": 7, "target_ess": 750}
    idata, said = short_run(clear_table, clear_fit, chains=4, **options)
    assert (said, idata.posterior.attrs["stopped"]) == ("", "converged")
    assert idata.posterior.sizes["draw"] == 250 < idata.posterior.attrs["sweeps"]
    assert az.ess(idata, var_names=["level_probs"])["level_probs"].min() >= 750
    row = clear_table.drop(columns="age").iloc[-1]
    expected = np.log(joint_by_hand(idata.posterior, row).sum("class")).sel(draw=idata.log_likelihood["draw"])
    assert expected.sizes["draw"] == 7
    np.testing.assert_allclose(idata.log_likelihood["answers"].sel(row=row.name), expected)

    fixed = short_run(
        clear_table, clear_fit, chains=4, checkpoint=tmp_path, **options | {"target_ess": None}
    )[0]
    assert (fixed.posterior.attrs["stopped"], fixed.posterior.attrs["sweeps"]) == ("draws", 250)
    for _ in range(2):
        resumed = short_run(clear_table, clear_fit, chains=4, checkpoint=tmp_path, **options)[0]
        xr.testing.assert_identical(resumed["posterior"], idata["posterior"])


def test_a_run_out_of_time_says_so_and_what_can_be_used(clear_table, clear_fit):
    idata, said = short_run(clear_table, clear_fit, warmup=500, draws=None, max_seconds=1e-9)
    assert idata.posterior.attrs["stopped"] == "max_seconds"
    assert idata.posterior.attrs["warmup"] < 500 and idata.posterior.sizes["draw"] < 1000
    assert "too short for a useful run" in said.split(". ")[0] and "would need about" in said
    assert "`max_seconds` was up" in said and "0 of 2 proportions have a good R-hat and ESS" in said


def test_a_default_run_that_would_be_dear_stops_at_its_limit_of_work(clear_table, clear_fit, monkeypatch):
    monkeypatch.setattr(stopping, "DEFAULT_DRAWS", 20)
    monkeypatch.setattr(stopping, "_DEFAULT_SECONDS", 0.2)
    idata, said = short_run(clear_table, clear_fit, draws=None)
    assert idata.posterior.attrs["stopped"] == "work limit" and "limit of work" in said
    assert idata.posterior.sizes["draw"] == 20 < idata.posterior.attrs["sweeps"]


def test_the_default_is_approximate_for_a_very_wide_block_and_says_so():
    table = pd.DataFrame({"code": np.arange(3000) % 600, "side": np.arange(3000) % 2})
    problem = posterior_options.pose(table, 2, chains=1, categorical="code")
    assert not problem.target.exact and "600 cells" in problem.notices[0]
    assert posterior_options.pose(table, 2, chains=1, categorical="code", evidence="exact").target.exact
