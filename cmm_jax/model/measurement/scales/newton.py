"""The M step of ordered items: given the classes and the traits, one damped step of Newton's for each."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cmm_jax.model.measurement.protocol import ByRow, Params
from cmm_jax.model.measurement.scales.layout import LARGEST_LOADING, LOADING, LOCATION, SPREAD, Layout
from cmm_jax.model.measurement.scales.likelihood import Answers, by_item, curves, logits, over_traits
from cmm_jax.model.positive import TINY
from cmm_jax.runtime.threads import solve_positive

Terms = Float[Array, "classes items terms"]
LevelCounts = Float[Array, "classes items levels"]
NodeCounts = Float[Array, "classes items nodes"]

_DAMPING = 1e-6  # a location stops running off once it leaves about so many rows on the other levels
_LONGEST_STEP, _LONGEST_LEAP = 3.0, 1.0
_SHARES_OF_STEP = np.array([1, 0.4, 0.1, 0])
_MATCHING_STEPS = 24


def improve(params: Params, data: Answers, counts: ByRow) -> Params:
    layout, width = data.layout, data.layout.is_level.shape[1]

    def of_trait(joint: Array, steps: Array, shown: Array, own: Array) -> Float[Array, "places 1+nodes"]:
        chances = jnp.exp(joint - joint.max(axis=0))
        weights = own / chances.sum(axis=0)
        return jnp.column_stack([steps @ (layout.nodes @ chances * weights), shown * weights @ chances.T])

    level_counts = jax.lax.map(
        lambda levels: jax.ops.segment_sum(counts, levels, width + 1, mode="promise_in_bounds"), data.levels
    )[:, 1:].transpose(2, 0, 1)
    by_trait = over_traits(of_trait, curves(params, layout), data, counts.T)
    traits = by_trait[layout.trait[layout.block], :, layout.place].swapaxes(0, 1)
    # Shares, since the least rounding against the `level_counts` would push a location that is running off.
    shares = traits[..., 1:] + TINY * layout.node_weights
    shares = jnp.where(layout.is_common[:, :1], shares / shares.sum(-1, keepdims=True), layout.node_weights)
    node_counts = level_counts.sum(axis=-1, keepdims=True) * shares
    totals = _totals(level_counts, layout).at[..., LOADING].set(traits[..., 0])
    return _step(by_item(params, layout), layout, totals, node_counts).reshape(params.shape)


def match_margins(params: Params, layout: Layout, level_counts: LevelCounts) -> Params:
    """With the same loadings, and the other terms such that the classes' margins suit these counts."""
    terms = by_item(constrain(params[None], layout)[0], layout)
    totals = _totals(level_counts, layout)
    node_counts = level_counts.sum(axis=-1, keepdims=True) * layout.node_weights
    held = layout._replace(is_common=jnp.asarray(layout.is_common).at[:, LOADING].set(False))
    terms = jax.lax.fori_loop(0, _MATCHING_STEPS, lambda _, own: _step(own, held, totals, node_counts), terms)
    return terms.reshape(params.shape)


def constrain(points: Float[Array, "starts classes columns"], layout: Layout) -> Array:
    """The nearest parameters that are equal where they must be, with no loading beyond the largest."""
    terms, is_class = points.reshape(*points.shape[:2], *layout.is_own.shape), layout.is_class[:, None, None]
    first = terms[:, :1]  # so that terms which are equal already stay so to the last bit
    common = (first + jnp.mean(terms - first, axis=1, where=is_class, keepdims=True)) * layout.is_common
    loadings = common[..., LOADING]
    sizes = jnp.minimum((abs(loadings) + abs(loadings[..., layout.partner])) / 2, LARGEST_LOADING)
    common = common.at[..., LOADING].set(jnp.copysign(sizes, loadings))
    return jnp.where(layout.is_own, terms, common).reshape(points.shape)


def restrain(leap: Params, plain: Params, _: Answers) -> Params:
    """Far out the likelihood is flat, and would not bring a location back."""
    return plain + jnp.clip(leap - plain, -_LONGEST_LEAP, _LONGEST_LEAP)


