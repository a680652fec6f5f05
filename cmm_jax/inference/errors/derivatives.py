"""The rows' scores and their information, for any measurement (Louis, 1982).

The observed information is the *complete* one, which rows of seen classes would give, less the variance of
each row's score over its classes: its *doubt*. Rows are taken to be independent.

JAX finds the derivatives. A parameter bears on one block, so one tangent serves a parameter of every block
and class. The dense algebra is NumPy's, since its sizes differ in every fit and each would be compiled.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.protocol import HELD, ByRow, Measurement, Params
from cmm_jax.model.membership.logit import Logit, Terms
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.shapes import FEW_ROWS, Slots, bucket, chunks, pad_to, rung
from cmm_jax.runtime.threads import jit_for_one_core, raise_if_interrupted

Result = TypeVar("Result")

_BOUNDARY_ROWS = 0.01
_LEAST_PROBABILITY = 1e-100  # so that a row which the fit never saw has classes too
_LEAST_DOUBT = 1e-8  # of a row about a class; less changes no digit that is shown
_TANGENTS, _GAPPY_ROWS = 4, 256  # at once
_CHUNK_ROWS, _CHUNK_ENTRIES, _REMEMBERED_ENTRIES = 4096, 1 << 23, 1 << 26


def _of_answers(kind: type[Measurement], params: Params, data: Any, counts: ByRow, tangents: Array) -> Any:
    """Along each tangent: the scores by block, class and row, and the complete information."""

    def by_block(steps: Params) -> Array:
        return kind.block_log_densities(kind.shift(params, data, steps), data)

    def along(tangent: Params) -> tuple[Array, Array]:
        def slopes(steps: Params) -> tuple[Array, Array]:
            return jax.grad(lambda at: -jnp.sum(by_block(at) * counts))(steps), by_block(steps).swapaxes(1, 2)

        return jax.jvp(slopes, (0 * params,), (tangent,))[1]

    return jax.vmap(along)(tangents)


def _of_membership(params: Params, data: Terms, counts: ByRow) -> tuple[Array, Array]:
    curvature = jax.hessian(lambda at: -jnp.vdot(counts, Logit.log_prior(at, data)))(params)
    return jax.jacfwd(Logit.log_prior)(params, data), curvature


def _of_profiles(
    kind: type[Measurement], params: Params, data: Any, extra: Any, counts: ByRow, tangents: Array | None
) -> Any:
    """The rows' profiles, or with `tangents` the slopes of the classes' totals of them."""

    def totals(steps: Params) -> Array:
        return jnp.sum(
            kind.row_profiles(kind.shift(params, data, steps), data, extra)[0] * counts.T[..., None], 1
        )

    if tangents is None:
        return kind.row_profiles(params, data, extra)
    return jax.vmap(lambda tangent: jax.jvp(totals, (0 * params,), (tangent,))[1])(tangents)


class _Chunk(NamedTuple):
    """`answers` has each parameter's score in its own class, before those in common are added up."""

    answers: Float[np.ndarray, "by_class rows"]
    membership: Float[np.ndarray, "rows classes coefficients"]
    complete: sparse.csr_array


