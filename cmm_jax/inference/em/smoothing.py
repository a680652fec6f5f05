"""An estimate read as modes and floors, and the smoothed parameters with which it predicts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cmm_jax.inference.em.estimate import Estimate
from cmm_jax.model.structure import Parameters


class BlockModes(NamedTuple):
    """One block in one class. Cells are on the flat axis, the likeliest mode first."""

    class_: int
    block: int
    cells: Int[np.ndarray, " modes"]
    probs: Float[np.ndarray, " modes"]
    others: Int[np.ndarray, " other_cells"]
    floor: float


def block_modes(estimate: Estimate) -> Iterator[BlockModes]:
    """Every block of class 0, then of class 1, and so on."""
    for class_, probs in enumerate(np.asarray(estimate.parameters.cell_probs)):
        for block, span in enumerate(estimate.structure.spans):
            order = span.start + np.argsort(-probs[span], kind="stable")
            cells, others = np.split(order, [estimate.n_modes[class_, block]])
            floor = np.clip(probs[others].mean(), probs[others[-1]], probs[others[0]])
            yield BlockModes(class_, block, cells, probs[cells], others, float(floor))


def smoothed_parameters(estimate: Estimate, total_weight: float) -> Parameters:
    """The posterior mean of the masses: each mode, and the rest as a whole, gets one more row.

    No cell has probability 0, and no mode falls below the floor. The proportions stay as fitted.
    """
    proportions = np.asarray(estimate.parameters.proportions)
    cell_probs = np.empty(estimate.parameters.cell_probs.shape)
    for modes in block_modes(estimate):
        size = total_weight * (1 if estimate.shared[modes.block] else proportions[modes.class_])
        total = size + len(modes.cells) + 1
        cell_probs[modes.class_, modes.cells] = (size * modes.probs + 1) / total
        cell_probs[modes.class_, modes.others] = (size * modes.floor + 1 / len(modes.others)) / total
    return Parameters(proportions, cell_probs)
