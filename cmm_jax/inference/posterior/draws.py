"""Recording the draws of chains, with label switching undone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cmm_jax.inference.gibbs.latent import log_joint_of_units
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.gibbs.visit import Visit
from cmm_jax.inference.posterior.quantities import Quantities, partition_from_leaders, quantities_of
from cmm_jax.inference.posterior.relabel import match_classes, reorder
from cmm_jax.inference.posterior.target import Target
from cmm_jax.model.structure import Parameters
from cmm_jax.runtime.shapes import bucket


class Draws(NamedTuple):
    """Leading axes are chain and draw. Whole parameters are large, so only the `kept` draws have them.

    `cell_probs` is None unless the blocks are held; otherwise a cell means something else in each draw.
    """

    quantities: Quantities
    cell_probs: Float[np.ndarray, "chains draws classes cells"] | None
    score: Float[np.ndarray, "chains draws"]
    n_accepted: Int[np.ndarray, "chains draws"]
    kept: Int[np.ndarray, " kept"]
    leader: Int[np.ndarray, "chains kept variable_slots"]
    parameters: Parameters


class Segment(NamedTuple):
    """A stretch of `Draws` with the classes as the chains numbered them, and features to match them."""

    quantities: Quantities
    features: Float[np.ndarray, "chains draws classes features"]
    cell_probs: Float[Array | np.ndarray, "chains draws classes cells"] | None
    score: Float[np.ndarray, "chains draws"]
    n_accepted: Int[np.ndarray, "chains draws"]
    leader: Int[np.ndarray, "chains kept variable_slots"]
    parameters: Parameters


class Recorder:
    """Takes the chains' records a segment at a time, and holds on to what the result needs."""

    def __init__(
        self, target: Target, kept: Int[np.ndarray, " kept"], segments: Sequence[Segment] = ()
    ) -> None:
        self.target, self.kept, self.segments = target, kept, list(segments)
        self._n_draws = sum(segment.score.shape[1] for segment in segments)

    def add(self, visits: Visit) -> None:
        """The next draws, with the axes chain and draw."""
        length = visits.score.shape[1]
        keep = np.isin(self._n_draws + np.arange(length), self.kept)
        whole = jax.tree.map(lambda leaf: leaf[:, keep], (visits.leader, visits.parameters))
        held = self.target.plan.blocks
        cell_probs = None if held is None else visits.parameters.cell_probs[..., : held.total_cells].copy()
        score, n_accepted = np.asarray(visits.score), np.asarray(visits.n_accepted)
        quantities, features = describe(self.target, visits)
        self.segments.append(Segment(quantities, features, cell_probs, score, n_accepted, *whole))
        self._n_draws += length

    def finish(self) -> Draws:
        quantities, features, cell_probs, score, n_accepted, leader, parameters = jax.tree.map(
            lambda *segments: np.concatenate(segments, axis=1), *self.segments
        )
        self.segments.clear()
        order = class_order(self.target, quantities.proportions, features, score)
        quantities = Quantities(
            reorder(quantities.proportions, order),
            reorder(quantities.level_probs, order),
            quantities.block,
            reorder(quantities.n_modes, order),
        )
        parameters = Parameters(*(reorder(array, order[:, self.kept]) for array in parameters))
        cell_probs = None if cell_probs is None else reorder(cell_probs, order)
        return Draws(quantities, cell_probs, score, n_accepted, self.kept, leader, parameters)


def describe(
    target: Target, visits: Visit
) -> tuple[Quantities, Float[np.ndarray, "chains draws classes features"]]:
    """The quantities of each chain's draws, and the features by which their classes are matched."""
    n_chains, length = visits.score.shape
    # Segments differ in length, and each new length would be compiled.
    chain, draw = np.divmod(np.arange(bucket(n_chains * length, 16)) % (n_chains * length), length)
    with jax.enable_x64(True):
        flat = jax.tree.map(lambda leaf: leaf[chain, draw], visits)
        described = jax.device_get(_describe(flat, target.probes, target.plan.n_levels, target.shape))
    return jax.tree.map(
        lambda leaf: leaf[: n_chains * length].reshape(n_chains, length, *leaf.shape[1:]), described
    )


@partial(jax.jit, static_argnames=("n_levels", "shape"))
def _describe(
    visits: Visit, probes: SweepData, n_levels: tuple[int, ...], shape: SweepShape
) -> tuple[Quantities, Array]:
    def one(visit: Visit) -> tuple[Quantities, Array]:
        partition = partition_from_leaders(jnp.asarray(visit.leader), shape.block_size)
        quantities = quantities_of(visit, partition, n_levels, shape.widths[-1])
        class_probs = jax.nn.softmax(log_joint_of_units(probes, partition, visit.parameters))
        # The level probabilities weigh little, and settle classes too small to hold any probe.
        features = jnp.concatenate([class_probs.T, quantities.level_probs / len(n_levels) ** 0.5], axis=1)
        return quantities, features.astype(jnp.float32)

    return jax.lax.map(one, visits)


def class_order(
    target: Target,
    proportions: Float[np.ndarray, "chains draws classes"],
    features: Float[np.ndarray, "chains draws classes features"],
    score: Float[np.ndarray, "chains draws"],
) -> Int[np.ndarray, "chains draws classes"]:
    """The old number of each class: a fit's own numbers stay, and otherwise mean proportions fall."""
    flat = features.reshape(-1, *features.shape[2:])
    pivot = flat[score.argmax() if target.fitted is None else 0]
    order = match_classes(flat, pivot, target.exchangeable).reshape(proportions.shape)
    if target.fitted is not None or not target.exchangeable.all():
        return order
    return order[..., np.argsort(-reorder(proportions, order).mean(axis=(0, 1)), kind="stable")]
