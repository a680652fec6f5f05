"""The number of allowed partitions, each with its weight, which their prior divides by."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from cmm_jax.inference.plan import Limits
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.structure import Structure

_MOST_WORK = 5e7  # entries of the table times kinds of block


def log_count_partitions(
    finest: Structure,
    limits: Limits,
    priors: Hyperparameters = Hyperparameters(),  # noqa: B008
) -> float | None:
    """None if the variables have too many different numbers of levels to count in a moment.

    Variables with equal numbers of levels are alike, so a block is of a kind: how many of each it holds. The
    partitions' exponential generating function is the product, over the kinds, of exp(x^kind / kind!).
    A block of `finest` counts as one variable, of its own length.
    """
    # A variable that must stay alone is as if it were too large for any block.
    pieces = Counter(
        (limits.max_block_cells if block[0] in priors.levels else n_cells, len(block))
        for block, n_cells in zip(finest.blocks, finest.n_cells, strict=True)
    )
    types, sizes = zip(*sorted(pieces.items()), strict=True)
    fewest = min(limits.min_blocks, len(finest.blocks))
    shape = (fewest + 1, *(size + 1 for size in sizes))  # first the number of blocks, counted up to `fewest`
    kinds = []
    for kind in _kinds(types, sizes, limits):
        kinds.append(kind)
        if len(kinds) * math.prod(shape) > _MOST_WORK:
            return None
    logs = np.full(shape, -np.inf)
    logs.flat[0] = 0.0
    for kind in kinds:
        term = logs
        for copies in range(1, min(size // held for size, held in zip(sizes, kind, strict=True) if held) + 1):
            before = term[(slice(None), *(slice(-held or None) for held in kind))]
            term = np.full_like(before, -np.inf)
            term[1:] = before[:-1]
            term[-1] = np.logaddexp(term[-1], before[-1])
            term -= math.log(copies / priors.blocks) + sum(math.lgamma(held + 1) for held in kind)
            place = (slice(None), *(slice(copies * held, None) for held in kind))
            logs[place] = np.logaddexp(logs[place], term)
    return float(logs.flat[-1]) + sum(math.lgamma(size + 1) for size in sizes)


def _kinds(
    types: Sequence[tuple[int, int]], sizes: Sequence[int], limits: Limits
) -> Iterator[tuple[int, ...]]:
    def grown(kind: tuple[int, ...], first: int, cells: int, length: int) -> Iterator[tuple[int, ...]]:
        for place in range(first, len(types)):
            more_cells, longer = cells * types[place][0], length + types[place][1]
            fits = more_cells <= limits.max_block_cells and longer <= (limits.max_block_size or longer)
            if kind[place] < sizes[place] and (fits or not any(kind)):
                larger = (*kind[:place], kind[place] + 1, *kind[place + 1 :])
                yield larger
                yield from grown(larger, place, more_cells, longer)

    return grown((0,) * len(types), 0, 1, 0)
