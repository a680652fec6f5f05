"""What a chain may do (`Rules`, traced) and the array sizes it needs (`SweepShape`, static).

Keeping the two apart lets one compilation serve every number of classes, limit and partition.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cmm_jax.inference.plan import FREE, Limits
from cmm_jax.model.evidence.concentration import Concentration
from cmm_jax.model.priors import Hyperparameters
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.shapes import pad_to

_TIER_WIDTHS = (16, 64, 256, 2048)
_LEAST_MOVES = 8


@dataclass(frozen=True)
class SweepShape:
    """`widths` are the sizes that a block's cells are padded to; each block takes the smallest that fits."""

    class_slots: int
    block_size: int
    widths: tuple[int, ...]
    cell_slots: int
    move_slots: int
    exact: bool = False
    share: bool = False
    named: bool = False  # the classes' priors differ
    saturated: bool = False  # every block is held with all cells but one as modes, so it is a plain Dirichlet

    @classmethod
    def for_search(cls, finest: Structure, class_slots: int, limits: Limits) -> SweepShape:
        """Room for every allowed partition that keeps the blocks of `finest` whole."""
        n_levels = finest.n_levels
        most = len(n_levels) - min(limits.min_blocks, len(finest.blocks)) + 1
        most = min(most, limits.max_block_size or most)
        rising = sorted(n_levels)
        size = max(
            size
            for size in range(1, min(most, 16) + 1)
            if size == 1 or math.prod(rising[:size]) <= limits.max_block_cells
        )
        joint_cells = max(4, min(limits.max_block_cells, math.prod(rising[-size:])))
        # Cells per unit of log cells rise with a block's size, so full blocks bound the total.
        per_log_cell = joint_cells / math.log(joint_cells)
        total = sum(max(cells, per_log_cell * math.log(cells)) for cells in finest.n_cells)
        widths = _widths(rising[0], max(joint_cells, *finest.n_cells))
        n_moves = max(_LEAST_MOVES, len(n_levels)) if size > 1 else 0
        size = max(size, *map(len, finest.blocks))
        return cls(class_slots, size, widths, math.ceil(total) + widths[-1], n_moves)

    @classmethod
    def for_structure(cls, structure: Structure, class_slots: int) -> SweepShape:
        """Room for one partition, which is held."""
        widths = _widths(min(structure.n_cells), max(structure.n_cells))
        return cls(
            class_slots, max(map(len, structure.blocks)), widths, structure.total_cells + widths[-1], 0
        )


def _widths(fewest: int, most: int) -> tuple[int, ...]:
    """At most three, because each is compiled."""
    smaller = [width for width in _TIER_WIDTHS if fewest <= width <= most // 2]
    return (*smaller[-2:], most)


class Rules(NamedTuple):
    """Tables are indexed by a block's first variable.

    `bound_to` is the first variable of each one's bound set. `sharing` is the prior probability that a block
    is the same in all classes. `proportions` and `levels` are Dirichlet parameters; a variable that has
    `levels` stays alone, and the others hold 0 there. `variance` is that of each class's coefficients.
    """

    n_classes: Int[Array | np.ndarray, ""]
    min_blocks: Int[Array | np.ndarray, ""]
    max_block_cells: Int[Array | np.ndarray, ""]
    max_block_size: Int[Array | np.ndarray, ""]
    fixed_modes: Int[Array | np.ndarray, "variable_slots class_slots"]
    proportions: Float[Array | np.ndarray, " class_slots"]
    variance: Float[Array | np.ndarray, ""]
    log_block_weight: Float[Array | np.ndarray, ""]
    bound_to: Int[Array | np.ndarray, " variable_slots"] | None = None
    masses: Concentration | None = None  # None is flat
    levels: Float[Array | np.ndarray, "variable_slots levels class_slots"] | None = None
    sharing: Float[Array | np.ndarray, " variable_slots"] | None = None

    def has_levels(self, variables: Int[Array | np.ndarray, " *shape"]) -> Bool[Array, " *shape"]:
        assert self.levels is not None
        return jnp.asarray(self.levels)[variables, 0, 0] > 0


def make_rules(
    structure: Structure,
    shape: SweepShape,
    n_classes: int,
    limits: Limits = Limits(),  # noqa: B008
    n_modes: int | Int[np.ndarray, "classes blocks"] = FREE,
    finest: Structure | None = None,
    priors: Hyperparameters = Hyperparameters(),  # noqa: B008
) -> Rules:
    """One number of modes holds for every block, capped at its cells less 1. A table needs held blocks.

    The moves never part a block of `finest`.
    """
    n_variables = len(structure.n_levels)
    table = np.broadcast_to(n_modes, (n_classes, len(structure.blocks))).T[structure.labels]
    finest = finest or Structure.independent(structure.n_levels)
    scalars = (
        n_classes,
        min(limits.min_blocks, len(finest.blocks)),
        limits.max_block_cells,
        min(limits.max_block_size or n_variables, shape.block_size),
    )
    fixed_modes = pad_to(table.astype(np.int32), (n_variables + 1, shape.class_slots), FREE)
    firsts = [finest.blocks[label][0] for label in finest.labels]
    bound_to = np.array([*firsts, n_variables], np.int32) if len(finest.blocks) < n_variables else None
    proportions = pad_to(priors.of_classes(n_classes)[:, 0], (shape.class_slots,))
    weights = (proportions, np.array(priors.coefficients**2 / 2), np.array(math.log(priors.blocks)))
    masses, levels = None, None
    if priors.masses != 1:
        masses = Concentration.of(priors.masses, structure.n_levels, shape.widths[-1])
    if priors.levels:
        most = max(own.shape[1] for own in priors.levels.values())
        levels = np.zeros((n_variables + 1, most, shape.class_slots))
        for variable, own in priors.levels.items():
            levels[variable, : own.shape[1]] = pad_to(own.T, (own.shape[1], shape.class_slots), 1)
    counts = (np.array(value, np.int32) for value in scalars)
    return Rules._make([*counts, fixed_modes, *weights, bound_to, masses, levels, None])
