"""Exchanges between ways of grouping the same variables, from a fixed list.

Blind moves seldom hit on the few good alternatives to a block, and cannot cross the poor partitions between
two good ones. An exchange swaps one set of listed blocks for another, and is its own inverse. Once the listed
blocks are scored, hundreds of exchanges cost less than one more score.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.model.variates import pick

SIDE_BLOCKS = 4
_PASSES = 2


class Exchanges(NamedTuple):
    """`sides` holds places in `members`. The last of those is never a block, and pads the sides."""

    members: Int[Array | np.ndarray, "listed_slots block_size"]
    n_listed: Int[Array | np.ndarray, ""]
    sides: Int[Array | np.ndarray, "2 blocks exchange_slots"]


def propose_exchange(
    key: PRNGKeyArray,
    exchanges: Exchanges,
    present: Bool[Array, " listed_slots"],
    spare_blocks: Int[Array, ""],
) -> tuple[Int[Array, "both_sides block_size"], Float[Array, ""]]:
    """The blocks of one exchange that applies, and its log proposal ratio, which is -inf if there is none."""
    sides, present = jnp.asarray(exchanges.sides), present.at[-1].set(True)
    forth = _applies(sides, present, spare_blocks).ravel()
    place = pick(jax.random.uniform(key), forth * 1.0) % sides.shape[2]
    n_back = _applies(sides, *_made(sides, place, present, spare_blocks)).sum()
    log_ratio = jnp.where(forth.any(), jnp.log(forth.sum() / n_back), -jnp.inf)
    return jnp.asarray(exchanges.members)[sides[:, :, place].ravel()], log_ratio


def _applies(sides: Array, present: Array, spare: Array) -> Bool[Array, "2 exchange_slots"]:
    """Whether each side can give way to the other. The padding must be `present`."""
    sizes = (sides != len(present) - 1).sum(axis=1)
    return present[sides].all(axis=1) & (sizes > 0) & (spare + sizes[::-1] - sizes >= 0)


def _made(sides: Array, place: Array, present: Array, spare: Array) -> tuple[Array, Array]:
    flips = (jnp.arange(len(present))[:, None] == sides[:, :, place].ravel()).any(axis=1)
    after = (present ^ flips).at[-1].set(True)
    return after, spare + after.sum() - present.sum()


def exchange(
    key: PRNGKeyArray,
    exchanges: Exchanges,
    present: Bool[Array, " listed_slots"],
    scores: Float[Array, " listed_slots"],
    spare_blocks: Int[Array, ""],
) -> tuple[Bool[Array, " listed_slots"], Int[Array, ""]]:
    """Try each exchange in turn, by Barker's rule. Returns which blocks are present, and the number accepted.

    The partition may lose at most `spare_blocks`. The loop runs once for each exchange that is accepted.
    """
    sides, padding = jnp.asarray(exchanges.sides), len(present) - 1
    totals = jnp.where(sides != padding, scores[sides], 0.0).sum(axis=1)
    uniforms = jax.random.uniform(key, (_PASSES, 1, totals.shape[1]))
    favoured = uniforms < jax.nn.sigmoid(totals[::-1] - totals)
    turns = jnp.arange(uniforms.size).reshape(uniforms.shape)

    def next_turn(after: Array, present: Array, spare: Array) -> Array:
        applies = _applies(sides, present, spare)
        return jnp.where(favoured & applies & (turns > after), turns, turns.size).min()

    def accept(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        turn, present, spare, count = carry
        present, spare = _made(sides, turn % totals.shape[1], present, spare)
        return next_turn(turn, present, spare), present, spare, count + 1

    present, spare = present.at[padding].set(True), spare_blocks.astype(int)
    start = (next_turn(jnp.array(-1), present, spare), present, spare, jnp.int32(0))
    _, present, _, count = jax.lax.while_loop(lambda carry: carry[0] < turns.size, accept, start)
    return present.at[padding].set(False), count
