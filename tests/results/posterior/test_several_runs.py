"""`loo`, `compare`, `combine` and `sensitivity`."""

import json
from copy import deepcopy

import arviz as az
import numpy as np
import pandas as pd
import pytest
from questionnaires import two_classes, with_gate
from scipy.special import logsumexp

import cmm_jax as cmm
from cmm_jax.results.posterior.container import bundle, datasets_of

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")


@pytest.fixture(scope="module")
def run(clear_table, clear_fit):
    """Both classes have the same numbers of modes, so either may come first."""
    fit = cmm.fit(clear_table, 2, blocks=clear_fit.blocks, n_modes=[2, 1, 1], exclude="age")

    def sample(table=clear_table, **options):
        return cmm.sample(table, **{"model": fit, "warmup": 20, "draws": 100, "chains": 2} | options)

    return sample


@pytest.fixture(scope="module")
def pair(run):
    return run(), run(seed=1)


def through_a_file(idata, path):
    idata.to_netcdf(str(path))
    return az.from_netcdf(str(path))


def changed(idata, group, name, change):
    copy = deepcopy(idata)
    copy[group][name].values[...] = change(copy[group][name].values.copy())
    return copy


def swapped(idata):
    """As if the run had numbered its classes the other way round."""
    for group in ("posterior", "constant_data"):
        for name, own in idata[group].data_vars.items():
            if "class" in own.dims:
                idata = changed(
                    idata, group, name, lambda values, own=own: np.flip(values, own.dims.index("class"))
                )
    return idata


def elpd(found):
    return found.elpd_loo if hasattr(found, "elpd_loo") else found.elpd


def test_loo_of_thinned_draws_agrees_with_plain_importance_sampling_on_all(clear_posterior, run):
    loglik = clear_posterior.log_likelihood["answers"].values.reshape(2000, -1)
    expected = np.sum(np.log(2000) - logsumexp(-loglik, axis=0))
    groups = datasets_of(clear_posterior)
    groups["log_likelihood"] = groups["log_likelihood"].isel(draw=slice(None, None, 20))
    thinned = cmm.loo(bundle(groups))
    assert np.isfinite(thinned.pareto_k).all() and elpd(thinned) == pytest.approx(expected, abs=2)
    for row_draws in (0, 10):
        with pytest.raises(cmm.CmmError, match="row_draws"):
            cmm.loo(run(row_draws=row_draws))


def test_compare_ranks_runs_of_the_same_answers_however_they_are_coded(pair):
    poorer = changed(pair[1], "log_likelihood", "answers", lambda values: values - 0.1)
    recoded = changed(
        poorer, "observed_data", "answers", lambda codes: np.where(codes < 0, codes, [1, 2, 1, 1] - codes)
    )
    table = cmm.compare({"poorer": recoded, "better": pair[0]})
    assert table.index.tolist() == ["better", "poorer"]
    assert abs(table.loc["poorer", "elpd_diff"]) == pytest.approx(60, abs=2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda codes: codes.clip(0), r"In 'cake', 'a' has \d+ gaps and 'b' has 0"),
        (lambda codes: codes.clip(max=1), "They differ in 'size'"),
        (lambda codes: codes[::-1], "same order"),
    ],
)
def test_compare_refuses_runs_of_other_answers(pair, change, message):
    with pytest.raises(cmm.CmmError, match=message):
        cmm.compare({"a": pair[0], "b": changed(pair[1], "observed_data", "answers", change)})


def test_combine_matches_the_classes_in_every_group(pair, clear_table, tmp_path):
    joined = cmm.combine(
        [through_a_file(pair[0], tmp_path / "a.nc"), through_a_file(swapped(pair[1]), tmp_path / "b.nc")]
    )
    joined = through_a_file(joined, tmp_path / "joined.nc")
    for group in ("posterior", "sample_stats", "log_likelihood", "posterior_predictive"):
        for name, own in joined[group].data_vars.items():
            np.testing.assert_array_equal(own, np.concatenate([one[group][name] for one in pair]))
    expected = sum(map(cmm.class_probabilities, pair)) / 2
    pd.testing.assert_frame_equal(cmm.class_probabilities(joined), expected)
    pd.testing.assert_frame_equal(cmm.class_probabilities(joined, clear_table), expected)
    assert joined.posterior.attrs["superchains"] == 4 and len(cmm.clusterings(joined)) == 1


