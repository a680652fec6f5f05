"""Short ways to a model of the core, and to what it says of rows."""

import numpy as np

from cmm_jax.inference.em.steps import Problem
from cmm_jax.inference.plan import ALL_MODES, capped_modes
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.prediction import Data, score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.runtime.shapes import pad_to


def estimate_of(structure, parameters, n_modes=ALL_MODES):
    proportions, cell_probs = parameters
    n_modes = capped_modes(structure, len(proportions), n_modes)
    return Estimate(Modes(structure, n_modes, cell_probs), Proportions(proportions))


def random_starts(rng, structure, n_modes, count):
    return Estimate.even(Modes.uniform(structure, n_modes)).random_starts(rng, count)


def scores_of(estimate, codes):
    return score_rows(estimate, Rows(codes, np.ones(len(codes))))


def log_joint(estimate, codes):
    return scores_of(estimate, codes).log_density + np.log(estimate.proportions)


def is_allowed(structure, limits):
    enough_blocks = len(structure.blocks) >= min(limits.min_blocks, len(structure.n_levels))
    return enough_blocks and all(map(limits.allow, structure.shapes))


def problem_of(model, rows, slots, *, shortcut):
    """What EM's steps read: with the modes' shortcut, or for the core's E step."""
    items = model.measurement
    answers, bundles = items.shortcut(rows, slots) if shortcut else (items.read(rows, slots), None)
    return Problem(Data.of(model, rows, slots, answers), pad_to(rows.weights, (slots.rows,)), bundles)