def _totals(level_counts: LevelCounts, layout: Layout) -> Terms:
    return jnp.sum(level_counts[..., None] * layout.basis, axis=2)


def _step(terms: Terms, layout: Layout, totals: Terms, node_counts: NodeCounts) -> Terms:
    """It climbs the sum of `terms` times their `totals`, less that of the normalisers at the nodes."""
    is_loading = np.arange(terms.shape[-1]) == LOADING
    features = layout.basis[:, None] * jnp.where(is_loading, layout.nodes[:, None, None], 1)
    probs = jax.nn.softmax(logits(terms, layout), axis=-1)[..., None]
    means = jnp.sum(probs * features, axis=3)
    gradient = totals - jnp.sum(node_counts[..., None] * means, axis=2)
    roots = (features - means[:, :, :, None]) * jnp.sqrt(probs * node_counts[..., None, None])
    step = _solve(terms[0, :, LOADING], layout, gradient, jnp.einsum("kjqlm,kjqln->kjmn", roots, roots))

    longest = abs(step).max(axis=(0, 2))
    step *= (_LONGEST_STEP / jnp.maximum(longest, longest[layout.partner]).clip(_LONGEST_STEP))[:, None]
    tried = terms + _SHARES_OF_STEP[:, None, None, None] * step
    tried = jnp.where(is_loading, tried.clip(-LARGEST_LOADING, LARGEST_LOADING), tried)
    normalisers = jax.nn.logsumexp(logits(tried, layout), axis=-1)
    gains = jnp.sum((tried - terms) * totals, axis=(1, 3))
    gains -= jnp.sum((normalisers - normalisers[-1]) * node_counts, axis=(1, 3))
    best = jnp.argmax(gains + gains[:, layout.partner], axis=0)
    return jnp.take_along_axis(tried, best[None, None, :, None], axis=0)[0]


def _solve(
    loadings: Float[Array, " items"],
    layout: Layout,
    gradient: Terms,
    curvature: Float[Array, "classes items terms terms"],
) -> Terms:
    """An item's unknowns are its common terms, and then a location and a spread for each class."""
    n_classes, _, width = gradient.shape
    own = np.eye(width)[:, [LOCATION, SPREAD]]
    ties = np.stack([np.hstack([np.eye(width), np.kron(one, own)]) for one in np.eye(n_classes)])
    gradient = jnp.einsum("kjm,kma->ja", gradient, ties)
    curvature = jnp.einsum("kma,kjmn,knb->jab", ties, curvature, ties)
    signs = jnp.copysign(1.0, loadings)
    outwards = signs * gradient[:, LOADING]
    is_stopped = (abs(loadings) >= LARGEST_LOADING) & (outwards + outwards[layout.partner] > 0)
    moves: Bool[Array, "items unknowns"] = jnp.hstack(
        [layout.is_common, jnp.tile(layout.is_own[:, LOCATION : SPREAD + 1], n_classes)]
    )
    moves = moves.at[:, LOADING].set(moves[:, LOADING] & ~is_stopped)
    diagonal = jnp.where(moves, _DAMPING + 1e-12 * jnp.diagonal(curvature, axis1=1, axis2=2), 1.0)
    curvature = curvature * moves[:, None] * moves[..., None] + diagonal[:, None] * np.eye(len(ties.T))
    sides = jnp.stack([gradient * moves, jnp.zeros_like(gradient).at[:, LOADING].set(1)], axis=-1)
    step, response = jax.vmap(solve_positive)(curvature, sides).transpose(2, 0, 1)
    # Partners agree on one step of their loadings, weighted by precision, and their other terms respond.
    precision, alone = 1 / response[:, LOADING], step[:, LOADING]
    pull = signs * precision * alone
    together = signs * (pull + pull[layout.partner]) / (precision + precision[layout.partner])
    step += response * ((together - alone) * precision)[:, None]
    return jnp.einsum("ja,kma->kjm", jnp.nan_to_num(step) * moves, ties)