@pytest.mark.slow
def test_combine_says_when_the_runs_disagree(pair):
    moved = changed(pair[1], "posterior", "proportions", lambda values: values + np.array([0.1, -0.1]))
    with pytest.warns(cmm.CmmWarning, match="do not agree.*proportion"):
        joined = cmm.combine([pair[0], moved])
    assert (
        "do not agree" in joined.posterior.attrs["warnings"] and pair[0].posterior.attrs["superchains"] == 2
    )


@pytest.mark.slow
def test_combine_thins_to_the_shortest_and_keeps_each_likelihood_with_its_draw(pair, run):
    longer = run(seed=2, draws=170, row_draws=30, chains=1)
    with pytest.warns(cmm.CmmWarning, match="thinned to the fewest: 100 and 30"):
        joined = cmm.combine([pair[0], longer])
    kept = [one.posterior["proportions"].sel(draw=one.log_likelihood["draw"])[-1] for one in (joined, longer)]
    np.testing.assert_array_equal(*kept)
    np.testing.assert_array_equal(joined.log_likelihood["answers"][-1], longer.log_likelihood["answers"][0])
    with pytest.warns(cmm.CmmWarning, match="A run lacks 'log_likelihood'"):
        assert not hasattr(cmm.combine([pair[0], run(seed=2, row_draws=0)]), "log_likelihood")


@pytest.mark.slow
def test_combine_keeps_the_groups_of_many_chains_apart(pair, run):
    first, second = (run(chains=16, draws=8, seed=seed, row_draws=0) for seed in (3, 4))
    posterior = cmm.combine([first, second]).posterior
    assert posterior.attrs["superchains"] == 16
    np.testing.assert_array_equal(posterior["proportions"][9::16], second.posterior["proportions"][1::8])
    with pytest.raises(cmm.CmmError, match="2, 16 chains"):
        cmm.combine([pair[0], first])


@pytest.mark.slow
def test_combine_refuses_runs_of_other_posteriors(pair, run, clear_table):
    def with_attr(group, name, change):
        other = changed(pair[1], "posterior", "block", lambda values: values)
        other[group].attrs[name] = change(other[group].attrs.get(name))
        return other

    others = {
        "`seed`": swapped(pair[0]),
        "priors differ": with_attr("posterior", "priors", lambda _: '{"proportions": 4}'),
        "models differ in 'share'": with_attr(
            "constant_data", "model", lambda text: text.replace('"share": false', '"share": true')
        ),
        "differ in the answers": run(clear_table[::-1], seed=1),
        "differ in the weights": run(weights=1 + (np.arange(600) == 0), seed=1),
    }
    for message, other in others.items():
        with pytest.raises(cmm.CmmError, match=message):
            cmm.combine([pair[0], other])
    with pytest.raises(cmm.CmmError, match="600 observations and 'b' has 601"):
        cmm.compare({"a": pair[0], "b": others["differ in the weights"]})
    for call, given in ((cmm.combine, pair[0]), (cmm.compare, pair), (cmm.sensitivity, {"a": pair[0]})):
        with pytest.raises(cmm.CmmError, match="two or more"):
            call(given)


def test_sensitivity_matches_the_classes_and_leads_with_the_largest_shift(pair):
    calm = pair[0].posterior["level_probs"].sel(level="mood=calm")[..., 1]
    step = np.zeros((2, 9))
    step[1, 7] = 3 * float(calm.std())
    moved = swapped(changed(pair[0], "posterior", "level_probs", lambda values: values + step))
    table = cmm.sensitivity({"default": pair[0], "other seed": pair[1], "moved": moved})
    assert table.index[0] == (1, "mood=calm") and len(table) == 20
    np.testing.assert_allclose(table["moved"]["shift"], [3] + [0] * 19, atol=1e-9)
    np.testing.assert_allclose(table["default"].iloc[0], [calm.mean(), *np.quantile(calm, [0.025, 0.975])])
    assert 0 < table["other seed"]["shift"].abs().max() < 1


