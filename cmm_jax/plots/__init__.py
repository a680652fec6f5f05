"""Plots of a fit or a posterior. Each draws on `ax`, or on a new figure of the right size, and returns it."""

from cmm_jax.plots.class_flows import solutions
from cmm_jax.plots.correspondence import class_map
from cmm_jax.plots.importance import variable_probabilities, variables
from cmm_jax.plots.level_grid import profiles
from cmm_jax.plots.mode_bars import modes
from cmm_jax.plots.pair_maps import block_probabilities, blocks
from cmm_jax.plots.predictive import predictive_check
from cmm_jax.plots.profile_lines import profile_lines
from cmm_jax.plots.selection import criteria, marginal_likelihood
from cmm_jax.plots.stacked_bars import level_bars
from cmm_jax.plots.study import membership, outcomes

__all__ = [
    "block_probabilities",
    "blocks",
    "class_map",
    "criteria",
    "level_bars",
    "marginal_likelihood",
    "membership",
    "modes",
    "outcomes",
    "predictive_check",
    "profile_lines",
    "profiles",
    "solutions",
    "variable_probabilities",
    "variables",
]
