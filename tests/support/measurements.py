"""Three classes in items of all four kinds, with a block of each kind that can have one."""

import warnings

import numpy as np
import pandas as pd

import cmm_jax as cmm

KINDS = {
    "ordered": ["q0", "q1", "q2"],
    "continuous": ["bmi", "waist", "pulse", "noise"],
    "poisson": ["visits"],
}
BLOCKS = {("bmi", "waist"), ("q0", "q1", "q2"), ("pet", "home")}
SHARES, BMI, BMI_DEVIATION, VISITS = np.array([[0.5, 0.3, 0.2], [22, 27, 33], [2, 3, 4], [1, 6, 2.5]])


def draw_patients(seed, n_rows=1500, gaps=0.15):
    """The table, and each row's class."""
    rng = np.random.default_rng(seed)
    classes, (trait, build) = rng.choice(3, n_rows, p=SHARES), rng.normal(size=(2, n_rows))
    leanings = np.array([[-0.8, 0.6, 0], [0.7, -0.6, 0.5], [0, 0.8, -0.9]])[classes] + trait[:, None]
    ratings = 1 + np.searchsorted([-1.5, -0.5, 0.5, 1.5], leanings + 0.8 * rng.normal(size=leanings.shape))
    pet = np.where(rng.random(n_rows) < 0.5, classes, rng.integers(3, size=n_rows))
    home = np.where(rng.random(n_rows) < 0.6, pet, rng.integers(3, size=n_rows))
    columns = {
        "bmi": BMI[classes] + BMI_DEVIATION[classes] * build,
        "pet": np.array(["cat", "dog", "fish"])[pet],
        "waist": np.array([80, 95, 100])[classes] + 6 * build + 4 * rng.normal(size=n_rows),
        "visits": rng.poisson(VISITS[classes]),
        **dict(zip(KINDS["ordered"], ratings.T, strict=True)),
        "pulse": rng.normal(np.array([65, 70, 85])[classes], 7),
        "home": np.array(["flat", "house", "boat"])[home],
        "noise": rng.normal(size=n_rows),
    }
    return pd.DataFrame(columns).mask(rng.random((n_rows, len(columns))) < gaps), classes


def profiles(table, n_classes=2, **options):
    """A latent profile fit, without its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cmm.CmmWarning)
        usual = {"continuous": True, "blocks": "independent", "variances": "free", "starts": 8}
        return cmm.fit(table, n_classes, **usual | options)


def two_groups(seed, n_rows=300):
    rng = np.random.default_rng(seed)
    is_high = rng.random((n_rows, 1)) < 0.35
    return pd.DataFrame(rng.normal(2.0 * is_high, 1 + 0.5 * is_high, (n_rows, 3)), columns=list("abc"))
