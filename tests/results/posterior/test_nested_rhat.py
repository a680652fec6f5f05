"""Many short chains in groups: what has converged passes, and groups that are stuck apart do not."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import cmm_jax as cmm
from cmm_jax.results.posterior.diagnostics import convergence_warnings
from cmm_jax.results.posterior.nested import ess_of_short_chains, nested_rhat
from cmm_jax.storage.checkpoints import Checkpoint

GROUP = np.arange(256) % 8


def autoregressive(correlation, n_warmup, n_draws):
    """256 chains of 200 quantities. Each group begins at one point, twice as far out as is usual."""
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(256, n_warmup + n_draws, 200)) * np.sqrt(1 - correlation**2)
    shocks[:, 0] += 2 * rng.normal(size=(8, 200))[GROUP]
    return signal.lfilter([1], [1, -correlation], shocks, axis=1)[:, n_warmup:]


@pytest.mark.parametrize("n_draws", [1, 10])
def test_groups_pass_once_they_have_forgotten_their_starts(n_draws):
    rhat, by_chance = nested_rhat(autoregressive(0.9, 100, n_draws), 8)
    assert (rhat > by_chance).mean() < 0.02
    rhat, by_chance = nested_rhat(autoregressive(0.9, 10, n_draws), 8)
    assert (rhat > by_chance).mean() > 0.9


def test_with_one_draw_the_square_is_one_plus_an_f_ratio_over_the_size_of_a_group():
    draws = autoregressive(0.9, 20, 1)[..., 0]
    scores = stats.norm.ppf((stats.rankdata(draws) - 3 / 8) / 256.25)
    ratio = stats.f_oneway(*(scores[group::8] for group in range(8))).statistic
    assert nested_rhat(draws, 8)[0] ** 2 == pytest.approx(1 + ratio / 32)


def test_short_chains_are_worth_what_their_autocorrelation_says():
    lags = np.arange(10)
    expected = 256 / (0.7 ** abs(lags[:, None] - lags)).mean()
    assert ess_of_short_chains(autoregressive(0.7, 50, 10)).mean() == pytest.approx(expected, rel=0.03)


@pytest.fixture(scope="module")
def many(clear_table, clear_fit):
    with warnings.catch_warnings():
        warnings.simplefilter("error", cmm.CmmWarning)
        return cmm.sample(clear_table, model=clear_fit, chains=256, warmup=24, draws=6, row_draws=0)


def said(posterior):
    return " ".join(convergence_warnings(xr.Dataset(attrs={"posterior": posterior})))


def test_256_short_chains_are_shown_to_have_converged(many, clear_posterior):
    posterior = many.posterior
    assert (posterior.attrs["superchains"], posterior.attrs["warnings"]) == (8, "")
    assert 1 < posterior.attrs["nested_rhat"] < 1.02
    assert len(np.unique(posterior["proportions"][:, 0, 0])) == 256
    found, long = (one.posterior["level_probs"].mean(("chain", "draw")) for one in (many, clear_posterior))
    np.testing.assert_allclose(found, long, atol=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
@pytest.mark.parametrize("n_done", [32, 72])
def test_a_run_resumes_alike_before_and_after_its_groups_fill(
    clear_table, clear_fit, tmp_path, monkeypatch, n_done
):
    def save_and_stop(self, state, records, **_):
        save(self, state, records, force=True)
        if state["n_done"] >= n_done:
            raise KeyboardInterrupt

    options, save = {"model": clear_fit, "chains": 20, "warmup": 128, "draws": 2}, Checkpoint.save
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save_and_stop)
        cmm.sample(clear_table, checkpoint=tmp_path, **options)
    resumed, whole = (
        cmm.sample(clear_table, checkpoint=one, **options).posterior for one in (tmp_path, None)
    )
    np.testing.assert_array_equal(resumed["level_probs"], whole["level_probs"])


def test_a_group_that_is_stuck_apart_fails(many):
    posterior = xr.Dataset(dict(many.posterior.data_vars), attrs=many.posterior.attrs).copy(deep=True)
    assert said(posterior) == ""
    posterior["proportions"][GROUP == 3] += 1.5 * posterior["proportions"].std(("chain", "draw"))
    assert "groups of chains do not agree yet: nested R-hat is too high for 2 of" in said(posterior)


def test_where_the_blocks_alone_differ_the_rest_can_be_used(many):
    posterior = xr.Dataset(dict(many.posterior.data_vars), attrs=many.posterior.attrs).copy(deep=True)
    posterior["block"][GROUP == 3] = 0
    sentences = said(posterior.drop_vars("cell_probs"))
    assert "groups of chains disagree on the blocks" in sentences and "2 of 2 proportions" in sentences
    assert "cannot are" not in sentences and "cmm.sample(table, model=cmm.fit(table, 2))" in sentences
