import os
import pickle
import subprocess
import sys

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, init_to_value

from cmm_jax.errors import CmmError
from cmm_jax.numpyro import CollapsedGibbs, FixedModes

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def model(clear_fit):
    return FixedModes.from_fit(clear_fit)


def run_nuts(function, model, *arguments, draws):
    kernel = NUTS(function, init_strategy=init_to_value(values=model.initial_values()))
    mcmc = MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False)
    mcmc.run(KEY, *arguments)
    return jax.device_get(mcmc.get_samples())


@pytest.mark.slow
@pytest.mark.extended
@pytest.mark.long
def test_nuts_and_the_gibbs_kernel_agree(model, clear_table, clear_fit, x64):
    nuts = run_nuts(model, model, model.encode(clear_table), draws=1500)
    kernel = CollapsedGibbs(clear_table, model=clear_fit)
    mcmc = MCMC(
        kernel, num_warmup=50, num_samples=750, num_chains=2, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(KEY)
    gibbs = kernel.to_arviz(mcmc, row_draws=0).posterior
    np.testing.assert_array_equal(gibbs["proportions"], mcmc.get_samples(group_by_chain=True)["proportions"])
    np.testing.assert_array_equal(az.from_numpyro(mcmc).posterior["level_probs"], gibbs["level_probs"])

    pairs = [(nuts["proportions"][:, 0], gibbs["proportions"].values[..., 0])]
    for (class_, block), modes in clear_fit.modes.groupby(["class", "block"]):
        for place, mode in enumerate(modes.itertuples()):
            cell = " & ".join(
                f"{name}={level}" for name, level in zip(mode.variables, mode.levels, strict=True)
            )
            drawn = gibbs["cell_probs"].sel({"class": class_, "cell": cell}).values
            pairs.append((nuts[f"masses_{class_}_{block}"][:, place], drawn))
    scores = [
        (moment(first) - moment(second))
        / np.hypot(az.mcse(first[None], method=method), az.mcse(second, method=method))
        for first, second in pairs
        for method, moment in (("mean", np.mean), ("sd", np.std))
    ]
    print(f"largest |z| of {len(scores)}: {np.abs(scores).max():.2f}")
    assert np.abs(scores).max() < 4


@pytest.mark.slow
@pytest.mark.extended
def test_class_membership_can_be_regressed_on_a_covariate(model, clear_table):
    def regression(codes, age):
        intercept, slope = numpyro.sample("effects", dist.Normal(0, 2.5).expand([2]).to_event(1))
        logits = jnp.stack([jnp.zeros_like(age), intercept + slope * age], axis=-1)
        rows = model.mixture(jax.nn.softmax(logits))
        with numpyro.plate("row", len(codes)):
            numpyro.sample("answers", rows, obs=codes)

    effects = run_nuts(
        regression, model, model.encode(clear_table), clear_table["age"].to_numpy(), draws=400
    )["effects"]
    assert effects.dtype == "float32"
    assert (effects.std(axis=0) < 0.2).all()
    assert (abs(effects.mean(axis=0) - [-0.8, 1.2]) < 3 * effects.std(axis=0)).all()


@pytest.mark.slow
@pytest.mark.long
def test_svi_finds_the_posterior_and_predictive_draws_rows(model, clear_table, clear_posterior):
    guide = autoguide.AutoNormal(model)
    svi = SVI(model, guide, numpyro.optim.Adam(lambda step: 0.05 * 0.997**step), Trace_ELBO())
    params = svi.run(KEY, 1500, model.encode(clear_table), progress_bar=False).params
    expected = clear_posterior.posterior["proportions"].mean(("chain", "draw"))
    np.testing.assert_allclose(guide.median(params)["proportions"], expected, atol=0.02)
    predictive = Predictive(model, guide=guide, params=params, num_samples=20)
    answers = jax.jit(lambda: predictive(KEY, n_rows=500)["answers"])()
    assert answers.shape == (20, 500, 4)
    assert (answers[..., 3] == 1).mean() == pytest.approx((clear_table["mood"] == "tense").mean(), abs=0.03)


@pytest.mark.slow
@pytest.mark.extended
@pytest.mark.long
def test_sequential_and_parallel_chains_give_the_same_draws():
    script = """
import jax, numpy as np, numpyro, cmm_jax
from cmm_jax.numpyro import CollapsedGibbs, kernel
kernel._LEARNING = kernel._LEARNING._replace(warmup=24)
numpyro.enable_x64()
table = cmm_jax.load_votes().dropna().iloc[:, 3:9]
kernel = CollapsedGibbs(table, 2, max_block_cells=4)
runs = []
for method in ("sequential", "parallel"):
    lengths = {"num_warmup": 20, "num_samples": 200, "num_chains": 2}
    mcmc = numpyro.infer.MCMC(kernel, **lengths, chain_method=method, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert mcmc.chain_method == method
    runs.append(mcmc.get_samples(group_by_chain=True))
jax.tree.map(np.testing.assert_allclose, *runs)
first, second = runs[0]["level_probs"]
assert (first != second).all() and np.allclose(first.mean(axis=0), second.mean(axis=0), atol=0.15)
assert len(np.unique(runs[0]["block"][0], axis=0)) > 1
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)


@pytest.mark.slow
def test_the_kernel_pickles_and_gives_each_chain_its_own_start(clear_table, clear_fit, x64):
    kernel, keys = CollapsedGibbs(clear_table, model=clear_fit), jax.random.split(KEY, 20)
    assert kernel._target.probes  # which holds closures, as after `to_arviz`
    together = kernel.init(keys, 0, None, (), {}).z["level_probs"]
    copy = pickle.loads(pickle.dumps(kernel))
    np.testing.assert_array_equal(copy.init(keys, 0, None, (), {}).z["level_probs"], together)
    one_by_one = np.array([copy.init(key, 0, None, (), {}).z["level_probs"] for key in keys])
    for starts in (together, one_by_one):
        assert len(np.unique(starts[:, 0, 0])) == 20
        np.testing.assert_allclose(starts.sum(axis=2), 4)


def test_the_kernel_asks_for_float64(clear_table):
    with pytest.raises(CmmError, match="enable_x64"):
        CollapsedGibbs(clear_table, 2)


@pytest.mark.parametrize("locations", [[], [[[0], [1]]], [[[0, 0]]], [[[3]]], [[[0, 1, 2]]], [[[]]]])
def test_impossible_locations_are_refused(locations):
    with pytest.raises(CmmError, match="cell"):
        FixedModes(n_levels=[3], blocks=[[0]], locations=locations)
