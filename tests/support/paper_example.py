"""Three classes with a dependent pair, a shared coin and gaps, as a model that needs no search."""

import functools

import numpy as np
import pandas as pd
from estimates import estimate_of
from study_example import quiet_fit

from cmm_jax.api.result import Fit
from cmm_jax.data.encode import encode_table
from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.inference.search.outcome import Outcome
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure
from cmm_jax.results.assemble import assemble

ITEMS = ["a", "b", "c", "d", "e", "f", "coin"]
AWKWARD = ["=1+1", "50% & up", "a|b"]
NAMES = {2: "a|b", 0: "=1+1", 1: "50% & up"}
_YES = np.array([[0.85, 0.85, 0.8, 0.85, 0.8], [0.15, 0.2, 0.85, 0.8, 0.15], [0.8, 0.15, 0.15, 0.2, 0.2]])


@functools.cache
def paper_table(n_rows=1200, seed=0):
    """`b` mostly repeats `a`. In the site "west", `d` is answered otherwise."""
    rng = np.random.default_rng(seed)
    x, site = rng.normal(size=n_rows), rng.choice(["east", "north", "west"], n_rows)
    classes = (np.log([0.5, 0.3, 0.2]) + np.outer(x, [0, 0.7, -0.7]) + rng.gumbel(size=(n_rows, 3))).argmax(1)
    yes = _YES[classes]
    yes[:, 2] = np.where(site == "west", 1 - yes[:, 2] * 0.6, yes[:, 2])
    table = pd.DataFrame(np.where(rng.random(yes.shape) < yes, "yes", "no"), columns=list("acdef"))
    table.insert(1, "b", table["a"].where(rng.random(n_rows) < 0.7, rng.choice(["yes", "no"], n_rows)))
    table["coin"] = rng.choice(AWKWARD, n_rows, p=[0.5, 0.3, 0.2])
    table = table.mask(rng.random(table.shape) < 0.05)
    y = classes + x + rng.normal(size=n_rows)
    return table.assign(x=x, site=site, y=y, arm=rng.choice(["one", "two"], n_rows), truth=classes)


def _counted(structure, codes, counts):
    """A start from the rows that show a whole block. EM's first step scales the counts."""
    cells = [
        counts @ (codes[:, None, block] == structure.cell_levels(number)).all(axis=2)
        for number, block in enumerate(structure.blocks)
    ]
    return estimate_of(structure, (counts.sum(axis=1) / counts.sum(), np.hstack(cells)))


def fit_full(table, sizes=(2, 3), **options):
    """From the true classes, with the coin shared."""
    encoded = encode_table(table, columns=ITEMS, **options)
    structure = Structure(encoded.codebook.n_levels, ((0, 1), (2,), (3,), (4,), (5,), (6,)), shared=(5,))
    rows, outcomes = Rows(encoded.codes, encoded.weights), []
    for size in sizes:
        shares = 0.1 + (table["truth"].clip(upper=size - 1).to_numpy() == np.arange(size)[:, None])
        start = _counted(structure, rows.codes, shares / shares.sum(axis=0) * rows.weights)
        estimate = climb([start], rows.distinct(), EmOptions(lanes=1, class_slots=4, roomy=True))[0].by_size()
        outcomes.append(Outcome(estimate, (), searched=False, limits_hit=(), latent_class_bic=0.0))
    return Fit(assemble(encoded, outcomes, settings={})).candidates[sizes[-1]]


@functools.cache
def full_fit():
    return fit_full(paper_table())


@functools.cache
def joint_fit():
    plain = {"blocks": "independent", "n_modes": "all"}
    return quiet_fit(paper_table(), 3, columns=list("acdef"), covariates="x + site", **plain)
