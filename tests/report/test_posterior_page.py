import json
from pathlib import Path

import arviz as az
import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from pages import Page

import cmm_jax as cmm
from cmm_jax.results.posterior.intervals import interval_table

STORED = Path(__file__).parents[1] / "storage"
GROUPS = ("posterior", "sample_stats", "posterior_predictive", "observed_data", "constant_data")
SOUND, DOUBTED = "the model reproduces every pair", "Do not rely on these draws"


@pytest.fixture
def report(tmp_path):
    def write(idata):
        cmm.posterior_report(idata, tmp_path / "report.html", overwrite=True)
        return Page(tmp_path / "report.html")

    return write


@pytest.fixture
def groups(clear_posterior):
    """Copies, to be changed and put together by `xr.DataTree.from_dict`."""
    tree = clear_posterior.to_datatree() if hasattr(clear_posterior, "to_datatree") else clear_posterior
    return {name: tree[name].to_dataset().copy(deep=True) for name in GROUPS}


def test_a_good_run_is_called_good_with_arvizs_figures(report, clear_posterior, tmp_path):
    settings = dict(matplotlib.rcParams)
    page = report(clear_posterior)
    assert page.text.index(SOUND) < page.text.index("Worst R-hat")
    assert len(page.links) == 3 and all(link.startswith("data:") for link in page.links)
    assert not page.tags & {"script", "link", "iframe"} and "All priors are the defaults" in page.text
    for diagnostic, pick, form in ((az.rhat, max, "R-hat{:.3f}"), (az.ess, min, "ESS{:,.0f}")):
        found = diagnostic(clear_posterior, var_names=["proportions", "level_probs"])
        assert (
            form.format(pick(value for one in found.data_vars.values() for value in one.values.flat))
            in page.text
        )
    assert pyplot.get_fignums() == [] and dict(matplotlib.rcParams) == settings
    with pytest.raises(cmm.CmmError, match="overwrite=True"):
        cmm.posterior_report(clear_posterior, tmp_path / "report.html")


def test_named_classes_have_coefficients_against_the_first():
    draws = np.arange(101.0)[None, :, None, None] * [[0], [1]]
    coords = {"class": ["Wary", "Keen"], "term": ["x"]}
    posterior = xr.Dataset({"coefficients": (("chain", "draw", "class", "term"), draws)}, coords)
    found = interval_table(xr.DataTree.from_dict({"posterior": posterior}), "coefficients")
    assert found.values.tolist() == [["Keen", "x", 50, 2.5, 97.5]]


def test_a_fit_is_refused(clear_fit, tmp_path):
    with pytest.raises(cmm.CmmError, match=r"cmm\.sample"):
        cmm.posterior_report(clear_fit, tmp_path / "report.html")


@pytest.mark.slow
def test_a_stray_chain_is_found_although_the_run_gave_no_warning(report, groups):
    groups["posterior"]["level_probs"].loc[{"chain": 2, "class": 1, "level": "mood=tense"}] += 0.2
    del groups["posterior_predictive"]
    page = report(xr.DataTree.from_dict(groups))
    assert DOUBTED in page.text and "`row_draws` above 0" in page.text
    assert "The probability of mood=tense in class 1" in page.picture_texts[0]


@pytest.mark.slow
def test_a_misfit_is_named_and_users_text_stays_text(report, groups):
    names = ["<script>alert(1)</script>", r"$\frac{$"]
    for group in ("posterior", "constant_data"):
        groups[group] = groups[group].assign_coords({"class": names})
    groups["posterior"].attrs["priors"] = json.dumps({"masses": 0.5, "levels": {"<i>": {"ill": {"a": 4.44}}}})
    answers = groups["observed_data"]["answers"].values
    answers[np.argsort(answers[:, 3], kind="stable"), 0] = np.sort(answers[:, 0])
    page = report(xr.DataTree.from_dict(groups))
    assert "converged, but the model misses" in page.text and "Worst pair: tea and mood" in page.text
    assert not page.tags & {"script", "i"} and all(name in page.text for name in names)
    assert names[1] in page.picture_texts[1]
    assert "masses0.5" in page.text and '<i> | ill{"a": 4.44}' in page.text


@pytest.mark.slow
def test_many_chains_are_drawn_as_their_groups(report, groups):
    for name in ("posterior", "sample_stats"):
        pooled = groups[name].stack(all=("chain", "draw")).drop_vars(["all", "chain", "draw"])
        dealt = pooled.isel(all=xr.DataArray(np.arange(256 * 7).reshape(7, 256).T, dims=("chain", "draw")))
        groups[name] = dealt.transpose("chain", "draw", ...)
    del groups["posterior_predictive"]
    groups["posterior"].attrs["superchains"] = 8
    page = report(xr.DataTree.from_dict(groups))
    assert "Worst nested R-hat" in page.text and "fit is not checked" in page.text
    assert page.picture_texts[0].count("group 7") == 3 and "all 256 chains" in page.picture_texts[0]


@pytest.mark.slow
def test_one_chain_is_drawn_as_its_halves(report, groups):
    page = report(xr.DataTree.from_dict(groups).isel(chain=[0], draw=slice(5)))
    assert "too few draws" in page.text and "second half" in page.picture_texts[0]


@pytest.mark.slow
@pytest.mark.parametrize("path", ["release_0_1/posterior.nc", "release_0_2/sampler/posterior.nc"])
def test_draws_of_earlier_releases_are_reported(report, path):
    idata = az.from_netcdf(str(STORED / path))
    page = report(idata)
    assert DOUBTED in page.text and "did not record their clusterings" in page.text
    assert f"{float(idata.posterior['proportions'][..., 0].mean()):.1%}" in page.text
