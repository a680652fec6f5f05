"""Fits of a given structure, made without the search so that these tests stay quick."""

import numpy as np
from estimates import random_starts

from cmm_jax.api.result import Fit
from cmm_jax.data.encode import encode_table
from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.inference.search.outcome import Outcome
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure
from cmm_jax.results.assemble import assemble


def outcome_of(encoded, n_classes, blocks=None, n_modes=None, n_starts=16):
    codebook, rows = encoded.codebook, Rows(encoded.codes, encoded.weights).distinct()
    blocks = blocks or [[name] for name in codebook.names]
    structure = Structure.of(codebook.n_levels, [map(codebook.position, block) for block in blocks])
    most = np.tile(np.array(structure.n_cells) - 1, (n_classes, 1))
    n_modes = most if n_modes is None else np.minimum(most, n_modes)
    starts = random_starts(np.random.default_rng(0), structure, n_modes, n_starts)
    found = climb(starts, rows, EmOptions(class_slots=4, roomy=True, tolerance=1e-9))
    bics = tuple(one.bic(rows.weights.sum()) for one in found)
    return Outcome(found[0].by_size(), bics, searched=False, limits_hit=(), latent_class_bic=bics[0])


def fit_given(table, sizes, blocks=None, n_modes=None, *, n_starts=16, criterion="bic", cv=None, **options):
    encoded = encode_table(table, **options)
    outcomes = [
        outcome_of(encoded, size, blocks, n_modes, n_starts) for size in np.atleast_1d(sizes).tolist()
    ]
    return Fit(assemble(encoded, outcomes, criterion=criterion, settings={"seed": 0}, cv=cv))
