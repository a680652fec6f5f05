"""The rows' scores and the observed information (Louis, 1982), with the blocks and the modes' places held.

A block's parameters in a class are the logits of its groups of cells: each mode, and the rest as a whole.
The largest group is the reference, and a group that holds next to no row is on the boundary and is held.
A shared block is a factor of the likelihood by itself, so it bears on no other parameter and is held too;
`shared_factor` gives it its own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from cmm_jax.inference.em.climb import Estimate
from cmm_jax.inference.study.items import Items
from cmm_jax.model.design import Sample
from cmm_jax.model.measurement.modes.patterns import NOTHING_SEEN
from cmm_jax.model.membership.logit import Logit, coefficients_of, normalised
from cmm_jax.model.structure import Parameters
from cmm_jax.runtime.threads import raise_if_interrupted

Square = Float[np.ndarray, "parameters parameters"]
OfRows = Callable[[slice], Float[np.ndarray, "classes rows m"]]

_BOUNDARY_ROWS = 0.01
_CHUNK_ENTRIES = 1 << 19
_FLAT = 1e-6  # of the information that seen classes would give


class _Groups(NamedTuple):
    """One class's free groups."""

    probs: Float[np.ndarray, " groups"]
    blocks: Int[np.ndarray, " groups"]
    within: sparse.csr_array  # each group's share of each pattern
    members: sparse.csc_array  # 1 for each cell of each group


class Inverse(NamedTuple):
    """A generalised inverse of an information, and the directions of which the rows say nothing."""

    matrix: Square
    flat: Float[np.ndarray, "parameters directions"]


def invert(information: Square, scales: Float[np.ndarray, " parameters"]) -> Inverse:
    roots = np.sqrt(np.maximum(scales, 1e-12))
    values, vectors = np.linalg.eigh(information / np.outer(roots, roots))
    kept = values > _FLAT
    unscaled = vectors[:, kept] / roots[:, None]
    return Inverse(unscaled / values[kept] @ unscaled.T, vectors[:, ~kept])


def shared_factor(estimate: Estimate) -> Estimate:
    """The shared blocks as a model of one class, in which the other blocks are the ones held."""
    parameters = Parameters(np.ones(1), estimate.parameters.cell_probs[:1])
    return Estimate(
        estimate.structure.sharing(~estimate.shared), estimate.n_modes[:1], parameters, np.nan, True
    )


