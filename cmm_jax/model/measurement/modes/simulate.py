"""Drawing rows from blocks of modes."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cmm_jax.model.structure import Structure


@partial(jax.jit, static_argnums=1)
def simulate_given_classes(
    key: PRNGKeyArray,
    structure: Structure,
    cell_probs: Float[Array | np.ndarray, "classes cells"],
    classes: Int[Array | np.ndarray, " rows"],
) -> Int[Array, "rows variables"]:
    """Level codes for rows whose classes are known."""
    width = max(structure.n_cells)
    sizes = np.array(structure.n_cells)[:, None]
    starts = np.array([span.start for span in structure.spans])[:, None]
    within = np.arange(width)
    # Blocks are padded to one width so that a single loop body serves them all.
    padded = jnp.asarray(cell_probs)[:, starts + np.minimum(within, sizes - 1)] * (within < sizes)

    def draw_cells(block: tuple[PRNGKeyArray, Array]) -> Array:
        block_key, cumulative = block
        targets = (1 - jax.random.uniform(block_key, classes.shape, cumulative.dtype)) * cumulative[
            classes, -1
        ]
        by_class = jax.vmap(lambda sums: jnp.searchsorted(sums, targets))(cumulative)
        return by_class[classes, jnp.arange(len(classes))]

    keys = jax.random.split(key, len(structure.blocks))
    cells = jax.lax.map(draw_cells, (keys, jnp.cumsum(padded, axis=-1).swapaxes(0, 1)))
    levels = cells[structure.labels].T // structure.strides % np.array(structure.n_levels, np.int32)
    return levels.astype(jnp.int16)
