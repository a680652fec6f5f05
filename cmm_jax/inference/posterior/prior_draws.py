"""Independent draws from the prior of the Gibbs sampler's target: its own draw, given no rows."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import Partition, leaders_of, partition_of, with_blocks
from cmm_jax.inference.gibbs.counts import Given, Latent
from cmm_jax.inference.gibbs.model_draw import draw_model
from cmm_jax.inference.gibbs.moves import Choice, draw_choices, propose
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape
from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.draws import Segment
from cmm_jax.inference.posterior.kernels.state import Info, State
from cmm_jax.inference.posterior.membership import log_class_priors
from cmm_jax.inference.posterior.recording import describe
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Trace, trace_of
from cmm_jax.runtime.fast_keys import fast_key
from cmm_jax.runtime.threads import jit_for_one_core

_MOVES = 40  # for each variable, after which a partition has forgotten its start


def draw_from_prior(target: Target, n_draws: int) -> Segment:
    """As one chain."""
    plan, shape = target.plan, target.shape
    words = plan.rng(Stream.PRIOR).integers(1 << 32, size=(n_draws, 2), dtype=np.uint32)
    start, n_variables = partition_of(plan.blocks or plan.units, shape.block_size), len(plan.n_levels)
    # The answers chose the neighbours, and are not even to steer the moves.
    data = target.data._replace(neighbours=(np.arange(n_variables)[:, None] + 1) % n_variables)

    def draw_all(words: Array, data: SweepData, rules: Rules) -> Trace:
        return jax.lax.map(lambda own: _draw(fast_key(own), start, data, rules, shape), words)

    with jax.enable_x64(True):
        traces = jit_for_one_core(draw_all, small_operations=True)(words, data, target.rules)
        return describe(target, jax.tree.map(lambda leaf: np.asarray(leaf)[None], traces))


def _draw(key: PRNGKeyArray, start: Partition, data: SweepData, rules: Rules, shape: SweepShape) -> Trace:
    move_key, model_key, coefficient_key = jax.random.split(key, 3)

    def move(now: Partition, choice: Choice) -> tuple[Partition, None]:
        proposal = propose(data, rules, now, choice)
        moved = with_blocks(now, proposal.members)[0]
        gain = rules.log_block_weight * (leaders_of(moved)[1] - leaders_of(now)[1])
        accepted = proposal.allowed & (choice.log_uniform < gain + proposal.log_ratio)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, now), None

    partition = jax.tree.map(jnp.asarray, start)
    if shape.move_slots:
        choices = draw_choices(move_key, data, _MOVES * shape.move_slots, shape.block_size)
        partition = jax.lax.scan(move, partition, choices)[0]
    nothing = jnp.zeros((shape.cell_slots, shape.class_slots), jnp.int32)
    given = Given(partition, nothing, nothing[0], Latent(jnp.zeros_like(data.counts), data.gappy))
    drawn = draw_model(model_key, data, rules, None, shape, given)
    state = State(partition, drawn.parameters, drawn.scored.scores.n_modes)
    if data.predictors is not None:
        normals = jax.random.normal(coefficient_key, (shape.class_slots, data.predictors.shape[1]))
        coefficients = normals * rules.variance**0.5
        sizes = data.counts @ jnp.exp(log_class_priors(data.predictors, coefficients)) / data.counts.sum()
        state = state._replace(
            parameters=state.parameters._replace(proportions=sizes), coefficients=coefficients
        )
    return trace_of(state, Info(), np.zeros(()))
