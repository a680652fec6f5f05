"""What the search hands on for one number of classes."""

from __future__ import annotations

from dataclasses import dataclass

from cmm_jax.inference.em.estimate import Estimate


@dataclass(frozen=True)
class Outcome:
    """The best model, with what is needed to judge the search that found it."""

    estimate: Estimate
    chain_bics: tuple[
        float, ...
    ]  # the best BIC each chain led to; each final EM start's if nothing was searched
    searched: bool
    limits_hit: tuple[str, ...]  # the options, such as "max_block_cells", that kept the best blocks apart
    latent_class_bic: float
