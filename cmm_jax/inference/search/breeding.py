"""Which change a search tries next, and how often."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cmm_jax.inference.search.climbing import variation
from cmm_jax.inference.search.climbing.ascent import Model
from cmm_jax.inference.search.climbing.catalogue import Blocks
from cmm_jax.inference.search.climbing.terrain import Terrain

_REGROUP_FIRST = 0.6


class Child(NamedTuple):
    """Regrouping first is the cheap way to better blocks. Blurred EM first is the way to other classes."""

    model: Model
    regroup_first: bool = False
    blurred: bool = False


def fresh_start(terrain: Terrain, first_blocks: Sequence[Blocks], n_classes: int, turn: int) -> Child:
    """From single variables the classes can absorb a block's dependence, so other starts have blocks."""
    if terrain.blocks_held or turn % 3 < 2:
        blocks = first_blocks[0 if turn % 3 == 0 else int(terrain.rng.integers(len(first_blocks)))]
    else:
        blocks = variation.random_blocks(terrain.rng, terrain)
    return Child(variation.fresh(terrain.rng, terrain, blocks, n_classes), blurred=True)


def breed(terrain: Terrain, models: Sequence[Model], first_blocks: Sequence[Blocks]) -> Child:
    """A change to one of `models`, which come best first."""
    rng = terrain.rng
    first, second = rng.permutation(len(models))[[0, -1]]
    parent, mate = models[first if rng.random() < 0.5 else 0], models[second]
    n_classes = len(parent.shares)
    classes, blocks, many = n_classes > 1, not terrain.blocks_held, min(1.0, n_classes / 6)

    def of_classes(model: Model) -> Child:
        return Child(model, blurred=rng.random() < 0.5)

    def of_blocks(model: Model) -> Child:
        return Child(model, regroup_first=True) if rng.random() < _REGROUP_FIRST else of_classes(model)

    changes: list[tuple[float, Callable[[], Child]]] = [
        (1.0, lambda: fresh_start(terrain, first_blocks, n_classes, int(rng.integers(3)))),
        (0.7 * classes * blocks, lambda: fresh_start(terrain, [parent.blocks], n_classes, 0)),
        (3.0 * classes * many, lambda: of_classes(variation.move_class(rng, terrain, parent))),
        (1.5 * classes, lambda: of_classes(variation.move_cell(rng, terrain, parent))),
        (1.0 * classes, lambda: of_classes(variation.shake_rows(rng, parent))),
        (
            2.0 * many * (n_classes > 2 and mate is not parent),
            lambda: of_classes(variation.cross_classes(rng, terrain, parent, mate)),
        ),
        (2.5 * blocks, lambda: of_blocks(variation.shake_blocks(rng, terrain, parent))),
        (
            2.0 * (mate.blocks != parent.blocks),
            lambda: of_blocks(variation.cross_blocks(terrain, parent, mate)),
        ),
    ]
    terrain.work += 200_000
    return changes[variation.draw(rng, np.array([chance for chance, _ in changes]))][1]()
