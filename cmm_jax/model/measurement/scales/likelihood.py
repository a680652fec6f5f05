"""The density of ordered items, with each block's trait summed out on a grid.

The log-probability of an answer at trait t is that at 0, plus t times its loading and step, less the `rise`
of its normaliser. So a block needs only two products of matrices, however many levels its items have.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.model.measurement.protocol import ByRow, Params
from cmm_jax.model.measurement.scales.layout import LOADING, Layout

_NO_LEVEL = -1e30  # finite, so that derivatives are too


class Answers(NamedTuple):
    """The `levels` count from 1, and 0 is a gap."""

    levels: Int[Array | np.ndarray, "items rows"]
    layout: Layout


class Curves(NamedTuple):
    """What the parameters say of each item."""

    loadings: Float[Array, "classes items"]
    at_zero: Float[Array, "classes items levels"]
    rise: Float[Array, "classes items nodes"]
    probs: Float[Array, "classes items nodes levels"]


def by_item(params: Params, layout: Layout) -> Float[Array, "classes items terms"]:
    return params.reshape(len(params), *layout.is_own.shape)


def logits(
    terms: Float[Array, "*batch items terms"], layout: Layout
) -> Float[Array, "*batch items nodes levels"]:
    basis = layout.basis
    fixed = jnp.where(layout.is_level, jnp.sum(terms[..., None, 1:] * basis[..., 1:], axis=-1), _NO_LEVEL)
    return fixed[..., None, :] + (terms[..., :1] * basis[..., LOADING])[..., None, :] * layout.nodes[:, None]


def curves(params: Params, layout: Layout) -> Curves:
    terms, middle = by_item(params, layout), len(layout.nodes) // 2
    own = logits(terms, layout)
    normalisers = jax.nn.logsumexp(own, axis=-1)
    logs = own - normalisers[..., None]
    rise = normalisers - normalisers[..., middle, None]
    return Curves(terms[..., LOADING], logs[:, :, middle], rise, jnp.exp(logs))


def over_traits(
    summary: Callable[..., Array], found: Curves, data: Answers, *by_class: Array
) -> Float[Array, "traits classes ..."]:
    """The `summary` of each trait in each class, and 0 for spare ones, which cost nothing.

    It gets the log joint density of nodes and rows, less the terms at 0; the members' steps, and where they
    are shown; and that class's part of `by_class`. All have the precision of the nodes.
    """
    layout = data.layout
    loadings, rise, first_steps, log_weights, *more = (
        jnp.asarray(one).astype(jnp.result_type(layout.nodes))
        for one in (
            found.loadings,
            found.rise,
            layout.basis[:, :1, LOADING],
            jnp.log(layout.node_weights),
            *by_class,
        )
    )

    @jax.checkpoint
    def of_trait(members: Array, is_member: Array) -> Array:
        levels = jnp.where(is_member[:, None], jnp.asarray(data.levels)[members], 0)
        shown = (levels > 0).astype(rise.dtype)
        steps = (levels - 1 + first_steps[members]) * shown

        def of_class(loadings: Array, rise: Array, *more: Array) -> Array:
            joint = layout.nodes[:, None] * (loadings @ steps) - rise.T @ shown
            return summary(joint + log_weights[:, None], steps, shown, *more)

        return _map_real(of_class, layout.is_class, loadings[:, members], rise[:, members], *more)

    with jax.default_matmul_precision("highest"):  # or a GPU keeps three digits of a float32
        summaries = _map_real(of_trait, layout.is_member[:, 0], layout.members, layout.is_member)
    return summaries.astype(found.rise.dtype)


def log_density(params: Params, data: Answers) -> ByRow:
    found = curves(params, data.layout)

    def add(total: ByRow, item: tuple[Array, Any]) -> tuple[ByRow, None]:
        return total + item[0].at[item[1]].get(mode="promise_in_bounds"), None

    start = (_trait_terms(found, data).sum(axis=0) + _repeat_terms(data).sum(axis=0)).T
    return jax.lax.scan(add, start, (_with_gap(found), data.levels))[0]


def block_log_densities(params: Params, data: Answers) -> Float[Array, "blocks rows classes"]:
    found, layout = curves(params, data.layout), data.layout
    at_zero = jnp.take_along_axis(_with_gap(found), data.levels[..., None], axis=1)
    at_zero = at_zero.at[layout.repeats].add(_repeat_terms(data)[..., None])
    return _trait_terms(found, data)[layout.trait].swapaxes(1, 2).at[layout.block].add(at_zero)


def expected_levels(
    params: Params, data: Answers, entries: tuple[Int[Array, " entries"], Int[Array, " entries"]]
) -> tuple[Float[Array, "classes rows entries"], Bool[Array, "rows entries"]]:
    """The chance of each item's level given what a row shows of its block, and whether it shows any."""
    found, layout, (item, level) = curves(params, data.layout), data.layout, entries
    traits = over_traits(lambda joint, *_: jax.nn.softmax(joint, axis=0), found, data)
    guesses = jnp.einsum("jkqr,kjql->krjl", traits[layout.trait[layout.block]], found.probs)
    shows_block = jax.ops.segment_sum(data.levels, layout.block, len(layout.trait))[layout.block[item]].T > 0
    answers, levels = data.levels.T[..., None], 1 + np.arange(guesses.shape[-1])
    guesses = with_repeats(jnp.where(answers > 0, answers == levels, guesses), layout)
    return jnp.where(answers > 0, answers == levels, guesses)[..., item, level] * shows_block, shows_block


