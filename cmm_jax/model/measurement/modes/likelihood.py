"""The likelihood of rows, with missing values summed out."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cmm_jax.model.measurement.modes.patterns import NOTHING_SEEN, Patterns
from cmm_jax.model.structure import Parameters


def pattern_probs(
    patterns: Patterns, cell_probs: Float[Array, "cells ..."], n_patterns: int
) -> Float[Array, "patterns ..."]:
    """The probability of each pattern: the sum over the cells that agree with it."""
    linked = cell_probs[patterns.link_cell]
    sums = jax.ops.segment_sum(linked, patterns.link_pattern, n_patterns, indices_are_sorted=True)
    return sums.at[NOTHING_SEEN].set(1.0)


def log_joint(patterns: Patterns, parameters: Parameters) -> Float[Array, "rows classes"]:
    """log p(row, class). It is -inf where a class gives the row probability 0."""
    probs = pattern_probs(patterns, jnp.asarray(parameters.cell_probs).T, len(patterns.link_cell) + 1)
    log_probs = jnp.log(probs)
    n_rows = patterns.row_pattern.shape[1]
    log_prior = jnp.broadcast_to(jnp.log(parameters.proportions), (n_rows, probs.shape[1]))
    # A scan holds one block's terms at a time, whatever the number of blocks.
    total, _ = jax.lax.scan(
        lambda total, seen: (total + log_probs[seen], None),
        log_prior.astype(log_probs.dtype),
        patterns.row_pattern,
    )
    return total


def row_loglik(patterns: Patterns, parameters: Parameters) -> Float[Array, " rows"]:
    """log p(row), with the class summed out."""
    return jax.nn.logsumexp(log_joint(patterns, parameters), axis=1)


def class_probs(patterns: Patterns, parameters: Parameters) -> Float[Array, "rows classes"]:
    """p(class | row). Every row must be possible in some class."""
    return jax.nn.softmax(log_joint(patterns, parameters), axis=1)
