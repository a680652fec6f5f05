"""Blocks that may share a trait, read from correlations as if the items were normal.

One factor fits a block's correlations in microseconds, where EM on the rows takes a second. So this proposes
the blocks, and the real likelihood judges them.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cmm_jax.inference.search.mixed.moves import BlockMoves
from cmm_jax.inference.search.space import BlockMasks, variables_of
from cmm_jax.model.measurement.scales.items import JOINING_WEIGHT
from cmm_jax.runtime.shapes import pad_to, rung
from cmm_jax.runtime.threads import jit_for_one_core

_BATCH, _STEPS = 128, 40
_LEAST_UNIQUE = 0.05  # of an item's variance


class Factor(NamedTuple):
    """`gain` is the log-likelihood a row over that of independent items."""

    gain: float
    loadings: Float[np.ndarray, " members"]


def _fit(
    correlations: Float[Array, "items items"],
    members: Int[Array, " places"],
    is_member: Bool[Array, " places"],
) -> tuple[Float[Array, ""], Float[Array, " places"]]:
    """By EM (Rubin and Thayer, 1982), from the correlations of the best connected member."""
    among = correlations[members][:, members] * is_member * is_member[:, None]

    def moments(loadings: Array) -> tuple[Array, Array, Array, Array]:
        unique = jnp.maximum(1 - loadings**2, _LEAST_UNIQUE)
        doubt = 1 / (1 + loadings**2 @ (1 / unique))
        weights = doubt * loadings / unique
        return unique, doubt, weights, among @ weights

    def step(number: int, loadings: Array) -> Array:
        _, doubt, weights, with_factor = moments(loadings)
        return with_factor / (doubt + weights @ with_factor)

    start = among[jnp.argmax(jnp.sum(among**2, axis=1))]
    loadings = jax.lax.fori_loop(0, _STEPS, step, 0.8 * jnp.sign(start) * jnp.sqrt(abs(start).clip(max=0.5)))
    unique, doubt, weights, with_factor = moments(loadings)
    cost = jnp.sum(jnp.log(unique) + 1 / unique - 1) - jnp.log(doubt) - weights @ with_factor / doubt
    return -cost / 2, loadings


def _fit_all(correlations: Array, members: Array, is_member: Array) -> tuple[Array, Array]:
    return jax.vmap(_fit, (None, 0, 0))(correlations, members, is_member)


class Factors(BlockMoves):
    """A unit counts as one item."""

    def __init__(
        self, correlations: Float[np.ndarray, "items items"], size: float, units: BlockMasks, largest: int
    ) -> None:
        super().__init__(correlations, units, largest)
        self._correlations, self._size = correlations, size
        self._leaders = sum(unit & -unit for unit in units)
        self._fitted: dict[int, Factor] = {}

    def loadings(self, blocks: BlockMasks) -> Float[np.ndarray, " items"]:
        """Each item's correlation with its block's factor."""
        self._fit(blocks)
        loadings = np.zeros(len(self._correlations))
        for block in self._fitted.keys() & set(blocks):
            loadings[variables_of(block)] = self._fitted[block].loadings
        return loadings

    def _score(self, blocks: Iterable[int], trust: float) -> float:
        total, price = 0.0, np.log(self._size) / 2
        joining = price + JOINING_WEIGHT * np.log(len(self._correlations))
        for block in blocks:
            if (count := (block & self._leaders).bit_count()) > 1:
                total += (
                    trust * self._size * self._fitted[block].gain - count * joining + price * (count == 2)
                )
        return total

    def _fit(self, blocks: Iterable[int]) -> None:
        new = sorted({one for one in blocks if one.bit_count() > 1} - self._fitted.keys(), key=int.bit_count)
        correlations = pad_to(self._correlations, (rung(len(self._correlations), 32),) * 2)
        for first in range(0, len(new), _BATCH):
            batch = list(map(variables_of, new[first : first + _BATCH]))
            members = np.full((_BATCH, rung(len(batch[-1]), 16, 4)), -1, np.int32)
            for own, variables in zip(members, batch, strict=False):
                own[: len(variables)] = variables
            with jax.enable_x64(True):
                program = jit_for_one_core(_fit_all, small_operations=True)
                gains, loadings = jax.device_get(program(correlations, members, members >= 0))
            for place, variables in enumerate(batch):
                self._fitted[new[first + place]] = Factor(gains[place], loadings[place, : len(variables)])
