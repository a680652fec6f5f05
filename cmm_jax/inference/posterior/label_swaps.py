"""Swapping two classes' parameters, where rows have known classes.

The prior and the other rows do not mind such a swap, so the labelled rows alone decide. Without it a chain
would keep whichever cluster it first gave to a label.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules


def draw_order(
    key: PRNGKeyArray, joint: Float[Array, "units class_slots"], data: SweepData, rules: Rules
) -> Int[Array, " class_slots"]:
    """The old number of each class, after some Metropolis swaps. `joint` takes no account of the labels."""
    classes = jnp.arange(joint.shape[1])
    labelled = (data.known == classes[:, None]) * data.counts * data.resolution
    logliks = labelled @ joint.clip(-1e6)  # of each label's rows in each class

    def swap(order: Array, uniforms: Array) -> tuple[Array, None]:
        pair = (uniforms[:2] * rules.n_classes).astype(int)
        other = order.at[pair].set(order[pair[::-1]])
        gain = (logliks[classes, other] - logliks[classes, order]).sum()
        are_alike = jnp.all(rules.fixed_modes[:, pair[0]] == rules.fixed_modes[:, pair[1]])
        return jnp.where(are_alike & (jnp.log(uniforms[2]) < gain), other, order), None

    return jax.lax.scan(swap, classes, jax.random.uniform(key, (len(classes), 3)))[0]
