"""Fits of the public data sets against the figures of poLCA, the paper and an independent search."""

import os

import numpy as np
import pytest

import cmm_jax as cmm

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
LEFT_OUT = {
    "acute": ["bladder_inflammation", "nephritis"],
    "cheating": ["GPA"],
    "election": ["VOTE3", "AGE", "EDUC", "GENDER", "PARTY"],
    "mushroom": ["edibility"],
    "seabirds": ["subspecies"],
    "votes": ["party"],
}
# The paper's BIC for 1 to 6 classes, on its scale: -bic / 2.
PAPER = {"seabirds": [-711, -691, -701, -709, -721, -727], "acute": [-510, -351, -338, -345, -399, -401]}
PAPERS_MODEL = {"share": False, "bind": False}
# Nine seeds of ten must succeed. Without CMM_LONG only the first is run.
SEEDS = range(10 if os.environ.get("CMM_LONG") else 1)


def read(data_dir, name, *, complete=False):
    table = cmm.read_table(data_dir / f"{name}.csv").drop(columns=LEFT_OUT.get(name, []))
    return table.dropna() if complete else table


@pytest.mark.parametrize(
    ("name", "complete", "n_classes", "loglik", "n_params"),
    [
        ("carcinoma", False, 2, -317.2568, 15),
        ("carcinoma", False, 3, -293.7050, 23),
        ("carcinoma", False, 4, -289.2858, 31),
        ("gss82", False, 2, -2783.2680, 13),
        ("gss82", False, 3, -2754.5454, 20),
        ("values", False, 2, -504.4677, 9),
        ("cheating", False, 2, -440.0271, 9),
        ("alzheimer", False, 2, -749.4184, 13),
        ("seabirds", False, 2, -638.2031, 27),
        ("votes", False, 2, -3104.6978, 33),
        ("election", False, 3, -21311.5357, 110),
        ("election", True, 3, -16714.6591, 110),
    ],
)
@pytest.mark.slow
def test_the_latent_class_model_reaches_polca(data_dir, name, complete, n_classes, loglik, n_params):
    fit = cmm.fit(read(data_dir, name, complete=complete), n_classes, blocks="independent", n_modes="all")
    assert (fit.loglik, fit.n_params) == (pytest.approx(loglik, abs=0.01), n_params)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPER)
def test_the_search_reaches_the_paper(data_dir, name):
    fits = [cmm.fit(read(data_dir, name), range(1, 7), seed=seed, **PAPERS_MODEL) for seed in SEEDS]
    reached = [(-fit.selection["bic"] / 2 >= np.array(PAPER[name]) - 1).all() for fit in fits]
    chose_well = [name != "acute" or fit.n_classes == 3 for fit in fits]
    assert np.logical_and(reached, chose_well).mean() >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "targets"),
    [("election", {3: -16269.4}), ("mushroom", {2: -119378.8})],
)
def test_the_search_comes_close_to_an_independent_one(data_dir, name, targets):
    """That search went by plain BIC, which only on large tables picks much the same models as ours."""
    table = read(data_dir, name, complete=True)
    fits = [cmm.fit(table, list(targets), seed=seed, **PAPERS_MODEL) for seed in SEEDS]
    close = [(-fit.selection["bic"] / 2 >= 1.003 * np.array(list(targets.values()))).all() for fit in fits]
    assert np.mean(close) >= 0.9
