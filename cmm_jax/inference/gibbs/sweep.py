"""The half of a Gibbs sweep that is given the classes. It is pure, and needs float64."""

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
)
from cmm_jax.inference.gibbs.cell_probs import draw_cell_probs
from cmm_jax.inference.gibbs.exchanges import Exchanges
from cmm_jax.inference.gibbs.moves import update_partition
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.model.priors import draw_proportions, log_prior_classes
from cmm_jax.model.structure import Parameters


class ChainState(NamedTuple):
    """`parameters` lay the cells out as `Structure` does, with zeros after them. `n_modes` has a row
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
    n_accepted: Int[Array, ""]
    item_loglik: Float[Array, ""]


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
    """Update the blocks, then the numbers of modes and the parameters, with all counts times `power`."""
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
        SweepInfo(score, scored.n_accepted, item_loglik),
    )
