"""What the search hands on for one number of classes."""

from __future__ import annotations

from dataclasses import dataclass

from cmm_jax.model.estimate import Estimate


@dataclass(frozen=True)
class Solution:
    """The best model of one clustering. `held` says that EM was kept from moving its classes."""

    estimate: Estimate
    n_starts: int
    classes_first: bool = False
    held: bool = False


@dataclass(frozen=True)
class Outcome:
    """The chosen model, with its rivals and what is needed to judge the search that found it."""

    estimate: Estimate
    chain_bics: tuple[float, ...]  # of the final EM starts if nothing was searched; of release 0.1's chains
    searched: bool
    limits_hit: tuple[str, ...]  # the options, such as "max_block_cells", that kept the best blocks apart
    latent_class_bic: float  # infinite if that model collapsed
    solutions: tuple[Solution, ...] = ()  # the chosen one first; release 0.1 kept none
    shortfalls: tuple[float, ...] = ()  # how far each independent search ended from the best extended BIC
    out_of_time: bool = False
    blockless_ebic: float | None = None  # of the model that gives classes first its classes
    n_collapsed: int = 0  # starts that were dropped


def tie_margin(ebic: float) -> float:
    """Models closer than this in extended BIC count as equally good."""
    return max(2.0, 5e-4 * abs(ebic))
