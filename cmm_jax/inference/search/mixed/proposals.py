"""From memberships to starts for EM. Each kind of item proposes its own blocks and parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from cmm_jax.inference.repeats import Pairs
from cmm_jax.inference.search.mixed.moments import ContinuousColumns, CountColumns
from cmm_jax.inference.search.mixed.traits import OrderedColumns
from cmm_jax.inference.search.regrouping import Regrouper
from cmm_jax.inference.search.space import Space, partition_of
from cmm_jax.inference.search.trial_em import Memberships, Trial, as_estimate
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.measurement.product import side_by_side
from cmm_jax.model.measurement.protocol import Items
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.structure import Structure

_FEW_ROWS = 0.5  # added to each class, so that none is empty


class KindProposer(Protocol):
    def regrouped(self, trust: float, /) -> Items:
        """With the best blocks for the correlations that the classes leave, if these count `trust` times."""

    def with_blocks(self, structure: Structure, /) -> Items: ...


class Columns(Protocol):
    """The `variables` of one kind, read once for all the proposals of a search."""

    variables: list[int]

    def given(self, memberships: Memberships, like: Any, /) -> KindProposer: ...


class NominalColumns:
    def __init__(self, space: Space) -> None:
        plan, self.variables = space.plan, list(space.plan.nominal)
        own, n_others = plan.of_variables(self.variables), len(plan.n_levels) - len(self.variables)
        limits = own.limits._replace(min_blocks=max(own.limits.min_blocks - n_others, 0))
        pairs = space.pairs and Pairs(*(one[np.ix_(self.variables, self.variables)] for one in space.pairs))
        rows = space.rows.of_variables(self.variables)
        self.space = Space(rows, replace(own, limits=limits), pairs, space.deadline)

    def given(self, memberships: Memberships, like: Modes | None) -> ModeProposer:
        return ModeProposer(self.space, memberships, like)


class ModeProposer:
    def __init__(self, space: Space, memberships: Memberships, like: Modes | None) -> None:
        self._space, self._memberships = space, memberships
        self._first = like.structure if like else space.plan.blocks or space.plan.units

    def regrouped(self, trust: float) -> Modes:
        return self._best

    def with_blocks(self, structure: Structure) -> Modes:
        return as_estimate(self._space, Trial(partition_of(structure), self._memberships)).modes

    @cached_property
    def _best(self) -> Modes:
        trial = Trial(partition_of(self._first), self._memberships)
        Regrouper(self._space, [trial]).regroup([trial])
        return as_estimate(self._space, trial).modes


def columns_by_kind(space: Space) -> list[Columns]:
    """In the order of `Plan.kinds`."""
    readers: list[Callable[[Space], Columns]] = [
        OrderedColumns,
        NominalColumns,
        ContinuousColumns,
        CountColumns,
    ]
    return [read(space) for read, variables in zip(readers, space.plan.kinds, strict=True) if variables]


class Proposer:
    """For these `memberships`, and from the blocks of the model that it is `like`."""

    def __init__(
        self, space: Space, columns: list[Columns], memberships: Memberships, like: Estimate | None = None
    ) -> None:
        likes = [part.items for part in like.measurement.parts] if like else [None] * len(columns)
        self._kinds = [own.given(memberships, one) for own, one in zip(columns, likes, strict=True)]
        self._variables, self._sizes = [own.variables for own in columns], memberships @ space.rows.weights

    def regrouped(self, trust: float = 1.0) -> Estimate:
        return self._start([one.regrouped(trust) for one in self._kinds])

    def with_blocks(self, structure: Structure) -> Estimate:
        own = map(structure.of_variables, self._variables)
        return self._start([one.with_blocks(blocks) for one, blocks in zip(self._kinds, own, strict=True)])

    def _start(self, kinds: list[Items]) -> Estimate:
        items, sizes = side_by_side(kinds, self._variables), self._sizes + _FEW_ROWS
        if items.structure.is_shared.all():  # the classes must keep something of their own
            items = items.sharing(~items.structure.is_shared)
        return Estimate(items, Proportions(sizes / sizes.sum()))
