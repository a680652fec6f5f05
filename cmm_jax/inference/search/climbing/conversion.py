"""Between the search's models, which hold each row's shares, and estimates, which hold parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from cmm_jax.inference.em.estimate import Estimate
from cmm_jax.inference.em.smoothing import smoothed_parameters
from cmm_jax.inference.search.climbing.ascent import Model, climb, run_em
from cmm_jax.inference.search.climbing.catalogue import mask_of
from cmm_jax.inference.search.climbing.tally import Tally
from cmm_jax.inference.search.climbing.terrain import Terrain
from cmm_jax.model.structure import Parameters, Structure

_SETTLING_STEPS = 20
_GAP_STEPS = 12


def settle(terrain: Terrain, models: Sequence[Model]) -> None:
    """Climb to the very top, since the search leaves a model as soon as it cannot win."""
    for model in models:
        model.score, model.keeps_blocks = -np.inf, False
    climb(terrain, models, [-np.inf] * len(models))
    if terrain.rows.codes.size < 100_000:
        run_em(terrain, models, _SETTLING_STEPS)


def as_estimate(terrain: Terrain, model: Model) -> Estimate:
    """The M step under the model's shares. Its likelihood is left to EM."""
    structure = terrain.catalogue.structure(model.blocks)
    tally, cells = _tally(terrain, structure)
    modes = tally.best_modes(tally.count(model.shares[:, None]), _GAP_STEPS)
    sizes = model.shares @ terrain.rows.weights + 1e-10
    parameters = Parameters(sizes / sizes.sum(), modes.probs[:, cells])
    return Estimate(structure, modes.n_modes, parameters, -np.inf, converged=False)


def as_model(terrain: Terrain, estimate: Estimate) -> Model:
    shares = shares_under(terrain, estimate, terrain.total_weight)
    return Model(terrain.catalogue.partition(estimate.structure.blocks), shares)


def shares_under(
    terrain: Terrain, estimate: Estimate, total_weight: float
) -> Float[np.ndarray, "classes rows"]:
    """Each row's class probabilities, as prediction gives them."""
    proportions, cell_probs = smoothed_parameters(estimate, total_weight)
    tally, cells = _tally(terrain, estimate.structure)
    probs = np.ones((estimate.n_classes, tally.n_slots))
    probs[:, cells] = cell_probs
    return softmax(tally.log_probs(probs)[:, 0] + np.log(proportions + 1e-300)[:, None], axis=0)


def _tally(terrain: Terrain, structure: Structure) -> tuple[Tally, Int[np.ndarray, " cells"]]:
    """The tally of one structure, and where it keeps each of the structure's cells."""
    blocks = np.array([terrain.catalogue.number(mask_of(block), forced=True) for block in structure.blocks])
    tally = Tally(terrain, np.zeros_like(blocks), blocks, 1)
    shifts = tally.first_cell - [span.start for span in structure.spans]
    return tally, shifts.repeat(tally.n_cells) + np.arange(structure.total_cells)
