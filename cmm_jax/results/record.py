"""Everything that one call of `cmm.fit` found. Every `Fit` is a view of one candidate in a record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.encode import Encoded
from cmm_jax.inference.search.outcome import Outcome

NEAR_BEST_BIC = 2.0


@dataclass(frozen=True)
class Candidate:
    """The best model for one number of classes. `entropy` is the total over the rows, in nats."""

    outcome: Outcome
    entropy: float
    cv: tuple[float, float] | None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Record:
    """`training` is None after loading: a saved model holds no rows."""

    codebook: Codebook
    n_rows: int
    total_weight: float
    n_missing: int
    notices: tuple[str, ...]
    criterion: str
    settings: Mapping[str, Any]
    candidates: Mapping[int, Candidate]
    training: Encoded | None


def n_near_best(outcome: Outcome, total_weight: float) -> int:
    """How many chains, or EM starts if nothing was searched, ended as well as the best one."""
    best = outcome.estimate.bic(total_weight)
    return sum(bic <= best + NEAR_BEST_BIC for bic in outcome.chain_bics)
