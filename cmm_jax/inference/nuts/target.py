"""The posterior of a fit's parameters, given its structure, and what its draws say about rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from cmm_jax.inference.nuts.density import ByPattern, Density
from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.draws import Segment, features_of
from cmm_jax.inference.posterior.protocol import DrawnParams, Leaders, Posterior
from cmm_jax.inference.posterior.quantities import Quantities
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.model.measurement.protocol import Items
from cmm_jax.model.measurement.scales.items import Scales
from cmm_jax.model.prediction import Point
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Parameters
from cmm_jax.runtime.devices import share
from cmm_jax.runtime.threads import in_threads, jit_for_one_core


class CoreRows:
    """Rows under draws that all have the structure of these `items`."""

    def __init__(self, items: Items, rows: Rows) -> None:
        self._items, self._allowed = items, rows.allowed(len(items.params)).T
        self._data = share(ByPattern.of(items, rows))

    def log_density(self, _: Leaders, params: DrawnParams) -> Float[np.ndarray, "draws classes rows"]:
        program = jit_for_one_core(ByPattern.log_density, small_operations=True)
        with jax.enable_x64(True):
            return np.where(
                self._allowed, [np.asarray(program(own, self._data)).T for own in params], -np.inf
            )

    def simulate(
        self,
        rng: np.random.Generator,
        _: Leaders,
        params: DrawnParams,
        classes: Int[np.ndarray, "draws rows"],
        out: Int[np.ndarray, "draws rows variables"],
    ) -> None:
        with jax.enable_x64(True):
            for draw, seed in enumerate(rng.integers(1 << 62, size=len(params))):
                out[draw] = self._items.with_params(params[draw]).simulate(
                    jax.random.key(seed), classes[draw]
                )


@dataclass(frozen=True)
class HeldTarget(Posterior):
    """All that the `fitted` model chose is held, and only its parameters are drawn."""

    fitted: Estimate

    @cached_property
    def model(self) -> Estimate:
        """Covariates begin with no effect, since they need not be the fit's."""
        if self.rows.predictors is not None:
            _ = self.whitening  # it refuses collinear ones
        return self.fitted.without_covariates().on(self.rows)

    @cached_property
    def density(self) -> Density:
        return share(Density.of(self.model, self.rows, self.priors))

    @cached_property
    def gradient_seconds(self) -> float:
        """Roughly, on one core."""
        n_coordinates, by_class = len(self.density.chart.start), 0.0
        for part, own in zip(self.fitted.measurement.parts, self.density.data.answers, strict=True):
            pattern = np.arange(len(self.rows.weights)) if own.pattern is None else np.asarray(own.pattern)
            by_class += 7e-8 * pattern.max() * len(part.variables) + 5e-9 * pattern.size
        return float(2e-4 + self.n_classes * by_class + 1e-9 * n_coordinates**2)

    @property
    def sampler(self) -> str:
        return "nuts"

    def settings(self) -> dict[str, Any]:
        return {"model": (self.fitted.proportions, self.fitted.measurement.params)}

    def under_draws(self, rows: Rows) -> CoreRows:
        return CoreRows(self.fitted.measurement, rows)

    @property
    def n_columns(self) -> int:
        return self.fitted.measurement.params.shape[1]

    @property
    def held_cells(self) -> int:
        return part.items.structure.total_cells if (part := self.fitted.part(Modes)) else 0

    @property
    def keeps_numbers(self) -> bool:
        return True

    @cached_property
    def pivot(self) -> Float[np.ndarray, "classes features"]:
        items = self.fitted.off_boundary().measurement
        return self._features(items.params[None], self.fitted.proportions[None], items.profiles()[None])[0]

    @property
    def _class_sizes(self) -> Int[np.ndarray, "classes blocks"]:
        return self.fitted.measurement.class_params

    def draw_from_prior(self, n_draws: int) -> Segment:
        """As one chain."""
        chart, seed = self.density.chart, self.plan.rng(Stream.PRIOR).integers(1 << 62)

        def draw(key: jax.Array) -> Point:
            return Point(*chart.each_at(chart.draw(key))[0])

        with jax.enable_x64(True):
            drawn = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(seed), n_draws))
            return self.describe(jax.tree.map(lambda leaf: leaf[None], drawn), {})

    def describe(self, drawn: Point, stats: dict[str, np.ndarray]) -> Segment:
        """The parameters have the axes chain and draw."""
        params, by_class = map(np.asarray, drawn)

        def of_chain(chain: int) -> tuple[Quantities, np.ndarray, np.ndarray | None]:
            draws = map(self._describe_draw, params[chain], by_class[chain])
            quantities, cell_probs = jax.tree.map(lambda *leaves: np.stack(leaves), *draws)
            return quantities, self._features(params[chain], *quantities[:2]), cell_probs

        by_chain = in_threads(of_chain, range(len(params)))
        quantities, features, cell_probs = jax.tree.map(lambda *leaves: np.stack(leaves), *by_chain)
        no_leaders = np.empty((*params.shape[:2], 0), np.int32)
        return Segment(
            quantities, features, cell_probs, stats, no_leaders, Parameters(quantities.proportions, params)
        )

    def _describe_draw(
        self, params: np.ndarray, by_class: np.ndarray
    ) -> tuple[Quantities, np.ndarray | None]:
        items, membership = self.model.measurement, self.model.membership
        draw = Estimate(items.with_params(params), membership.with_params(by_class, self.rows))
        labels, modes, scales = items.structure.labels, draw.part(Modes), draw.part(Scales)
        n_modes, loadings = np.zeros((self.n_classes, len(labels)), np.int32), np.zeros(len(labels))
        if modes:
            n_modes[:, modes.variables] = modes.items.n_modes[:, modes.items.structure.labels]
        if scales:
            loadings[scales.variables] = scales.items.loadings
        whitened = None
        if self.rows.predictors is not None:
            whitened = np.linalg.solve(self.whitening, draw.membership.coefficients.T).T
        quantities = Quantities(
            draw.proportions, draw.measurement.profiles(), labels, n_modes, whitened, loadings
        )
        return quantities, modes.items.params if modes else None

    def _features(
        self, params: DrawnParams, proportions: np.ndarray, level_probs: np.ndarray
    ) -> Float[np.ndarray, "draws classes features"]:
        joint = self.probes.log_density(np.empty((len(params), 0), int), params)
        memberships = softmax(joint + np.log(proportions.clip(1e-300))[..., None], axis=1)
        return features_of(memberships, level_probs, len(self.plan.n_levels))
