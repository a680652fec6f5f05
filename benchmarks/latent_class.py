"""The ordinary latent class model, against StepMix and polca."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import cmm_jax as cmm
from benchmarks.measure import Figure, Timing, Unavailable, first_and_warm, in_fresh_process, timed
from benchmarks.tables import N_CLASSES, N_LEVELS, simulate
from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.inference.plan import ALL_MODES, capped_modes
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Structure

_VARIABLES, _STARTS = 20, 8  # EM runs starts four at a time, so eight fill two cores
_OUR_STEPS, _PEER_STEPS = (10, 110), (2, 7)
_PEERS_REMEDY = "install the extra `bench` on Python 3.12 or later"


def iteration(quick: bool) -> Iterator[Figure]:
    """one EM iteration of one start; 100,000 rows, 20 variables of 4 levels, 5 classes, 8 starts"""
    codes = simulate(1000 if quick else 100_000, _VARIABLES)
    ours, timing = in_fresh_process(_our_iteration, codes)
    cold = ours + timing.compiling / (_OUR_STEPS[1] * _STARTS)
    yield Figure("cmm_jax", 1000 * ours, "ms")
    yield Figure("cmm_jax, compiling", timing.compiling, "s")
    yield Figure(f"cmm_jax, with compiling spread over {_OUR_STEPS[1]} iterations", 1000 * cold, "ms")
    peers = (
        ("StepMix", "stepmix", _stepmix_steps, 40),
        ("StepMix, given one-hot rows", "stepmix", partial(_stepmix_steps, one_hot=True), 25),
        ("polca", "pypolca", _polca_steps, 40),
    )
    for name, module, steps, target in peers:
        require_peer(module)
        theirs = in_fresh_process(_peer_iteration, steps, codes)
        yield Figure(name, 1000 * theirs, "ms")
        yield Figure(f"{name} / cmm_jax", theirs / ours, "times", at_least=target)
        yield Figure(f"{name} / cmm_jax, with compiling", theirs / cold, "times")


def against_core(quick: bool) -> Iterator[Figure]:
    """the same iteration by the modes' shortcut, and by the core's step that serves every model"""
    codes = simulate(1000 if quick else 100_000, _VARIABLES)
    shortcut, core = (in_fresh_process(_our_iteration, codes, tuned)[0] for tuned in (True, False))
    yield Figure("the core's step", 1000 * core, "ms")
    yield Figure("the core's step / the shortcut", core / shortcut, "times", at_least=2)


def whole_fit(quick: bool) -> Iterator[Figure]:
    """the same model fitted to convergence; 20,000 rows, 8 starts"""
    codes = simulate(500 if quick else 20_000, _VARIABLES)
    loglik, timing = in_fresh_process(_our_fit, codes)
    yield Figure("cmm_jax", timing.warm, "s")
    yield Figure("cmm_jax, compiling", timing.compiling, "s")
    require_peer("stepmix")
    their_loglik, theirs = in_fresh_process(_stepmix_fit, codes)
    yield Figure("StepMix", theirs, "s")
    yield Figure("log-likelihood, cmm_jax less StepMix", loglik - their_loglik, at_least=-0.01)
    yield Figure("StepMix / cmm_jax", theirs / timing.warm, "times", at_least=10)
    yield Figure("StepMix / cmm_jax, with compiling", theirs / timing.first, "times")


def require_peer(module: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise Unavailable(f"the rest needs {module}: {_PEERS_REMEDY}")


def _our_iteration(codes: np.ndarray, shortcut: bool = True) -> tuple[float, Timing]:
    """Two run lengths are subtracted, as for the peers, so that setting up does not count."""
    structure, rows = Structure.independent([N_LEVELS] * _VARIABLES), Rows(codes, np.ones(len(codes)))
    model = Estimate.even(Modes.uniform(structure, capped_modes(structure, N_CLASSES, ALL_MODES)))
    starts = model.random_starts(np.random.default_rng(0), _STARTS)
    if not shortcut:
        rows = rows._replace(known=np.full(len(codes), MISSING))  # labels, even none, need the core's step

    def run(steps: int) -> None:
        # No start converges or is dropped, so every one takes every step.
        options = EmOptions(max_steps=steps, tolerance=-math.inf, trial_steps=1, finalists=_STARTS)
        climb(starts, rows, options)

    short, long = (first_and_warm(partial(run, steps))[1] for steps in _OUR_STEPS)
    return (long.warm - short.warm) / (np.ptp(_OUR_STEPS) * _STARTS), short


def _peer_iteration(steps: Callable[[np.ndarray, int], int], codes: np.ndarray) -> float:
    steps(codes[:200], 1)  # imports
    (few, short), (many, long) = (timed(partial(steps, codes, count)) for count in _PEER_STEPS)
    return (long - short) / ((many - few) * _STARTS)


def _stepmix(**options: Any) -> Any:
    from stepmix.stepmix import StepMix

    return StepMix(
        N_CLASSES, measurement="categorical", n_init=_STARTS, random_state=0, progress_bar=0, **options
    )


def _stepmix_steps(codes: np.ndarray, steps: int, *, one_hot: bool = False) -> int:
    """From integer codes, as its manual shows, StepMix encodes the rows again at each step."""
    coding = {"integer_codes": False, "max_n_outcomes": N_LEVELS, "total_outcomes": N_LEVELS * _VARIABLES}
    rows = np.eye(N_LEVELS)[codes].reshape(len(codes), -1) if one_hot else codes
    return (
        _stepmix(max_iter=steps, abs_tol=0.0, measurement_params=coding if one_hot else None)
        .fit(rows)
        .n_iter_
    )


def _polca_steps(codes: np.ndarray, steps: int) -> int:
    import polars
    import pypolca

    table = polars.DataFrame(codes.astype(np.int32) + 1)
    formula = f"cbind({', '.join(table.columns)}) ~ 1"
    return pypolca.fit(
        formula, table, N_CLASSES, steps, tol=0.0, nrep=_STARTS, seed=0, calc_se=False
    ).iterations


def _our_fit(codes: np.ndarray) -> tuple[float, Timing]:
    fit = partial(
        cmm.fit, codes, N_CLASSES, blocks="independent", n_modes="all", starts=_STARTS, progress=False
    )
    return first_and_warm(lambda: fit().loglik)


def _stepmix_fit(codes: np.ndarray) -> tuple[float, float]:
    model, seconds = timed(partial(_stepmix().fit, codes))
    return model.score(codes) * len(codes), seconds
