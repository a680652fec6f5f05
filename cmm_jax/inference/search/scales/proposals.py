"""From memberships to starts for EM: which items share a trait, and which differ between the classes."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from cmm_jax.inference.plan import Plan
from cmm_jax.inference.repeats import Pairs
from cmm_jax.inference.search.regrouping import Regrouper
from cmm_jax.inference.search.scales.factors import Factors
from cmm_jax.inference.search.space import BlockMasks, Space, partition_of, variables_of
from cmm_jax.inference.search.trial_em import Memberships, Trial, as_estimate
from cmm_jax.inference.sharing import WHILE_SEARCHING, differs_by_class
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.measurement.product import side_by_side
from cmm_jax.model.measurement.protocol import Items
from cmm_jax.model.measurement.scales.items import Scales
from cmm_jax.model.measurement.scales.repeats import repeats_of
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.structure import MISSING, Structure

_STEEPEST_START = 3.0
_FEW_ROWS = 0.5  # added to each class, so that none is empty


class Columns:
    """The rows of a search, with their ordered and their nominal columns apart."""

    def __init__(self, space: Space) -> None:
        plan, rows = space.plan, space.rows
        self.whole, self.ordered = space, list(plan.ordered)
        self.nominal = sorted(set(range(len(plan.n_levels))) - set(plan.ordered))
        self.plan, self.codes = plan.of_variables(self.ordered), rows.codes[:, self.ordered]
        self.repeats = tuple(repeats_of(self.plan.bound, rows.of_variables(self.ordered), self.plan.n_levels))
        self.is_repeat = np.isin(np.arange(len(self.ordered)), [one.item for one in self.repeats])
        self.codes[:, self.is_repeat] = MISSING
        self.shown = self.codes != MISSING
        self.of_modes: Space | None = None
        if self.nominal:
            own: Plan = plan.of_variables(self.nominal)
            limits = own.limits._replace(min_blocks=max(own.limits.min_blocks - len(self.ordered), 0))
            pairs = space.pairs and Pairs(*(one[np.ix_(self.nominal, self.nominal)] for one in space.pairs))
            rules = replace(own, limits=limits)
            self.of_modes = Space(rows.of_variables(self.nominal), rules, pairs, space.deadline)

    def beside(self, scales: Scales, modes: Items | None) -> Items:
        return side_by_side([scales, modes] if modes else [scales], [self.ordered, self.nominal])


def scales_of(estimate: Estimate) -> Scales:
    part = estimate.part(Scales)
    assert part is not None
    return part.items


def with_scales(estimate: Estimate, **changes: Any) -> Estimate:
    """A start in which some fields of the ordered items differ."""
    parts, scales = estimate.measurement.parts, scales_of(estimate)
    kinds = [replace(one, **changes) if one is scales else one for one, *_ in parts]
    return Estimate(side_by_side(kinds, [part.variables.tolist() for part in parts]), estimate.membership)


class Proposer:
    """For these `memberships`. A start keeps the grid and the spreads of the model that it is `like`."""

    def __init__(self, columns: Columns, memberships: Memberships, like: Estimate | None = None) -> None:
        self._columns, self._memberships, self._like = columns, memberships, like
        self._counts = memberships * columns.whole.rows.weights
        plan, size = columns.plan, columns.whole.total_weight
        self._units = partition_of(plan.units)
        correlations, self._deviations = self._within_classes()
        largest = plan.limits.max_block_size or len(plan.n_levels)
        self._factors = Factors(correlations, size, self._units, largest)

    def regrouped(self, trust: float = 1.0) -> Estimate:
        """With the best blocks for the correlations that the classes leave, if these count `trust` times."""
        if (given := self._columns.plan.blocks) is not None:
            return self._start(partition_of(given), self._modes_regrouped)
        starts = [self._units, *([partition_of(scales_of(self._like).structure)] if self._like else [])]
        return self._start(self._factors.regroup(starts, trust), self._modes_regrouped)

    def with_blocks(self, structure: Structure) -> Estimate:
        columns = self._columns
        modes = self._modes(structure, regroup=False)
        return self._start(partition_of(structure.of_variables(columns.ordered)), modes)

    def _start(self, blocks: BlockMasks, modes: Modes | None) -> Estimate:
        columns, like = self._columns, scales_of(self._like) if self._like else None
        structure = Structure.of(columns.plan.n_levels, map(variables_of, blocks))
        together = self._factors.loadings(blocks)
        loadings = together / (self._deviations * np.maximum(1 - together**2, 0.1))
        loadings = loadings.clip(-_STEEPEST_START, _STEEPEST_START)
        kept = {} if like is None else {"spreads": like.spreads, "n_nodes": like.n_nodes}
        structure = structure.sharing(self._shared(structure, like is None or like.spreads))
        scales = Scales.uniform(structure, len(self._counts), loadings, repeats=columns.repeats, **kept)
        counts = self._level_counts + _FEW_ROWS / np.repeat(structure.n_levels, structure.n_levels)
        sizes = self._counts.sum(axis=1) + _FEW_ROWS
        return Estimate(columns.beside(scales.matching(counts), modes), Proportions(sizes / sizes.sum()))

    @cached_property
    def _modes_regrouped(self) -> Modes | None:
        plan = self._columns.whole.plan
        return self._modes(self._like.structure if self._like else plan.blocks or plan.units, regroup=True)

    def _modes(self, structure: Structure, *, regroup: bool) -> Modes | None:
        if (space := self._columns.of_modes) is None:
            return None
        trial = Trial(partition_of(structure.of_variables(self._columns.nominal)), self._memberships)
        if regroup:
            Regrouper(space, [trial]).regroup([trial])
        return as_estimate(space, trial).modes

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
        differs[np.argsort(savings)[: max(whole.min_blocks - len(columns.nominal), 0)]] = True
        return (np.bincount(structure.labels, savings) > 0) & (np.bincount(structure.labels, differs) == 0)
