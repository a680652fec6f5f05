"""Metropolis-Hastings moves on the partition, with parameters and numbers of modes summed out.

Each move picks an ordered pair of variables, from a law that ignores the state, and redivides the
variables of their blocks. Every kind of move is undone by the same kind.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import (
    BlockScore,
    Partition,
    block_of,
    count_cells,
    flat_blocks,
    has_blocks,
    leaders_of,
    score_block,
    with_blocks,
)
from cmm_jax.inference.gibbs.counts import Given, count_block
from cmm_jax.inference.gibbs.exchanges import Exchanges, exchange
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.model.evidence.collapsed import N_UNIFORMS

MOVE, SWAP, SPLIT_OR_MERGE = range(3)
_KIND_BOUNDS = (0.5, 0.7)
_NEIGHBOUR_SHARE = 0.5


class Choice(NamedTuple):
    """All the randomness of one move."""

    kind: Int[Array, " *moves"]
    first: Int[Array, " *moves"]
    second: Int[Array, " *moves"]
    coins: Bool[Array, "*moves pool"]
    log_uniform: Float[Array, " *moves"]


class Proposal(NamedTuple):
    """Two new blocks, of which one may be empty, in place of those led by `old_leaders`."""

    old_leaders: Int[Array, " sides"]
    members: Int[Array, "sides block_size"]
    allowed: Bool[Array, ""]
    log_ratio: Float[Array, ""]


class Scored(NamedTuple):
    """A partition with the score of each block, at its leader's slot, and the changes that led to it."""

    partition: Partition
    scores: BlockScore
    n_moves: Int[Array, ""]
    n_exchanges: Int[Array, ""]


def update_partition(
    key: PRNGKeyArray,
    data: SweepData,
    rules: Rules,
    given: Given,
    shape: SweepShape,
    exchanges: Exchanges | None = None,
) -> Scored:
    """Make the moves and the exchanges that are asked for, and draw the numbers of modes."""
    n_slots, n_classes, filler = data.n_variables + 1, shape.class_slots, data.n_variables
    n_lanes = n_classes + shape.share
    mode_key, move_key, exchange_key = jax.random.split(key, 3)
    # Acceptance does not depend on these, so modes drawn while scoring are a draw given the final blocks.
    mode_uniforms = jax.random.uniform(
        mode_key, (n_slots, (N_UNIFORMS if shape.exact else 1) + shape.share, n_lanes)
    )
    choices = draw_choices(move_key, data, shape.move_slots, shape.block_size)
    leaders, n_blocks = leaders_of(given.partition)
    starts = flat_blocks(data, given.partition, shape.cell_slots).block_start
    first_listed = n_blocks + given.n_moves

    def no_scores(slots: int) -> BlockScore:
        modes = jnp.zeros((slots, n_classes), jnp.int32)
        shared = jnp.zeros(slots, bool) if shape.share else None
        return BlockScore(jnp.zeros(slots), modes, jnp.zeros(modes.shape), shared)

    def score_both(proposal: Proposal, is_given: Array) -> BlockScore:
        def score_side(side: Array, scores: BlockScore) -> BlockScore:
            members, start = proposal.members[side], starts[proposal.old_leaders[0]]
            look_up = partial(block_of, given.counts, start, count_cells(data, members), shape.widths[-1])
            count = partial(count_block, data, given.latent, members, shape)
            counts = jax.lax.cond(is_given, look_up, count) if shape.move_slots else look_up()
            score = score_block(data, rules, counts, members, mode_uniforms[members[0]], shape)
            return jax.tree.map(partial(_put, side), scores, score)

        n_sides = jnp.where(proposal.allowed, (proposal.members[:, 0] != filler).sum(), 0)
        return jax.lax.fori_loop(0, n_sides, score_side, no_scores(2))

    def rescore(number: Array, now: Scored) -> tuple[Proposal, Array]:
        same = jnp.stack([leaders[number], filler])
        return Proposal(same, now.partition.members[same], jnp.array(True), jnp.zeros(())), jnp.array(jnp.inf)

    def move(number: Array, now: Scored) -> tuple[Proposal, Array]:
        choice = jax.tree.map(lambda values: values[number - n_blocks], choices)
        return propose(data, rules, now.partition, choice), choice.log_uniform

    def score_listed(number: Array, now: Scored) -> tuple[Proposal, Array]:
        assert exchanges is not None
        members = exchanges.members[jnp.stack([number - first_listed, -1])]
        absent = ~has_blocks(now.partition, members)[0]
        return Proposal(members[:, 0], members, absent, jnp.zeros(())), jnp.array(jnp.inf)

    # The first turns only score the given blocks, and the last ones the listed blocks. With one loop for
    # all, the evidence is compiled once, which saves seconds.
    kinds = [rescore, move, score_listed][: 1 + bool(shape.move_slots) + (exchanges is not None)]

    def step(number: Array, carry: tuple[Scored, BlockScore]) -> tuple[Scored, BlockScore]:
        now, listed = carry
        kind = (number >= n_blocks).astype(int) + (number >= first_listed)
        proposal, log_uniform = jax.lax.switch(kind, kinds, number, now)
        scores = score_both(proposal, kind == 0)
        gain = scores.log_evidence.sum() - now.scores.log_evidence[proposal.old_leaders].sum()
        accepted = proposal.allowed & (log_uniform < gain + proposal.log_ratio)

        def noted(table: BlockScore, place: Array) -> BlockScore:
            return jax.tree.map(lambda column, values: _put(place, column, values[0]), table, scores)

        if exchanges is not None:
            listed = noted(listed, jnp.maximum(number - first_listed, 0))
        outcomes = [
            lambda: now._replace(scores=noted(now.scores, leaders[number])),
            lambda: now,
            lambda: _accept(now, proposal.members, scores)._replace(n_moves=now.n_moves + 1),
        ]
        return jax.lax.switch((kind > 0).astype(int) + accepted, outcomes[: 3 if kinds[1:] else 1]), listed

    start = Scored(given.partition, no_scores(n_slots), jnp.int32(0), jnp.int32(0))
    listed = no_scores(0 if exchanges is None else len(exchanges.members))
    now, listed = jax.lax.fori_loop(0, first_listed + given.n_listed, step, (start, listed))
    if exchanges is None:
        return now
    exchanged = partial(_exchange, exchange_key, now, listed, exchanges, rules)
    return jax.lax.cond(given.n_listed > 0, exchanged, lambda: now)


