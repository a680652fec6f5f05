"""One Gibbs sweep, as a pure step `(key, state) -> (state, info)`. It needs float64."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import (
    Latent,
    Partition,
    as_filled,
    count_all_blocks,
    flat_blocks,
    partition_of,
)
from cmm_jax.inference.gibbs.cell_probs import draw_cell_probs
from cmm_jax.inference.gibbs.exchanges import Exchanges
from cmm_jax.inference.gibbs.latent import draw_latent
from cmm_jax.inference.gibbs.moves import update_partition
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.model.priors import draw_proportions, log_prior_classes
from cmm_jax.model.structure import Parameters, Structure


class ChainState(NamedTuple):
    """A sweep reads `partition` and `latent` only.

    `parameters` lay the cells out as `Structure` does, with zeros after them. `n_modes` has a row
    for each block's first variable, and zeros elsewhere.
    """

    partition: Partition
    latent: Latent
    n_modes: Int[Array | np.ndarray, "variable_slots class_slots"]
    parameters: Parameters


class SweepInfo(NamedTuple):
    """`score` is log p(filled rows, classes | new blocks) at the classes that the sweep started from.

    `item_loglik` is log p(filled rows | those classes, new parameters).
    """

    score: Float[Array, ""]
    best_modes: Int[Array, "variable_slots class_slots"]
    n_accepted: Int[Array, ""]
    item_loglik: Float[Array, ""]


def init(structure: Structure, latent: Latent, shape: SweepShape) -> ChainState:
    """A state with the given blocks, classes and filled gaps. The first sweep draws the rest."""
    slots = shape.class_slots
    return ChainState(
        partition_of(structure, shape.block_size),
        latent,
        np.zeros((len(structure.n_levels) + 1, slots), np.int32),
        Parameters(np.zeros(slots), np.zeros((slots, shape.cell_slots))),
    )


def sweep(
    key: PRNGKeyArray, state: ChainState, data: SweepData, rules: Rules, shape: SweepShape
) -> tuple[ChainState, SweepInfo]:
    """Update the blocks, then the numbers of modes, the parameters, the classes and the gaps."""
    state, data, rules = jax.tree.map(jnp.asarray, (state, data, rules))
    *keys, latent_key = jax.random.split(key, 4)
    state, info = draw_model(keys, state.partition, state.latent, data, rules, shape)
    return state._replace(latent=draw_latent(latent_key, data, state.partition, state.parameters)), info


def draw_model(
    keys: Sequence[PRNGKeyArray],
    partition: Partition,
    latent: Latent,
    data: SweepData,
    rules: Rules,
    shape: SweepShape,
    power: Float[ArrayLike, ""] = 1.0,
    exchanges: Exchanges | None = None,
) -> tuple[ChainState, SweepInfo]:
    """The half of a sweep that is given the classes, with all counts times `power`."""
    move_key, proportion_key, cell_key = keys
    given, (data, latent) = latent, as_filled(data._replace(resolution=data.resolution * power), latent)
    sizes = jax.ops.segment_sum(data.counts, latent.classes, shape.class_slots)
    if data.tally is not None:
        sizes = jnp.where(data.tally.in_use, data.tally.sizes, sizes)
    scored = update_partition(move_key, data, rules, latent, partition, shape, exchanges)
    blocks = flat_blocks(data, scored.partition, shape.cell_slots)
    counts = count_all_blocks(data, latent, scored.partition, blocks, shape)
    cell_probs = draw_cell_probs(cell_key, blocks, counts, jnp.asarray(data.resolution), scored, shape)
    parameters = Parameters(
        draw_proportions(proportion_key, sizes * data.resolution, rules.n_classes), cell_probs.T
    )
    score = scored.scores.log_evidence.sum() + log_prior_classes(sizes * data.resolution, rules.n_classes)
    item_loglik = xlogy(counts * data.resolution, cell_probs).sum()
    return (
        ChainState(scored.partition, given, scored.scores.n_modes, parameters),
        SweepInfo(score, scored.scores.best_modes, scored.n_accepted, item_loglik),
    )
