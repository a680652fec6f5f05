"""What a chain records of a sweep. Search and sampler record the same, so they share a compilation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from cmm_jax.inference.gibbs.sweep import ChainState, SweepInfo
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.model.structure import Parameters


class Visit(NamedTuple):
    """One sweep of one chain; with leading axes, several."""

    score: Float[Array | np.ndarray, " *sweeps"]
    leader: Int[Array | np.ndarray, "*sweeps variable_slots"]
    best_modes: Int[Array | np.ndarray, "*sweeps variable_slots class_slots"]
    parameters: Parameters
    n_modes: Int[Array | np.ndarray, "*sweeps variable_slots class_slots"]
    n_accepted: Int[Array | np.ndarray, " *sweeps"]


def record_visit(state: ChainState, info: SweepInfo, _: SweepData) -> Visit:
    return Visit(
        info.score, state.partition.leader, info.best_modes, state.parameters, state.n_modes, info.n_accepted
    )
