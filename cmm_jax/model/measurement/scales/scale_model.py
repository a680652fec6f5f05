"""Ordered items as a measurement: what it takes to fit them and to give their errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cmm_jax.model.measurement.protocol import HELD, Free, Measurement, Params, Proportions
from cmm_jax.model.measurement.scales import likelihood, newton
from cmm_jax.model.measurement.scales.layout import (
    FEWEST_NODES,
    LARGEST_LOADING,
    LOADING,
    LOCATION,
    Layout,
    item_slots,
    lay_out,
    n_terms,
    traits_of,
)
from cmm_jax.model.measurement.scales.likelihood import Answers
from cmm_jax.model.measurement.scales.repeats import Repeat
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.shapes import Slots, bucket, chunks, pad_to, rung
from cmm_jax.runtime.threads import jit_for_one_core

_SMOOTHING_ROWS = 1.0  # for each class and item, spread evenly over the levels


@dataclass(frozen=True)
class ScaleModel(Measurement):
    """The `params` are the terms that `layout` describes, item by item, and as many for each.

    Without `spreads` the classes differ only in their locations. Traits are summed out on `n_nodes`.
    """

    structure: Structure
    params: Float[np.ndarray, "classes items*terms"]
    spreads: bool = True
    n_nodes: int = FEWEST_NODES
    repeats: tuple[Repeat, ...] = ()

    log_density = staticmethod(likelihood.log_density)
    block_log_densities = staticmethod(likelihood.block_log_densities)  # type: ignore[assignment]
    row_profiles = staticmethod(likelihood.expected_levels)
    improve = staticmethod(newton.improve)
    restrain = staticmethod(newton.restrain)

    @classmethod
    def uniform(cls, structure: Structure, n_classes: int, loadings: Any = 0.0, **more: Any) -> Self:
        terms = np.zeros((n_classes, len(structure.n_levels), n_terms(structure)))
        terms[..., LOADING] = loadings
        return cls(structure, terms.reshape(n_classes, -1), **more)

    @staticmethod
    def project(points: Float[Array, "starts classes columns"], data: Answers) -> Array:
        return newton.constrain(points, data.layout)

    @staticmethod
    def shift(params: Params, data: Answers, steps: Params) -> Params:
        """A step of a loading is away from 0, so that one step serves both of a pair."""
        is_loading = np.arange(params.shape[1]) % data.layout.is_own.shape[1] == LOADING
        return params + steps * (1 - 2 * (is_loading & (params < 0)))

    @property
    def terms(self) -> Float[np.ndarray, "classes items terms"]:
        return self.params.reshape(len(self.params), len(self.structure.n_levels), -1)

    @property
    def loadings(self) -> Float[np.ndarray, " items"]:
        """How much one deviation of its trait raises an item's log-odds of each level against the last."""
        return self.terms[0, :, LOADING]

    @property
    def traits(self) -> dict[int, list[int]]:
        return traits_of(self.structure, self.repeats)

    @cached_property
    def layout(self) -> Layout:
        """That which serves all models of these items."""
        return self.laid_out(self._own_slots)

    @cached_property
    def node_probs(self) -> Float[np.ndarray, "classes nodes levels"]:
        """At each node of its trait, with the levels of all items end to end."""
        return self._run(_probs)[: len(self.params)][..., self.layout.is_level]

    @property
    def class_params(self) -> Int[np.ndarray, "classes blocks"]:
        return np.tile(self._by_block(self.layout.is_own), (len(self.params), 1))

    @property
    def block_params(self) -> Int[np.ndarray, " blocks"]:
        is_pair = self._by_block((self.layout.partner > np.arange(len(self.layout.partner)))[:, None])
        return self.class_params.sum(axis=0) + self._by_block(self.layout.is_common) - is_pair

    @property
    def n_params(self) -> int:
        return int(self.block_params.sum()) + sum(one.n_params for one in self.repeats)

    def profiles(self) -> Float[np.ndarray, "classes levels"]:
        return np.asarray(self.layout.node_weights) @ self.node_probs

    def matching(self, level_counts: Float[np.ndarray, "classes levels"]) -> Self:
        """With the same loadings, and profiles as near these counts as the model allows."""
        counts = np.zeros((self._own_slots.classes, *self.layout.is_level.shape))
        counts[: len(self.params), self.layout.is_level] = level_counts
        return self.with_params(self._run(newton.match_margins, counts)[*map(slice, self.params.shape)])

    def smoothed(self, proportions: Proportions, total_weight: float) -> Self:
        added = _SMOOTHING_ROWS / np.repeat(self.structure.n_levels, self.structure.n_levels)
        return self.matching(self.profiles() * proportions[:, None] * total_weight + added)

    def off_boundary(self, least: float) -> Self:
        """The density is finite anywhere, and a tiny `least` would change no digit of it."""
        is_inside = least < 1e-12 or self.profiles().min() >= least
        return self if is_inside else self.matching(np.maximum(self.profiles() / least, 1))

    def random(self, rng: np.random.Generator) -> Self:
        """With the same traits, and the classes scattered about their mean."""
        terms = np.tile(self.terms.mean(axis=0).clip(-3, 3), (len(self.params), 1, 1))
        terms[..., LOCATION] += rng.normal(0, 0.5, terms.shape[:2])
        return self.with_params(terms.reshape(self.params.shape))

    def simulate(self, key: PRNGKeyArray, classes: Int[Array | np.ndarray, " rows"]) -> Any:
        codes = np.empty((len(classes), len(self.structure.n_levels)), np.int16)
        for rows in chunks(len(classes), self.params.shape[1]):
            own = pad_to(np.asarray(classes[rows]), (rung(len(codes[rows]), 2048, 4),))
            drawn = self._run(likelihood.simulate, jax.random.fold_in(key, rows.start), own)
            codes[rows] = drawn[*map(slice, codes[rows].shape)]
        return codes

    def overlap(self, other: Self) -> Float[np.ndarray, "classes other_classes"]:
        return np.sqrt(self.profiles()) @ np.sqrt(other.profiles()).T

    def laid_out(self, slots: Slots) -> Layout:
        choices = self.structure, self.repeats, self.spreads, self.n_nodes
        return lay_out(*choices, len(self.params), *slots[1:3])

    def padded(self, slots: Slots) -> Float[np.ndarray, "class_slots column_slots"]:
        return pad_to(self.params, (slots.classes, item_slots(self.structure) * n_terms(self.structure)))

    def read(self, rows: Rows, slots: Slots) -> Answers:
        levels = pad_to((rows.codes.T + 1).astype(np.int8), (item_slots(self.structure), slots.rows))
        layout = self.laid_out(slots)
        return Answers(levels, layout._replace(nodes=layout.nodes.astype("f4")) if slots.rough else layout)

    def read_profiles(self, slots: Slots) -> tuple[np.ndarray, ...]:
        return tuple(pad_to(own, (bucket(len(own), 32),)) for own in np.nonzero(self.layout.is_level))

    def free(self, sizes: Float[np.ndarray, " classes"], least_rows: float) -> Free:
        """Rows on n levels determine the terms below degree n. A loading at its limit is held."""
        structure, n_items = self.structure, len(self.structure.n_levels)
        layout, degrees = self.layout, np.arange(n_terms(structure))
        counts = self.profiles() * sizes[:, None]
        in_class, in_all = (
            np.add.reduceat(own > least_rows, structure.first_levels, axis=-1, dtype=int)[..., None] > degrees
            for own in (counts, counts.sum(axis=0))
        )
        in_all[:, LOADING] = np.abs(self.loadings) < LARGEST_LOADING
        numbers = np.arange(self.params.size).reshape(self.terms.shape)
        common = numbers[0].copy()
        common[:, LOADING] = np.minimum(common[:, LOADING], common[layout.partner[:n_items], LOADING])
        common = np.where(layout.is_common[:n_items] & in_all, common, HELD)
        numbers = np.where(layout.is_own[:n_items] & in_class, numbers, common).reshape(self.params.shape)
        return Free(
            numbers, structure.labels.repeat(len(degrees)), structure.labels[structure.level_variable]
        )

    @property
    def _own_slots(self) -> Slots:
        return Slots(0, rung(len(self.params), 8, 4), len(self.structure.n_levels))

    def _by_block(self, marks: Any) -> Int[np.ndarray, " blocks"]:
        labels = self.structure.labels
        return np.bincount(labels, marks[: len(labels)].sum(axis=1)).astype(int)

    def _run(self, function: Callable[..., Array], *more: Any) -> np.ndarray:
        layout = self.layout
        if function is not likelihood.simulate:  # these look at one item at a time, whatever the blocks
            layout = layout._replace(members=layout.members[:0, :0], is_member=layout.is_member[:0, :0])
        with jax.enable_x64(True):
            program = jit_for_one_core(function, small_operations=True)
            return np.asarray(program(self.padded(self._own_slots), layout, *more))


def _probs(params: Params, layout: Layout) -> Float[Array, "classes nodes items levels"]:
    return likelihood.with_repeats(likelihood.curves(params, layout).probs.swapaxes(1, 2), layout)