class Derivatives:
    """At `estimate`, on rows of positive weight. The measurement's parameters come block by block, and then
    the coefficients of the classes after 0, on the `logit`'s basis.

    It has the parameters of the one that it is `like`, although on these rows others may be on the boundary.
    """

    def __init__(
        self,
        estimate: Estimate,
        rows: Rows,
        like: Derivatives | None = None,
        least_rows: float = _BOUNDARY_ROWS,
    ) -> None:
        self.rows, self.n_classes, self.logit = rows, estimate.n_classes, Logit.on(estimate.membership, rows)
        self.advance: Callable[[float], None] = like.advance if like else lambda share: None
        estimate = estimate.off_boundary(_LEAST_PROBABILITY)
        self._measurement = estimate.measurement
        (_, class_probs, self.log_density) = score_rows(estimate, rows)
        self.shares: Float[np.ndarray, "classes rows"] = np.ascontiguousarray(class_probs.T)
        self.sizes: Float[np.ndarray, " classes"] = like.sizes if like else self.shares @ rows.weights
        self.in_doubt = self.shares * (1 - self.shares) * rows.weights > _LEAST_DOUBT
        self._number_the_parameters(least_rows)
        self.n_params, self._n_passes = len(self.blocks), 0.0
        self.is_coefficient = self.blocks > self._free.column_block.max()

        n_rows, n_blocks = len(rows.weights), int(self._free.column_block.max()) + 1
        width = self.n_classes * max(
            _TANGENTS * n_blocks, len(self._free.entry_block), 4 * self.logit.params.size
        )
        self.chunks = list(chunks(n_rows, max(width, _CHUNK_ENTRIES // _CHUNK_ROWS), _CHUNK_ENTRIES))
        size = min(n_rows, self.chunks[0].stop)
        self._slots = Slots(bucket(size), self.n_classes)
        if size <= FEW_ROWS and n_blocks <= 32:
            columns = rung(self._measurement.params.shape[1] + 1, 128, 4)
            self._slots = Slots(rung(size, 512, 4), rung(self.n_classes, 3), rung(n_blocks, 16), columns)
        self._data = self.remembered(
            lambda first: self._measurement.read(rows.take(self._from(first)), self._slots), n_blocks
        )
        self._chunk = self.remembered(
            self._differentiate, self.n_params + self.n_classes * self.logit.params.size
        )

    def remembered(self, of_chunk: Callable[[int], Result], width: int) -> Callable[[int], Result]:
        """A function of a chunk's first row, whose results are kept if `width` numbers a row are few."""
        return cache(of_chunk) if width * len(self.rows.weights) <= _REMEMBERED_ENTRIES else of_chunk

    def each_chunk(self) -> Iterator[slice]:
        """One pass over the rows. How many will follow is not known, so each fills a part of what is left."""
        for rows in self.chunks:
            raise_if_interrupted()
            yield rows
            self._n_passes += 1 / len(self.chunks)
            self.advance(1 - 0.7**self._n_passes)

    @cached_property
    def complete(self) -> sparse.csr_array:
        return sum(self._chunk(rows.start).complete for rows in self.each_chunk())

    def scores(self) -> Iterator[tuple[slice, Float[np.ndarray, "rows parameters"]]]:
        for rows in self.each_chunk():
            yield rows, self._combined(self._chunk(rows.start), slice(None), self.shares[:, rows])

    def doubts(
        self,
    ) -> Iterator[tuple[int, slice, Int[np.ndarray, " some"], Float[np.ndarray, "some parameters"]]]:
        """For each class, a chunk's rows that are in doubt of it, and their scores in it less their mean.

        These are weighted so that their products add up to the doubt. A wide table has few such rows.
        """
        for rows in self.each_chunk():
            chunk = self._chunk(rows.start) if self.in_doubt[:, rows].any() else None
            for class_, some in enumerate(map(np.flatnonzero, self.in_doubt[:, rows])):
                if chunk is not None and len(some):
                    against = np.eye(self.n_classes)[class_, :, None] - self.shares[:, rows][:, some]
                    yield (
                        class_,
                        rows,
                        some,
                        self._combined(chunk, some, against * self.roots(class_, rows)[some]),
                    )

    def roots(self, class_: int, rows: slice) -> Float[np.ndarray, " rows"]:
        return np.sqrt(self.shares[class_, rows] * self.rows.weights[rows])

    def row_profiles(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """Those of the measurement, for the chunk with this `first` row."""
        values, shown = self._run(_of_profiles, self._data(first), self._extra, None, None)
        at = np.s_[: len(self.rows.weights[self._from(first)]), : len(self._free.entry_block)]
        return values[: self.n_classes, *at], shown[at]

    def profile_slopes(self) -> sparse.csr_array:
        """The gradient of each class's total of `row_profiles`, with the shares held. Only gaps give one."""
        blocks, classes = self._free.entry_block, np.arange(self.n_classes)[:, None]
        places = np.arange(self.n_classes * len(blocks)).reshape(self.n_classes, -1)
        total = sparse.csr_array((places.size, len(self._class)))
        slots = self._slots._replace(rows=_GAPPY_ROWS)
        gappy = np.flatnonzero((self.rows.codes == MISSING).any(axis=1))
        for some in (gappy[part] for part in chunks(len(gappy), 1, _GAPPY_ROWS)):
            data, counts = self._measurement.read(self.rows.take(some), slots), self._counts(some, slots)
            for first, tangents in self._tangents():
                slopes = self._run(_of_profiles, data, self._extra, counts, tangents)[
                    :, : self.n_classes, : len(blocks)
                ]
                total += self._placed(slopes, first, places, classes, blocks, total.shape)
        return sparse.hstack(
            [total @ self._ties.T, sparse.csr_array((places.size, self.is_coefficient.sum()))]
        )

    def _number_the_parameters(self, least_rows: float) -> None:
        """A parameter that classes have in common is first differentiated in each of them."""
        self._free = numbers, column_block, _ = self._measurement.free(self.sizes, least_rows)
        classes, columns = np.nonzero(numbers != HELD)
        keys = np.column_stack([column_block[columns], classes, numbers[classes, columns]])
        distinct, own = np.unique(keys, axis=0, return_inverse=True)
        self._block, self._class, _ = distinct.T
        self._entries, self._own = (classes, columns), own.ravel()
        self._count = np.zeros((column_block.max() + 1, self.n_classes), int)
        np.add.at(self._count, (self._block, self._class), 1)
        self._first = self._count.cumsum().reshape(self._count.shape) - self._count
        self._tangent = np.arange(len(distinct)) - self._first[self._block, self._class]
        tied, number = np.unique(distinct[:, ::2], axis=0, return_inverse=True)
        ones = (np.ones(len(distinct)), (number.ravel(), np.arange(len(distinct))))
        self._ties = sparse.csr_array(ones, (len(tied), len(distinct)))
        assert self.logit.basis is not None
        n_coefficients = (self.n_classes - 1) * len(self.logit.basis)
        self.blocks = np.append(tied[:, 0], np.full(n_coefficients, len(self._count)))
        self.is_common = np.append(self._ties.sum(axis=1) > 1, np.zeros(n_coefficients, bool))

    def _tangents(self) -> Iterator[tuple[int, Float[np.ndarray, "tangents class_slots column_slots"]]]:
        """Tangent j moves the j-th parameter of every block in every class."""
        numbers = np.full(self._measurement.padded(self._slots).shape, HELD)
        numbers[self._entries] = self._tangent[self._own]
        for first in range(0, self._count.max(), _TANGENTS):
            yield first, 1.0 * (numbers == first + np.arange(_TANGENTS)[:, None, None])

    def _placed(
        self,
        values: np.ndarray,
        first: int,
        rows: np.ndarray,
        classes: np.ndarray,
        blocks: np.ndarray,
        shape: Any,
    ) -> sparse.csr_array:
        """Derivatives along the tangents, each in the column of the parameter of its class and block."""
        tangents = first + np.arange(_TANGENTS).reshape(-1, *[1] * rows.ndim)
        is_real = (tangents < self._count[blocks, classes]) & (np.abs(values) > 1e-13 * self.sizes[classes])
        places = (
            np.broadcast_to(rows, values.shape)[is_real],
            (self._first[blocks, classes] + tangents)[is_real],
        )
        return sparse.csr_array((values[is_real], places), shape)

    def _differentiate(self, first_row: int) -> _Chunk:
        counts, rows = self._counts(self._from(first_row), self._slots), self.rows.take(self._from(first_row))
        data, (classes, columns) = self._data(first_row), self._entries
        answers, blocks = np.empty((len(self._class), len(rows.weights))), self._free.column_block[columns]
        complete = sparse.csr_array((len(answers),) * 2)
        for first, tangents in self._tangents():
            curvature, scores = self._run(_of_answers, data, counts, tangents)
            own = np.flatnonzero(self._tangent // _TANGENTS == first // _TANGENTS)
            answers[own] = scores[
                self._tangent[own] - first, self._block[own], self._class[own], : len(rows.weights)
            ]
            complete += self._placed(
                curvature[:, classes, columns], first, self._own, classes, blocks, complete.shape
            )
        assert self.logit.basis is not None
        params = pad_to(self.logit.params, (self._slots.classes, self.logit.params.shape[1]))
        size = self.is_coefficient.sum()
        with jax.enable_x64(True):
            program = jit_for_one_core(_of_membership, small_operations=True)
            scores, curvature = jax.device_get(program(params, self.logit.read(rows, self._slots), counts))
        free = np.s_[1 : self.n_classes, : len(self.logit.basis)]
        parts = [self._ties @ complete @ self._ties.T, curvature[*free, *free].reshape(size, size)]
        membership = scores[: len(rows.weights), : self.n_classes, *free].reshape(
            len(rows.weights), self.n_classes, size
        )
        return _Chunk(answers, membership, sparse.block_diag(list(map(sparse.coo_array, parts)), "csr"))

    def _combined(self, chunk: _Chunk, some: Any, by_class: Float[np.ndarray, "classes some"]) -> np.ndarray:
        """For `some` rows, the sum of their scores in the classes, times these factors."""
        combined = np.empty((len(self._class) + chunk.membership.shape[2], by_class.shape[1]))
        answers, membership = np.split(combined, [len(self._class)])
        np.take(by_class, self._class, axis=0, out=answers, mode="clip")
        answers *= (
            chunk.answers if by_class.shape[1] == len(chunk.membership) else chunk.answers.take(some, 1)
        )
        np.einsum("kr,rkc->cr", by_class, chunk.membership[some], out=membership)
        return (np.vstack([self._ties @ answers, membership]) if self.is_common.any() else combined).T

    @cached_property
    def _extra(self) -> Any:
        return self._measurement.read_profiles(self._slots)

    def _from(self, first: int) -> slice:
        return slice(first, first + self.chunks[0].stop)

    def _counts(self, rows: Any, slots: Slots) -> Float[np.ndarray, "row_slots class_slots"]:
        return pad_to((self.shares[:, rows] * self.rows.weights[rows]).T, slots[:2])

    def _run(self, function: Callable[..., Any], *more: Any) -> Any:
        program = jit_for_one_core(function, static_argnums=0, small_operations=True)
        with jax.enable_x64(True):
            return jax.device_get(
                program(type(self._measurement), self._measurement.padded(self._slots), *more)
            )
