"""The samplers: how well they mix, and what a sweep costs."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import cmm_jax as cmm
from benchmarks.checkouts import checkouts
from benchmarks.measure import Figure, Timing, first_and_warm, in_fresh_process
from benchmarks.sweeps import step_cost
from benchmarks.tables import public_path
from validation.datasets import DATA_SETS, questionnaire

_MIXING_CASES = (("acute", 3), ("seabirds", 3), ("votes", 2))
_SURVEY_SECONDS = {"cces": 120, "election": 120, "spending": 120, "bfi": 360}
_DEFAULT_RUN = """
import sys, time, arviz, pandas, cmm_jax
table, wall, cpu = pandas.read_csv(sys.stdin, dtype=str), time.perf_counter(), time.process_time()
idata = cmm_jax.sample(table, {n_classes}, **{options})
wall, cpu, names = time.perf_counter() - wall, time.process_time() - cpu, ["proportions", "level_probs"]
rhat, ess = arviz.rhat(idata, var_names=names), arviz.ess(idata, var_names=names)
print(max(float(rhat[one].max()) for one in names), min(float(ess[one].min()) for one in names), cpu, wall)
print(int(idata.posterior.attrs["stopped"] == "converged"))
"""


class Run(NamedTuple):
    """The worst R-hat and bulk ESS, and the seconds of all cores together and of the clock."""

    rhat: float
    ess: float
    cpu: float
    wall: float
    converged: float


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
    """one sweep of one chain on the votes with two classes, with the approximate and the exact evidence"""
    table, costs = cmm.load_votes().drop(columns="party"), {}
    for name in ("approximate", "exact"):
        costs[name] = in_fresh_process(step_cost, table, 2, name, 4 if quick else 64)
        yield Figure(name, 1000 * costs[name].warm, "ms")
        yield Figure(f"{name}, compiling", costs[name].compiling, "s")
    yield Figure("exact / approximate", costs["exact"].warm / costs["approximate"].warm, "times", at_most=3)


def mixing(quick: bool) -> Iterator[Figure]:
    """the default `sample` on small tables, with compiling, over CMM_SEEDS seeds (1), beside CMM_BASELINE"""
    for name, n_classes in _MIXING_CASES[: 1 if quick else None]:
        table = pd.read_csv(public_path(name), dtype=str).drop(columns=DATA_SETS[name].left_out)
        yield from _compared(f"{name}, {n_classes} classes", table, n_classes, quick, least_gain=1)


def surveys(quick: bool) -> Iterator[Figure]:
    """the same on real questionnaires, with three classes"""
    for name, seconds in list(_SURVEY_SECONDS.items())[: 1 if quick else None]:
        public_path(name)
        yield from _compared(name, questionnaire(name), 3, quick, least_gain=4, most_seconds=seconds)


def _compared(
    label: str,
    table: pd.DataFrame,
    n_classes: int,
    quick: bool,
    least_gain: float,
    most_seconds: float | None = None,
) -> Iterator[Figure]:
    seeds = range(int(os.environ.get("CMM_SEEDS", "1")))
    options = [{"warmup": 10, "draws": 20}] if quick else [{"seed": seed} for seed in seeds]
    with checkouts(os.environ.get("CMM_BASELINE")) as versions:
        # The versions take turns, so that other work on the machine slows both alike.
        runs = [
            [_default_run(table, n_classes, one, folder) for folder in versions.values()] for one in options
        ]
    rates = []
    for version, own in zip(versions, np.swapaxes(runs, 0, 1), strict=True):
        least, mean, most = (Run(*summary(own, axis=0)) for summary in (np.min, np.mean, np.max))
        rates.append(mean.ess / mean.wall)
        figures = [
            Figure("runs that converged", int(mean.converged * len(own)), at_least=len(own)),
            Figure("worst R-hat", most.rhat, at_most=1.01),
            Figure("least bulk ESS", least.ess, at_least=400),
            Figure("longest time by the clock", most.wall, "s", at_most=most_seconds),
            Figure("mean CPU time", mean.cpu, "s"),
            Figure("effective draws a second", rates[-1]),
        ]
        for figure in figures:
            figure = figure if version == "now" else Figure(*figure[:3])
            yield figure._replace(label=f"{label}, {version}: {figure.label}")
    if len(rates) > 1:
        yield Figure(f"{label}: now / baseline", rates[0] / rates[1], "times", at_least=least_gain)


def _default_run(table: pd.DataFrame, n_classes: int, options: dict[str, int], folder: Path) -> Run:
    """In an interpreter of its own, whose working folder decides which version it imports."""
    command = [
        sys.executable,
        "-W",
        "ignore",
        "-c",
        _DEFAULT_RUN.format(n_classes=n_classes, options=options),
    ]
    printed = subprocess.check_output(command, input=table.to_csv(index=False), text=True, cwd=folder)
    return Run(*map(float, printed.split()))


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
