"""What continuous items and counts have in common.

Where another item has levels, a measured one has two entries: its mean and its standard deviation. Both are
in its column's standard units, so nothing that is built on them depends on the user's units or origin.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.special import entr, softmax

from cmm_jax.model.charts import Normal
from cmm_jax.model.measurement.protocol import ByClass, Codes, Free, Items, Proportions
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.runtime.shapes import Slots, pad_to
from cmm_jax.value_codes import as_codes, as_values

MEAN, DEVIATION = range(2)
_INFORMATION_ROWS = 1024  # simulated in each class

ByItem = Float[np.ndarray, "rows items"]


class Ties(NamedTuple):
    """The columns of the parameters that all classes have in common."""

    is_tied: Bool[Array | np.ndarray, " columns"]
    is_class: Bool[Array | np.ndarray, " classes"]

    def held(self, points: Float[Array, "*starts classes columns"]) -> Array:
        common = jnp.mean(points, axis=-2, keepdims=True, where=self.is_class[:, None])
        return jnp.where(self.is_tied, common, points)


def pooled(totals: Float[Array, "classes ..."], is_tied: Bool[Array | np.ndarray, "..."]) -> Array:
    return jnp.where(is_tied, totals.sum(axis=0), totals)


def row_moments(
    expected: Float[Array, "#classes rows items"],
    doubt: Float[Array, "classes rows items"] | float,
    shown: Bool[Array | np.ndarray, "rows items"],
    profiles: Float[Array, "classes items 2"],
) -> tuple[Array, Array]:
    """`row_profiles`, from each value's mean and variance given its row. A deviation is linearised."""
    mean, deviation = profiles[:, None, :, MEAN], profiles[:, None, :, DEVIATION]
    spread = (deviation + ((expected - mean) ** 2 + doubt) / deviation) / 2
    both = jnp.stack(jnp.broadcast_arrays(expected, spread), axis=-1) * shown[..., None]
    return both.reshape(*both.shape[:2], -1), jnp.repeat(shown, 2, axis=1)


