"""Two classes on two scales. The answers are cut from normals, which is not the family that is fitted."""

import functools
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import cmm_jax as cmm

SCALES = [["a0", "a1", "a2"], ["b0", "b1", "b2"]]
ITEMS = [*SCALES[0], *SCALES[1], "lone"]
AGREEMENT = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
_SHIFTS = np.array([1.3, -1.0, 0.9, -1.2, 0.2, 1.1, 1.4])
_LOADINGS = np.array([0.75, 0.7, -0.7, 0.7, 0.8, 0.7, 0])
_CUTS = np.array([-1.1, -0.2, 0.4, 1.2])


def draw_scales(seed, n_rows=600, *, shifts=_SHIFTS, loadings=_LOADINGS, cut=True):
    """With the true class, a covariate, an outcome, two nominal items and a near repeat of a0."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n_rows)
    classes = (rng.random(n_rows) < expit(x - 0.5)).astype(int)
    traits = rng.normal(size=(n_rows, 2))[:, [0, 0, 0, 1, 1, 1, 1]]
    own = np.sqrt(1 - loadings**2) * rng.normal(size=traits.shape)
    answers = (classes[:, None] - 0.5) * shifts + loadings * traits + own
    table = pd.DataFrame(1 + np.searchsorted(_CUTS, answers) if cut else 3 + answers, columns=ITEMS)
    pet = np.where(rng.random(n_rows) < 0.5, classes, rng.integers(3, size=n_rows))
    home = np.where(rng.random(n_rows) < 0.5, pet, rng.integers(3, size=n_rows))
    return table.mask(rng.random(table.shape) < 0.05).assign(
        again=table["a0"].where(rng.random(n_rows) < 0.95, rng.permutation(table["a0"])),
        pet=np.array(["cat", "dog", "fish"])[pet],
        home=np.array(["flat", "house", "boat"])[home],
        truth=classes,
        x=x,
        y=classes + rng.normal(size=n_rows),
        region=rng.choice(["north", "south"], n_rows),
    )


def true_means():
    """By class and item."""
    return 1 + ndtr(np.outer([-0.5, 0.5], _SHIFTS)[..., None] - _CUTS).sum(axis=2)


def quiet_fit(table, n_classes=2, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cmm.CmmWarning)
        return cmm.fit(table, n_classes, **{"columns": ITEMS, "ordered": True, "starts": 8, **options})


@functools.cache
def example(kind="ordered"):
    """A table, which tests must not change, and a fit of it."""
    # Modes cannot describe whole scales, so they get one dependent pair.
    loadings = _LOADINGS * np.isin(ITEMS, ["b0", "b1"]) if kind == "nominal" else _LOADINGS
    table, rng = draw_scales(0, loadings=loadings, cut=kind != "continuous"), np.random.default_rng(1)
    table = table.assign(
        w=rng.integers(1, 3, len(table)),
        psu=rng.integers(40, size=len(table)),
        label=table["truth"].map({0: "low", 1: "high"}).where(rng.random(len(table)) < 0.1),
    )
    height = rng.normal(165 + 6 * table["truth"], 7)
    measures = {
        "height": height,
        "mass": rng.normal(0.8 * height - 65, 6),
        "visits": rng.poisson(1 + table["truth"]),
    }
    table = table.join(pd.DataFrame(measures).mask(rng.random((len(table), 3)) < 0.05))
    return table, quiet_fit(table, chains=2, **KINDS[kind])


_MIXED = {"columns": ["pet", *ITEMS, "again", "home"], "ordered": [*ITEMS, "again"]}
KINDS = {
    "nominal": {"ordered": None},
    "ordered": {},
    "mixed": _MIXED | {"weights": "w"},
    "continuous": {"ordered": None, "continuous": True},
    "measured": {
        "columns": ["height", "pet", *ITEMS, "visits", "mass"],
        "ordered": ITEMS,
        "continuous": ["height", "mass"],
        "poisson": "visits",
        "weights": "w",
    },
    "covariates": {"covariates": "x", "weights": "w", "weight_type": "sampling", "clusters": "psu"},
    "known": {"known": "label", "cv": 2},
}
