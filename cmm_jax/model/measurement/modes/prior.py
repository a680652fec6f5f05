"""The prior of blocks whose modes stay where they are."""

from __future__ import annotations

import numpy as np

from cmm_jax.model.charts import Dirichlet, Simplex
from cmm_jax.model.measurement.modes.cell_model import CellModel
from cmm_jax.model.measurement.modes.smoothing import block_modes
from cmm_jax.model.priors import Hyperparameters


def modes_chart(model: CellModel, priors: Hyperparameters) -> Dirichlet:
    """A block's weights are each mode's excess over the floor, and then the floor of all cells together.

    Where only one cell is no mode, the weights are the cells' own, so that any of them may be the floor.
    """
    structure, simplexes, first = model.structure, list[Simplex](), 0
    sources, shares = np.zeros((2, *model.params.shape), int), np.zeros((2, *model.params.shape))
    for class_, block, cells, probs, others, floor in block_modes(model):
        span, n_cells = structure.spans[block], structure.n_cells[block]
        if class_ and structure.is_shared[block]:
            sources[:, class_, span], shares[:, class_, span] = sources[:, 0, span], shares[:, 0, span]
            continue
        if len(others) == 1:
            cells, own = np.arange(span.start, span.stop), priors.levels.get(structure.blocks[block][0])
            simplex = Simplex(model.params[class_, span], priors.masses if own is None else own[class_])
        else:
            simplex = Simplex(np.append(probs - floor, floor * n_cells), priors.masses, 1 / n_cells)
            sources[1, class_, span], shares[1, class_, span] = first + len(cells), 1 / n_cells
        sources[0, class_, cells], shares[0, class_, cells] = first + np.arange(len(cells)), 1
        simplexes.append(simplex)
        first += len(simplex.weights)
    return Dirichlet.of(simplexes, sources, shares)
