"""The inverse of the information, and how a fit's error carries into what is estimated from it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from cmm_jax.inference.errors.derivatives import Derivatives
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.rows import Rows

Square = Float[np.ndarray, "parameters parameters"]
OfRows = Callable[[slice], Float[np.ndarray, "classes rows m"]]

LOADING = 0.01  # on a flat direction, above which a coefficient is not determined
_MOVES = 0.1  # the same for a share, whose gradient is small but not 0 on nearly all parameters
_FLAT = 1e-6  # of the information that seen classes would give
_MANY_PARAMS = 500


class Inverse(NamedTuple):
    """A generalised inverse, as its product with a matrix, and the directions that the rows leave free."""

    times: Callable[[Float[np.ndarray, "parameters m"]], Float[np.ndarray, "parameters m"]]
    flat: Float[np.ndarray, "parameters directions"]


class Gradient(NamedTuple):
    """That of m quantities in each class: these combinations of the `basis`, or of the parameters."""

    values: Float[np.ndarray, "classes m terms"]
    basis: Float[np.ndarray, "terms parameters"] | None = None

    def dense(self) -> Float[np.ndarray, "classes m parameters"]:
        return self.values if self.basis is None else self.values @ self.basis


def roots_of(scales: Float[np.ndarray, " parameters"]) -> Float[np.ndarray, "parameters 1"]:
    return np.sqrt(np.maximum(scales, 1e-12))[:, None]


def invert(information: Square, scales: Float[np.ndarray, " parameters"]) -> tuple[Square, np.ndarray]:
    """The inverse and the flat directions, which are orthonormal after scaling."""
    roots = roots_of(scales)
    scaled = information / (roots * roots.T)
    if len(scaled) > _MANY_PARAMS:  # where nothing is flat, this is several times as fast
        with contextlib.suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(scaled - _FLAT * np.eye(len(scaled)))
            return np.linalg.inv(scaled) / (roots * roots.T), scaled[:, :0].copy()
    values, vectors = np.linalg.eigh(scaled)
    kept = values > _FLAT
    unscaled = vectors[:, kept] / roots
    return unscaled / values[kept] @ unscaled.T, vectors[:, ~kept]


def observed_information(found: Derivatives, wanted: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Its `wanted` rows."""
    information = found.complete[wanted].toarray()
    for *_, doubt in found.doubts():
        information -= doubt[:, wanted].T @ doubt
    return information


def outer_product(found: Derivatives) -> Square:
    """That of the scores. A parameter that the classes have in common keeps its own information."""
    outer = np.zeros((found.n_params,) * 2)
    for rows, scores in found.scores():
        scores *= np.sqrt(found.rows.weights[rows, None])
        outer += scores.T @ scores
    return np.where(found.is_common[:, None] | found.is_common, found.complete.toarray(), outer)


def is_wide(found: Derivatives) -> bool:
    """Whether the parameters are so many that their scores could mimic anything that the rows show."""
    return found.n_params > max(_MANY_PARAMS, len(found.rows.weights) / 2)