@dataclass(frozen=True)
class Measured(Items):
    """`standards` hold each column's centre and scale.

    What tables and imputations ask is NumPy's, since each call has a new shape, which JAX would compile.
    """

    structure: Structure
    params: Float[np.ndarray, "classes columns"]
    standards: Float[np.ndarray, "items 2"]

    @property
    def is_tied(self) -> Bool[np.ndarray, " columns"]:
        raise NotImplementedError

    @property
    def column_block(self) -> Int[np.ndarray, " columns"]:
        raise NotImplementedError

    def params_for(self, profiles: ByClass) -> ByClass:
        """Those that give these profiles, if every item is alone."""
        raise NotImplementedError

    def prior_deviations(self, priors: Hyperparameters) -> Float[np.ndarray, " columns"]:
        raise NotImplementedError

    def expected(self, block: int, values: ByItem) -> Float[np.ndarray, "classes rows items"]:
        """The mean of a block's gaps in each class, given its other values."""
        raise NotImplementedError

    def drawn(self, block: int, classes: Int[np.ndarray, " rows"], rng: np.random.Generator) -> ByItem:
        raise NotImplementedError

    def log_margin(self, items: list[int], values: ByItem) -> Float[np.ndarray, "classes rows"]:
        """The log density of some items of one block, but for a term that all classes have."""
        raise NotImplementedError

    @cached_property
    def moments(self) -> Float[np.ndarray, "classes items 2"]:
        return self.profiles().reshape(len(self.params), -1, 2)

    @property
    def class_params(self) -> Int[np.ndarray, "classes blocks"]:
        return np.tile(self._by_block(~self.is_tied), (len(self.params), 1))

    @property
    def block_params(self) -> Int[np.ndarray, " blocks"]:
        return self.class_params.sum(axis=0) + self._by_block(self.is_tied)

    @property
    def n_params(self) -> int:
        return int(self.block_params.sum())

    @property
    def is_identifiable(self) -> bool:
        """Finite mixtures of normal or Poisson laws are (Teicher, 1963; Yakowitz and Spragins, 1968)."""
        return len(self.params) == 1 or not self.structure.is_shared.all()

    def ties(self, slots: Slots) -> Ties:
        columns = self.padded(slots).shape[1:]
        return Ties(pad_to(self.is_tied, columns), np.arange(slots.classes) < len(self.params))

    def read_profiles(self, slots: Slots) -> Float[np.ndarray, "class_slots items 2"]:
        return pad_to(self.moments, (slots.classes, *self.moments.shape[1:]), 1)

    def free(self, sizes: Float[np.ndarray, " classes"], least_rows: float) -> Free:
        numbers = np.arange(self.params.size).reshape(self.params.shape)
        return Free(
            np.where(self.is_tied, numbers[0], numbers), self.column_block, self.structure.labels.repeat(2)
        )

    def chart(self, priors: Hyperparameters) -> Normal:
        numbers = Measured.free(self, np.ones(len(self.params)), 0).numbers  # no boundary under a prior
        return Normal.of(self.params, numbers, self.prior_deviations(priors))

    def canonical(self) -> Self:
        return self.with_params(np.where(self.is_tied, self.params[0], self.params))

    def overlap(self, other: Self) -> Float[np.ndarray, "classes other_classes"]:
        """Bhattacharyya's coefficient of each item, as if it were normal."""
        (mean, own), (other_mean, theirs) = np.moveaxis(self.moments[:, None], -1, 0), other.moments.T.mT
        both = own**2 + theirs**2
        return np.sum(np.sqrt(2 * own * theirs / both) * np.exp(-((mean - other_mean) ** 2) / both / 4), 2)

    def simulate(self, key: PRNGKeyArray, classes: Int[Array | np.ndarray, " rows"]) -> Codes:  # type: ignore[override]
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        values = np.empty((len(classes), len(self.standards)))
        for number, block in enumerate(self.structure.blocks):
            values[:, block] = self.drawn(number, np.asarray(classes), rng)
        return as_codes(values)

    def draw_gaps(
        self, block: int, answers: Codes, classes: Int[np.ndarray, " rows"], rng: np.random.Generator
    ) -> Codes:
        """A whole new row, moved by what the shown values say beyond its own (Hoffman and Ribak, 1991)."""
        values, drawn = as_values(answers), self.drawn(block, classes, rng)
        if answers.shape[1] > 1:
            shift = self.expected(block, values) - self.expected(block, drawn + 0 * values)
            drawn += shift[classes, np.arange(len(classes))]
        return np.where(answers == MISSING, as_codes(drawn), answers)

    def fill(
        self,
        codes: Codes,
        class_probs: Float[np.ndarray, "rows classes"],
        allowed: Bool[np.ndarray, "rows levels"] | None = None,
    ) -> Codes:
        """A gap gets its expected value."""
        filled = codes.copy()
        for number, block in enumerate(self.structure.blocks):
            rows = np.flatnonzero((codes[:, block] == MISSING).any(axis=1))
            own = codes[rows][:, block]
            means = np.sum(self.expected(number, as_values(own)) * class_probs[rows].T[..., None], axis=0)
            filled[rows[:, None], block] = np.where(own == MISSING, as_codes(self.possible(means)), own)
        return filled

    def possible(self, values: ByItem) -> ByItem:
        """The nearest values that the items can have."""
        return values

    def pair_probs(self, proportions: Proportions) -> Float[np.ndarray, "levels levels"]:
        return np.zeros((self.moments[0].size,) * 2)

    def information(self, proportions: Proportions) -> tuple[np.ndarray, np.ndarray]:
        """A variable's is what it says alone."""
        rng, classes = np.random.default_rng(0), np.arange(len(proportions)).repeat(_INFORMATION_ROWS)
        by_block, by_variable = np.zeros(len(self.structure.blocks)), np.zeros(len(self.standards))
        weights = proportions[classes] / _INFORMATION_ROWS

        def of(items: list[int], values: ByItem) -> float:
            chances = softmax(self.log_margin(items, values).T + np.log(proportions + 1e-300), axis=1)
            return max(entr(weights @ chances).sum() - weights @ entr(chances).sum(axis=1), 0.0)

        for number in np.flatnonzero(~self.structure.is_shared).tolist():
            block, values = list(self.structure.blocks[number]), self.drawn(number, classes, rng)
            by_variable[block] = [of([item], values[:, [place]]) for place, item in enumerate(block)]
            by_block[number] = max(of(block, values), *by_variable[block])
        return by_block, by_variable

    def free_probs(self, block: int) -> ByClass:
        """Cells so rare that Williams's term for them is about Bartlett's for a mean and a covariance."""
        shape = len(self.params), np.count_nonzero(self.column_block == block)
        return np.full(shape, 1 / (2 * len(self.structure.blocks[block]) + 3))

    def nests(self, null: Self) -> bool:
        own, theirs = self.structure, null.structure
        homes = [set(own.labels[list(block)].tolist()) for block in theirs.blocks]
        has_room = all(len(home) == 1 for home in homes) and len(null.params) <= len(self.params)
        # An item's first columns are its mean and any deviation, and the rest are tied as those are.
        count = min(self.params.shape[1], 2 * len(self.standards))
        return has_room and (len(null.params) == 1 or not (self.is_tied[:count] > null.is_tied[:count]).any())

    def _by_block(self, marks: Bool[np.ndarray, " columns"]) -> Int[np.ndarray, " blocks"]:
        return np.bincount(self.column_block, marks).astype(int)
