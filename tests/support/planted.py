"""Fits whose parameters are counted from known classes, so that no test here waits for EM."""

import functools
from dataclasses import replace

import numpy as np
import pandas as pd
from estimates import estimate_of, scores_of

from cmm_jax.api.result import Fit
from cmm_jax.data.encode import encode_table
from cmm_jax.inference.search.outcome import Outcome
from cmm_jax.model.structure import Structure
from cmm_jax.results.assemble import assemble

QUESTION = "How much do you agree that the council should spend more on "
AGREEMENT = ["Strongly disagree with this statement", "Neither agree nor disagree", "Strongly agree"]
AWKWARD = {
    "$10-$20": ["$10-$20", r"$\frac{$", "_hidden"],
    "_private": ["<script>alert(1)</script>", "a & b", '"><img src=x>'],
    "<b>возраст</b>": ["молодой", "μέσος", "قديم"],
    "two\nlines": ["50%", "x^2_i", "bell\x07"],
    "{{ 7 * 7 }}": ["no", "yes"],
}


def draw_table(levels, n_classes, n_rows=400):
    """Each class favours one level of each variable. The last column holds the classes."""
    rng = np.random.default_rng(0)
    classes, columns = np.sort(np.arange(n_rows) % n_classes), {}
    for name, labels in levels.items():
        favourite, noise = rng.integers(len(labels), size=n_classes), rng.integers(len(labels), size=n_rows)
        columns[name] = np.array(labels, object)[
            np.where(rng.random(n_rows) < 0.7, favourite[classes], noise)
        ]
    return pd.DataFrame(columns).assign(group=classes)


def planted_fit(table, block_size=2, sizes=None, *, criterion="bic", cv=None, **options):
    encoded = encode_table(table, exclude="group", **options)
    n_levels = encoded.codebook.n_levels
    structure = Structure.from_labels(n_levels, np.arange(len(n_levels)) % -(-len(n_levels) // block_size))
    groups = table["group"].to_numpy()
    outcomes = [_outcome(encoded, structure, groups % size) for size in sizes or [groups.max() + 1]]
    settings = {"weights": options.get("weights")}
    return Fit(assemble(encoded, outcomes, criterion=criterion, settings=settings, cv=cv))


def _outcome(encoded, structure, classes):
    classes = np.argsort(np.argsort(-np.bincount(classes, encoded.weights), kind="stable"))[classes]
    sizes = np.bincount(classes, encoded.weights)
    n_modes, cell_probs = np.minimum(np.array(structure.n_cells) - 1, 3), []
    for block, shape, count in zip(structure.blocks, structure.shapes, n_modes, strict=True):
        counts = np.full((len(sizes), np.prod(shape)), 0.01)
        cells = np.ravel_multi_index(encoded.codes[:, block].T, shape, mode="clip")
        np.add.at(counts, (classes, cells), encoded.weights)
        for row in counts:
            others = np.argsort(-row)[count:]
            row[others] = row[others].mean()
        cell_probs.append(counts / counts.sum(axis=1, keepdims=True))
    estimate = estimate_of(structure, (sizes / sizes.sum(), np.hstack(cell_probs)), n_modes)
    loglik = float(encoded.weights @ scores_of(estimate, encoded.codes).loglik)
    estimate = replace(estimate, loglik=loglik, converged=True)
    bic = estimate.bic(sizes.sum())
    return Outcome(estimate, (bic,), searched=False, limits_hit=(), latent_class_bic=bic + 40)


_CASES = {
    "small": ({name: ["low", "mid", "high"] for name in "abcd"} | {"e": ["no", "yes"]}, 2, 2),
    "one class": ({name: ["no", "yes"] for name in "abc"}, 1, 1),
    "wide": ({f"V{number}": [0, 1] for number in range(180)}, 3, 6),
    "long labels": ({f"{QUESTION}topic {number}?": AGREEMENT for number in range(12)}, 10, 4),
    "many levels": ({name: [f"{name} {number}" for number in range(40)] for name in ("town", "job")}, 3, 1),
    "awkward": (AWKWARD, 3, 2),
}
CASES = tuple(_CASES)


@functools.cache
def case(name):
    """A table and its fit."""
    levels, n_classes, block_size = _CASES[name]
    table = draw_table(levels, n_classes)
    fit = planted_fit(table, block_size, sorted({1, max(n_classes - 1, 1), n_classes}))
    return table, fit.candidates[n_classes]