class Derivatives:
    """At `estimate`, on rows of positive weight. Each class has its groups, then its inner coefficients.

    It has the groups of the one that it is `like`, although on these rows others might be on the boundary.
    """

    def __init__(
        self,
        estimate: Estimate,
        sample: Sample,
        like: Derivatives | None = None,
        least_rows: float = _BOUNDARY_ROWS,
    ) -> None:
        self.sample, self.n_classes, self._least_rows = sample, estimate.n_classes, least_rows
        self.items, self.logit = (
            Items(estimate.structure, sample.codes),
            Logit(sample.predictors, sample.weights),
        )
        cell_probs = np.asarray(estimate.parameters.cell_probs)
        patterns = self.items.pattern_probs(cell_probs)
        logits = self.logit.inner(coefficients_of(estimate, sample.predictors.shape[1])) @ self.logit.basis
        self._cell_probs, self._patterns = cell_probs, patterns
        self.item_logs = self.items.log_probs(patterns)
        self.priors, self.shares = normalised(logits)[0], normalised(logits + self.item_logs)[0]
        is_mode = self.items.are_modes(cell_probs, estimate.n_modes)
        self.sizes: Float[np.ndarray, " classes"] = like.sizes if like else self.shares @ sample.weights
        self._groups = [
            self._free_groups(*own) for own in zip(cell_probs, is_mode, patterns.T, self.sizes, strict=True)
        ]
        kinds = [
            np.repeat([False, True], [len(groups.probs), len(self.logit.basis) * (class_ > 0)])
            for class_, groups in enumerate(self._groups)
        ]
        self.is_coefficient: Bool[np.ndarray, " parameters"] = np.concatenate(kinds)
        ends = np.cumsum(list(map(len, kinds)))
        self._spans = [slice(end - len(kind), end) for end, kind in zip(ends, kinds, strict=True)]

    @cached_property
    def complete(self) -> Square:
        """The information if the classes were seen."""
        information = np.zeros((len(self.is_coefficient),) * 2)
        information[np.ix_(self.is_coefficient, self.is_coefficient)] = self.logit.information(self.priors)
        counts = self.shares * self.sample.weights
        shown = counts @ (self.items.row_pattern != NOTHING_SEEN).T
        for (probs, blocks, within, _), span, own, sizes in zip(
            self._groups, self._spans, counts, shown, strict=True
        ):
            weighted = within.multiply((self.items.seen.T @ own)[:, None])
            unseen = np.diag(weighted.sum(axis=0)) - (within.T @ weighted).toarray()
            seen = (np.diag(probs) - np.outer(probs, probs) * (blocks[:, None] == blocks)) * sizes[blocks]
            place = slice(span.start, span.start + len(probs))
            information[place, place] = seen - unseen
        return information

    @cached_property
    def information(self) -> Square:
        """Less the variance of the score over each row's classes."""
        information = self.complete.copy()
        for rows, by_class, mixed in self._chunks():
            weighted = mixed * self.sample.weights[rows, None]
            information += weighted.T @ mixed
            for span, own in zip(self._spans, by_class, strict=True):
                information[span, span] -= weighted[:, span].T @ own
        return information

    def inverse(self, *, at_maximum: bool = True) -> Inverse:
        """Away from a maximum the curvature is no guide, and the outer product of the scores stands in."""
        if at_maximum:
            return invert(self.information, np.diag(self.complete))
        outer = np.zeros_like(self.complete)
        for rows, scores in self.scores():
            outer += scores.T * self.sample.weights[rows] @ scores
        return invert(outer, np.diag(self.complete))

    def project(self, matrix: Float[np.ndarray, "parameters m"]) -> Float[np.ndarray, "rows m"]:
        """Each row's score, times `matrix`."""
        return np.concatenate([scores @ matrix for _, scores in self.scores()])

    def share_gradient(self, values: OfRows) -> Float[np.ndarray, "classes m parameters"]:
        """The gradient of each class's total of `values`, to which a row adds by its share in the class."""
        gradient = np.zeros((self.n_classes, values(slice(1)).shape[2], len(self.is_coefficient)))
        for rows, by_class, mixed in self._chunks():
            weighted = (
                values(rows).swapaxes(1, 2) * (self.shares[:, rows] * self.sample.weights[rows])[:, None]
            )
            gradient -= weighted @ mixed
            for class_, span in enumerate(self._spans):
                gradient[class_, :, span] += weighted[class_] @ by_class[class_]
        return gradient

    def expected(
        self, class_: int, sets: sparse.csc_array
    ) -> tuple[sparse.csr_array, Float[np.ndarray, "sets parameters"]]:
        """The chance of each set of one block's cells in this class, given each pattern.

        With it comes the gradient of its total over the class's rows, their shares held. Only gaps give one.
        """
        cell_probs, patterns, groups = (
            self._cell_probs[class_],
            self._patterns[:, class_],
            self._groups[class_],
        )
        chances = self.items.given_patterns(sets, cell_probs, patterns)
        counts = self.items.seen.T @ (self.shares[class_] * self.sample.weights)
        in_cells = cell_probs * (self.items.links.T @ (counts / patterns))
        together = sets.T @ groups.members.multiply(in_cells[:, None])
        gradient, first = np.zeros((sets.shape[1], len(self.is_coefficient))), self._spans[class_].start
        gradient[:, first : first + len(groups.probs)] = (
            together - chances.T @ groups.within.multiply(counts[:, None])
        ).toarray()
        return chances, gradient

    def scores(self) -> Iterator[tuple[slice, Float[np.ndarray, "rows parameters"]]]:
        for rows, _, scores in self._chunks():
            expected = self.priors[1:, None, rows] * self.logit.basis[:, rows]
            scores[:, self.is_coefficient] -= expected.reshape(-1, len(scores)).T
            yield rows, scores

    def _chunks(self) -> Iterator[tuple[slice, list[np.ndarray], Float[np.ndarray, "rows parameters"]]]:
        """Each class's score on its own parameters, and their mean. The logit's normaliser is left out."""
        size = max(256, _CHUNK_ENTRIES // max(len(self.is_coefficient), 1))
        for first in range(0, len(self.sample.weights), size):
            raise_if_interrupted()
            rows = slice(first, first + size)
            seen, shown = self.items.seen[rows], (self.items.row_pattern[:, rows] != NOTHING_SEEN).T
            by_class = [
                (seen @ within).toarray() - shown[:, blocks] * probs
                for probs, blocks, within, _ in self._groups
            ]
            by_class[1:] = [np.hstack([own, self.logit.basis[:, rows].T]) for own in by_class[1:]]
            yield (
                rows,
                by_class,
                np.hstack([own * self.shares[k, rows, None] for k, own in enumerate(by_class)]),
            )

    def _free_groups(
        self,
        cell_probs: Float[np.ndarray, " cells"],
        is_mode: Bool[np.ndarray, " cells"],
        pattern_probs: Float[np.ndarray, " patterns"],
        size: float,
    ) -> _Groups:
        cells, cell_block = np.arange(len(cell_probs)), self.items.cell_block
        _, firsts, group = np.unique(np.where(is_mode, cells, -1 - cell_block), True, True)
        probs, blocks = np.bincount(group, cell_probs), cell_block[firsts]
        order = np.lexsort((-probs, blocks))
        moves = (probs * size > self._least_rows) & ~self.items.structure.is_shared[blocks]
        free = order[(np.diff(blocks[order], prepend=-1) == 0) & moves[order]]
        members = sparse.csc_array((np.ones(len(cells)), (cells, group)))[:, free]
        within = self.items.given_patterns(members, cell_probs, pattern_probs)
        return _Groups(probs[free], blocks[free], within, members)
