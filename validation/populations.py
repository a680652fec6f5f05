"""The paper's two populations of six three-level variables, and divergences from them.

A population is the probability of each of the 729 possible rows, so divergences are exact sums.
"""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import rel_entr

import cmm_jax as cmm

LEVELS = ("a", "b", "c")
NAMES = ("x1", "x2", "x3", "x4", "x5", "x6")
TRUE_BLOCKS = (("x1", "x2"), ("x3", "x4"), ("x5", "x6"))
# The paper says only that the two classes have their modes in different cells.
TRUE_MODES = ((("a", "a"), ("b", "b")), (("b", "c"), ("c", "a")))

# Categorical columns keep the levels that a small sample lacks.
ALL_ROWS = pd.DataFrame(itertools.product(LEVELS, repeat=len(NAMES)), columns=NAMES).astype(
    pd.CategoricalDtype(LEVELS)
)

Population = Float[np.ndarray, " all_rows"]


def well_specified() -> Population:
    """Two equal classes and three blocks, each with two modes of probability 0.4."""
    classes = [
        np.prod([_block(block, dict.fromkeys(modes, 0.4)) for block in TRUE_BLOCKS], axis=0)
        for modes in TRUE_MODES
    ]
    return np.mean(classes, axis=0)


def misspecified(strength: float) -> Population:
    """Two equal classes that pair the variables differently. `strength` is the paper's λ."""

    def pair(first: str, second: str) -> Population:
        return (strength * (ALL_ROWS[first] == ALL_ROWS[second]).to_numpy() + (1 - strength) / 3) / 3

    one = pair("x1", "x2") * pair("x3", "x4") * pair("x5", "x6")
    other = pair("x2", "x3") * pair("x4", "x5") / 9
    return (one + other) / 2


def draw(population: Population, n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    return ALL_ROWS.iloc[rng.choice(len(population), n_rows, p=population)].reset_index(drop=True)


def divergence(population: Population, estimate: Population) -> float:
    """Kullback-Leibler, in nats. It is infinite if the estimate rules out a possible row."""
    return float(rel_entr(population, estimate).sum())


def smoothed(fit: cmm.Fit) -> Population:
    """The estimate with which the package predicts."""
    return np.exp(fit.score_samples(ALL_ROWS).to_numpy())


def maximum(fit: cmm.Fit) -> Population:
    """The maximum likelihood estimate, which the paper scores."""
    by_class = np.ones((fit.n_classes, len(ALL_ROWS)))
    for _, modes in fit.modes.groupby(["class", "block"]):
        masses = dict(zip(modes["levels"], modes["probability"], strict=True))
        by_class[modes["class"].iloc[0]] *= _block(modes["variables"].iloc[0], masses)
    return fit.proportions @ by_class


def _block(variables: tuple[str, ...], modes: dict[tuple[str, ...], float]) -> Population:
    floor = max(1 - sum(modes.values()), 0) / (len(LEVELS) ** len(variables) - len(modes))
    cells = zip(*(ALL_ROWS[name].tolist() for name in variables), strict=True)
    return np.array([modes.get(cell, floor) for cell in cells])
