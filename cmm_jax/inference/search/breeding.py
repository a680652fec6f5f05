"""Which change a search tries next, and how often."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmm_jax.inference.plan import FREE
from cmm_jax.inference.search.climbing import variation
from cmm_jax.inference.search.climbing.ascent import Model
from cmm_jax.inference.search.climbing.catalogue import Blocks
from cmm_jax.inference.search.climbing.terrain import Terrain

_REGROUP_FIRST = 0.6
_KEEP_BLOCKS = 0.7
_MOST_TRIES = 16
_SHARES_IN_A_LITTER = 3000


class Litter(NamedTuple):
    """Tries at one change, of which the best after a few EM steps is climbed from.

    Regrouping first is the cheap way to better blocks. Blurred EM first is the way to other classes.
    """

    tries: list[Model]
    regroup_first: bool = False
    blurred: bool = False


def fresh_start(terrain: Terrain, first_blocks: Sequence[Blocks], n_classes: int, turn: int) -> Litter:
    """From single variables the classes can absorb a block's dependence, so other starts have blocks."""
    if terrain.blocks_held or turn % 3 < 2:
        blocks = first_blocks[0 if turn % 3 == 0 else int(terrain.rng.integers(len(first_blocks)))]
    else:
        blocks = variation.random_blocks(terrain)
    return Litter(variation.fresh(terrain, blocks, n_classes, _n_tries(terrain, n_classes)), blurred=True)


def breed(terrain: Terrain, models: Sequence[Model], first_blocks: Sequence[Blocks]) -> Litter:
    """A change to one of `models`, which come best first."""
    rng = terrain.rng
    first, second = rng.permutation(len(models))[[0, -1]]
    parent, mate = models[first if rng.random() < 0.5 else 0], models[second]
    n_classes = len(parent.shares)
    classes, blocks, many = n_classes > 1, not terrain.blocks_held, min(1.0, n_classes / 6)
    n_tries = _n_tries(terrain, n_classes)
    parent = replace(parent, keeps_blocks=False)

    def of_classes(change: Callable[..., Model], *others: Model) -> Litter:
        parents = replace(parent, keeps_blocks=rng.random() < _KEEP_BLOCKS), *others
        terrain.work += 60_000 * (n_tries // 2)
        return Litter(
            [change(terrain, *parents) for _ in range(max(1, n_tries // 2))],
            blurred=change is not variation.tilt_modes and rng.random() < 0.5,
        )

    def of_blocks(model: Model) -> Litter:
        regroup_first = rng.random() < _REGROUP_FIRST
        return Litter([model], regroup_first, blurred=not regroup_first and rng.random() < 0.5)

    def anew(model: Model) -> Litter:
        return fresh_start(terrain, [model.blocks], n_classes, 0)

    changes: list[tuple[float, Callable[[], Litter]]] = [
        (1.0, lambda: fresh_start(terrain, first_blocks, n_classes, int(rng.integers(3)))),
        (0.7 * classes * blocks, lambda: anew(parent)),
        (n_tries / 4 * classes * blocks, lambda: anew(variation.shake_blocks(terrain, parent))),
        (3.0 * classes * many, lambda: of_classes(variation.move_class)),
        (1.5 * classes, lambda: of_classes(variation.move_cell)),
        (1.0 * classes, lambda: of_classes(variation.shake_rows)),
        (
            2.0 * many * (n_classes > 2 and mate.shares is not parent.shares),
            lambda: of_classes(variation.cross_classes, mate),
        ),
        (2.0 * classes * (terrain.n_modes == FREE), lambda: of_classes(variation.tilt_modes)),
        (2.5 * blocks, lambda: of_blocks(variation.shake_blocks(terrain, parent))),
        (
            2.0 * (mate.blocks != parent.blocks),
            lambda: of_blocks(variation.cross_blocks(terrain, parent, mate)),
        ),
    ]
    terrain.work += 200_000
    return changes[variation.draw(rng, np.array([chance for chance, _ in changes]))][1]()


def _n_tries(terrain: Terrain, n_classes: int) -> int:
    """On few rows EM is nearly free, and gets stuck most."""
    size = n_classes * len(terrain.rows.weights)
    return 1 if n_classes == 1 else min(_MOST_TRIES, max(1, _SHARES_IN_A_LITTER // size))