class FirstStep:
    """A fit on its rows. If its classes were `held`, it is no maximum, and its curvature no guide."""

    def __init__(self, estimate: Estimate, sample: Rows, *, held: bool = False) -> None:
        self.estimate, self.sample = estimate, sample
        self.derivatives = found = Derivatives(estimate, sample.counted())
        self._by_scores, self._n_doubts = held and not is_wide(found), int(found.in_doubt.sum())
        self._is_low_rank = not self._by_scores and found.n_params > max(_MANY_PARAMS, 1.5 * self._n_doubts)

    def n_bytes(self, n_quantities: int) -> float:
        """Roughly the memory that the errors of so many quantities take."""
        size = self.derivatives.n_params
        return 8.0 * (self._n_doubts if self._is_low_rank else size) * (6 * size + 3 * n_quantities)

    @cached_property
    def inverse(self) -> Inverse:
        found = self.derivatives
        if self._is_low_rank:
            return _by_woodbury(found, self._doubt)
        information = outer_product(found) if self._by_scores else observed_information(found)
        matrix, flat = invert(information, found.complete.diagonal())
        return Inverse(matrix.__matmul__, flat)

    @property
    def is_identified(self) -> bool:
        if self._is_low_rank and not self._n_doubts:
            return bool(self.derivatives.sizes.min() > 0.5)
        return bool(np.linalg.norm(self.inverse.flat[self.derivatives.is_coefficient]) < LOADING)

    def share_gradient(self, values: OfRows, count: int) -> Gradient:
        """As the function of that name, but on a wide table in terms of the few rows in doubt."""
        found = self.derivatives
        if not self._is_low_rank:
            return Gradient(share_gradient(found, values, count))
        terms, end = np.zeros((found.n_classes, count, self._n_doubts)), 0
        for rows in (rows for rows in found.chunks if found.in_doubt[:, rows].any()):
            for class_, (own, some) in enumerate(zip(values(rows), found.in_doubt[:, rows], strict=True)):
                start, end = end, end + some.sum()
                terms[class_, :, start:end] = own[some].T * found.roots(class_, rows)[some]
        return Gradient(terms, self._doubt)

    def carried(
        self, gradient: Gradient
    ) -> Iterator[tuple[slice, Float[np.ndarray, "classes rows m"] | float]]:
        """As `influence`, for a chunk of the counted rows at a time."""
        if not gradient.values.size:
            yield from ((rows, 0.0) for rows in self.derivatives.each_chunk())
            return
        terms, basis = np.concatenate(gradient.values).T, gradient.basis
        carry = self.inverse.times(terms if basis is None else basis.T)
        for rows, scores in self.derivatives.scores():
            moved = scores @ carry if basis is None else scores @ carry @ terms
            yield rows, moved.reshape(len(moved), *gradient.values.shape[:2]).swapaxes(0, 1)

    def leaves_free(self, gradient: Gradient) -> Bool[np.ndarray, "classes m"]:
        """Whether each quantity moves in a direction of which the rows say nothing."""
        if not gradient.values.size or not self.inverse.flat.size:
            return np.zeros(gradient.values.shape[:2], bool)
        scaled = gradient.dense() / roots_of(self.derivatives.complete.diagonal()).T
        along_flat = np.linalg.norm(scaled @ self.inverse.flat, axis=2)
        return along_flat > _MOVES * np.linalg.norm(scaled, axis=2) + 1e-6

    def influence(self, gradient: Float[np.ndarray, "m parameters"]) -> Float[np.ndarray, "rows m"]:
        """How each row of the `sample` moves quantities with this `gradient`, for a unit of its weight."""
        influence = np.zeros((len(self.sample.weights), len(gradient)))
        influence[self.sample.weights > 0] = project(self.derivatives, self.inverse.times(gradient.T))
        return influence

    @cached_property
    def _doubt(self) -> Float[np.ndarray, "doubts parameters"]:
        found = self.derivatives
        return np.vstack([np.zeros((0, found.n_params)), *(own for *_, own in found.doubts())])


def project(found: Derivatives, matrix: Float[np.ndarray, "parameters m"]) -> Float[np.ndarray, "rows m"]:
    """Each row's score, times `matrix`."""
    return np.concatenate([scores @ matrix for _, scores in found.scores()])


def share_gradient(
    found: Derivatives, values: OfRows, count: int
) -> Float[np.ndarray, "classes m parameters"]:
    """The gradient of each class's total of `count` values, to which a row adds by its share in the class."""
    gradient = np.zeros((found.n_classes, count, found.n_params))
    of_chunk = lru_cache(1)(lambda *ends: values(slice(*ends)))
    for class_, rows, some, doubt in found.doubts():
        own = of_chunk(rows.start, rows.stop)
        gradient[class_] += own[class_, some].T * found.roots(class_, rows)[some] @ doubt
    return gradient


def _by_woodbury(found: Derivatives, doubt: Float[np.ndarray, "doubts parameters"]) -> Inverse:
    """The complete information is inverted block by block, and the doubt of a few rows corrects that."""
    complete, scales = found.complete, found.complete.diagonal()
    edges = np.flatnonzero(np.diff(found.blocks, prepend=-1, append=-1))
    parts = [invert(complete[own, own].toarray(), scales[own]) for own in map(slice, edges, edges[1:])]
    seen, flat = (sparse.block_diag(own, "csr") for own in zip(*parts, strict=True))
    pulls = seen @ doubt.T
    middle, ridges = invert(np.eye(len(doubt)) - doubt @ pulls, np.ones(len(doubt)))
    flat = np.linalg.qr(np.hstack([flat.toarray(), roots_of(scales) * (pulls @ ridges)]))[0]
    return Inverse(lambda matrix: seen @ matrix + pulls @ (middle @ (pulls.T @ matrix)), flat)
