"""What to search over, and how hard."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from cmm_jax.model.structure import Structure

FREE = 0  # as a number of modes: it is searched or sampled
ALL_MODES = 1 << 20  # as a number of modes: every cell but one


class Limits(NamedTuple):
    """The allowed partitions. A single variable is always an allowed block."""

    min_blocks: int = 3
    max_block_cells: int = 256
    max_block_size: int | None = None

    def allow(self, shape: Sequence[int]) -> bool:
        """Whether variables with these numbers of levels may form a block."""
        return not self.broken_by_block(shape)

    def broken_by_block(self, shape: Sequence[int]) -> tuple[str, ...]:
        too_many_cells = len(shape) > 1 and math.prod(shape) > self.max_block_cells
        too_many_variables = len(shape) > (self.max_block_size or math.inf)
        return ("max_block_cells",) * too_many_cells + ("max_block_size",) * too_many_variables


class Stream(IntEnum):
    """Each use of randomness has a stream of its own, so that changing one leaves the others alone."""

    SEARCH_SAMPLE = 0
    CHAIN = 2
    EM = 3
    EM_SAMPLE = 4
    FOLDS = 5
    CLIMB = 6
    STABILITY = 7
    FITTED_START = 10
    PROBES = 11
    REPLICATES = 12
    EXCHANGES = 13
    RESTARTS = 14
    LANDMARKS = 15
    THAWING = 16
    NEARBY = 17
    PRIOR = 20
    JOINT_EM = 30


@dataclass(frozen=True)
class Plan:
    """`blocks` is None, or `n_modes` is FREE, where they are to be searched.

    With `share`, a block may be the same in all classes. Each set in `bound` lies whole within one block.
    The first `n_known` classes are those that labels name. The `ordered` variables have traits, not modes.
    A `continuous` or `poisson` one has two entries for levels, and its centre and scale in `standards`.
    """

    n_levels: tuple[int, ...]
    blocks: Structure | None = None
    n_modes: int | Int[np.ndarray, "classes blocks"] = FREE
    limits: Limits = Limits()  # noqa: RUF009
    seed: int = 0
    chains: int = 8
    sweeps: int = 48
    starts: int = 32
    max_iter: int = 5000
    prefer: str = "density"
    share: bool = False
    bound: tuple[tuple[int, ...], ...] = ()
    n_known: int = 0
    ordered: tuple[int, ...] = ()
    continuous: tuple[int, ...] = ()
    poisson: tuple[int, ...] = ()
    standards: tuple[tuple[float, float], ...] = ()
    variances: str | None = None

    @property
    def measured(self) -> tuple[int, ...]:
        return tuple(sorted(self.continuous + self.poisson))

    @property
    def nominal(self) -> tuple[int, ...]:
        return tuple(sorted(set(range(len(self.n_levels))).difference(self.ordered, self.measured)))

    @property
    def kinds(self) -> tuple[tuple[int, ...], ...]:
        """The variables of each kind, in the order in which a model has the kinds side by side."""
        return self.ordered, self.nominal, self.continuous, self.poisson

    @property
    def is_mixed(self) -> bool:
        """Whether any variable is not nominal, so that neither the paper's search nor its sampler serves."""
        return bool(self.ordered or self.measured)

    @property
    def searches(self) -> bool:
        if self.measured and not self.ordered and not self.share and self.blocks is not None:
            has_modes = bool(self.nominal) and self.n_modes != ALL_MODES
            has_choice = has_modes or (bool(self.continuous) and self.variances is None)
            return has_choice or len(self.blocks.blocks) < len(self.n_levels)  # blocks need better starts
        return self.blocks is None or self.share or bool(self.ordered) or bool(np.any(self.n_modes == FREE))

    @property
    def units(self) -> Structure:
        """The finest partition: each bound set, and every other variable alone."""
        alone = set(range(len(self.n_levels))).difference(*self.bound)
        return Structure.of(self.n_levels, [*self.bound, *([variable] for variable in alone)])

    def of_variables(self, variables: Sequence[int]) -> Plan:
        """For the variables of one kind, in rising order, which are numbered anew."""
        units = self.units.of_variables(variables)
        bound = tuple(unit for unit in units.blocks if len(unit) > 1)
        blocks = self.blocks and self.blocks.of_variables(variables)
        plain = replace(self, ordered=(), continuous=(), poisson=(), standards=())
        return replace(plain, n_levels=units.n_levels, blocks=blocks, bound=bound)

    def rng(self, *stream: int) -> np.random.Generator:
        """A generator that depends on the seed and `stream` alone."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))


def capped_modes(
    structure: Structure, n_classes: int, n_modes: int | Int[np.ndarray, "classes blocks"]
) -> Int[np.ndarray, "classes blocks"]:
    """The table of modes, with at most cells - 1 in each block."""
    return np.minimum(n_modes, np.tile(np.array(structure.n_cells) - 1, (n_classes, 1)))
