"""Swapping two classes' parameters, where classes have names: from labelled rows, or from their priors.

The other rows do not mind such a swap, so those two alone decide. Without it a chain would keep whichever
cluster it first gave to a name.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from cmm_jax.inference.gibbs.blocks import flat_blocks
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.posterior.kernels.likelihood import log_joint
from cmm_jax.inference.posterior.kernels.state import Info, Setting, State


def step(key: PRNGKeyArray, state: State, setting: Setting, shape: SweepShape) -> tuple[State, Info]:
    data, rules = setting.data, setting.rules
    classes, (proportions, cell_probs) = jnp.arange(shape.class_slots), state.parameters
    logliks = rules.proportions[:, None] * jnp.log(proportions).clip(-1e6)  # of each name with each class
    if rules.levels is not None:
        starts = flat_blocks(data, state.partition, shape.cell_slots).block_start
        logs = jnp.log(cell_probs).clip(-1e6)[:, starts[:, None] + jnp.arange(rules.levels.shape[1])]
        logliks += jnp.einsum("vln,cvl->nc", rules.levels, logs)
    if data.known is not None:
        labelled = (data.known == classes[:, None]) * data.counts * data.resolution
        logliks += labelled @ log_joint(state, data._replace(known=None)).clip(-1e6)

    def swap(order: Array, uniforms: Array) -> tuple[Array, None]:
        pair = (uniforms[:2] * rules.n_classes).astype(int)
        other = order.at[pair].set(order[pair[::-1]])
        gain = (logliks[classes, other] - logliks[classes, order]).sum()
        are_alike = jnp.all(rules.fixed_modes[:, pair[0]] == rules.fixed_modes[:, pair[1]])
        return jnp.where(are_alike & (jnp.log(uniforms[2]) < gain), other, order), None

    order = jax.lax.scan(swap, classes, jax.random.uniform(key, (len(classes), 3)))[0]
    parameters, coefficients = jax.tree.map(lambda leaf: leaf[order], (state.parameters, state.coefficients))
    return state._replace(
        parameters=parameters, n_modes=state.n_modes[:, order], coefficients=coefficients
    ), Info()
