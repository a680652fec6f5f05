"""Cell probabilities read as modes and floors, and the smoothed ones with which a fit predicts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cmm_jax.model.measurement.modes.cell_model import CellModel


class BlockModes(NamedTuple):
    """One block in one class. Cells are on the flat axis, the likeliest mode first."""

    class_: int
    block: int
    cells: Int[np.ndarray, " modes"]
    probs: Float[np.ndarray, " modes"]
    others: Int[np.ndarray, " other_cells"]
    floor: float


def block_modes(model: CellModel) -> Iterator[BlockModes]:
    """Every block of class 0, then of class 1, and so on."""
    for class_, probs in enumerate(model.params):
        for block, span in enumerate(model.structure.spans):
            order = span.start + np.argsort(-probs[span], kind="stable")
            cells, others = np.split(order, [model.n_modes[class_, block]])
            floor = np.clip(probs[others].mean(), probs[others[-1]], probs[others[0]])
            yield BlockModes(class_, block, cells, probs[cells], others, float(floor))


def smoothed_probs(
    model: CellModel, proportions: Float[np.ndarray, " classes"], total_weight: float
) -> Float[np.ndarray, "classes cells"]:
    """The posterior mean of the masses: each mode, and the rest as a whole, gets one more row.

    Those rows are weighed against the class's rows that answered. No cell has probability 0.
    """
    structure, (added, cell_probs) = model.structure, np.ones((2, *model.params.shape))
    for modes in block_modes(model):
        cell_probs[modes.class_, modes.cells] = modes.probs
        cell_probs[modes.class_, modes.others] = modes.floor
        added[modes.class_, modes.others] = 1 / len(modes.others)
        place, shape = (modes.class_, structure.spans[modes.block]), structure.shapes[modes.block]
        probs, extra = cell_probs[place], added[place]
        size = total_weight * (1 if structure.is_shared[modes.block] else proportions[modes.class_])
        if model.answer_rates is None:  # to the last bit, as checkpoints hold a hash of the result
            cell_probs[place] = (size * probs + extra) / (size + len(modes.cells) + 1)
            continue
        rates = model.answer_rates[:, list(structure.blocks[modes.block])]
        sizes = size * (proportions @ rates if structure.is_shared[modes.block] else rates[modes.class_])
        cell_probs[place] = _with_rows_added(probs.reshape(shape), extra.reshape(shape), sizes).ravel()
    return cell_probs


def _with_rows_added(
    probs: Float[np.ndarray, "*levels"],
    added: Float[np.ndarray, "*levels"],
    sizes: Float[np.ndarray, " variables"],
) -> Float[np.ndarray, "*levels"]:
    """Each variable given those that more rows answered, as if it had been seen in its `sizes` rows.

    That is a Dirichlet's posterior mean where gaps are nested, and (n p + added) / total without gaps.
    """
    found = np.ones(probs.shape)
    for size in sorted(set(sizes.tolist())):
        counts = (size * probs + added).sum(axis=tuple(np.flatnonzero(sizes < size)), keepdims=True)
        found *= counts / counts.sum(axis=tuple(np.flatnonzero(sizes == size)), keepdims=True)
    return found
