"""Classes first: blocks and modes that explain the dependence within classes which are held."""

from __future__ import annotations

import numpy as np

from cmm_jax.inference.search.climbing import variation
from cmm_jax.inference.search.climbing.ascent import Model, regroup, score_blocks
from cmm_jax.inference.search.climbing.catalogue import Blocks
from cmm_jax.inference.search.climbing.reassembly import reassemble
from cmm_jax.inference.search.climbing.terrain import Terrain

_SHAKES = 8
_ROUNDS = 3


def best_blocks_within(terrain: Terrain, model: Model, effort: float, suggested: Blocks) -> Model:
    """`model` with better blocks for the same shares, from `suggested` ones, reassembly and shaking."""
    if terrain.blocks_held or terrain.is_late():
        return model
    limit = terrain.work + effort
    rivals = [variation.cross_blocks(terrain, model, Model(suggested, model.shares))]
    rivals.append(reassemble(terrain, model, effort / 2, also=suggested))
    for _ in range(_ROUNDS):
        regroup(terrain, rivals)
        options = [model, *rivals]
        blocks = np.unique(np.concatenate([option.blocks for option in options]))
        scores = score_blocks(terrain, [model], np.zeros_like(blocks), blocks)
        model = max(options, key=lambda option: scores[blocks.searchsorted(option.blocks)].sum())
        if terrain.work > limit:
            break
        rivals = [variation.shake_blocks(terrain, model) for _ in range(_SHAKES)]
    return model
