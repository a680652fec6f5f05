"""The latent class model with covariates on membership, against StepMix's one-step estimator."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import cmm_jax as cmm
from benchmarks.latent_class import require_peer
from benchmarks.measure import Figure, Timing, first_and_warm, in_fresh_process, timed
from benchmarks.tables import N_LEVELS

_ITEMS, _CLASSES, _STARTS = 12, 3, 10
_COVARIATES = ["a", "b", "c"]


def joint_fit(quick: bool) -> Iterator[Figure]:
    """a fit with 3 covariates; 20,000 rows, 12 variables of 4 levels, 3 classes, 10 starts"""
    table = _simulate(500 if quick else 20_000)
    loglik, timing = in_fresh_process(_ours, table)
    yield Figure("cmm_jax, with standard errors", timing.warm, "s")
    yield Figure("cmm_jax, compiling", timing.compiling, "s")
    require_peer("stepmix")
    their_loglik, theirs = in_fresh_process(_stepmix, table)
    yield Figure("StepMix, without", theirs, "s")
    yield Figure("log-likelihood, cmm_jax less StepMix", loglik - their_loglik, at_least=-0.01)
    yield Figure("StepMix / cmm_jax", theirs / timing.warm, "times", at_least=10)
    yield Figure("StepMix / cmm_jax, with compiling", theirs / timing.first, "times")


def _simulate(n_rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(n_rows, len(_COVARIATES)))
    logits = covariates @ rng.normal(0, 0.5, (len(_COVARIATES), _CLASSES))
    classes = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    bounds = rng.dirichlet(np.full(N_LEVELS, 2.0), (_CLASSES, _ITEMS)).cumsum(axis=2)[:, :, :-1]
    codes = (rng.random((n_rows, _ITEMS, 1)) > bounds[classes]).sum(axis=2)
    return pd.DataFrame(codes).add_prefix("q").join(pd.DataFrame(covariates, columns=_COVARIATES))


def _ours(table: pd.DataFrame) -> tuple[float, Timing]:
    options = {"blocks": "independent", "n_modes": "all", "starts": _STARTS, "progress": False}
    return first_and_warm(lambda: cmm.fit(table, _CLASSES, covariates=_COVARIATES, **options).loglik)


def _stepmix(table: pd.DataFrame) -> tuple[float, float]:
    """With one full Newton step in each M step, as we take."""
    from stepmix.stepmix import StepMix

    model = StepMix(
        _CLASSES,
        measurement="categorical",
        structural="covariate",
        structural_params={"method": "newton-raphson", "lr": 1.0, "max_iter": 1},
        n_init=_STARTS,
        random_state=0,
        progress_bar=0,
    )
    parts = table.drop(columns=_COVARIATES).to_numpy(), table[_COVARIATES].to_numpy()
    _, seconds = timed(partial(model.fit, *parts))
    return model.score(*parts) * len(table), seconds
