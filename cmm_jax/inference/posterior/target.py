"""The posterior to be sampled, and the arrays that its chains read."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from cmm_jax.errors import CmmError
from cmm_jax.inference.gibbs.sweep_data import SweepData, prepare
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape, make_rules
from cmm_jax.inference.plan import Plan, Stream, capped_modes
from cmm_jax.inference.posterior.membership import whitening
from cmm_jax.inference.posterior.row_model import RowModel
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Parameters
from cmm_jax.runtime.devices import share
from cmm_jax.runtime.shapes import pad_to

N_PROBES = 256
SHARING_PRIOR = 0.5


@dataclass(frozen=True)
class Target:
    """With `fitted`, the plan holds the blocks, shared or not, and their modes, and the draws are exact."""

    rows: Rows
    plan: Plan
    n_classes: int
    exact_evidence: bool = False
    fitted: Parameters | None = None
    class_slots: int | None = None  # more than `n_classes` lets several targets share a compilation
    max_units: int | None = None  # beyond these, equal rows share a unit and so a class

    @cached_property
    def data(self) -> SweepData:
        return share(
            prepare(
                self.rows._replace(predictors=self.whitened), self.plan.n_levels, max_units=self.max_units
            )
        )

    @cached_property
    def whitened(self) -> Float[np.ndarray, "rows predictors"] | None:
        return None if self.rows.predictors is None else self.rows.predictors @ self.whitening

    @cached_property
    def whitening(self) -> Float[np.ndarray, "predictors predictors"]:
        assert self.rows.predictors is not None
        if (matrix := whitening(self.rows.predictors, self.rows.weights)) is None:
            raise CmmError(
                "In these rows the covariates' terms are constant or collinear, as when a level is absent. "
                "Give `covariates` again, with terms that these rows tell apart."
            )
        return matrix

    @cached_property
    def shape(self) -> SweepShape:
        plan, slots = self.plan, self.class_slots or self.n_classes
        shape = (
            SweepShape.for_search(plan.units, slots, plan.limits)
            if plan.blocks is None
            else SweepShape.for_structure(plan.blocks, slots)
        )
        shape = dataclasses.replace(shape, share=slots > 1 and self.shares)
        if not self.exact:
            return shape
        # The exact evidence costs more for each padded cell, and most blocks have two or three variables.
        levels = int(np.median(plan.n_levels))
        narrow, most = max(8, levels**2), shape.widths[-1]
        widths = [width for width in (narrow, narrow * max(4, levels)) if width <= most // 4]
        return dataclasses.replace(shape, exact=True, widths=(*widths, most))

    @cached_property
    def rules(self) -> Rules:
        plan = self.plan
        structure = plan.blocks or plan.units
        rules = make_rules(structure, self.shape, self.n_classes, plan.limits, plan.n_modes, plan.units)
        if not self.shape.share:
            return rules
        by_variable = np.where(plan.share, SHARING_PRIOR, structure.is_shared[structure.labels])
        return rules._replace(sharing=pad_to(by_variable, (len(by_variable) + 1,)))

    @property
    def shares(self) -> bool:
        """Whether shared blocks are sampled, or held at a fit's."""
        return self.plan.share or bool(self.plan.blocks and self.plan.blocks.shared)

    @property
    def exact(self) -> bool:
        return self.exact_evidence or self.fitted is not None

    @cached_property
    def sweep_seconds(self) -> float:
        """A sweep's rough cost on one core. Lengths are set by this, not by a clock, so that seeds repeat."""
        n_variables, n_units = len(self.plan.n_levels), self.data.counts.size
        return n_variables * (1e-4 + (8e-6 + 1e-9 * n_units) * self.shape.class_slots + 1e-8 * n_units)

    @cached_property
    def probes(self) -> RowModel:
        """A few rows whose class probabilities tell the classes apart, whatever the blocks are."""
        rng, weights = self.plan.rng(Stream.PROBES), self.rows.weights
        chosen = rng.choice(len(weights), N_PROBES, p=weights / weights.sum())
        return RowModel(self.plan.n_levels, self.rows.take(chosen))

    @cached_property
    def row_model(self) -> RowModel:
        return RowModel(self.plan.n_levels, self.rows)

    @cached_property
    def exchangeable(self) -> Bool[np.ndarray, "classes classes"]:
        """A known class has no mirror image, nor have classes held to different numbers of modes."""
        kinds = np.arange(self.n_classes).clip(max=self.plan.n_known)[:, None]
        if self.plan.blocks is not None:
            kinds = np.hstack([kinds, capped_modes(self.plan.blocks, self.n_classes, self.plan.n_modes)])
        return (kinds[:, None] == kinds).all(axis=-1)
