"""Jumps between ways of grouping the same variables, learnt from the warm-up.

The sweep's blind moves seldom hit on the few good alternatives to a block, and cannot cross the poor
partitions between two good ones. An exchange swaps one set of blocks for another that covers the same
variables. It is its own inverse, so with a fixed list of exchanges the posterior is kept.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import score_block
from cmm_jax.inference.gibbs.sweep import ChainState
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.inference.posterior.quantities import partition_from_leaders
from cmm_jax.model.structure import Structure

_MAX_EXCHANGES = 192
_MAX_BLOCKS = 256
_N_PAIRS = 4000

Blocks = frozenset[tuple[int, ...]]


class Exchanges(NamedTuple):
    """`sides` marks the blocks of each exchange: 1 on one side, -1 on the other."""

    members: Int[Array | np.ndarray, "blocks block_size"]
    sides: Int[Array | np.ndarray, "exchange_slots blocks"]
    n_exchanges: Int[Array | np.ndarray, ""]


def learn_exchanges(
    rng: np.random.Generator, leaders: Int[np.ndarray, "draws variable_slots"], block_size: int
) -> Exchanges:
    """The commonest differences between two random draws of the partition."""
    filler = leaders.shape[1] - 1
    distinct, kinds = np.unique(leaders[:, :filler], axis=0, return_inverse=True)
    blocks_of = cache(lambda kind: frozenset(Structure.from_labels([0] * filler, distinct[kind]).blocks))
    tally: Counter[tuple[Blocks, Blocks]] = Counter()
    for pair, count in Counter(
        map(tuple, np.sort(rng.choice(kinds.ravel(), (_N_PAIRS, 2))).tolist())
    ).items():
        tally.update(dict.fromkeys(_differences(*map(blocks_of, pair)), count))

    numbers: dict[tuple[int, ...], int] = {}
    members = np.full((_MAX_BLOCKS, block_size), filler, np.int32)
    sides, count = np.zeros((_MAX_EXCHANGES, _MAX_BLOCKS), np.int8), 0
    for (first, second), _ in tally.most_common():
        if count < _MAX_EXCHANGES and len(numbers) + len((first | second) - numbers.keys()) <= _MAX_BLOCKS:
            for block in sorted(first | second):
                number = numbers.setdefault(block, len(numbers))
                members[number, : len(block)] = block
                sides[count, number] = 1 if block in first else -1
            count += 1
    return Exchanges(members, sides, np.array(count, np.int32))


def _differences(first: Blocks, second: Blocks) -> Iterator[tuple[Blocks, Blocks]]:
    """The smallest sets of variables that two partitions group differently, as the blocks of each."""
    left = sorted(first ^ second)
    while left:
        variables: set[int] = set(left[0])
        linked: list[tuple[int, ...]] = []
        while len(grown := [block for block in left if not variables.isdisjoint(block)]) > len(linked):
            linked = grown
            variables.update(*linked)
        own, other = first.intersection(linked), second.intersection(linked)
        yield (own, other) if left[0] in first else (other, own)
        left = [block for block in left if variables.isdisjoint(block)]


class _Standing(NamedTuple):
    """Which listed blocks are in the partition, and their scores, which are NaN until needed."""

    present: Bool[Array, " blocks"]
    scores: Float[Array, " blocks"]
    n_blocks: Int[Array, ""]


def exchange(
    key: PRNGKeyArray,
    state: ChainState,
    data: SweepData,
    rules: Rules,
    shape: SweepShape,
    exchanges: Exchanges,
) -> ChainState:
    """Try each exchange that applies, given the classes. Only the partition changes: a sweep must follow."""
    state, data, rules, exchanges = jax.tree.map(jnp.asarray, (state, data, rules, exchanges))
    members, filler = jnp.asarray(exchanges.members), data.n_variables
    thresholds = jax.random.logistic(key, (len(exchanges.sides),))

    def score_next(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        wanted, scores = carry
        block = wanted.argmax()
        score = score_block(data, rules, state.latent, members[block], jnp.zeros(shape.class_slots), shape)
        return wanted.at[block].set(False), scores.at[block].set(score.log_evidence)

    def attempt(number: Array, now: _Standing) -> _Standing:
        sides = exchanges.sides[number]
        has_first, has_second = ((now.present | (sides != side)).all() for side in (1, -1))
        change = jnp.where(has_first, -sides, sides).astype(jnp.int32)
        applies = (has_first | has_second) & (now.n_blocks + change.sum() >= rules.min_blocks)
        wanted = applies & (sides != 0) & jnp.isnan(now.scores)
        _, scores = jax.lax.while_loop(lambda carry: carry[0].any(), score_next, (wanted, now.scores))
        change *= applies & (jnp.where(sides != 0, change * scores, 0.0).sum() > thresholds[number])
        return _Standing(now.present ^ (change != 0), scores, now.n_blocks + change.sum())

    leader = jnp.asarray(state.partition.leader)
    present = (state.partition.members[members[:, 0]] == members).all(axis=1)
    start = _Standing(present, jnp.full(len(members), jnp.nan), (leader[:filler] == jnp.arange(filler)).sum())
    present = jax.lax.fori_loop(jnp.int32(0), exchanges.n_exchanges, attempt, start).present
    leader = (
        leader.at[jnp.where(present[:, None], members, filler)].set(members[:, :1]).at[filler].set(filler)
    )
    return state._replace(partition=partition_from_leaders(leader, shape.block_size))
