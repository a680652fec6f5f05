"""The draw of each unit's class with its gaps summed out, and then of the gaps given the class."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cmm_jax.inference.gibbs import gaps
from cmm_jax.inference.gibbs.blocks import Partition, count_cells, flat_blocks, leaders_of, over_blocks
from cmm_jax.inference.gibbs.counts import Latent, UnitCells, cell_numbers
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.model.structure import Parameters
from cmm_jax.model.variates import pick

_BLOCKS_PER_LOG = 8  # so few probabilities can be multiplied without underflow


def draw_classes(key: PRNGKeyArray, joint: Float[Array, "units class_slots"]) -> Int[Array, " units"]:
    return pick(jax.random.uniform(key, (len(joint),)), jnp.exp(joint - joint.max(axis=1, keepdims=True)))


@jax.jit
def draw_latent(
    key: PRNGKeyArray,
    data: SweepData,
    partition: Partition,
    parameters: Parameters,
    joint: Float[Array, "units class_slots"],
) -> Latent:
    """The cell probabilities need not add up to 1, so a power of them gives a tempered draw."""
    class_key, gap_key = jax.random.split(key)
    classes = draw_classes(class_key, joint)
    n_gappy = data.gappy.shape[1]
    if not n_gappy or _drops_gaps(data, partition):
        return Latent(classes, data.gappy)
    modes, own = gaps.list_modes(data, partition, jnp.asarray(parameters.cell_probs).T), classes[:n_gappy]

    def fill(leader: Array, members: Array, filled: Array) -> Array:
        uniforms = jax.random.uniform(jax.random.fold_in(gap_key, leader), (n_gappy,))
        totals = gaps.seen_probs(data, modes, members)[own, jnp.arange(n_gappy)]
        levels = gaps.fill_block(uniforms, data, modes, members, own, totals)

        def put(place: Array, filled: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(filled, levels[place], members[place], 0)

        return jax.lax.fori_loop(0, (members < data.n_variables).sum(), put, filled)

    return Latent(classes, over_blocks(partition, fill, jnp.asarray(data.gappy)))


@jax.jit
def log_density_of_units(
    data: SweepData, partition: Partition, parameters: Parameters
) -> Float[Array, "units class_slots"]:
    """log p(what a unit shows | class): the core's likelihood, for a partition known only on the device."""
    cell_probs = jnp.asarray(parameters.cell_probs).T
    if _drops_gaps(data, partition):
        blocks = flat_blocks(data, partition, len(cell_probs))
        return UnitCells.of(data, partition, blocks, None).log_density(cell_probs)
    log_probs = jnp.log(cell_probs)

    def add_block(_: Array, members: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first_cell, total = carry
        total += log_probs[first_cell + cell_numbers(data, data.complete, members)]
        return first_cell + count_cells(data, members), total

    complete = jnp.zeros((data.complete.shape[1], cell_probs.shape[1]))
    complete = over_blocks(partition, add_block, (jnp.int32(0), complete))[1]
    if not data.gappy.size:
        return complete
    return jnp.concatenate([_log_density_with_gaps(data, partition, cell_probs).T, complete])


def _drops_gaps(data: SweepData, partition: Partition) -> bool:
    """Where every variable stays alone, a gap is a block that was not shown, and needs no filling."""
    return partition.members.shape[1] == 1 and data.power is None


def _log_density_with_gaps(
    data: SweepData, partition: Partition, cell_probs: Float[Array, "cell_slots class_slots"]
) -> Float[Array, "class_slots gappy_units"]:
    """Logarithms cost more than all the rest, so several blocks share one."""
    modes, (leaders, n_blocks) = gaps.list_modes(data, partition, cell_probs), leaders_of(partition)
    ones = jnp.ones((cell_probs.shape[1], data.gappy.shape[1]))

    def multiply(block: Array, product: Array) -> Array:
        return product * gaps.seen_probs(data, modes, jnp.asarray(partition.members)[leaders[block]])

    def add_run(run: Array, total: Array) -> Array:
        first = run * _BLOCKS_PER_LOG
        return total + jnp.log(
            jax.lax.fori_loop(first, jnp.minimum(first + _BLOCKS_PER_LOG, n_blocks), multiply, ones)
        )

    return jax.lax.fori_loop(0, -(-n_blocks // _BLOCKS_PER_LOG), add_run, 0 * ones)
