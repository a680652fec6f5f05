"""The samplers, on the bundled votes with two classes."""

from __future__ import annotations

from collections.abc import Iterator

import jax
import numpy as np

import cmm_jax as cmm
from benchmarks.measure import Figure, Timing, first_and_warm, in_fresh_process
from benchmarks.sweeps import sweep_cost
from cmm_jax.data.encode import encode_table


def against_nuts(quick: bool) -> Iterator[Figure]:
    """effective draws of the larger class's share, for one fit's structure; one chain, warm-up included"""
    lengths = (20, 50) if quick else (500, 2000)
    model = in_fresh_process(_fit)
    rates = {}
    for name, sampler in (("Gibbs", _gibbs), ("NUTS", _nuts)):
        size, timing = in_fresh_process(sampler, model, *lengths)
        rates[name] = np.array([size / timing.warm, size / timing.first])
        yield Figure(f"{name}, effective draws of {lengths[1]:,}", size)
        yield Figure(f"{name}, a second", size / timing.warm)
        yield Figure(f"{name}, compiling", timing.compiling, "s")
    warm, cold = rates["Gibbs"] / rates["NUTS"]
    yield Figure("Gibbs / NUTS", warm, "times")
    yield Figure("Gibbs / NUTS, with compiling", cold, "times")


def evidence(quick: bool) -> Iterator[Figure]:
    """one sweep of one chain, with the approximate and the exact evidence"""
    codes = encode_table(cmm.load_votes(), exclude="party").codes
    costs = {}
    for name in ("approximate", "exact"):
        costs[name] = in_fresh_process(sweep_cost, codes, 2, 1, 4 if quick else 64, name == "exact")
        yield Figure(name, 1000 * costs[name].seconds, "ms")
        yield Figure(f"{name}, compiling", costs[name].compiling, "s")
    yield Figure("exact / approximate", costs["exact"].seconds / costs["approximate"].seconds, "times")


def _fit() -> cmm.Fit:
    return cmm.fit(cmm.load_votes(), 2, exclude="party", progress=False)


def _gibbs(model: cmm.Fit, warmup: int, draws: int) -> tuple[float, Timing]:
    def run() -> np.ndarray:
        idata = cmm.sample(
            cmm.load_votes(), model=model, chains=1, warmup=warmup, draws=draws, row_draws=0, progress=False
        )
        return idata.posterior["proportions"].values

    proportions, timing = first_and_warm(run, 1)
    return _effective_size(proportions), timing


def _nuts(model: cmm.Fit, warmup: int, draws: int) -> tuple[float, Timing]:
    from numpyro import enable_x64
    from numpyro.infer import MCMC, NUTS, init_to_value

    enable_x64()
    fixed = cmm.numpyro.FixedModes.from_fit(model)
    codes = fixed.encode(cmm.load_votes())
    kernel = NUTS(fixed, init_strategy=init_to_value(values=fixed.initial_values()))
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)

    def run() -> np.ndarray:
        mcmc.run(jax.random.key(0), codes)
        return np.asarray(mcmc.get_samples(group_by_chain=True)["proportions"])

    proportions, timing = first_and_warm(run, 1)
    return _effective_size(proportions), timing


def _effective_size(proportions: np.ndarray) -> float:
    import arviz

    return float(arviz.ess(proportions[..., 0]))
