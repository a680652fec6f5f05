"""A model with its parameters: a measurement and a membership."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from cmm_jax.model.measurement.measured.items import Measured
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.measurement.product import side_by_side
from cmm_jax.model.measurement.protocol import Items, Kind, Part
from cmm_jax.model.membership.logit import Logit
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.membership.protocol import Membership
from cmm_jax.model.order import by_falling_size, closest_orders
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure


@dataclass(frozen=True)
class Estimate:
    """A maximum of the likelihood, or without a `loglik` a start."""

    measurement: Items
    membership: Membership
    loglik: float = -np.inf
    converged: bool = False
    n_steps: int = 0  # of the last run of EM; files do not keep it
    collapsed: int | None = None  # the variable on which that run collapsed; `loglik` is then -inf

    @classmethod
    def even(cls, measurement: Items) -> Estimate:
        """With classes of one size."""
        return cls(measurement, Proportions(np.full(len(measurement.params), 1 / len(measurement.params))))

    @property
    def n_classes(self) -> int:
        return len(self.proportions)

    @property
    def proportions(self) -> Float[np.ndarray, " classes"]:
        return self.membership.proportions

    @property
    def structure(self) -> Structure:
        return self.measurement.structure

    @property
    def modes(self) -> Modes:
        """The nominal items, where there must be some. Their blocks and variables have their own numbers."""
        part = self.part(Modes)
        assert part is not None
        return part.items

    def part(self, kind: type[Kind]) -> Part[Kind] | None:
        """The items of one kind, if there are any."""
        return next((part for part in self.measurement.parts if isinstance(part.items, kind)), None)

    def with_fields(self, kind: type[Items], **changes: Any) -> Estimate:
        """A start in which some fields of the items of one kind differ."""
        parts: Any = self.measurement.parts
        kinds = [replace(one, **changes) if isinstance(one, kind) else one for one, *_ in parts]  # type: ignore[type-var]
        return Estimate(side_by_side(kinds, [part.variables.tolist() for part in parts]), self.membership)

    @property
    def measured(self) -> list[int]:
        """The continuous variables and the counts."""
        parts = (part for part in self.measurement.parts if isinstance(part.items, Measured))
        return sorted(variable for part in parts for variable in part.variables.tolist())

    @property
    def n_params(self) -> int:
        return self.membership.coefficients[1:].size + self.measurement.n_params

    def bic(self, total_weight: float) -> float:
        return -2 * self.loglik + self.n_params * float(np.log(total_weight))

    def extended_bic(self, total_weight: float) -> float:
        return self.bic(total_weight) + 2 * self.measurement.charge

    def random_starts(self, rng: np.random.Generator, count: int) -> list[Estimate]:
        return [Estimate.even(self.measurement.random(rng)) for _ in range(count)]

    def without_covariates(self) -> Estimate:
        return replace(self, membership=Proportions(self.proportions))

    def on(self, rows: Rows) -> Estimate:
        """With the membership that is fitted to these rows: a logit if they have covariates."""
        if rows.predictors is None:
            return self.without_covariates()
        return replace(self, membership=Logit.on(self.membership, rows))

    def off_boundary(self, least: float = 1e-4) -> Estimate:
        return replace(self, measurement=self.measurement.off_boundary(least))

    def smoothed(self, total_weight: float) -> Estimate:
        return replace(self, measurement=self.measurement.smoothed(self.proportions, total_weight))

    def in_order(self, order: Any) -> Estimate:
        """Class `order[k]` becomes class k, and the first is the reference of any coefficients."""
        order = np.asarray(order)
        return replace(
            self, measurement=self.measurement.in_order(order), membership=self.membership.in_order(order)
        )

    def by_size(self, n_known: int = 0) -> Estimate:
        return self.in_order(by_falling_size(self.proportions, n_known))

    def matched_to(self, other: Estimate, n_known: int = 0) -> Estimate:
        """With its classes in the order of those of `other` that they resemble. The known ones stay."""
        kinds = np.arange(self.n_classes).clip(max=n_known)
        overlap = other.measurement.overlap(self.measurement)
        return self.in_order(closest_orders(overlap, kinds[:, None] == kinds))
