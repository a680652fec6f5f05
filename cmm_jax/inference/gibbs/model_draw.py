"""The draw of blocks, numbers of modes and parameters given counts. It is pure, and needs float64."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import BlockScore, flat_blocks
from cmm_jax.inference.gibbs.cell_probs import draw_cell_probs
from cmm_jax.inference.gibbs.counts import Given, UnitCells
from cmm_jax.inference.gibbs.exchanges import Exchanges
from cmm_jax.inference.gibbs.masses import draw_saturated, most_modes, with_own_levels
from cmm_jax.inference.gibbs.moves import Scored, update_partition
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.model.priors import draw_proportions, log_prior_classes
from cmm_jax.model.structure import Parameters


class Drawn(NamedTuple):
    """`score` is log p(counts, classes | the new blocks)."""

    given: Given
    scored: Scored
    parameters: Parameters
    score: Float[Array, ""]


def draw_model(
    key: PRNGKeyArray,
    data: SweepData,
    rules: Rules,
    exchanges: Exchanges | None,
    shape: SweepShape,
    given: Given,
) -> Drawn:
    move_key, proportion_key, cell_key = jax.random.split(key, 3)
    resolution, counts = jnp.asarray(given.resolution), given.counts
    sizes = given.sizes * resolution
    proportions = draw_proportions(proportion_key, sizes, rules.proportions)

    def drawn(scored: Scored, cell_probs: Array) -> Drawn:
        score = scored.scores.log_evidence.sum() + log_prior_classes(sizes, rules.proportions)
        return Drawn(given, scored, Parameters(proportions, cell_probs.T), score)

    if shape.saturated:  # which spares the evidence, and with it half of the compiling
        blocks, none = flat_blocks(data, given.partition, shape.cell_slots), jnp.int32(0)
        cell_probs, by_class = draw_saturated(cell_key, blocks, counts * resolution, rules)
        scores = BlockScore(by_class.sum(axis=1), most_modes(blocks, shape), jnp.zeros_like(by_class))
        return drawn(Scored(given.partition, scores, none, none), cell_probs)
    scored = update_partition(move_key, data._replace(resolution=resolution), rules, given, shape, exchanges)
    blocks = flat_blocks(data, scored.partition, shape.cell_slots)

    def count_again() -> Array:
        cells = UnitCells.of(data, scored.partition, blocks, given.latent.filled)
        return cells.tally(jnp.asarray(data.counts), shape, jnp.asarray(given.latent.classes))

    if shape.move_slots:
        counts = jax.lax.cond(scored.n_moves + scored.n_exchanges > 0, count_again, lambda: given.counts)
    probs = draw_cell_probs(cell_key, blocks, counts, resolution, scored, rules, shape)
    if rules.levels is not None:  # a block need not lie at its first variable's slot
        rules = rules._replace(levels=rules.levels[scored.partition.members[:, 0]])
    return drawn(scored, with_own_levels(cell_key, blocks, counts * resolution, probs, rules))
