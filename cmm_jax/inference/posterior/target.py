"""The posterior that the Gibbs sweep samples, and the arrays that its chains read."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from cmm_jax.inference.gibbs.sweep_data import SOFT_RESOLUTION, Frozen, SweepData, prepare
from cmm_jax.inference.gibbs.sweep_settings import Rules, SweepShape, make_rules
from cmm_jax.inference.plan import capped_modes
from cmm_jax.inference.posterior.kernels.state import Effort, Setting
from cmm_jax.inference.posterior.protocol import Posterior
from cmm_jax.inference.posterior.row_model import RowModel
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Parameters
from cmm_jax.runtime.devices import share
from cmm_jax.runtime.shapes import pad_to


@dataclass(frozen=True)
class Target(Posterior):
    """With `fitted`, the plan holds the blocks, shared or not, and their modes, and the draws are exact."""

    exact_evidence: bool = False
    fitted: Parameters | None = None
    class_slots: int | None = None  # more than `n_classes` lets several targets share a compilation
    max_units: int | None = None  # beyond these, equal rows share a unit and so a class

    @cached_property
    def data(self) -> SweepData:
        data = prepare(
            self.rows._replace(predictors=self.whitened), self.plan.n_levels, max_units=self.max_units
        )
        if self.exact_evidence and self.whitened is None:  # rows can be frozen, to weigh a clustering
            none = np.zeros((self.shape.cell_slots, self.shape.class_slots), np.int32)
            counts, resolution = data.counts * round(1 / SOFT_RESOLUTION), np.array(SOFT_RESOLUTION)
            data = data._replace(counts=counts, resolution=resolution, frozen=Frozen(none, none[0]))
        return share(data)

    @cached_property
    def whitened(self) -> Float[np.ndarray, "rows predictors"] | None:
        return None if self.rows.predictors is None else self.rows.predictors @ self.whitening

    @cached_property
    def shape(self) -> SweepShape:
        plan, slots = self.plan, self.class_slots or self.n_classes
        shape = (
            SweepShape.for_search(plan.units, slots, plan.limits)
            if plan.blocks is None
            else SweepShape.for_structure(plan.blocks, slots)
        )
        named = bool(np.ptp(self.priors.of_classes(self.n_classes), axis=0).any())
        shape = dataclasses.replace(shape, share=slots > 1 and self.shares, named=named)
        if not self.exact:
            return shape
        if plan.blocks and not shape.share:
            n_cells = np.array(plan.blocks.n_cells)
            shape = dataclasses.replace(
                shape, saturated=bool((self._class_sizes.clip(1) == n_cells - 1).all())
            )
        # The exact evidence costs more for each padded cell, and most blocks have two or three variables.
        levels = int(np.median(plan.n_levels))
        narrow, most = max(8, levels**2), shape.widths[-1]
        widths = [width for width in (narrow, narrow * max(4, levels)) if width <= most // 4]
        return dataclasses.replace(shape, exact=True, widths=(*widths, most))

    @cached_property
    def rules(self) -> Rules:
        plan = self.plan
        structure = plan.blocks or plan.units
        priors = self.priors._replace(blocks=1.0) if plan.blocks else self.priors
        rules = make_rules(
            structure, self.shape, self.n_classes, plan.limits, plan.n_modes, plan.units, priors
        )
        if not self.shape.share:
            return rules
        by_variable = np.where(plan.share, priors.shared, structure.is_shared[structure.labels])
        by_variable[list(priors.levels)] = 0
        return rules._replace(sharing=pad_to(by_variable, (len(by_variable) + 1,)))

    @property
    def exact(self) -> bool:
        return self.exact_evidence or self.fitted is not None

    @cached_property
    def setting(self) -> Setting:
        """The plain sweep: a blind move for each variable, and nothing that must be learnt."""
        return Setting(self.data, share(self.rules), Effort(np.array(self.shape.move_slots, float)))

    def step_seconds(self, effort: Effort) -> float:
        """A step's rough cost on one core. Lengths are set by this, not by a clock, so that seeds repeat."""
        n_variables, n_units, slots = len(self.plan.n_levels), self.data.counts.size, self.shape.class_slots
        sweep = 3e-5 + slots * (4e-8 * self.shape.cell_slots + 2e-9 * n_units * (4 + n_variables))
        first = n_variables * (1e-4 + (8e-6 + 1e-9 * n_units) * slots + 1e-8 * n_units)
        return first * (1 + 2 * float(effort.regroupings or 0)) + float(effort.sweeps or 0) * sweep

    @cached_property
    def row_model(self) -> RowModel:
        return self.under_draws(self.rows)

    @property
    def sampler(self) -> str:
        return "exact" if self.exact else "approximate"

    def settings(self) -> dict[str, Any]:
        return {"exact_evidence": self.exact_evidence, "model": self.fitted}

    def under_draws(self, rows: Rows) -> RowModel:
        return RowModel(self.plan.n_levels, rows)

    @property
    def n_columns(self) -> int:
        return self.shape.cell_slots

    @property
    def held_cells(self) -> int:
        return self.plan.blocks.total_cells if self.plan.blocks else 0

    @property
    def keeps_numbers(self) -> bool:
        return self.fitted is not None

    @property
    def _class_sizes(self) -> Int[np.ndarray, "classes blocks"]:
        if self.plan.blocks is None:
            return np.zeros((self.n_classes, 0), int)
        return capped_modes(self.plan.blocks, self.n_classes, self.plan.n_modes)
