"""Recording the draws of chains, with label switching undone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cmm_jax.inference.posterior import row_model
from cmm_jax.inference.posterior.clusterings.grouping import group_draws, memberships_of
from cmm_jax.inference.posterior.quantities import Quantities
from cmm_jax.inference.posterior.target import N_PROBES, Target
from cmm_jax.inference.posterior.walkers import Trace
from cmm_jax.model.order import by_falling_size, closest_orders, match_draws, reorder
from cmm_jax.model.structure import Parameters


class Draws(NamedTuple):
    """Leading axes are chain and draw. Whole parameters are large, so only the `kept` draws have them.

    `cell_probs` is None unless the blocks are held; otherwise a cell means something else in each draw.
    Coefficients are in the user's units, against class 0. `clustering` numbers the distinct clusterings.
    """

    quantities: Quantities
    cell_probs: Float[np.ndarray, "chains draws classes cells"] | None
    score: Float[np.ndarray, "chains draws"]
    n_accepted: Int[np.ndarray, "chains draws"]
    n_jumps: Int[np.ndarray, "chains draws"]
    kept: Int[np.ndarray, " kept"]
    leader: Int[np.ndarray, "chains kept variable_slots"]
    parameters: Parameters
    clustering: Int[np.ndarray, "chains draws"]
    memberships: Float[np.ndarray, "chains draws classes probes"]


class Segment(NamedTuple):
    """A stretch of `Draws` with the classes as the chains numbered them, and features to match them.

    `number` counts the draws since the warm-up, from 1. `n_jumps` is a running total.
    """

    quantities: Quantities
    features: Float[np.ndarray, "chains draws classes features"]
    cell_probs: Float[Array | np.ndarray, "chains draws classes cells"] | None
    score: Float[np.ndarray, "chains draws"]
    n_accepted: Int[np.ndarray, "chains draws"]
    n_jumps: Int[np.ndarray, "chains draws"]
    leader: Int[np.ndarray, "chains whole variable_slots"]
    parameters: Parameters
    number: Int[np.ndarray, " draws"]
    whole: Bool[np.ndarray, " draws"]

    def take(self, wanted: Bool[np.ndarray, " draws"]) -> Segment:
        each = jax.tree.map(lambda leaf: leaf[:, wanted], self[:6])
        whole = jax.tree.map(lambda leaf: leaf[:, wanted[self.whole]], self[6:8])
        return Segment._make([*each, *whole, self.number[wanted], self.whole[wanted]])


class Recorder:
    """Takes the chains' records a segment at a time, and holds on to what the result needs.

    A run may go on past `n_draws`. The result is then as many draws, spread evenly over its last four
    fifths, and the records are thinned as it goes, so that memory stays bounded.
    """

    def __init__(
        self, target: Target, n_draws: int, kept: Int[np.ndarray, " kept"], segments: Sequence[Segment] = ()
    ) -> None:
        self.target, self.n_draws, self.kept, self.segments = target, n_draws, kept, list(segments)
        self.length = int(segments[-1].number[-1]) if segments else 0

    @property
    def stride(self) -> int:
        """The gap between the records that are still needed."""
        return 1 << max(0, (4 * self.length // (5 * self.n_draws)).bit_length() - 1)

    def add(self, traces: Trace, gap: int = 1) -> None:
        """The next draws, which lie `gap` apart, with the axes chain and draw."""
        number, stride = self.length + gap * np.arange(1, traces.score.shape[1] + 1), self.stride
        whole = np.isin(number - 1, self.kept) | (number % self._whole_gap() == 0)
        held = self.target.plan.blocks
        cell_probs = None if held is None else traces.parameters.cell_probs[..., : held.total_cells].copy()
        stats = map(np.asarray, (traces.score, traces.n_accepted, traces.n_jumps))
        models = jax.tree.map(lambda leaf: leaf[:, whole], (traces.leader, traces.parameters))
        self.segments.append(
            Segment._make([*describe(self.target, traces), cell_probs, *stats, *models, number, whole])
        )
        self.length = int(number[-1])
        if self.stride > stride:
            # A checkpoint may not have the last records yet, and reads the length from the very last.
            self.segments[:-1] = [one.take(self._is_needed(one.number)) for one in self.segments[:-1]]

    def result(self) -> Draws:
        """The draws so far."""
        number, whole = (np.concatenate([one[place] for one in self.segments]) for place in (-2, -1))
        if self.length <= self.n_draws:
            chosen, kept = number, number[np.isin(number - 1, self.kept)]
        else:
            needed = self._is_needed(number)
            kept = _spread(number[needed & whole & (number % self._whole_gap() == 0)], len(self.kept))
            chosen = np.union1d(kept, _spread(np.setdiff1d(number[needed], kept), self.n_draws - len(kept)))
        parts = [one.take(np.isin(one.number, chosen)) for one in self.segments if len(one.number)]
        quantities, features, cell_probs, score, n_accepted, n_jumps, *models = jax.tree.map(
            lambda *segments: np.concatenate(segments, axis=1), *(one[:8] for one in parts)
        )
        wanted = np.isin(chosen[np.isin(chosen, number[whole])], kept)
        leader, parameters = models if wanted.all() else jax.tree.map(lambda leaf: leaf[:, wanted], models)
        places = np.searchsorted(chosen, kept)
        memberships = features[..., :N_PROBES]
        clustering = group_draws(np.concatenate(memberships), self.target.exchangeable).reshape(score.shape)
        order = class_order(self.target, quantities.proportions, features, clustering)
        quantities = Quantities(
            reorder(quantities.proportions, order),
            reorder(quantities.level_probs, order),
            quantities.block,
            reorder(quantities.n_modes, order),
            _against_class_0(self.target, quantities.coefficients, order),
        )
        parameters = Parameters(*(reorder(array, order[:, places]) for array in parameters))
        cell_probs = None if cell_probs is None else reorder(cell_probs, order)
        n_jumps = np.diff(n_jumps, prepend=n_jumps[:, :1])
        return Draws(
            quantities,
            cell_probs,
            score,
            n_accepted,
            n_jumps,
            places,
            leader,
            parameters,
            clustering,
            memberships,
        )

    def _whole_gap(self) -> int:
        return self.stride * (self.n_draws // len(self.kept))

    def _is_needed(self, number: Int[np.ndarray, " draws"]) -> Bool[np.ndarray, " draws"]:
        n_dropped = min(self.length // 5, self.length - self.n_draws * self.stride)
        return (number > n_dropped) & (number % self.stride == 0)


def _against_class_0(
    target: Target,
    whitened: Float[np.ndarray, "chains draws classes predictors"] | None,
    order: Int[np.ndarray, "chains draws classes"],
) -> Float[np.ndarray, "chains draws classes predictors"] | None:
    if whitened is None:
        return None
    ordered = reorder(whitened, order)
    return (ordered - ordered[:, :, :1]) @ target.whitening.T


def _spread(values: Int[np.ndarray, " values"], count: int) -> Int[np.ndarray, " count"]:
    count = min(count, len(values))
    return values[np.arange(count) * len(values) // max(count, 1)]


def describe(
    target: Target, traces: Trace
) -> tuple[Quantities, Float[np.ndarray, "chains draws classes features"]]:
    """The quantities of each chain's draws, and the features by which their classes are matched."""
    n_levels, steps, leader = target.plan.n_levels, traces.score.shape, np.asarray(traces.leader)
    cell_probs = np.concatenate(np.asarray(traces.parameters.cell_probs))
    level_probs = row_model.level_probs(n_levels, np.concatenate(leader), cell_probs)
    level_probs, leader = level_probs.reshape(*steps, *level_probs.shape[1:]), leader[..., :-1]
    numbers = np.cumsum(leader == np.arange(len(n_levels)), axis=2, dtype=np.int32) - 1
    n_modes = np.take_along_axis(np.asarray(traces.n_modes), leader[..., None], axis=2).swapaxes(2, 3)
    block, proportions = np.take_along_axis(numbers, leader, axis=2), traces.parameters.proportions
    # The level probabilities weigh little, and settle classes too small to hold any probe.
    features = [memberships_of(target, traces), level_probs / len(n_levels) ** 0.5]
    return (
        Quantities(proportions, level_probs, block, n_modes, traces.coefficients),
        np.concatenate(features, axis=3, dtype=np.float32),
    )


def class_order(
    target: Target,
    proportions: Float[np.ndarray, "chains draws classes"],
    features: Float[np.ndarray, "chains draws classes features"],
    clustering: Int[np.ndarray, "chains draws"],
) -> Int[np.ndarray, "chains draws classes"]:
    """The old number of each class: a fit's own numbers stay, and otherwise mean proportions fall.

    Draws are matched within their clustering first, since another one says little about their classes.
    """
    order, first = np.empty(proportions.shape, int), None
    for number in range(clustering.max() + 1):
        own = features[clustering == number]
        within = match_draws(own, own[0], target.exchangeable)
        centre = reorder(own, within).mean(axis=0)
        first = (centre if target.fitted is None else features[0, 0]) if first is None else first
        order[clustering == number] = within[:, closest_orders(first @ centre.T, target.exchangeable)]
    n_known = target.plan.n_known
    if target.fitted is not None or not target.exchangeable[n_known:, n_known:].all():
        return order
    return order[..., by_falling_size(reorder(proportions, order).mean(axis=(0, 1)), n_known)]
