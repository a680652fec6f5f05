"""Draw the classes and gaps, and given them the blocks, the modes and the parameters."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import flat_blocks
from cmm_jax.inference.gibbs.counts import Given, UnitCells
from cmm_jax.inference.gibbs.latent import draw_latent
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.posterior.kernels.likelihood import log_joint, summed_out, tempered
from cmm_jax.inference.posterior.kernels.state import Accepted, Draw, Info, Setting, State
from cmm_jax.inference.posterior.membership import log_class_priors, log_occam_factor
from cmm_jax.model.priors import log_prior_classes


def step(
    key: PRNGKeyArray, state: State, setting: Setting, shape: SweepShape, draw: Draw
) -> tuple[State, Info]:
    data, effort, joint = setting.data, setting.effort.due(setting.number), log_joint(state, setting.data)
    latent = draw_latent(key, data, state.partition, tempered(state.parameters, data), joint)
    # A block that a unit did not show sums to 1 and is left out, unless a move may join it to another, or it
    # is raised to a power.
    shown_only = not shape.move_slots and data.power is None
    blocks = flat_blocks(data, state.partition, shape.cell_slots)
    cells = UnitCells.of(data, state.partition, blocks, latent.filled, shown_only=shown_only)
    counts = cells.tally(data.counts, shape, latent.classes)
    sizes = jax.ops.segment_sum(data.counts, latent.classes, shape.class_slots)
    if data.frozen is not None:
        counts, sizes = counts + data.frozen.counts, sizes + data.frozen.sizes
    resolution = data.resolution if data.power is None else data.resolution * data.power
    n_listed = effort.exchanges * (0 if setting.exchanges is None else setting.exchanges.n_listed)
    surprise = summed_out(data, joint) - xlogy(counts * resolution, state.parameters.cell_probs.T).sum()
    drawn = draw(Given(state.partition, counts, sizes, latent, resolution, effort.moves, n_listed, surprise))

    score, latent, sizes = drawn.score, drawn.given.latent, drawn.given.sizes * resolution
    log_mass = score + drawn.given.log_weight
    if data.predictors is None or state.coefficients is None:
        log_mass -= xlogy(sizes, state.parameters.proportions).sum()
    else:  # the logit takes the place of the Dirichlet
        logits = log_class_priors(data.predictors, state.coefficients)
        dirichlet = log_prior_classes(sizes, setting.rules.proportions)
        score += resolution * data.counts @ logits[jnp.arange(len(logits)), latent.classes] - dirichlet
        log_mass += log_occam_factor(state.coefficients, sizes, setting.rules.variance) - dirichlet
    accepted = Accepted(moves=drawn.scored.n_moves, exchanges=drawn.scored.n_exchanges)
    return state.at(drawn)._replace(latent=latent), Info(accepted, score, log_mass)
