"""Cheap sweeps between the classes and the parameters, with the blocks and the filled gaps held.

Where classes overlap, each sweep moves them only a little, so many are needed. One costs a small part of the
kernel `blocks`, since it needs no evidence and finds each unit's cells in a table. Blocks that a unit did not
show are left out, or their filled answers would hold the parameters back.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import flat_blocks
from cmm_jax.inference.gibbs.counts import UnitCells
from cmm_jax.inference.gibbs.latent import draw_classes
from cmm_jax.inference.gibbs.masses import update_masses
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.posterior.kernels import class_sizes
from cmm_jax.inference.posterior.kernels.likelihood import log_priors
from cmm_jax.inference.posterior.kernels.state import Info, Setting, State


def step(key: PRNGKeyArray, state: State, setting: Setting, shape: SweepShape) -> tuple[State, Info]:
    assert state.latent is not None
    data, latent = setting.data, state.latent
    blocks = flat_blocks(data, state.partition, shape.cell_slots)
    cells = UnitCells.of(data, state.partition, blocks, latent.filled, shown_only=True)
    # Masses are continuous, so classes agree on a cell only if they share its block.
    firsts = state.parameters.cell_probs[:2, blocks.block_start]
    is_shared = (firsts[0] == firsts[-1])[:, None] & shape.share

    def sweep(number: Array, state: State) -> State:
        class_key, mass_key, size_key = jax.random.split(jax.random.fold_in(key, number), 3)
        probs = jnp.asarray(state.parameters.cell_probs).T
        classes = draw_classes(class_key, log_priors(state, data) + cells.log_density(probs))
        counts = cells.tally(data.counts, shape, classes) + (0 if data.frozen is None else data.frozen.counts)
        if shape.share:
            counts = jnp.where(is_shared[blocks.cell_block], counts.sum(axis=1, keepdims=True), counts)
        probs, n_modes = update_masses(
            mass_key, blocks, counts * data.resolution, probs, setting.rules, shape
        )
        if shape.share:
            probs = jnp.where(is_shared[blocks.cell_block], probs[:, :1], probs)
            n_modes = jnp.where(is_shared, n_modes[:, :1], n_modes)
        parameters = state.parameters._replace(cell_probs=probs.T)
        state = state._replace(
            parameters=parameters, n_modes=n_modes, latent=latent._replace(classes=classes)
        )
        return class_sizes.step(size_key, state, setting, shape)[0]

    return jax.lax.fori_loop(0, setting.effort.due(setting.number).sweeps, sweep, state), Info()
