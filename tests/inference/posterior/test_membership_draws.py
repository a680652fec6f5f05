"""`sample` with covariates, against integration on a grid and against the likelihood's maximum."""

import itertools
import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from study_example import DESIGN, GIVEN, ITEMS, example

import cmm_jax as cmm
from cmm_jax import cli
from cmm_jax.inference.posterior.membership import draw_coefficients, whitening
from cmm_jax.plots.parts.canvas import offscreen_axes

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
HELD = {"columns": ITEMS, "blocks": GIVEN["blocks"], "n_modes": "all"}
SHORT = {"chains": 2, "warmup": 20, "draws": 30}


@pytest.mark.parametrize("classes", [[0, 1, 0, 1, 1, 1], [0, 0, 0, 1, 1, 1], [0] * 6], ids=str)
@pytest.mark.slow
def test_the_step_keeps_the_conditional_on_a_grid(x64, classes):
    """Mixed classes, separated ones, and an empty one."""
    classes, weights = np.array(classes), np.array([3.0, 1, 2, 1, 4, 2])
    predictors = np.column_stack([np.ones(6), [18, 25, 40, 41, 60, 77]])
    whitened = predictors @ whitening(predictors, weights)
    np.testing.assert_allclose(whitened.T * weights @ whitened / weights.sum(), np.eye(2), atol=1e-12)
    grid = np.array(list(itertools.product(np.linspace(-14, 14, 281), repeat=2)))
    logits = grid @ whitened.T * (2 * classes - 1)
    probs = softmax(-np.logaddexp(0, -logits) @ weights - (grid**2).sum(axis=1) / (2 * 2.5**2))

    def step(now, key):
        now = draw_coefficients(key, now, whitened, classes, weights, 2.5**2 / 2)
        return now, now[1] - now[0]

    draws = np.asarray(jax.lax.scan(step, np.zeros((2, 2)), jax.random.split(jax.random.key(0), 40_000))[1])
    for power in (1, 2):
        batches = (draws**power).reshape(40, -1, 2).mean(axis=1)
        assert (abs(batches.mean(axis=0) - probs @ grid**power) < 4 * batches.std(axis=0) / 40**0.5).all()


@pytest.mark.slow
def test_on_many_rows_the_posterior_lies_around_the_maximum():
    table, fit = example("x + C(region)")
    idata = cmm.sample(table, model=fit, chains=2, warmup=100, draws=800, row_draws=100)
    drawn, expected = idata.posterior["coefficients"], fit.coefficients
    assert drawn.coords["term"].values.tolist() == expected["term"].tolist()
    assert not drawn.sel({"class": 0}).any()
    drawn = drawn.sel({"class": 1})
    assert (abs(drawn.mean(("chain", "draw")).values - expected["estimate"]) < 0.5 * expected["se"]).all()
    np.testing.assert_allclose(drawn.std(("chain", "draw")), expected["se"], rtol=0.2)
    np.testing.assert_allclose(idata.memberships["class_probs"], fit.predict_proba(), atol=0.06)
    loglik = idata.log_likelihood["answers"].sum("row").mean().item()
    assert loglik == pytest.approx(fit.loglik - fit.n_params / 2, abs=2)
    slopes = [
        np.polyfit(table["x"], answers.sel(item="q0").values.reshape(-1, len(table)).mean(axis=0), 1)[0]
        for answers in (idata.posterior_predictive["answers"], idata.observed_data["answers"])
    ]
    assert slopes[0] == pytest.approx(slopes[1], abs=0.03)
    assert abs(slopes[1]) > 0.06
    for covariate in ("x", "region"):
        of_draws, of_fit = (cmm.plots.membership(one, covariate, ax=offscreen_axes()) for one in (idata, fit))
        np.testing.assert_allclose(of_draws.lines[1].get_xydata(), of_fit.lines[1].get_xydata(), atol=0.02)
        limits = (ax.collections[1].get_paths()[0].vertices for ax in (of_draws, of_fit))
        np.testing.assert_allclose(*limits, atol=0.02)


@pytest.mark.slow
def test_gaps_units_and_a_checkpoint(tmp_path):
    table = example()[0].head(300).astype({"q0": float})
    table.loc[::7, "q0"], table.loc[:4, "x"] = np.nan, np.nan
    table.loc[:4, ITEMS] = table.loc[:4, ITEMS].where(np.zeros((5, 8), bool))
    with pytest.warns(cmm.CmmWarning, match="5 of 300 rows lack"):
        first = cmm.sample(table, 2, covariates="x", checkpoint=tmp_path, **HELD, **SHORT)
    shares, coefficients = first.posterior["proportions"].values, first.posterior["coefficients"].values
    np.testing.assert_allclose(first.memberships["class_probs"][0], shares.mean(axis=(0, 1)))
    own = expit(coefficients[:, :, 1, :1] + coefficients[:, :, 1, 1:] * table["x"].dropna().to_numpy())
    np.testing.assert_allclose(shares[..., 1], own.mean(axis=2))
    again = cmm.sample(table, 2, covariates="x", checkpoint=tmp_path, **HELD, **SHORT)
    np.testing.assert_array_equal(again.posterior["coefficients"], coefficients)
    rescaled = table.assign(x=table["x"] * 1024)
    with pytest.raises(cmm.CmmError, match="`covariates` was"):
        cmm.sample(rescaled, 2, covariates="x", checkpoint=tmp_path, **HELD, **SHORT)
    found = cmm.sample(rescaled, 2, covariates="x", **HELD, **SHORT).posterior["coefficients"]
    np.testing.assert_allclose(found * [1, 1024], coefficients, atol=1e-8)


@pytest.mark.slow
def test_the_command_samples_the_blocks_beside_the_coefficients(tmp_path, capsys):
    example()[0][[*ITEMS[:6], "x"]].to_csv(tmp_path / "study.csv", index=False)
    flags = "--classes 2 --covariates x --max-block-cells 4 --chains 2 --warmup 100 --draws 200 --json"
    assert cli.main(["sample", str(tmp_path / "study.csv"), *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["blocks"] == GIVEN["blocks"][:3]
    slope = pd.DataFrame(printed["coefficients"]).set_index("term").loc["x"]
    assert slope["lower"] < 1 < slope["upper"] < slope["lower"] + 1


def test_what_has_no_posterior_is_refused():
    table, fit = example("x + C(region)")
    for options in ({"n_classes": 2, **DESIGN}, {"model": example(clustered=True)[1]}):
        with pytest.raises(cmm.CmmError, match="not valid under a survey design"):
            cmm.sample(table, **options)
    with pytest.raises(cmm.CmmError, match="constant or collinear"):
        cmm.sample(table[table["region"] != "west"], model=fit)
    with pytest.raises(cmm.CmmError, match="'q0' is an item"):
        cmm.sample(table, model=fit, covariates="q0")
