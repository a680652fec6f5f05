"""From memberships to a start for the ordered items: which share a trait, and which differ by class."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from cmm_jax.inference.search.mixed.factors import Factors
from cmm_jax.inference.search.space import Space, partition_of, variables_of
from cmm_jax.inference.search.trial_em import Memberships
from cmm_jax.inference.sharing import WHILE_SEARCHING, differs_by_class
from cmm_jax.model.measurement.scales.items import Scales
from cmm_jax.model.measurement.scales.repeats import repeats_of
from cmm_jax.model.structure import MISSING, Structure

_STEEPEST_START = 3.0
_FEW_ROWS = 0.5  # added to each class, so that no level is empty


class OrderedColumns:
    def __init__(self, space: Space) -> None:
        self.whole, self.variables = space, list(space.plan.ordered)
        self.plan, rows = space.plan.of_variables(self.variables), space.rows.of_variables(self.variables)
        self.repeats = tuple(repeats_of(self.plan.bound, rows, self.plan.n_levels))
        self.is_repeat = np.isin(np.arange(len(self.variables)), [one.item for one in self.repeats])
        self.codes = np.where(self.is_repeat, MISSING, rows.codes)
        self.shown = self.codes != MISSING

    def given(self, memberships: Memberships, like: Scales | None) -> TraitProposer:
        return TraitProposer(self, memberships, like)


class TraitProposer:
    """A start keeps the grid and the spreads of the items that it is `like`."""

    def __init__(self, columns: OrderedColumns, memberships: Memberships, like: Scales | None) -> None:
        self._columns, self._memberships, self._like = columns, memberships, like
        self._counts = memberships * columns.whole.rows.weights
        plan, size = columns.plan, columns.whole.total_weight
        self._units = partition_of(plan.units)
        correlations, self._deviations = self._within_classes()
        largest = plan.limits.max_block_size or len(plan.n_levels)
        self._factors = Factors(correlations, size, self._units, largest)

    def regrouped(self, trust: float) -> Scales:
        plan, starts = self._columns.plan, [self._units]
        if plan.blocks is not None:
            return self.with_blocks(plan.blocks)
        starts += [partition_of(self._like.structure)] if self._like else []
        blocks = self._factors.regroup(starts, trust)
        return self.with_blocks(Structure.of(plan.n_levels, map(variables_of, blocks)))

    def with_blocks(self, structure: Structure) -> Scales:
        like, together = self._like, self._factors.loadings(partition_of(structure))
        loadings = together / (self._deviations * np.maximum(1 - together**2, 0.1))
        loadings = loadings.clip(-_STEEPEST_START, _STEEPEST_START)
        kept = {} if like is None else {"spreads": like.spreads, "n_nodes": like.n_nodes}
        structure = structure.sharing(self._shared(structure, like is None or like.spreads))
        scales = Scales.uniform(structure, len(self._counts), loadings, repeats=self._columns.repeats, **kept)
        return scales.matching(
            self._level_counts + _FEW_ROWS / np.repeat(structure.n_levels, structure.n_levels)
        )

    @cached_property
    def _level_counts(self) -> Float[np.ndarray, "classes levels"]:
        columns = zip(self._columns.codes.T, self._columns.plan.n_levels, strict=True)
        return np.hstack([self._counts @ (codes[:, None] == np.arange(count)) for codes, count in columns])

    def _within_classes(self) -> tuple[Float[np.ndarray, "items items"], Float[np.ndarray, " items"]]:
        """The pooled correlations, each on the rows that show both items, and the pooled deviations."""
        shown, weights = self._columns.shown, self._columns.whole.rows.weights
        levels = 1.0 * self._columns.codes * shown
        means = self._counts @ levels / (self._counts @ shown + 1e-9)
        products = 0.0
        for counts, own in zip(self._counts, means, strict=True):
            residuals = (levels - own) * shown
            products += residuals.T * counts @ residuals
        both = shown.T * weights @ shown
        covariances = products / (both + 1e-9)
        deviations = np.sqrt(np.diag(covariances) + 1e-3)
        correlations = (covariances / np.outer(deviations, deviations)).clip(-1, 1)
        # The factors count every row, so a pair that few show is shrunk to what those few can prove.
        correlations *= np.sqrt(both / weights.sum())
        np.fill_diagonal(correlations, 1)
        return correlations, deviations

    def _shared(self, structure: Structure, spreads: bool) -> Bool[np.ndarray, " blocks"]:
        """Where a score test says that differing would not pay, and the rows do not contradict it."""
        columns, n_classes = self._columns, len(self._counts)
        if not columns.plan.share or n_classes == 1:
            return np.zeros(len(structure.blocks), bool)
        whole, savings = columns.whole, []
        for counts in np.split(self._level_counts, structure.first_levels[1:], axis=1):
            terms = np.vander(np.linspace(-1, 1, counts.shape[1]), min(counts.shape[1], 2 + spreads))[:, :-1]
            terms -= counts.sum(axis=0) @ terms / (counts.sum() + 1e-9)
            precision = np.linalg.pinv(terms.T * counts.sum(axis=0) @ terms / (counts.sum() + 1e-9))
            totals = counts @ terms
            statistic = np.sum(totals @ precision * totals / (counts.sum(axis=1, keepdims=True) + 1e-9))
            savings.append((n_classes - 1) * terms.shape[1] * np.log(whole.total_weight) - statistic)
        savings = np.where(columns.is_repeat, 0, savings).tolist()
        evidence = WHILE_SEARCHING.among(len(whole.plan.n_levels))
        differs = differs_by_class(columns.codes.T, self._memberships.argmax(0), whole.rows.weights, evidence)
        # The classes must keep some items of their own.
        differs[np.argsort(savings)[: max(whole.min_blocks - len(whole.plan.n_levels) + len(savings), 0)]] = (
            True
        )
        return (np.bincount(structure.labels, savings) > 0) & (np.bincount(structure.labels, differs) == 0)
