"""The rows' scores and their information, for any measurement (Louis, 1982).

The observed information is the *complete* one, which rows of seen classes would give, less the variance of
each row's score over its classes: its *doubt*. Rows are taken to be independent.

JAX finds the derivatives. A parameter bears on one block, so one tangent serves a parameter of every block
and class. The dense algebra is NumPy's, since its sizes differ in every fit and each would be compiled.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse

from cmm_jax.inference.errors.numbering import TANGENTS, Numbering, Places
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.protocol import ByRow, Measurement, Params
from cmm_jax.model.membership.logit import Logit, Terms
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.shapes import FEW_ROWS, Slots, bucket, chunks, pad_to, rung
from cmm_jax.runtime.threads import jit_for_one_core, raise_if_interrupted

Result = TypeVar("Result")
Scores = Float[np.ndarray, "rows parameters"]

_BOUNDARY_ROWS = 0.01
_LEAST_PROBABILITY = 1e-100  # so that a row which the fit never saw has classes too
_LEAST_DOUBT = 1e-8  # of a row about a class; less changes no digit that is shown
_GAPPY_ROWS = 256  # at once
_ROUNDING = 1e-13  # of a derivative, for each row of its class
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
        values, _ = kind.row_profiles(kind.shift(params, data, steps), data, extra)
        return jnp.sum(values * counts.T[..., None], axis=1)

    if tangents is None:
        return kind.row_profiles(params, data, extra)
    return jax.vmap(lambda tangent: jax.jvp(totals, (0 * params,), (tangent,))[1])(tangents)


class _Chunk(NamedTuple):
    """`answers` has each parameter's score in its own class, before those in common are added up."""

    answers: Float[np.ndarray, "own_parameters rows"]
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
        _, class_probs, self.log_density = score_rows(estimate, rows)
        self.shares: Float[np.ndarray, "classes rows"] = np.ascontiguousarray(class_probs.T)
        self.sizes: Float[np.ndarray, " classes"] = like.sizes if like else self.shares @ rows.weights
        self.in_doubt = self.shares * (1 - self.shares) * rows.weights > _LEAST_DOUBT
        self._measurement, self._n_passes = estimate.measurement, 0.0
        self._remembered: dict[tuple[str, int], Any] = {}

        self._numbering = numbering = Numbering(self._measurement.free(self.sizes, least_rows))
        self._n_coefficients = self.logit.params[1:, : self.logit.rank].size
        self.blocks = np.append(numbering.blocks, np.full(self._n_coefficients, numbering.n_blocks))
        self.is_coefficient, self.n_params = self.blocks == numbering.n_blocks, len(self.blocks)
        self.is_common = np.append(numbering.ties.sum(axis=1) > 1, np.zeros(self._n_coefficients, bool))

        width = max(TANGENTS * numbering.n_blocks, len(numbering.entry_block), 4 * self.logit.params.size)
        width = max(self.n_classes * width, _CHUNK_ENTRIES // _CHUNK_ROWS)
        self.chunks = list(chunks(len(rows.weights), width, _CHUNK_ENTRIES))
        size = min(len(rows.weights), self.chunks[0].stop)
        self._slots = Slots(bucket(size), self.n_classes, rung(numbering.n_blocks, 2))
        if size <= FEW_ROWS and numbering.n_blocks <= 32:  # small tables share their programs
            blocks, columns = rung(numbering.n_blocks, 16), self._measurement.params.shape[1] + 1
            self._slots = Slots(rung(size, 512, 4), rung(self.n_classes, 3), blocks, rung(columns, 128, 4))

    def each_chunk(self) -> Iterator[slice]:
        """One pass over the rows. How many will follow is not known, so each fills a part of what is left."""
        for rows in self.chunks:
            raise_if_interrupted()
            yield rows
            self._n_passes += 1 / len(self.chunks)
            self.advance(1 - 0.7**self._n_passes)

    @cached_property
    def complete(self) -> sparse.csr_array:
        return sum(self._chunk(rows).complete for rows in self.each_chunk())

    def scores(self) -> Iterator[tuple[slice, Scores]]:
        for rows in self.each_chunk():
            yield rows, self._combined(self._chunk(rows), slice(None), self.shares[:, rows])

    def doubts(self) -> Iterator[tuple[int, slice, Int[np.ndarray, " rows"], Scores]]:
        """For each class, a chunk's rows that are in doubt of it, and their scores in it less their mean.

        These are weighted so that their products add up to the doubt. A wide table has few such rows.
        """
        for rows in self.each_chunk():
            chunk = self._chunk(rows) if self.in_doubt[:, rows].any() else None
            for class_, some in enumerate(map(np.flatnonzero, self.in_doubt[:, rows])):
                if chunk is not None and len(some):
                    against = np.eye(self.n_classes)[class_, :, None] - self.shares[:, rows][:, some]
                    against *= self.roots(class_, rows)[some]
                    yield class_, rows, some, self._combined(chunk, some, against)

    def roots(self, class_: int, rows: slice) -> Float[np.ndarray, " rows"]:
        return np.sqrt(self.shares[class_, rows] * self.rows.weights[rows])

    def row_profiles(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Those of the measurement, for a chunk."""
        values, shown = self._once(self._profiles, rows, 2 * self.n_params)
        at = np.s_[: len(self.rows.weights[rows]), : len(self._numbering.entry_block)]
        return values[: self.n_classes, *at], shown[at]

    def profile_slopes(self) -> sparse.csr_array:
        """The gradient of each class's total of `row_profiles`, with the shares held. Only gaps give one."""
        blocks, slots = self._numbering.entry_block, self._slots._replace(rows=_GAPPY_ROWS)
        size, classes = self.n_classes * len(blocks), np.arange(self.n_classes)[:, None]
        places = Places(np.arange(size).reshape(self.n_classes, -1), classes, blocks)
        total = sparse.csr_array((size, self._numbering.n_own))
        gappy = np.flatnonzero((self.rows.codes == MISSING).any(axis=1))
        for some in (gappy[part] for part in chunks(len(gappy), 1, _GAPPY_ROWS)):
            data, counts = self._measurement.read(self.rows.take(some), slots), self._counts(some, slots)
            for first, slopes in self._along_tangents(_of_profiles, data, self._extra, counts):
                total += self._placed(slopes[:, : self.n_classes, : len(blocks)], first, places, size)
        return sparse.hstack([total @ self._numbering.ties.T, sparse.csr_array((size, self._n_coefficients))])

    def _differentiate(self, rows: slice) -> _Chunk:
        numbering, counts = self._numbering, self._counts(rows, self._slots)
        n_rows, n_own, places = len(self.rows.weights[rows]), numbering.n_own, numbering.of_columns
        answers, complete = np.empty((n_own, n_rows)), sparse.csr_array((n_own, n_own))
        for first, (curvature, scores) in self._along_tangents(_of_answers, self._data(rows), counts):
            own = np.flatnonzero(numbering.own_tangent // TANGENTS == first // TANGENTS)
            at = numbering.own_tangent[own] - first, numbering.own_block[own], numbering.own_class[own]
            answers[own] = scores[*at, :n_rows]
            complete += self._placed(curvature[:, places.classes, numbering.columns], first, places, n_own)

        params = pad_to(self.logit.params, (self._slots.classes, self.logit.params.shape[1]))
        terms = self.logit.read(self.rows.take(rows), self._slots)
        with jax.enable_x64(True):
            program = jit_for_one_core(_of_membership, small_operations=True)
            scores, curvature = jax.device_get(program(params, terms, counts))
        free, size = np.s_[1 : self.n_classes, : self.logit.rank], self._n_coefficients
        parts = [numbering.ties @ complete @ numbering.ties.T, curvature[*free, *free].reshape(size, size)]
        membership = scores[:n_rows, : self.n_classes, *free].reshape(n_rows, self.n_classes, size)
        return _Chunk(answers, membership, sparse.block_diag(list(map(sparse.coo_array, parts)), "csr"))

    def _combined(self, chunk: _Chunk, some: Any, by_class: Float[np.ndarray, "classes rows"]) -> Scores:
        """For `some` rows, the sum of their scores in the classes, times these factors."""
        numbering, n_rows = self._numbering, by_class.shape[1]
        combined = np.empty((numbering.n_own + self._n_coefficients, n_rows))
        answers, membership = np.split(combined, [numbering.n_own])
        np.take(by_class, numbering.own_class, axis=0, out=answers, mode="clip")
        answers *= chunk.answers if n_rows == len(chunk.membership) else chunk.answers.take(some, 1)
        np.einsum("kr,rkc->cr", by_class, chunk.membership[some], out=membership)
        return (np.vstack([numbering.ties @ answers, membership]) if self.is_common.any() else combined).T

    def _placed(self, slopes: np.ndarray, first: int, at: Places, n_rows: int) -> sparse.csr_array:
        is_real = np.abs(slopes) > _ROUNDING * self.sizes[at.classes]
        return self._numbering.placed(np.where(is_real, slopes, 0.0), first, at, n_rows)

    def _once(self, of_chunk: Callable[[slice], Result], rows: slice, width: int) -> Result:
        """The result is kept for the next pass, if `width` numbers a row are few."""
        if width * len(self.rows.weights) > _REMEMBERED_ENTRIES:
            return of_chunk(rows)
        if (key := (of_chunk.__name__, rows.start)) not in self._remembered:
            self._remembered[key] = of_chunk(rows)
        return self._remembered[key]

    def _chunk(self, rows: slice) -> _Chunk:
        return self._once(self._differentiate, rows, self.n_params + self.n_classes * self.logit.params.size)

    def _data(self, rows: slice) -> Any:
        return self._once(self._read, rows, self._numbering.n_blocks)

    def _read(self, rows: slice) -> Any:
        return self._measurement.read(self.rows.take(rows), self._slots)

    def _profiles(self, rows: slice) -> Any:
        return self._run(_of_profiles, self._data(rows), self._extra, None, None)

    @cached_property
    def _extra(self) -> Any:
        return self._measurement.read_profiles(self._slots)

    def _counts(self, rows: Any, slots: Slots) -> Float[np.ndarray, "row_slots class_slots"]:
        return pad_to((self.shares[:, rows] * self.rows.weights[rows]).T, slots[:2])

    def _along_tangents(self, function: Callable[..., Any], *more: Any) -> Iterator[tuple[int, Any]]:
        for first, tangents in self._numbering.tangents(self._measurement.padded(self._slots).shape):
            yield first, self._run(function, *more, tangents)

    def _run(self, function: Callable[..., Any], *more: Any) -> Any:
        program = jit_for_one_core(function, static_argnums=0, small_operations=True)
        params = self._measurement.padded(self._slots)
        with jax.enable_x64(True):
            return jax.device_get(program(type(self._measurement), params, *more))
