"""Which limits on the blocks hold a model back."""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.plan import Limits
from cmm_jax.inference.search.climbing.ascent import Model, score_blocks
from cmm_jax.inference.search.climbing.catalogue import mask_of
from cmm_jax.inference.search.climbing.terrain import Terrain
from cmm_jax.model.structure import Structure

_LOOK_AHEAD = 8  # blocks of up to this many times the cell limit are tried
_MOST_CELLS = 16_384
_CLEAR_GAIN = 5.0  # in nats


def binding_limits(
    terrain: Terrain, model: Model, neighbours: Int[np.ndarray, "variables neighbours"]
) -> tuple[str, ...]:
    """The limits that forbid a move or merge which would clearly raise the model's score."""
    catalogue = terrain.catalogue
    structure, limits, n_levels = catalogue.structure(model.blocks), catalogue.limits, catalogue.n_levels
    widest = min(_LOOK_AHEAD * limits.max_block_cells, _MOST_CELLS)
    forbidden, blocks = [], []
    for source, target, moved in _transfers(structure, neighbours):
        others = [block for block in structure.blocks if block[0] not in source | target]
        changed = [block for block in (source - moved, target | moved) if block]
        broken = limits.broken_by(Structure.of(n_levels, [*others, *changed]))
        if broken and math.prod(n_levels[variable] for variable in target | moved) <= widest:
            forbidden.append(broken)
            old_and_new = (source, target, source - moved, target | moved)
            blocks += [catalogue.number(mask_of(block), forced=True) for block in old_and_new]
    if not forbidden:
        return ()
    distinct, places = np.unique(blocks, return_inverse=True)
    scores = score_blocks(terrain, [model], np.zeros_like(distinct), distinct)
    gains = scores[places].reshape(-1, 4) @ np.array([-1.0, -1.0, 1.0, 1.0])
    binding = {
        name for names, gain in zip(forbidden, gains, strict=True) if gain > _CLEAR_GAIN for name in names
    }
    return tuple(name for name in Limits._fields if name in binding)


def _transfers(
    structure: Structure, neighbours: Int[np.ndarray, "variables neighbours"]
) -> list[tuple[frozenset[int], frozenset[int], frozenset[int]]]:
    """Each variable, alone or with its block, moved to the nearest block that is not its own."""
    blocks = [frozenset(structure.blocks[label]) for label in structure.labels]
    transfers = []
    for variable, source in enumerate(blocks):
        outside = [blocks[other] for other in neighbours[variable] if other not in source]
        transfers += [
            (source, target, moved) for target in outside[:1] for moved in (frozenset([variable]), source)
        ]
    return list(dict.fromkeys(transfers))
