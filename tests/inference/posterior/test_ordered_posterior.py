from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from rating_scales import ITEMS, example
from scipy import stats
from scipy.special import expit, softmax

import cmm_jax as cmm
from cmm_jax.api.posterior_options import as_begun, pose
from cmm_jax.inference.nuts.chains import NutsChains
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.numpyro import CollapsedGibbs
from cmm_jax.plots.parts.canvas import offscreen_axes

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
SHORT = {"warmup": 150, "draws": 150, "chains": 2}


@pytest.mark.slow
@pytest.mark.long
def test_the_draws_match_an_integral_on_a_grid():
    """Two yes/no items on 40 rows: a loading and two log odds, where the prior still counts."""
    counts, cells = np.array([17, 4, 7, 12]), np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    table = pd.DataFrame(cells.repeat(counts, axis=0), columns=["u", "v"])
    fit = cmm.fit(table, 1, ordered=True, blocks=[["u", "v"]])
    posterior = cmm.sample(table, model=fit, draws=3000).posterior

    loading, *odds = np.meshgrid(
        *(np.linspace(-end, end, 61) for end in (9, 5, 5)), indexing="ij", sparse=True
    )
    nodes = np.linspace(-5, 5, 61)
    weights = softmax(-(nodes**2) / 2)
    u, v = (
        expit(own[..., None] + slope[..., None] * nodes)
        for own, slope in zip(odds, (abs(loading), loading), strict=True)
    )
    logs = stats.norm.logpdf(loading, 0, Hyperparameters().loadings) + sum(
        stats.norm.logpdf(own, 0, Hyperparameters().terms) for own in odds
    )
    for count, (first, second) in zip(counts, cells, strict=True):
        logs = logs + count * np.log(((u if first else 1 - u) * (v if second else 1 - v)) @ weights)
    mass = softmax(logs)
    drawn = posterior["loadings"].sel(ordered_item="v"), posterior["means"].sel(numeric_item="u")
    for draws, values in zip(drawn, (loading, u @ weights), strict=True):
        mean = np.sum(mass * values)
        deviation = np.sqrt(np.sum(mass * (values - mean) ** 2))
        assert float(draws.mean()) == pytest.approx(mean, abs=0.08 * deviation)
        assert float(draws.std()) == pytest.approx(deviation, rel=0.06)


@pytest.mark.slow
def test_a_mixed_fit_with_covariates_has_a_posterior_about_its_estimate(tmp_path):
    table, fit = example("mixed")
    idata = cmm.sample(table, model=fit, weights="w", covariates="x", **SHORT)
    means, errors = idata.posterior["means"], fit.mean_intervals()["se"].to_numpy().reshape(-1, 2).T
    np.testing.assert_allclose(means.mean(["chain", "draw"]), fit.means().T, atol=0.06)
    assert 0.85 < np.median(means.std(["chain", "draw"]) / errors) < 1.15
    slope = idata.posterior["coefficients"].sel(term="x").mean(["chain", "draw"])[1]
    assert float(slope) == pytest.approx(fit.regress("x", table)["estimate"][1], abs=0.1)
    assert (cmm.class_probabilities(idata).idxmax(axis=1) == fit.predict()).mean() > 0.93
    np.testing.assert_allclose(cmm.class_probabilities(idata, table), cmm.class_probabilities(idata))
    assert cmm.predictive_check(idata)["p_value"].between(0.005, 0.995).mean() > 0.95
    assert len(cmm.top_partitions(idata)) == len(cmm.clusterings(idata)) == 1
    lines = cmm.plots.profile_lines(idata, variables=list(fit.means().index), ax=offscreen_axes()).lines
    np.testing.assert_allclose([line.get_ydata() for line in lines], means.mean(["chain", "draw"]))
    cmm.posterior_report(idata, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f">{float(slope):.3g}<" in page and "each ordered item" in page and "class against x" in page
    assert 40 < getattr(az.loo(idata, pointwise=True), "p_loo" if az.__version__ < "1" else "p") < 100


@pytest.mark.slow
def test_without_a_model_it_fits_first_says_so_and_resumes(tmp_path, monkeypatch):
    def run(**options):
        return cmm.sample(example()[0][ITEMS], 2, ordered=True, **SHORT, **options)

    with pytest.warns(cmm.CmmWarning, match="held at those of a fit: a0, a1, a2 . b0, b1, b2"):
        whole = run()
    draw = NutsChains.draw

    def interrupted(self, state, *arguments):
        if state.n_done > SHORT["warmup"] + 60:
            raise KeyboardInterrupt
        return draw(self, state, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(NutsChains, "draw", interrupted)
        patch.setattr("cmm_jax.storage.checkpoints._LEAST_PAUSE", 0)
        patch.setattr("cmm_jax.storage.checkpoints._PAUSE_PER_SAVE_TIME", 0)
        run(checkpoint=tmp_path)
    monkeypatch.delattr(NutsChains, "start")
    np.testing.assert_array_equal(run(checkpoint=tmp_path).posterior["means"], whole.posterior["means"])
    assert whole.posterior.attrs["divergences"] == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
def test_a_refit_that_differs_by_rounding_goes_on_in_the_first_fits_chart(tmp_path):
    table, fit = example()
    cmm.sample(table, model=fit, checkpoint=tmp_path, **SHORT | {"warmup": 0, "draws": 2})
    first = pose(table, None, model=fit, chains=2)
    measurement = first.target.fitted.measurement
    refit = replace(first.target.fitted, measurement=measurement.with_params(measurement.params * (1 + 1e-9)))
    again = first._replace(target=replace(first.target, fitted=refit))
    assert not np.array_equal(again.target.density.chart.start, first.target.density.chart.start)
    np.testing.assert_array_equal(
        as_begun(again, tmp_path).target.density.chart.start, first.target.density.chart.start
    )


@pytest.mark.slow
def test_divergences_are_counted_and_reported(monkeypatch):
    table, fit = example()
    monkeypatch.setattr(
        "cmm_jax.inference.nuts.chains.new_tuning",
        lambda _: (np.array(3.0),) * 2 + (np.zeros(()), np.zeros((), int), np.array(3.0)),
    )
    with pytest.warns(cmm.CmmWarning, match="transitions diverged"):
        cmm.sample(table, model=fit, **SHORT | {"warmup": 0})


@pytest.mark.parametrize(
    "call",
    [
        cmm.marginal_likelihood,
        CollapsedGibbs,
        lambda *given, **more: cmm.sample(*given, evidence="exact", **more),
    ],
)
def test_what_serves_modes_alone_refuses_ordered_columns(call, x64):
    table = pd.DataFrame(np.random.default_rng(0).integers(4, size=(50, 4)), columns=list("abcd"))
    with pytest.raises(cmm.CmmError, match="nominal columns only, and these are ordered: 'a', 'b'"):
        call(table, 2, ordered=["a", "b"])
