"""The density of normal blocks, and their M step, with gaps summed out.

Each item is regressed on the earlier ones of its block. A class's parameters are the items' means, the logs
of their residual deviations, and then the slopes. Any such numbers give a valid covariance.

The blocks form one block-diagonal matrix, so all partitions of the items share one compiled program.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cmm_jax.model.measurement.measured.items import Ties, pooled, row_moments
from cmm_jax.model.measurement.protocol import ByRow, Params
from cmm_jax.model.positive import TINY
from cmm_jax.runtime.shapes import pad_to, rung

LEAST_VARIANCE = 1e-8  # of a column's own. It only keeps a collapsing start finite until that is dropped

ByItem = Float[Array, "rows items"]


class Gaps(NamedTuple):
    """The rows that lack up to `width` values, and their distinct patterns. The first pattern has no gap."""

    items: Int[Array | np.ndarray, "width patterns"]
    is_gap: Bool[Array | np.ndarray, "width patterns"]
    rows: Int[Array | np.ndarray, " rows"]
    pattern: Int[Array | np.ndarray, " rows"]


class Joins(NamedTuple):
    """The two items of each slope. A spare slope joins the first item to itself.

    An item that `is_apart` is alone in its block, and its gaps are not among the `gaps`.
    """

    later: Int[Array | np.ndarray, " slopes"]
    earlier: Int[Array | np.ndarray, " slopes"]
    gaps: tuple[Gaps, ...]
    is_apart: Bool[Array | np.ndarray, " items"]


class Values(NamedTuple):
    """In standard units, with 0 in the gaps. `offsets` are each item's constant of the log density."""

    values: Float[Array | np.ndarray, "rows items"]
    shown: Bool[Array | np.ndarray, "rows items"]
    offsets: Float[Array | np.ndarray, " items"]
    block: Int[Array | np.ndarray, " items"]
    ties: Ties
    joins: Joins | None  # None if every item is alone


def find_gaps(shown: Bool[np.ndarray, "rows items"]) -> tuple[Gaps, ...]:
    """In tiers of doubling width, since the work on a pattern grows as the cube of its gaps."""
    n_items, tiers = shown.shape[1], []
    n_gaps = (n_items - shown.sum(axis=1)) % n_items  # a row that shows nothing needs no work
    for width in 2 << np.arange(max(n_items - 2, 1).bit_length()):
        rows = np.flatnonzero((n_gaps <= width) & (n_gaps > width // 2 * (width > 2)))
        packed = np.ascontiguousarray(np.packbits(shown[rows], axis=1))
        _, first, pattern = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], True, True)
        patterns = np.vstack([np.ones(n_items, bool), shown[rows[first]]])
        items = np.argsort(patterns, axis=1, kind="stable")[:, :width]
        n_patterns, n_rows = (rung(len(own), 16) * bool(len(rows)) for own in (patterns, rows))
        by_pattern = (items.astype(np.int32), ~np.take_along_axis(patterns, items, axis=1))
        tiers.append(
            Gaps(
                *(pad_to(own[:n_patterns].T, (items.shape[1], n_patterns)) for own in by_pattern),
                *(pad_to(own.astype(np.int32), (n_rows,)) for own in (rows, pattern + 1)),
            )
        )
    return tuple(tiers)


def sweep(matrices: Float[Array, "n n lanes"]) -> tuple[Float[Array, "n n lanes"], Float[Array, "n n lanes"]]:
    """The inverses, and for each item its slopes on the earlier ones, with its residual variance after them.

    LAPACK would be called for each of many tiny matrices, where this takes them all at once.
    """

    def one(matrices: Array, item: Array) -> tuple[Array, Array]:
        is_item = jnp.arange(len(matrices))[:, None] == item
        pivot = jnp.maximum(matrices[item, item], LEAST_VARIANCE)
        line = jnp.where(is_item, -1.0, matrices[item])
        rest = jnp.where(is_item | is_item[:, None], 0.0, matrices)
        return rest - line * (line / pivot)[:, None], jnp.where(is_item, pivot, line)

    swept, lines = jax.lax.scan(one, matrices, jnp.arange(len(matrices)))
    return -swept, lines


class _Filled(NamedTuple):
    """One class's view of the rows. `doubts` are the covariances of the gaps of each tier's patterns."""

    residuals: ByItem
    terms: ByItem
    doubts: list[Float[Array, "width width patterns"]]


def _filled(params: Float[Array, " columns"], data: Values) -> _Filled:
    """The density of what a row shows is that of its likeliest completion, over the gaps' own there."""
    assert data.joins is not None
    n_items, (later, earlier, tiers, is_apart) = len(data.block), data.joins
    mean, logs, slopes = jnp.split(params, [n_items, 2 * n_items])
    root = jnp.eye(n_items).at[later, earlier].add(-slopes * (later > earlier)) * jnp.exp(-logs)[:, None]
    precision, known = root.T @ root, (data.values - mean) * data.shown
    residuals, terms, doubts = known, data.offsets * data.shown - logs * (data.shown | ~is_apart), []
    pulls = known @ precision
    for items, is_gap, rows, pattern in (own for own in tiers if len(own.rows)):
        both = is_gap & is_gap[:, None]
        doubt, lines = sweep(
            jnp.where(both, precision[items, items[:, None]], jnp.eye(len(items))[..., None])
        )
        doubts.append(doubt * both)
        places = rows, items[:, pattern]
        residuals = residuals.at[places].add(-jnp.sum(doubts[-1][..., pattern] * pulls[places], axis=1))
        terms = terms.at[places].add(-jnp.log(jnp.diagonal(lines)).T[:, pattern] / 2)
    terms = (terms - (residuals @ root.T) ** 2 / 2) * data.shown.any(axis=1, keepdims=True)
    return _Filled(residuals, terms, doubts)


