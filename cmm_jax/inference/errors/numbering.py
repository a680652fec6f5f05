"""The order of a measurement's free parameters, and the few tangents that reach them all."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from cmm_jax.model.measurement.protocol import HELD, Free

TANGENTS = 4  # at once


class Places(NamedTuple):
    """For each of some values: its row in a matrix, and the class and block that it belongs to."""

    rows: Int[np.ndarray, "..."]
    classes: Int[np.ndarray, "..."]
    blocks: Int[np.ndarray, "..."]


class Numbering:
    """A parameter that classes have in common is first differentiated in each of them.

    Those *own* parameters go by block and then by class, and `ties` adds them up to the model's.
    Tangent j moves the j-th of every block in every class.
    """

    def __init__(self, free: Free) -> None:
        self.entry_block, self.n_blocks = free.entry_block, int(free.column_block.max()) + 1
        classes, self.columns = np.nonzero(free.numbers != HELD)
        blocks = free.column_block[self.columns]
        keys = np.column_stack([blocks, classes, free.numbers[classes, self.columns]])
        distinct, own = np.unique(keys, axis=0, return_inverse=True)
        self.of_columns, self.n_own = Places(own.ravel(), classes, blocks), len(distinct)
        self.own_block, self.own_class, _ = distinct.T

        self._count = np.zeros((self.n_blocks, len(free.numbers)), int)
        np.add.at(self._count, (self.own_block, self.own_class), 1)
        self._first = self._count.cumsum().reshape(self._count.shape) - self._count
        self.own_tangent = np.arange(self.n_own) - self._first[self.own_block, self.own_class]

        tied, number = np.unique(distinct[:, ::2], axis=0, return_inverse=True)
        ones = np.ones(self.n_own), (number.ravel(), np.arange(self.n_own))
        self.ties, self.blocks = sparse.csr_array(ones, (len(tied), self.n_own)), tied[:, 0]

    def tangents(self, shape: tuple[int, ...]) -> Iterator[tuple[int, Float[np.ndarray, "tangents ..."]]]:
        """In batches, each with the number of its first. `shape` is that of the padded parameters."""
        numbers = np.full(shape, HELD)
        numbers[self.of_columns.classes, self.columns] = self.own_tangent[self.of_columns.rows]
        for first in range(0, self._count.max(), TANGENTS):
            yield first, 1.0 * (numbers == first + np.arange(TANGENTS)[:, None, None])

    def placed(
        self, slopes: Float[np.ndarray, "tangents ..."], first: int, at: Places, n_rows: int
    ) -> sparse.csr_array:
        """The `slopes` along a batch of tangents, each in the column of the own parameter that moved it."""
        tangents = first + np.arange(TANGENTS).reshape(-1, *[1] * at.rows.ndim)
        is_real = (tangents < self._count[at.blocks, at.classes]) & (slopes != 0)
        columns = self._first[at.blocks, at.classes] + tangents
        places = np.broadcast_to(at.rows, slopes.shape)[is_real], columns[is_real]
        return sparse.csr_array((slopes[is_real], places), (n_rows, self.n_own))
