"""Where chains begin. Varied starts matter more than long chains."""

from __future__ import annotations

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.gibbs.blocks import Latent
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.plan import Limits
from cmm_jax.model.structure import MISSING, Structure


def random_structure(rng: np.random.Generator, finest: Structure, limits: Limits) -> Structure:
    """An allowed partition: the pieces of `finest` join random blocks that have room."""
    n_levels, n_pieces = finest.n_levels, len(finest.blocks)
    fewest = min(limits.min_blocks, n_pieces)
    order = rng.permutation(n_pieces).tolist()
    n_blocks = rng.integers(fewest, max(fewest, (n_pieces + 1) // 2) + 1)
    blocks = [list(finest.blocks[piece]) for piece in order[:n_blocks]]
    cells = [finest.n_cells[piece] for piece in order[:n_blocks]]
    for piece in order[n_blocks:]:
        block, members, n_cells = rng.integers(len(blocks)), finest.blocks[piece], finest.n_cells[piece]
        has_room = len(blocks[block]) + len(members) <= (limits.max_block_size or len(n_levels))
        if has_room and cells[block] * n_cells <= limits.max_block_cells:
            blocks[block] += members
            cells[block] *= n_cells
        else:
            blocks.append(list(members))
            cells.append(n_cells)
    return Structure.of(n_levels, blocks)


def random_latent(rng: np.random.Generator, data: SweepData, n_classes: int) -> Latent:
    """Classes gathered round random rows, as seen on a random share of the variables.

    Uniformly random classes all look alike, and a chain can take long to tell them apart.
    """
    filled = fill_gaps(rng, data)
    codes = np.concatenate([filled, data.complete], axis=1)
    shares = np.asarray(data.counts) / np.asarray(data.counts).sum()
    variables = np.flatnonzero(rng.random(data.n_variables) < rng.uniform(0.3, 1.0))
    codes = codes[variables]
    distances = np.empty((n_classes, len(shares)))
    chances = shares
    for number in range(n_classes):
        centre = codes[:, rng.choice(len(shares), p=chances / chances.sum())]
        distances[number] = (codes != centre[:, None]).sum(axis=0)
        chances = shares * (distances[: number + 1].min(axis=0) + 1e-3)
    classes = np.argmin(distances + rng.random(distances.shape), axis=0)
    return Latent(classes.astype(np.int32), filled)


def fill_gaps(rng: np.random.Generator, data: SweepData) -> Int[np.ndarray, "variable_slots gappy_units"]:
    """Each gap filled with a level drawn in proportion to its count."""
    filled = np.array(data.gappy)
    complete, weights, n_levels = (
        np.asarray(data.complete),
        np.asarray(data.counts),
        np.asarray(data.n_levels),
    )
    for variable in np.flatnonzero((filled == MISSING).any(axis=1)):
        column = np.concatenate([filled[variable], complete[variable]])
        counts = np.bincount(column - MISSING, weights, n_levels[variable] + 1)[1:] + 1e-3
        gaps = filled[variable] == MISSING
        filled[variable, gaps] = rng.choice(len(counts), gaps.sum(), p=counts / counts.sum())
    return filled
