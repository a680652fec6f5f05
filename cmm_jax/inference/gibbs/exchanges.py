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

_PASSES = 2


class Exchanges(NamedTuple):
    """`sides` holds places in `members`. The last of those is never a block, and pads the sides."""

    members: Int[Array | np.ndarray, "listed_slots block_size"]
    n_listed: Int[Array | np.ndarray, ""]
    sides: Int[Array | np.ndarray, "2 blocks exchange_slots"]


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
    sizes = (sides != padding).sum(axis=1)
    gains, growth = totals[::-1] - totals, sizes[::-1] - sizes
    uniforms = jax.random.uniform(key, (_PASSES, 1, gains.shape[1]))
    favoured = (uniforms < jax.nn.sigmoid(gains)) & (sizes > 0)
    turns = jnp.arange(uniforms.size).reshape(uniforms.shape)

    def next_turn(after: Array, present: Array, spare: Array) -> Array:
        applies = present[sides].all(axis=1) & (spare + growth >= 0)
        return jnp.where(favoured & applies & (turns > after), turns, turns.size).min()

    def accept(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        turn, present, spare, count = carry
        place = turn % gains.shape[1]
        spare += jnp.where(present[sides[0, 0, place]], growth[0, place], growth[1, place])
        flips = (jnp.arange(len(present))[:, None] == sides[:, :, place].reshape(-1)).any(axis=1)
        present = (present ^ flips).at[padding].set(True)
        return next_turn(turn, present, spare), present, spare, count + 1

    present, spare = present.at[padding].set(True), spare_blocks.astype(int)
    start = (next_turn(jnp.array(-1), present, spare), present, spare, jnp.int32(0))
    _, present, _, count = jax.lax.while_loop(lambda carry: carry[0] < turns.size, accept, start)
    return present.at[padding].set(False), count
