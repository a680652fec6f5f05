"""The posterior to be sampled, and chains that start in it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from cmm_jax.inference import sweep
from cmm_jax.inference.chains import Chain, new_chain, run_segments
from cmm_jax.inference.devices import share
from cmm_jax.inference.explorer import Explorer
from cmm_jax.inference.plan import Plan, Stream, capped_modes
from cmm_jax.inference.rows import Rows
from cmm_jax.inference.shapes import pad_to
from cmm_jax.inference.starts import random_latent
from cmm_jax.inference.sweep_data import SweepData, prepare
from cmm_jax.inference.sweep_settings import SweepShape, make_rules
from cmm_jax.inference.visit import record_visit
from cmm_jax.model.structure import Parameters

N_PROBES = 256
_RIVALS = 3
_CONTEST_SWEEPS = 128


@dataclass(frozen=True)
class Target:
    """With `fitted`, the plan holds the blocks and the numbers of modes, and the draws are exact."""

    rows: Rows
    plan: Plan
    n_classes: int
    exact_evidence: bool = False
    fitted: Parameters | None = None

    @cached_property
    def data(self) -> SweepData:
        """One unit a row, however many: rows that shared a unit would share a class."""
        return share(prepare(self.rows, self.plan.n_levels))

    @cached_property
    def shape(self) -> SweepShape:
        plan = self.plan
        shape = (
            SweepShape.for_search(plan.n_levels, self.n_classes, plan.limits)
            if plan.blocks is None
            else SweepShape.for_structure(plan.blocks, self.n_classes)
        )
        exact_draws = self.exact_evidence or self.fitted is not None
        return dataclasses.replace(shape, exact_evidence=self.exact_evidence, exact_draws=exact_draws)

    @cached_property
    def probes(self) -> SweepData:
        """A few rows whose class probabilities tell the classes apart, whatever the blocks are."""
        rng, weights = self.plan.rng(Stream.PROBES), self.rows.weights
        codes = self.rows.codes[rng.choice(len(weights), N_PROBES, p=weights / weights.sum())]
        # Any fixed rows serve, and complete ones cost least.
        codes = np.where(codes < 0, rng.integers(self.plan.n_levels, size=codes.shape), codes)
        return self.with_rows(codes[:0], codes)

    @cached_property
    def exchangeable(self) -> Bool[np.ndarray, "classes classes"]:
        """Classes held to different numbers of modes are not each other's mirror images."""
        if self.plan.blocks is None:
            return np.ones((self.n_classes, self.n_classes), bool)
        n_modes = capped_modes(self.plan.blocks, self.n_classes, self.plan.n_modes)
        return (n_modes[:, None] == n_modes).all(axis=-1)

    def with_rows(
        self,
        gappy: Int[np.ndarray, "gappy_rows variables"],
        complete: Int[np.ndarray, "complete_rows variables"],
    ) -> SweepData:
        """The data with other rows, in order, for the likelihood to read."""
        slots = len(self.plan.n_levels) + 1
        gappy, complete = (
            pad_to(codes.T.astype(np.int16), (slots, len(codes))) for codes in (gappy, complete)
        )
        return share(self.data._replace(gappy=gappy, complete=complete))

    def start_chains(self) -> list[Chain]:
        """Chains that share no history, so that their agreement means something."""
        explorer = Explorer(
            self.rows, dataclasses.replace(self.plan, chains=self.plan.chains * _RIVALS), self.n_classes
        )
        chains = self._winners(explorer) if self.fitted is None else self._at_the_fit(self.fitted)
        return explorer.carry_over(chains, self.data)

    def _winners(self, explorer: Explorer) -> list[Chain]:
        """The best of each few rivals: a poor partition can hold a chain for thousands of sweeps."""
        rivals = explorer.warm_up(self.n_classes)
        scores: list[Float[np.ndarray, "rivals sweeps"]] = []
        segments = run_segments(rivals, explorer.data, explorer.shape, record_visit, _CONTEST_SWEEPS)
        for rivals, visits in segments:  # noqa: B007
            scores.append(np.array([segment.score for segment in visits]))
        late = np.concatenate(scores, axis=1)[:, _CONTEST_SWEEPS // 2 :].mean(axis=1).reshape(-1, _RIVALS)
        return [rivals[number * _RIVALS + best] for number, best in enumerate(late.argmax(axis=1))]

    def _at_the_fit(self, fitted: Parameters) -> list[Chain]:
        """The numbers of modes belong to the fit's classes, so every chain starts from those classes."""
        plan, shape = self.plan, self.shape
        assert plan.blocks is not None
        rng = plan.rng(Stream.FITTED_START)
        padded = fitted._replace(
            cell_probs=pad_to(np.asarray(fitted.cell_probs), (self.n_classes, shape.cell_slots))
        )
        state = sweep.init(plan.blocks, random_latent(rng, self.data, 1), shape)._replace(parameters=padded)
        rules = make_rules(plan.blocks, shape, self.n_classes, plan.limits, plan.n_modes)
        return [new_chain(rng, rules, state) for _ in range(plan.chains)]
