"""Swapping two classes' parameters, where rows have known classes.

The prior and the other rows do not mind such a swap, so the labelled rows alone decide. Without it a chain
would keep whichever cluster it first gave to a label.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.posterior.kernels.likelihood import log_joint
from cmm_jax.inference.posterior.kernels.state import Info, Setting, State


def step(key: PRNGKeyArray, state: State, setting: Setting, shape: SweepShape) -> tuple[State, Info]:
    data, rules = setting.data, setting.rules
    joint = log_joint(state, data._replace(known=None))
    classes = jnp.arange(shape.class_slots)
    labelled = (data.known == classes[:, None]) * data.counts * data.resolution
    logliks = labelled @ joint.clip(-1e6)  # of each label's rows in each class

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
