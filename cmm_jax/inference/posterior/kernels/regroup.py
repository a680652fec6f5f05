"""Regroup a few variables with the classes and gaps summed out.

Drawn classes fit the blocks that they were drawn under, the more so the more rows there are. On a few
thousand, that bars moves to blocks that are far likelier. Here a short EM, with all other parameters held,
gives expected counts for the old blocks and for the new. The new parameters are drawn given their counts, and
the old counts give the density of the way back.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import Partition, flat_blocks, has_blocks, with_blocks
from cmm_jax.inference.gibbs.counts import Given, UnitCells
from cmm_jax.inference.gibbs.exchanges import SIDE_BLOCKS, propose_exchange
from cmm_jax.inference.gibbs.moves import draw_choices, propose, spare_blocks
from cmm_jax.inference.gibbs.sweep_data import SOFT_RESOLUTION, SweepData
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.posterior.kernels.likelihood import (
    log_joint,
    log_priors,
    metropolis,
    of_both,
    summed_out,
)
from cmm_jax.inference.posterior.kernels.state import Accepted, Draw, Info, Setting, State

_EM_STEPS = 4
_LISTED_SHARE = 0.4  # of the proposals; the others are blind


def step(
    key: PRNGKeyArray, state: State, setting: Setting, shape: SweepShape, draw: Draw
) -> tuple[State, Info]:
    assert state.latent is not None
    (proposal_key, uniform_key), data = jax.random.split(key), setting.data
    both, log_ratio = _propose(proposal_key, state.partition, setting, shape)
    counts = _expected_counts(state, data, both, shape)
    nobody = jnp.zeros(shape.class_slots, jnp.int32)
    drawn = draw(Given(both, counts, nobody, state.latent, log_weight=log_ratio))

    both, counts = drawn.given.partition, drawn.given.counts * SOFT_RESOLUTION
    members, laid = jnp.asarray(both.members), flat_blocks(data, both, shape.cell_slots)
    is_old = has_blocks(state.partition, members)
    partition, replace = with_blocks(state.partition, jnp.where(is_old[:, None], data.n_variables, members))
    starts = jnp.asarray(flat_blocks(data, state.partition, shape.cell_slots).block_start)
    pool = jnp.hstack([state.parameters.cell_probs, drawn.parameters.cell_probs])

    def cells(blocks: Partition, first_cells: Array) -> Array:
        """The probabilities of these blocks, which begin at those places of the pool."""
        flat = flat_blocks(data, blocks, shape.cell_slots)
        places = (first_cells - flat.block_start)[flat.cell_block] + jnp.arange(shape.cell_slots)
        return jnp.where(flat.cell_block < data.n_variables, pool[:, places], 0.0)

    new_starts = shape.cell_slots + laid.block_start
    there = state._replace(
        partition=partition,
        parameters=state.parameters._replace(cell_probs=cells(partition, replace(starts, new_starts))),
        n_modes=replace(jnp.asarray(state.n_modes), drawn.scored.scores.n_modes),
    )
    # Given counts, a block's density over its prior is their likelihood over their evidence.
    probs = cells(both, jnp.where(is_old, starts[members[:, 0]], new_starts))
    densities = laid.sums(xlogy(counts, probs.T).sum(axis=1)) - drawn.scored.scores.log_evidence
    evaluate = partial(of_both, lambda one: summed_out(data, log_joint(one, data)), state, there)
    logliks = jax.lax.cond(is_old.any(), evaluate, lambda: jnp.zeros(2))
    log_ratio = drawn.given.log_weight + logliks[1] - logliks[0] + jnp.where(is_old, 1.0, -1.0) @ densities
    state, accepted = metropolis(jax.random.uniform(uniform_key), log_ratio, state, there)
    return state, Info(Accepted(regroupings=accepted))


def _propose(
    key: PRNGKeyArray, partition: Partition, setting: Setting, shape: SweepShape
) -> tuple[Partition, Float[Array, ""]]:
    """The old and the new blocks side by side, as if they were one partition, and the log proposal ratio."""
    kind_key, blind_key, listed_key = jax.random.split(key, 3)
    data, filler = setting.data, setting.data.n_variables
    choice = jax.tree.map(lambda values: values[0], draw_choices(blind_key, data, 1, shape.block_size))
    blind = propose(data, setting.rules, partition, choice)
    members = jnp.vstack([partition.members[blind.old_leaders], blind.members])
    members = jnp.pad(members, ((0, 2 * SIDE_BLOCKS - len(members)), (0, 0)), constant_values=filler)
    log_ratio = jnp.where(blind.allowed, blind.log_ratio, -jnp.inf)
    if setting.exchanges is not None:
        present = has_blocks(partition, jnp.asarray(setting.exchanges.members))
        spare = spare_blocks(partition, setting.rules)
        listed, listed_ratio = propose_exchange(listed_key, setting.exchanges, present, spare)
        is_listed = jax.random.uniform(kind_key) < _LISTED_SHARE
        members = jnp.where(is_listed, listed, members)
        log_ratio = jnp.where(is_listed, listed_ratio, log_ratio)
    is_real = members[:, 0] != filler
    spare_cells = shape.cell_slots - shape.widths[-1] - data.n_levels[members].prod(axis=1) @ is_real
    fits = (is_real.sum() <= filler) & (spare_cells >= 0) & (log_ratio > -jnp.inf)
    slots = jnp.arange(filler + 1, dtype=jnp.int32)
    is_used = fits & (slots < is_real.sum())
    members = members[(is_real & (jnp.cumsum(is_real) == slots[:, None] + 1)).argmax(axis=1)]
    both = Partition(jnp.where(is_used, slots, filler), jnp.where(is_used[:, None], members, filler))
    return both, jnp.where(fits, log_ratio, -jnp.inf)


def _expected_counts(
    state: State, data: SweepData, both: Partition, shape: SweepShape
) -> Int[Array, "cell_slots class_slots"]:
    """They ignore the old blocks' parameters, so the way back finds the same. Gaps are left out."""
    filler, laid = data.n_variables, flat_blocks(data, both, shape.cell_slots)
    is_changed = (jnp.arange(filler + 1)[:, None] == both.members.ravel()).any(axis=1)
    others = UnitCells.of(data, state.partition, flat_blocks(data, state.partition, shape.cell_slots), None)
    others = others._replace(partition=_only(state.partition, ~is_changed))
    rest = log_priors(state, data) + others.log_density(jnp.asarray(state.parameters.cell_probs).T)
    cells = UnitCells.of(data, both, laid, None)
    is_old = has_blocks(state.partition, jnp.asarray(both.members))

    def by_em(is_own: Array) -> Array:
        own = cells._replace(partition=_only(both, is_own))

        def em_step(_: Array, counts: Array) -> Array:
            smoothed = (counts + 0.5) * (laid.cell_block < filler)[:, None]
            joint = rest + own.log_density(smoothed / laid.sums(smoothed)[laid.cell_block])
            return own.tally(jax.nn.softmax(joint) * (data.counts * data.resolution)[:, None], shape)

        n_steps = _EM_STEPS * (both.leader[0] == 0)
        return jax.lax.fori_loop(0, n_steps, em_step, jnp.zeros((shape.cell_slots, shape.class_slots)))

    counts = jax.lax.map(by_em, jnp.stack([is_old, ~is_old])).sum(axis=0)
    return jnp.rint(counts / SOFT_RESOLUTION).astype(jnp.int32)


def _only(partition: Partition, wanted: Bool[Array, " variable_slots"]) -> Partition:
    return partition._replace(leader=jnp.where(wanted, partition.leader, len(wanted) - 1))
