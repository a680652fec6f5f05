"""What to search over, and how hard."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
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
        fits = math.prod(shape) <= self.max_block_cells and len(shape) <= (self.max_block_size or math.inf)
        return fits or len(shape) < 2

    def broken_by(self, structure: Structure) -> tuple[str, ...]:
        """The names of the limits that `structure` breaks."""
        joint = [shape for shape in structure.shapes if len(shape) > 1]
        broken = (
            len(structure.blocks) < min(self.min_blocks, len(structure.n_levels)),
            any(math.prod(shape) > self.max_block_cells for shape in joint),
            any(len(shape) > (self.max_block_size or math.inf) for shape in joint),
        )
        return tuple(name for name, is_broken in zip(self._fields, broken, strict=True) if is_broken)


class Stream(IntEnum):
    """Each use of randomness has a stream of its own, so that changing one leaves the others alone."""

    SEARCH_SAMPLE = 0
    ONE_CLASS = 1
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
    JOINT_EM = 30


@dataclass(frozen=True)
class Plan:
    """`blocks` is None, or `n_modes` is FREE, where they are to be searched.

    With `share`, a block may be the same in all classes. Each set in `bound` lies whole within one block.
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

    @property
    def searches(self) -> bool:
        return self.blocks is None or bool(np.any(self.n_modes == FREE))

    def rng(self, *stream: int) -> np.random.Generator:
        """A generator that depends on the seed and `stream` alone."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))


def capped_modes(
    structure: Structure, n_classes: int, n_modes: int | Int[np.ndarray, "classes blocks"]
) -> Int[np.ndarray, "classes blocks"]:
    """The table of modes, with at most cells - 1 in each block."""
    return np.minimum(n_modes, np.tile(np.array(structure.n_cells) - 1, (n_classes, 1)))