def _put(place: Array, table: Array, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(table, value, place, 0)


def _exchange(
    key: PRNGKeyArray, now: Scored, listed: BlockScore, exchanges: Exchanges, rules: Rules
) -> Scored:
    """`listed` holds the scores of the listed blocks that are not in the partition."""
    members, filler = jnp.asarray(exchanges.members), len(now.partition.leader) - 1
    before = has_blocks(now.partition, members)
    scores = jnp.where(before, now.scores.log_evidence[members[:, 0]], listed.log_evidence)
    after, count = exchange(key, exchanges, before, scores, spare_blocks(now.partition, rules))
    come = (after & ~before)[:, None]
    return _accept(now, jnp.where(come, members, filler), listed)._replace(n_exchanges=count)


def spare_blocks(partition: Partition, rules: Rules) -> Int[Array, ""]:
    return leaders_of(partition)[1] - rules.min_blocks


def propose(data: SweepData, rules: Rules, partition: Partition, choice: Choice) -> Proposal:
    """Redivide the blocks of the chosen pair.

    A move takes the first variable to the second's block, or out on its own if it is there already. A
    swap exchanges the two. A split parts them and tosses a coin for each other member; a merge joins
    their blocks. A variable takes its bound set with it.
    """
    filler, block_size = data.n_variables, partition.members.shape[1]
    own, other = partition.leader[choice.first], partition.leader[choice.second]
    together = own == other
    old_leaders = jnp.stack([own, jnp.where(together, filler, other)])
    pool = partition.members[old_leaders].reshape(-1)
    bound_to = jnp.arange(filler + 1) if rules.bound_to is None else rules.bound_to
    sets, real, coins = bound_to[pool], pool != filler, choice.coins
    is_first, is_second = sets == bound_to[choice.first], sets == bound_to[choice.second]
    if rules.bound_to is not None:
        coins = coins[jnp.argmax(sets[:, None] == pool, axis=1)]
    was_other = jnp.arange(2 * block_size) >= block_size
    is_move, is_swap = choice.kind == MOVE, choice.kind == SWAP

    # The variables that end up in the block of the second variable, or after a swap of the first.
    after_move = jnp.where(together, ~is_first, was_other | is_first)
    after_swap = (was_other | is_first) & ~is_second
    after_split = ~together | is_second | (coins & ~is_first)
    joins = jnp.where(is_move, after_move, jnp.where(is_swap, after_swap, after_split))
    sides = jnp.stack([joins, ~joins]) & real

    sizes, n_sets = sides.sum(axis=1), (sides & (sets == pool)).sum(axis=1)
    cells = jnp.where(sides, data.n_levels[pool], 1.0).prod(axis=1)
    fits = (n_sets <= 1) | ((cells <= rules.max_block_cells) & (sizes <= rules.max_block_size))
    if rules.levels is not None:
        fits &= (sizes <= 1) | ~(sides & rules.has_levels(pool)).any(axis=1)
    spare = spare_blocks(partition, rules) + together - (sizes[1] == 0)
    allowed = fits.all() & (spare >= 0) & ~(is_swap & (together | (n_sets.sum() == 2)))
    allowed &= ~(is_first & is_second).any()

    anchors = _pair_probs(data, choice.first, pool) * real
    log_ratio = jnp.where(
        is_move,
        _move_log_ratio(together, (anchors * sides[1]).sum(), (anchors * was_other).sum()),
        jnp.where(is_swap, 0.0, _split_log_ratio(together, n_sets.sum())),
    )
    members = jnp.sort(jnp.where(sides, pool, filler), axis=1, stable=False)[:, :block_size]
    return Proposal(old_leaders, members, allowed, log_ratio)


def _move_log_ratio(together: Array, back: Array, forth: Array) -> Array:
    """`back` and `forth` are the chances of pairing the variable with its old and its new block.

    Leaving a block to stand alone takes the same pairs as joining it, so there the ratio is 1.
    """
    return jnp.log(jnp.where(together | (back == 0), 1.0, back / forth))


def _split_log_ratio(together: Array, n_members: Array) -> Array:
    """A merge is certain, while one given split needs a coin for each member outside the pair."""
    return jnp.where(together, 1.0, -1.0) * (n_members - 2) * jnp.log(2.0)


def _pair_probs(data: SweepData, first: Array, seconds: Int[Array, " pool"]) -> Float[Array, " pool"]:
    near = (data.neighbours[first][:, None] == seconds).mean(axis=0, dtype=float)
    return _NEIGHBOUR_SHARE * near + (1 - _NEIGHBOUR_SHARE) / (data.n_variables - 1)


def draw_choices(key: PRNGKeyArray, data: SweepData, n_moves: int, block_size: int) -> Choice:
    uniforms = jax.random.uniform(key, (n_moves, 5 + 2 * block_size))

    def below(column: int, bound: int) -> Array:
        return (uniforms[:, column] * bound).astype(jnp.int32)

    first = below(0, data.n_variables)
    anyone = (first + 1 + below(1, data.n_variables - 1)) % data.n_variables
    neighbour = data.neighbours[first, below(1, data.neighbours.shape[1])]
    return Choice(
        kind=(uniforms[:, 2:3] > jnp.array(_KIND_BOUNDS)).sum(axis=1),
        first=first,
        second=jnp.where(uniforms[:, 3] < _NEIGHBOUR_SHARE, neighbour, anyone),
        coins=uniforms[:, 5:] < 0.5,
        log_uniform=jnp.log(uniforms[:, 4]),
    )


def _accept(now: Scored, members: Int[Array, "sides block_size"], scores: BlockScore) -> Scored:
    partition, replace = with_blocks(now.partition, members)
    return now._replace(partition=partition, scores=jax.tree.map(replace, now.scores, scores))
