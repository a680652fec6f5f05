"""Everything that one call of `cmm.fit` found. Every `Fit` is a view of one candidate in a record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.encode import Encoded
from cmm_jax.data.study.covariates import Covariates
from cmm_jax.data.study.design import Sampling
from cmm_jax.data.study.reading import Background
from cmm_jax.inference.search.outcome import Outcome, Solution, tie_margin
from cmm_jax.results.classes import Classes

_NEAR_BEST_BIC = 2.0


@dataclass(frozen=True)
class Candidate:
    """The solutions for one number of classes. `outcome.estimate` is that of the one `shown`.

    `entropies` are their totals over the rows, in nats, and `agreements` their adjusted Rand indices.
    `names` are those of the classes, for each solution that has them. `misfits` name the pair of variables
    in different blocks that a solution fits worst, if that is grossly, and after rating scales the others.
    """

    outcome: Outcome
    entropies: tuple[float, ...]
    agreements: tuple[tuple[float, ...], ...]
    cv: tuple[float, float] | None
    warnings: tuple[str, ...] = ()
    shown: int = 0
    names: Mapping[int, tuple[str, ...]] = field(default_factory=dict)
    misfits: Mapping[int, tuple[str, ...]] = field(default_factory=dict)

    @property
    def classes(self) -> Classes:
        return Classes(self.outcome.estimate.n_classes, self.names.get(self.shown, ()))

    @property
    def solution(self) -> Solution:
        return self.outcome.solutions[self.shown]


@dataclass(frozen=True)
class Record:
    """`training` is None after loading: a saved model holds no rows, there or in its `background`."""

    codebook: Codebook
    n_rows: int
    total_weight: float
    n_missing: int
    notices: tuple[str, ...]
    criterion: str
    settings: Mapping[str, Any]
    candidates: Mapping[int, Candidate]
    training: Encoded | None
    background: Background
    bound: tuple[tuple[int, ...], ...] = ()

    @property
    def covariates(self) -> Covariates | None:
        return self.background.covariates

    @property
    def sampling(self) -> Sampling | None:
        return self.background.sampling

    @property
    def design_df(self) -> int | None:
        """Clusters less strata, of those that have weight, under a survey design."""
        return None if self.sampling is None else self.sampling.n_clusters - self.sampling.n_strata


def n_near_best(outcome: Outcome, total_weight: float) -> tuple[int, int]:
    """How many independent searches, or final EM starts, ended as well as the best, and of how many."""
    found = [solution.estimate for solution in outcome.solutions] or [outcome.estimate]
    if outcome.shortfalls:
        margin = tie_margin(min(estimate.extended_bic(total_weight) for estimate in found))
        return sum(shortfall <= margin for shortfall in outcome.shortfalls), len(outcome.shortfalls)
    best = min(estimate.bic(total_weight) for estimate in found)
    return sum(bic <= best + _NEAR_BEST_BIC for bic in outcome.chain_bics), len(outcome.chain_bics)


def with_solutions(outcome: Outcome, total_weight: float) -> Outcome:
    """Release 0.1 kept only the best model, which is then the one solution."""
    if outcome.solutions:
        return outcome
    return replace(outcome, solutions=(Solution(outcome.estimate, n_near_best(outcome, total_weight)[0]),))