def _doubt_apart(params: Float[Array, " columns"], data: Values) -> Float[Array, " items"]:
    assert data.joins is not None
    return jnp.exp(2 * params[len(data.block) : 2 * len(data.block)]) * data.joins.is_apart


def _alone(params: Params, data: Values) -> tuple[Params, Params, Params]:
    """What multiplies 1, a value and its square in the log density of items that are alone."""
    mean, logs = jnp.split(params, 2, axis=1)
    precision = jnp.exp(-2 * logs)
    return data.offsets - logs - mean**2 * precision / 2, mean * precision, -precision / 2


def _powers(data: Values) -> tuple[ByItem, ...]:
    values = jnp.asarray(data.values)
    return jnp.asarray(data.shown, values.dtype), values, values**2


def log_density(params: Params, data: Values) -> ByRow:
    if data.joins is None:
        ones, values, squares = map(jnp.inner, _powers(data), _alone(params, data))
        return ones + values + squares
    # One class at a time, since a long table has no room for the residuals of all.
    return jax.lax.map(lambda own: _filled(own, data).terms.sum(axis=1), params).T


def block_log_densities(params: Params, data: Values) -> Float[Array, "blocks rows classes"]:
    if data.joins is None:
        ones, values, squares = map(lambda a, b: a * b[:, None], _powers(data), _alone(params, data))
        return (ones + values + squares).T
    terms = jax.vmap(lambda own: _filled(own, data).terms)(params)
    return jax.ops.segment_sum(terms.T, data.block, len(data.block))


def expected_moments(params: Params, data: Values, profiles: Array) -> tuple[Array, Array]:
    """A row shows an item if it shows any of its block."""
    if data.joins is None:
        return row_moments(jnp.asarray(data.values)[None], 0.0, data.shown, profiles)
    tiers = [own for own in data.joins.gaps if len(own.rows)]

    def of_class(own: Array) -> tuple[Array, Array]:
        residuals, _, doubts = _filled(own, data)
        variances = _doubt_apart(own, data) * ~data.shown
        for (items, _, rows, pattern), doubt in zip(tiers, doubts, strict=True):
            variances = variances.at[rows, items[:, pattern]].add(jnp.diagonal(doubt).T[:, pattern])
        return own[: len(data.block)] + residuals, variances

    shown = data.shown @ (data.block[:, None] == data.block)
    return row_moments(*jax.vmap(of_class)(params), shown, profiles)


def improve(params: Params, data: Values, counts: ByRow) -> Params:
    n_items = len(data.block)
    is_shared, is_equal = data.ties.is_tied[:n_items], data.ties.is_tied[n_items : 2 * n_items]
    if data.joins is None:
        sizes, totals, squares = (counts.T @ own for own in _powers(data))
        means = pooled(totals, is_shared) / (pooled(sizes, is_shared) + TINY)
        scatter = pooled(squares - 2 * means * totals + sizes * means**2, is_equal)
        variances = jnp.maximum(scatter / (pooled(sizes, is_equal) + TINY), LEAST_VARIANCE)
        # A class with no row that shows the item says nothing of it.
        is_seen = jnp.hstack([pooled(sizes, is_shared), pooled(sizes, is_equal)]) > 0
        return jnp.where(is_seen, jnp.hstack([means, jnp.log(variances) / 2]), params)

    counts, before = counts * data.shown.any(axis=1, keepdims=True), params[:, :n_items]
    totals, scatter = jax.lax.map(lambda own: _sums(own[0], own[1], data), (params, counts.T))
    sizes = counts.sum(axis=0)[:, None] + TINY
    means = pooled(totals + sizes * before, is_shared) / pooled(sizes, is_shared)
    moved = (means - before)[..., None] * (totals - sizes * (means - before) / 2)[:, None]
    covariances = pooled(scatter - moved - moved.mT, is_equal) / pooled(sizes, is_equal)[:, None]
    _, lines = sweep(jnp.moveaxis(covariances * (data.block[:, None] == data.block), 0, -1))
    later, earlier = data.joins[:2]
    return jnp.hstack([means, jnp.log(jnp.diagonal(lines)) / 2, lines[later, earlier].T * (later > earlier)])


def _sums(
    params: Float[Array, " columns"], counts: Float[Array, " rows"], data: Values
) -> tuple[Array, Array]:
    """The expected total of a class's residuals, and of their products."""
    assert data.joins is not None
    residuals, _, doubts = _filled(params, data)
    scatter, tiers = (
        (residuals * counts[:, None]).T @ residuals,
        (one for one in data.joins.gaps if len(one.rows)),
    )
    for (items, _, rows, pattern), doubt in zip(tiers, doubts, strict=True):
        by_pattern = jax.ops.segment_sum(counts[rows], pattern, items.shape[1])
        scatter = scatter.at[items, items[:, None]].add(doubt * by_pattern)
    return counts @ residuals, scatter + jnp.diag(_doubt_apart(params, data) * (counts @ ~data.shown))