def test_classes_that_priors_name_in_another_order_keep_their_names(pair):
    def named(idata, names):
        groups = {key: own.assign_coords({"class": names}) for key, own in datasets_of(idata).items()}
        model = json.loads(idata.constant_data.attrs["model"]) | {
            "exchangeable": np.eye(2, dtype=bool).tolist()
        }
        groups["constant_data"] = groups["constant_data"].assign_attrs(model=json.dumps(model))
        return bundle(groups)

    first, second = named(pair[0], ["ill", "well"]), named(pair[1], ["well", "ill"])
    with pytest.raises(cmm.CmmError, match="'well' has another place"):
        cmm.combine([first, second])
    found = cmm.sensitivity({"first": first, "second": second}).loc[("ill", "proportion"), ("second", "mean")]
    assert found == pytest.approx(float(second.posterior["proportions"].sel({"class": "ill"}).mean()))


@pytest.mark.long
def test_combined_coefficients_are_against_the_first_runs_class_0(run, pair, clear_table):
    first, second = (run(covariates="age", seed=seed) for seed in (0, 1))
    other = swapped(second)
    for group, name in (("posterior", "coefficients"), ("constant_data", "whole_coefficients")):
        other = changed(other, group, name, lambda values: values - values[..., :1, :])
    joined = cmm.combine([first, other])
    np.testing.assert_allclose(joined.posterior["coefficients"][2:], second.posterior["coefficients"])
    expected = (cmm.class_probabilities(first) + cmm.class_probabilities(second)) / 2
    np.testing.assert_allclose(cmm.class_probabilities(joined, clear_table), expected)
    with pytest.raises(cmm.CmmError, match="models differ in 'covariates'"):
        cmm.combine([first, pair[1]])
    with pytest.warns(cmm.CmmWarning, match="helped to shape"):
        cmm.outcomes(joined, "age", clear_table)


@pytest.mark.long
def test_a_run_that_keeps_skips_as_answers_is_not_compared():
    table, _, rng = two_classes(0, n_items=3)
    table, short = with_gate(table, rng, label="Not applicable"), {"warmup": 50, "draws": 100, "chains": 2}
    runs = {
        "default": cmm.sample(table, 2, **short),
        "plain": cmm.sample(table, 2, blocks="independent", **short),
    }
    with pytest.raises(cmm.CmmError, match=r"In 'f0'.*follow_ups=True"):
        cmm.compare(runs)
    runs["plain"] = cmm.sample(table, 2, blocks="independent", follow_ups=True, **short)
    assert cmm.compare(runs)["elpd_diff"].abs().max() < 10


@pytest.mark.long
def test_rival_clusterings_are_matched_one_by_one():
    """Two sets of items each split the rows in halves, and the two splits are exactly as likely."""
    rng = np.random.default_rng(0)
    half = (rng.random((60, 2, 3)) < 0.93) == (rng.random((60, 2, 1)) < 0.5)
    codes = np.concatenate([half, half ^ np.array([[True], [False]])])
    table = pd.DataFrame(
        np.concatenate([codes, codes[:, ::-1]]).reshape(-1, 6).astype(int), columns=list("abcxyz")
    )
    runs = [
        cmm.sample(table, 2, blocks="independent", n_modes="all", seed=seed, draws=400) for seed in range(4)
    ]
    assert all(len(cmm.clusterings(run)) == 2 for run in runs)
    joined = cmm.combine(runs)
    assert cmm.clusterings(joined)["share"][:2].between(0.4, 0.6).all()
    for number in (0, 1):
        probs = joined.posterior["level_probs"].values[joined.sample_stats["clustering"].values == number]
        assert np.ptp(probs.mean(axis=0), axis=0).max() > 0.6 and probs.std(axis=0).max() < 0.12
    np.testing.assert_allclose(
        cmm.class_probabilities(joined), cmm.class_probabilities(joined, table), atol=0.06
    )
