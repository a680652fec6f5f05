"""Two poorly separated classes with dependent items, a covariate, outcomes and a survey design."""

import functools
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import cmm_jax as cmm

ITEMS = [f"q{number}" for number in range(8)]
GIVEN = {"blocks": [ITEMS[first : first + 2] for first in range(0, 8, 2)], "n_modes": "all", "starts": 4}
PLAIN = {"blocks": "independent", "n_modes": "all", "starts": 4}
DESIGN = {"weights": "w", "weight_type": "sampling", "strata": "stratum", "clusters": "psu"}
SLOPE, DIFFERENCE, SHARE_DIFFERENCE = 1.0, 1.0, 0.3
_PAIRS = np.array([[0.62, 0.10, 0.10, 0.18], [0.22, 0.08, 0.08, 0.62]])
_STRATA, _CLUSTERS = 10, 8


def draw_study(seed, n_rows=1500, *, clustered=False):
    """If `clustered`, rows of a cluster are alike, and the chance to be drawn depends on the answers."""
    rng = np.random.default_rng(seed)
    size = 2 * n_rows if clustered else n_rows
    psu = rng.integers(_STRATA * _CLUSTERS, size=size)

    def normal():
        shared = 0.3 * clustered
        return np.sqrt(shared) * rng.normal(size=_STRATA * _CLUSTERS)[psu] + np.sqrt(1 - shared) * rng.normal(
            size=size
        )

    x = normal()
    classes = (ndtr(normal()) < expit(-0.7 + SLOPE * x)).astype(int)
    cells = (rng.random((size, 4, 1)) > _PAIRS.cumsum(axis=1)[classes, None, :3]).sum(axis=2)
    table = pd.DataFrame(np.stack([cells // 2, cells % 2], axis=2).reshape(size, 8), columns=ITEMS).assign(
        x=x,
        region=rng.choice(["north", "south", "west"], size),
        y=DIFFERENCE * classes + normal(),
        vote=np.where(rng.random(size) < 0.3 + SHARE_DIFFERENCE * classes, "yes", "no"),
        stratum=psu // _CLUSTERS,
        psu=psu % _CLUSTERS,
    )
    chance = 0.25 + 0.3 * (table["y"] > 0.5) + 0.3 * table["q0"] if clustered else np.ones(size)
    return table.assign(w=1 / chance)[rng.random(size) < chance].reset_index(drop=True)


def quiet_fit(table, n_classes=2, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cmm.CmmWarning)
        return cmm.fit(table, n_classes, **{"columns": ITEMS, **GIVEN, **options})


@functools.cache
def example(covariates=None, *, clustered=False):
    """A table, which tests must not change, and its fit."""
    table = draw_study(0, clustered=clustered)
    return table, quiet_fit(table, covariates=covariates, **(DESIGN if clustered else {}))
