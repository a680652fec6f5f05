"""Latent profile analysis, against StepMix and scikit-learn, and on a million rows."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float

import cmm_jax as cmm
from benchmarks.latent_class import require_peer
from benchmarks.measure import Figure, Timing, first_and_warm, in_fresh_process, peak_gigabytes, timed

_ITEMS, _CLASSES, _STARTS, _GAPS = 20, 5, 8, 0.1
_SKLEARN_TOLERANCE = 1e-7  # a row. Its default of 1e-3 stops short of the maximum

Values = Float[np.ndarray, "rows items"]


def against_peers(quick: bool) -> Iterator[Figure]:
    """free variances; 20,000 rows, 20 items, 5 classes, 8 starts; StepMix gets 10% gaps"""
    peers = ("scikit-learn", "sklearn", _sklearn_fit, 0, 1), ("StepMix", "stepmix", _stepmix_fit, _GAPS, 10)
    for name, module, their_fit, gaps, target in peers:
        require_peer(module)
        values = _simulate(500 if quick else 20_000, gaps)
        loglik, timing = in_fresh_process(_our_fit, values)
        their_loglik, theirs = in_fresh_process(their_fit, values)
        yield Figure(f"cmm_jax, {gaps:.0%} gaps", timing.warm, "s")
        yield Figure("cmm_jax, compiling", timing.compiling, "s")
        yield Figure(name, theirs, "s")
        yield Figure(f"log-likelihood, cmm_jax less {name}", loglik - their_loglik, at_least=-0.01)
        yield Figure(f"{name} / cmm_jax", theirs / timing.warm, "times", at_least=target)


def million(quick: bool) -> Iterator[Figure]:
    """five classes in 1,000,000 rows of 20 items with 10% gaps, with compiling"""
    for name, options in {
        "latent profiles": {"blocks": "independent", "variances": "free"},
        "default": {},
    }.items():
        seconds, gigabytes = in_fresh_process(_long_fit, 500 if quick else 1_000_000, options)
        yield Figure(name, seconds, "s")
        yield Figure(f"{name}, memory at the peak", gigabytes, "GB", at_most=3)


def _simulate(n_rows: int, gaps: float, joined: float = 0.0) -> Values:
    """Classes that overlap, with an entropy near 0.8. The first two items can be `joined` within them."""
    rng = np.random.default_rng(0)
    means, deviations = rng.normal(0, 0.45, (_CLASSES, _ITEMS)), rng.uniform(0.8, 1.2, (_CLASSES, _ITEMS))
    classes, values = rng.integers(_CLASSES, size=n_rows), rng.normal(size=(n_rows, _ITEMS))
    values[:, 1] += joined * values[:, 0]
    values *= deviations[classes]
    values += means[classes]
    values[rng.random(values.shape) < gaps] = np.nan
    return values


def _our_fit(values: Values) -> tuple[float, Timing]:
    options = {"blocks": "independent", "variances": "free", "starts": _STARTS, "progress": False}
    return first_and_warm(lambda: cmm.fit(values, _CLASSES, continuous=True, **options).loglik)


def _long_fit(n_rows: int, options: dict[str, str]) -> tuple[float, float]:
    values = _simulate(n_rows, _GAPS, joined=0.7)
    return timed(partial(cmm.fit, values, _CLASSES, continuous=True, progress=False, **options))[
        1
    ], peak_gigabytes()


def _sklearn_fit(values: Values) -> tuple[float, float]:
    from sklearn.mixture import GaussianMixture

    mixture = GaussianMixture(
        _CLASSES, covariance_type="diag", tol=_SKLEARN_TOLERANCE, n_init=_STARTS, random_state=0
    )
    model, timing = first_and_warm(partial(mixture.fit, values))
    return model.score(values) * len(values), timing.warm


def _stepmix_fit(values: Values) -> tuple[float, float]:
    from stepmix.stepmix import StepMix

    mixture = StepMix(
        _CLASSES, measurement="gaussian_diag_nan", n_init=_STARTS, random_state=0, progress_bar=0
    )
    model, seconds = timed(partial(mixture.fit, values))
    return model.score(values) * len(values), seconds
