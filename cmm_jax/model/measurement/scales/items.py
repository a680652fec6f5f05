"""Ordered items as a `Fit`'s items: what its tables, checks and files ask of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import entr, softmax

from cmm_jax.model.measurement.protocol import Codes, Items, Proportions
from cmm_jax.model.measurement.scales.layout import LOADING, LOCATION, SPREAD
from cmm_jax.model.measurement.scales.prior import ScaleChart
from cmm_jax.model.measurement.scales.repeats import Repeat
from cmm_jax.model.measurement.scales.scale_model import ScaleModel
from cmm_jax.model.positive import TINY
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.shapes import chunks

ByLevel = Float[np.ndarray, "rows levels"]

JOINING_WEIGHT = 0.75  # of the log of the number of items, for each that is given a trait
_INFORMATION_ROWS = 2048  # simulated, since a trait's items have too many patterns to add up


class Scales(ScaleModel, Items):
    @property
    def charge(self) -> float:
        n_joined = sum(map(len, self.traits.values()))
        return JOINING_WEIGHT * n_joined * float(np.log(len(self.structure.n_levels)))

    def chart(self, priors: Hyperparameters) -> ScaleChart:
        return ScaleChart.of(self, priors)

    def canonical(self) -> Scales:
        """A trait rises with most of its items' answers."""
        terms, labels = np.array(self.terms, np.float64), self.structure.labels
        leaning = np.bincount(labels, np.sign(self.loadings) / (1 + 1e-6 * np.arange(len(labels))))
        terms[..., LOADING] *= np.where(leaning < 0, -1, 1)[labels]
        return self.with_params(terms.reshape(self.params.shape) + 0.0)

    def stored(self, levels: Sequence[Sequence[Any]]) -> list[list[dict[str, Any]]]:
        def of_block(terms: np.ndarray, block: tuple[int, ...]) -> dict[str, Any]:
            return {
                "loadings": terms[list(block), LOADING].tolist(),
                "terms": [terms[item, LOCATION : len(levels[item])].tolist() for item in block],
            }

        return [[of_block(terms, block) for block in self.structure.blocks] for terms in self.terms]

    def stored_fields(self) -> dict[str, Any]:
        repeats = [one._asdict() for one in self.repeats]
        return {"spreads": bool(self.spreads), "n_nodes": int(self.n_nodes), "repeats": repeats}

    def pair_probs(self, proportions: Proportions) -> Float[np.ndarray, "levels levels"]:
        margins, item = self.profiles(), self.structure.level_variable
        by_node = self.node_probs.reshape(-1, len(item))
        joined = by_node.T * np.outer(proportions, self.layout.node_weights).ravel() @ by_node
        block = self.structure.labels[item]
        tables = np.where(block[:, None] == block, joined, margins.T * proportions @ margins)
        is_own, own = item[:, None] == item, np.diag(proportions @ margins)
        tables = np.where(is_own, own, tables)
        for one in self.repeats:
            for view in (tables, tables.T):
                view[:, self._levels_of(one.item)] = view[:, self._levels_of(one.source)] @ one.table[1:]
        return np.where(is_own, own, tables)

    def information(self, proportions: Proportions) -> tuple[np.ndarray, np.ndarray]:
        """A variable's is what it says alone."""
        structure, margins, rng = self.structure, self.profiles(), np.random.default_rng(0)
        by_level = entr(proportions @ margins) - proportions @ entr(margins)
        by_variable = np.add.reduceat(by_level, structure.first_levels).clip(0)
        by_variable[structure.is_shared[structure.labels]] = 0.0
        by_block = np.bincount(structure.labels, by_variable)
        for number, block in enumerate(structure.blocks):
            if len(block) > 1 and by_block[number] > 0:
                classes = rng.choice(len(proportions), _INFORMATION_ROWS, p=proportions / proportions.sum())
                answers = self.draw_gaps(number, np.full((len(classes), len(block)), MISSING), classes, rng)
                chances = softmax(self._log_joint(number, answers), axis=(1, 2)).sum(axis=2) * proportions
                chances /= chances.sum(axis=1, keepdims=True)
                found = entr(chances.mean(axis=0)).sum() - entr(chances).sum(axis=1).mean()
                by_block[number] = max(found, by_variable[list(block)].max())
        return by_block, by_variable

    def fill(
        self,
        codes: Codes,
        class_probs: Float[np.ndarray, "rows classes"],
        allowed: Bool[np.ndarray, "rows levels"] | None = None,
    ) -> Codes:
        filled = codes.copy()
        for number, block in enumerate(self.structure.blocks):
            gapped = np.flatnonzero((codes[:, block] == MISSING).any(axis=1))
            for rows in (gapped[chunk] for chunk in chunks(len(gapped), len(self.params) * self.n_nodes)):
                states = softmax(self._log_joint(number, codes[rows][:, block]), axis=2)
                states *= class_probs[rows, :, None]
                for item in self._sources_first(block):
                    chances = np.tensordot(states, self.node_probs[..., self._levels_of(item)])
                    chances = self._given_repeats(item, chances, dict(enumerate(filled[rows].T)))
                    chances *= True if allowed is None else allowed[rows, self._levels_of(item)]
                    own = codes[rows, item]
                    filled[rows, item] = np.where(own == MISSING, chances.argmax(axis=1), own)
        return filled

    def draw_gaps(
        self, block: int, answers: Codes, classes: Int[np.ndarray, " rows"], rng: np.random.Generator
    ) -> Codes:
        logs = self._log_joint(block, answers)[np.arange(len(answers)), classes]
        nodes, drawn = np.argmax(logs + rng.gumbel(size=logs.shape), axis=1), answers.copy()
        columns = dict(zip(self.structure.blocks[block], drawn.T, strict=True))
        for item in self._sources_first(self.structure.blocks[block]):
            chances = self.node_probs[..., self._levels_of(item)][classes, nodes]
            below = self._given_repeats(item, chances, columns).cumsum(axis=1)
            levels = np.sum(rng.random((len(answers), 1)) * below[:, -1:] > below, axis=1)
            np.copyto(columns[item], levels, where=columns[item] == MISSING)
        return drawn

    def free_probs(self, block: int) -> Float[np.ndarray, "classes groups"]:
        """A location and a spread do about as much as a free low, middle and high third of the answers."""
        margins, groups = self.profiles(), []
        for item in self.structure.blocks[block]:
            below = margins[:, self._levels_of(item)].cumsum(axis=1)
            n_groups = min(below.shape[1], SPREAD + self.spreads)
            cuts = np.abs(below.mean(axis=0)[:-1, None] - np.arange(1, n_groups) / n_groups).argmin(axis=0)
            groups.append(np.diff(below[:, [*cuts, -1]], prepend=0))
        return np.hstack(groups)

    def nests(self, null: Scales) -> bool:
        own, theirs, has_classes = self.structure, null.structure, len(null.params) > 1
        for number, block in enumerate(own.blocks):
            parts = np.unique(theirs.labels[list(block)])
            sizes = [len(theirs.blocks[part]) for part in parts]
            if sum(sizes) != len(block) or sum(size > 1 for size in sizes) > 1:
                return False
            if has_classes and own.is_shared[number] and not theirs.is_shared[parts].all():
                return False
        has_spreads = has_classes and null.layout.is_own[:, SPREAD].any()
        return (self.spreads or not has_spreads) and len(null.params) <= len(self.params)

    def with_one_more(self, parent: int, rng: np.random.Generator) -> Scales:
        added = self.terms[parent].copy()
        added[:, LOCATION] += rng.normal(0, 0.5, len(added))
        return self.with_params(np.vstack([self.params, added.ravel()]))

    def with_copies(self, block: int, count: int) -> Scales:
        terms = np.hstack([self.terms, *[self.terms[:, self.structure.blocks[block]]] * count])
        wider = self.structure.with_copies(block, count)
        members, repeats = self.structure.blocks[block], list(self.repeats)
        for first in range(len(self.structure.n_levels), len(wider.n_levels), len(members)):
            moved = {item: first + place for place, item in enumerate(members)}
            own = (one for one in self.repeats if one.item in moved)
            repeats += [Repeat(moved[item], moved[source], table) for item, source, table in own]
        return replace(self, structure=wider, params=terms.reshape(len(terms), -1), repeats=tuple(repeats))

    def _sources_first(self, block: Sequence[int]) -> list[int]:
        return sorted(block, key=[one.item for one in self.repeats].__contains__)

    def _given_repeats(self, item: int, chances: ByLevel, columns: Mapping[int, np.ndarray]) -> ByLevel:
        """In proportion to an item's chances once its source, or any repeat that a row shows, is known."""
        for one in self.repeats:
            if item == one.item:
                return np.array(one.table)[1 + columns[one.source]]
            if item == one.source:
                table = np.insert(np.transpose(one.table[1:]), 0, 1, axis=0)
                chances = chances * table[1 + columns[one.item]]
        return chances

    def _levels_of(self, item: int) -> slice:
        first = self.structure.first_levels[item]
        return slice(first, first + self.structure.n_levels[item])

    def _log_joint(self, block: int, answers: Codes) -> Float[np.ndarray, "rows classes nodes"]:
        """Of a block's answers and its trait. Each call has a new shape, which JAX would compile."""
        logs = np.tile(np.log(self.layout.node_weights), (len(answers), len(self.params), 1))
        columns = dict(zip(self.structure.blocks[block], answers.T, strict=True))
        for item in columns.keys() - {one.item for one in self.repeats}:
            probs, own = self.node_probs[..., self._levels_of(item)], columns[item][:, None]
            is_possible = (own == MISSING) | (own == np.arange(probs.shape[-1]))
            logs += np.log(np.inner(self._given_repeats(item, 1.0 * is_possible, columns), probs) + TINY)
        return logs
