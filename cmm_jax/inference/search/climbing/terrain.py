"""The rows and the rules under which a search climbs."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from jaxtyping import Float

from cmm_jax.inference.plan import FREE
from cmm_jax.inference.rows import Rows
from cmm_jax.inference.search.climbing.move_book import MoveBook
from cmm_jax.inference.search.objective import choice_charge
from cmm_jax.model.structure import MISSING

TINY = 1e-10  # in rows: keeps logarithms finite


@dataclass
class Terrain:
    """`work` counts its effort, so that only a deadline depends on a clock."""

    rows: Rows
    book: MoveBook
    rng: np.random.Generator
    n_modes: int = FREE
    blocks_held: bool = False
    deadline: float = math.inf
    work: float = field(default=0.0, init=False)
    cut_short: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        self.catalogue = self.book.catalogue
        self.has_gaps = bool((self.rows.codes == MISSING).any())
        # With gaps, a gap is digit 0 and the levels follow.
        self.digits = np.ascontiguousarray(self.rows.codes.T, np.int32) + np.int32(self.has_gaps)
        self.total_weight = float(self.rows.weights.sum())
        self.prices = cache(self._prices)

    def is_late(self) -> bool:
        """Ask only where the answer ends work early, since that is remembered."""
        self.cut_short = self.cut_short or time.monotonic() > self.deadline
        return self.cut_short

    def _prices(self, n_cells: int, width: int) -> Float[np.ndarray, "3 width"]:
        """For 1 to `width` modes: their charge, the log of the number of other cells, and a least count."""
        n_modes = np.minimum(np.arange(1, width + 1), n_cells - 1)
        charge = n_modes * np.log(self.total_weight) / 2 + choice_charge(np.array(n_cells), n_modes)
        charge[n_cells - 1 :] = np.inf
        if self.n_modes != FREE:
            charge[n_modes != min(self.n_modes, n_cells - 1)] = np.inf
        least = np.where(np.arange(width) < n_cells, TINY, TINY**2)
        return np.stack([charge, np.log(n_cells - n_modes), least])
