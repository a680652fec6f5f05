"""Which limits on the blocks hold a model back."""

from __future__ import annotations

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from cmm_jax.inference.gibbs.blocks import score_block
from cmm_jax.inference.gibbs.chains import Chain
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.plan import Limits
from cmm_jax.model.structure import Structure

_LOOK_AHEAD = 8  # blocks of up to this many times the cell limit are tried
_MOST_CELLS = 16_384
_CLEAR_GAIN = 5.0  # in log evidence


def binding_limits(chain: Chain, data: SweepData, shape: SweepShape, limits: Limits) -> tuple[str, ...]:
    """The limits that forbid a move or merge which would clearly raise the chain's evidence."""
    n_levels = tuple(np.asarray(data.n_levels)[:-1].tolist())
    structure = Structure.from_labels(n_levels, np.asarray(chain.state.partition.leader)[:-1])
    width = max(shape.widths[-1], min(_LOOK_AHEAD * limits.max_block_cells, _MOST_CELLS, math.prod(n_levels)))
    wide = dataclasses.replace(shape, block_size=2 * shape.block_size, widths=(width,))
    score_wide = partial(score_block, data, chain.rules, chain.state.latent, shape=wide)
    scores: dict[frozenset[int], float] = {frozenset(): 0.0}

    def score(block: frozenset[int]) -> float:
        if block not in scores:
            members = np.array(sorted(block) + [len(n_levels)] * (wide.block_size - len(block)), np.int32)
            with jax.enable_x64(True):
                scores[block] = float(score_wide(members, jnp.zeros(shape.class_slots)).log_evidence)
        return scores[block]

    binding: set[str] = set()
    for source, target, moved in _transfers(structure, np.asarray(data.neighbours)):
        others = [block for block in structure.blocks if block[0] not in source | target]
        changed = [block for block in (source - moved, target | moved) if block]
        broken = set(limits.broken_by(Structure.of(n_levels, [*others, *changed])))
        if broken <= binding or math.prod(n_levels[variable] for variable in target | moved) > width:
            continue
        if score(source - moved) + score(target | moved) - score(source) - score(target) > _CLEAR_GAIN:
            binding |= broken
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
