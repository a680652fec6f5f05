"""Ordered items that ask one question again. A trait cannot carry their likeness beside that of a scale."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING

_WELL_ANSWERED = 0.9  # of the most answers that an item of the set has


class Repeat(NamedTuple):
    """The `item` depends on the answer to its `source` alone, so it says nothing of the class or the trait.

    The `table` has its probabilities where the source is a gap, and then at each of the source's levels.
    """

    item: int
    source: int
    table: tuple[tuple[float, ...], ...]

    @property
    def n_params(self) -> int:
        return (len(self.table) - 1) * (len(self.table[0]) - 1)


def repeats_of(bound: Sequence[Sequence[int]], rows: Rows, n_levels: Sequence[int]) -> Iterator[Repeat]:
    """A set's source is its first item that lacks few answers. Tables are the rows' own, with one added."""
    answered = rows.weights @ (rows.codes != MISSING)
    for items in bound:
        source = next(
            item for item in items if answered[item] >= _WELL_ANSWERED * answered[list(items)].max()
        )
        for item in sorted(set(items) - {source}):
            counts = np.zeros((1 + n_levels[source], 1 + n_levels[item]))
            np.add.at(counts, (1 + rows.codes[:, source], 1 + rows.codes[:, item]), rows.weights)
            counts = np.vstack([counts.sum(axis=0), counts[1:]])[:, 1:] + 1 / n_levels[item]
            table = counts / counts.sum(axis=1, keepdims=True)
            yield Repeat(item, source, tuple(map(tuple, table.tolist())))
