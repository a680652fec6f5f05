"""Recording the draws of chains, with label switching undone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from cmm_jax.inference.posterior.clusterings.grouping import group_draws
from cmm_jax.inference.posterior.protocol import N_PROBES, Posterior
from cmm_jax.inference.posterior.quantities import Quantities
from cmm_jax.model.order import closest_orders, match_draws, reorder
from cmm_jax.model.structure import Parameters


class Draws(NamedTuple):
    """Leading axes are chain and draw. Whole parameters are large, so only the `kept` draws have them.

    `cell_probs` is None unless the blocks are held; otherwise a cell means something else in each draw.
    Coefficients are in the user's units, against class 0. `clustering` numbers the distinct clusterings.
    """

    quantities: Quantities
    cell_probs: Float[np.ndarray, "chains draws classes cells"] | None
    stats: dict[str, Shaped[np.ndarray, "chains draws"]]
    kept: Int[np.ndarray, " kept"]
    leader: Int[np.ndarray, "chains kept variable_slots"]
    parameters: Parameters
    clustering: Int[np.ndarray, "chains draws"]
    memberships: Float[np.ndarray, "chains draws classes probes"]


class Segment(NamedTuple):
    """A stretch of `Draws` with the classes as the chains numbered them, and features to match them.

    `number` counts the draws since the warm-up, from 1, and is the recorder's to set. The `stats` go by their
    names in the container, where `n_jumps` is no longer a running total.
    """

    quantities: Quantities
    features: Float[np.ndarray, "chains draws classes features"]
    cell_probs: Float[Array | np.ndarray, "chains draws classes cells"] | None
    stats: dict[str, Shaped[np.ndarray, "chains draws"]]
    leader: Int[np.ndarray, "chains whole variable_slots"]
    parameters: Parameters
    number: Int[np.ndarray, " draws"] = np.empty(0, int)
    whole: Bool[np.ndarray, " draws"] = np.empty(0, bool)

    def take(self, wanted: Bool[np.ndarray, " draws"]) -> Segment:
        each = jax.tree.map(lambda leaf: leaf[:, wanted], self[:4])
        whole = jax.tree.map(lambda leaf: leaf[:, wanted[self.whole]], self[4:6])
        return Segment._make([*each, *whole, self.number[wanted], self.whole[wanted]])


class Recorder:
    """Takes the chains' records a segment at a time, and holds on to what the result needs.

    A run may go on past `n_draws`. The result is then as many draws, spread evenly over its last four
    fifths, and the records are thinned as it goes, so that memory stays bounded.
    """

    def __init__(
        self,
        target: Posterior,
        n_draws: int,
        kept: Int[np.ndarray, " kept"],
        segments: Sequence[Segment] = (),
    ) -> None:
        self.target, self.n_draws, self.kept, self.segments = target, n_draws, kept, list(segments)
        self.length = int(segments[-1].number[-1]) if segments else 0

    @property
    def stride(self) -> int:
        """The gap between the records that are still needed."""
        return 1 << max(0, (4 * self.length // (5 * self.n_draws)).bit_length() - 1)

    def add(self, drawn: Segment, gap: int = 1) -> None:
        """The next draws, which lie `gap` apart and are all whole."""
        number, stride = self.length + gap * np.arange(1, drawn.features.shape[1] + 1), self.stride
        whole = np.isin(number - 1, self.kept) | (number % self._whole_gap() == 0)
        models = jax.tree.map(lambda leaf: leaf[:, whole], drawn[4:6])
        self.segments.append(Segment._make([*drawn[:4], *models, number, whole]))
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
        quantities, features, cell_probs, stats, *models = jax.tree.map(
            lambda *segments: np.concatenate(segments, axis=1), *(one[:6] for one in parts)
        )
        wanted = np.isin(chosen[np.isin(chosen, number[whole])], kept)
        leader, parameters = models if wanted.all() else jax.tree.map(lambda leaf: leaf[:, wanted], models)
        places = np.searchsorted(chosen, kept)
        memberships = features[..., :N_PROBES]
        clustering = group_draws(np.concatenate(memberships), self.target.exchangeable).reshape(
            features.shape[:2]
        )
        order = class_order(self.target, quantities.proportions, features, clustering)
        quantities = quantities._replace(
            proportions=reorder(quantities.proportions, order),
            level_probs=reorder(quantities.level_probs, order),
            n_modes=reorder(quantities.n_modes, order),
            coefficients=_against_class_0(self.target, quantities.coefficients, order),
        )
        parameters = Parameters(*(reorder(array, order[:, places]) for array in parameters))
        cell_probs = None if cell_probs is None else reorder(cell_probs, order)
        if "n_jumps" in stats:
            stats["n_jumps"] = np.diff(stats["n_jumps"], prepend=stats["n_jumps"][:, :1])
        return Draws(quantities, cell_probs, stats, places, leader, parameters, clustering, memberships)

    def _whole_gap(self) -> int:
        return self.stride * (self.n_draws // len(self.kept))

    def _is_needed(self, number: Int[np.ndarray, " draws"]) -> Bool[np.ndarray, " draws"]:
        n_dropped = min(self.length // 5, self.length - self.n_draws * self.stride)
        return (number > n_dropped) & (number % self.stride == 0)


def as_drawn(target: Posterior, drawn: Segment, kept: Int[np.ndarray, " kept"]) -> Draws:
    """Draws of the prior, whose classes have nothing to be matched by."""
    quantities, clustering = drawn.quantities, np.zeros(drawn.features.shape[:2], int)
    order = clustering[..., None] + np.arange(target.n_classes)
    quantities = quantities._replace(coefficients=_against_class_0(target, quantities.coefficients, order))
    leader, parameters = jax.tree.map(lambda leaf: leaf[:, kept], drawn[4:6])
    cell_probs = None if drawn.cell_probs is None else np.asarray(drawn.cell_probs)
    return Draws(
        quantities, cell_probs, {}, kept, leader, parameters, clustering, drawn.features[..., :N_PROBES]
    )


def _against_class_0(
    target: Posterior,
    whitened: Float[Array | np.ndarray, "chains draws classes predictors"] | None,
    order: Int[np.ndarray, "chains draws classes"],
) -> Float[np.ndarray, "chains draws classes predictors"] | None:
    if whitened is None:
        return None
    ordered = reorder(np.asarray(whitened), order)
    return (ordered - ordered[:, :, :1]) @ target.whitening.T


def _spread(values: Int[np.ndarray, " values"], count: int) -> Int[np.ndarray, " count"]:
    count = min(count, len(values))
    return values[np.arange(count) * len(values) // max(count, 1)]


def features_of(
    memberships: Float[np.ndarray, "*draws classes probes"],
    level_probs: Float[np.ndarray, "*draws classes levels"],
    n_variables: int,
) -> Float[np.ndarray, "*draws classes features"]:
    """What classes are matched by. The level probabilities weigh little, and settle those with no probe."""
    return np.concatenate([memberships, level_probs / n_variables**0.5], axis=-1, dtype=np.float32)


def class_order(
    target: Posterior,
    proportions: Float[np.ndarray, "chains draws classes"],
    features: Float[np.ndarray, "chains draws classes features"],
    clustering: Int[np.ndarray, "chains draws"],
) -> Int[np.ndarray, "chains draws classes"]:
    """The old number of each class: a fit's own numbers stay, and otherwise mean proportions fall.

    Draws are matched within their clustering first, since another one says little about their classes.
    """
    order, first = np.empty(proportions.shape, int), target.pivot
    for number in range(clustering.max() + 1):
        own = features[clustering == number]
        within = match_draws(own, own[0], target.exchangeable)
        centre = reorder(own, within).mean(axis=0)
        first = (features[0, 0] if target.keeps_numbers else centre) if first is None else first
        order[clustering == number] = within[:, closest_orders(first @ centre.T, target.exchangeable)]
    if target.keeps_numbers:
        return order
    # Among the classes that may trade places, the larger ones come first.
    sizes = reorder(proportions, order).mean(axis=(0, 1))
    return order[..., closest_orders(np.outer(-np.arange(len(sizes)), sizes), target.exchangeable)]