def with_repeats(probs: Float[Array, "*batch items levels"], layout: Layout) -> Array:
    """The repeats get the probabilities that follow from their sources'."""
    follow = jnp.einsum("...cm,cml->...cl", probs[..., layout.sources, :], layout.tables[:, 1:])
    return probs.at[..., layout.repeats, :].set(follow)


def simulate(
    params: Params, layout: Layout, key: PRNGKeyArray, classes: Int[Array, " rows"]
) -> Int[Array, "rows items"]:
    trait_key, level_key = jax.random.split(key)
    nodes = jax.random.choice(
        trait_key, len(layout.nodes), (len(classes), len(layout.members)), p=layout.node_weights
    )
    below = curves(params, layout).probs.cumsum(axis=-1)[..., :-1]
    below = below[classes[:, None], jnp.arange(len(layout.block)), nodes[:, layout.trait[layout.block]]]
    uniform = jax.random.uniform(level_key, (*below.shape[:2], 1))

    def drawn(below: Array) -> Array:
        return jnp.sum((uniform > below) & layout.is_level[:, 1:], axis=-1, dtype=jnp.int16)

    given = layout.tables[np.arange(len(layout.tables)), 1 + drawn(below)[:, layout.sources]]
    return drawn(below.at[:, layout.repeats].set(given.cumsum(axis=-1)[..., :-1]))


def _repeat_terms(data: Answers) -> Float[Array, "repeats rows"]:
    """A repeat's logs, over the uniform ones that an item without terms has."""
    layout, levels = data.layout, jnp.asarray(data.levels)
    logs = jnp.log(layout.tables * jnp.asarray(layout.is_level)[layout.repeats].sum(axis=1)[:, None, None])
    logs = jnp.pad(logs, ((0, 0), (0, 0), (1, 0)))
    return logs[np.arange(len(logs))[:, None], levels[layout.sources], levels[layout.repeats]]


def _with_gap(found: Curves) -> Float[Array, "items 1+levels classes"]:
    return jnp.pad(found.at_zero.transpose(1, 2, 0), ((0, 0), (1, 0), (0, 0)))


def _trait_terms(found: Curves, data: Answers) -> Float[Array, "traits classes rows"]:
    """A row that shows none of a block has exactly 0 for it."""
    return over_traits(
        lambda joint, _, shown: jnp.where(shown.any(axis=0), jax.nn.logsumexp(joint, axis=0), 0), found, data
    )


def _map_real(function: Callable[..., Array], is_real: Any, *arguments: Any) -> Array:
    shape = jax.eval_shape(function, *(one[0] for one in arguments))

    def one(own: tuple[Array, ...]) -> Array:
        return jax.lax.cond(own[0], function, lambda *_: jnp.zeros(shape.shape, shape.dtype), *own[1:])

    return jax.lax.map(one, (is_real, *arguments))
