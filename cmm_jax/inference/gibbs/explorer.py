"""Chains that explore blocks and modes from varied starts, and the models they put forward."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from cmm_jax.inference.gibbs import sweep
from cmm_jax.inference.gibbs.chains import Chain, new_chain, record_visit, run_segments
from cmm_jax.inference.gibbs.latent import draw_latent
from cmm_jax.inference.gibbs.shortlist import Shortlist
from cmm_jax.inference.gibbs.starts import random_latent, random_structure
from cmm_jax.inference.gibbs.sweep_data import SweepData, prepare
from cmm_jax.inference.gibbs.sweep_settings import SweepShape, make_rules
from cmm_jax.inference.plan import Limits, Plan, Stream
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.rows import Rows, subsample
from cmm_jax.model.structure import Structure
from cmm_jax.runtime.devices import map_chains, share

SEARCH_ROWS = 10_000  # larger data is explored on a sample of this size first
_TRIES = 8
_TRY_SWEEPS = 12
_HELD_SWEEPS = 3
_SHORTLIST_LENGTH = 4
_SEED_SWEEPS = 16
_POLISH_SWEEPS = 12
_POLISH_UNITS = 250_000
_SEED_CELL_LIMITS = (8, 16, 32, 64, 128, 256)


class Explorer:
    """Runs the chains for any number of classes up to `class_slots`, on one compilation."""

    def __init__(self, rows: Rows, plan: Plan, class_slots: int) -> None:
        self.rows, self.plan = rows, plan
        self.sampled = rows.weights.sum() > SEARCH_ROWS
        self._host_data = prepare(
            subsample(rows, SEARCH_ROWS, plan.rng(Stream.SEARCH_SAMPLE)) if self.sampled else rows,
            plan.n_levels,
        )
        self.data = share(self._host_data)
        self.shape = (
            SweepShape.for_search(plan.units, class_slots, plan.limits)
            if plan.blocks is None
            else SweepShape.for_structure(plan.blocks, class_slots)
        )

    @cached_property
    def full_data(self) -> SweepData:
        if not self.sampled:
            return self.data
        return share(
            prepare(self.rows, self.plan.n_levels, max_units=max(len(self.rows.weights), _POLISH_UNITS))
        )

    def warm_up(
        self,
        n_classes: int,
        progress: Callable[[float], None] = lambda _: None,
        shortlists: Sequence[Shortlist] = (),
    ) -> list[Chain]:
        """Each chain as the best of several short tries, so that few are stuck in a poor region."""
        rngs = [self.plan.rng(Stream.CHAIN, n_classes, number) for number in range(self.plan.chains)]
        n_tries = _TRIES if n_classes > 1 else 2
        best: dict[int, tuple[float, Chain]] = {}
        for attempt in range(n_tries):
            tries = [self._start(rng, n_classes, number + attempt) for number, rng in enumerate(rngs)]
            tries, scores = self._run(tries, self.data, _TRY_SWEEPS, shortlists)
            for number, (score, chain) in enumerate(zip(scores, tries, strict=True)):
                if number not in best or score > best[number][0]:
                    best[number] = score, chain
            progress((attempt + 1) / n_tries)
        return [chain for _, chain in best.values()]

    def explore(
        self, n_classes: int, progress: Callable[[float], None] = lambda _: None
    ) -> list[list[Estimate]]:
        """The models that each chain puts forward, as starts for EM."""
        plan = self.plan
        length = 1 if self.sampled else _SHORTLIST_LENGTH
        shortlists = [Shortlist(plan.n_levels, n_classes, length) for _ in range(plan.chains)]
        # Scores on a sample cannot be compared with those on all rows.
        early, part = ([], 1 / 3) if self.sampled else (shortlists, 1 / 2)
        chains = self.warm_up(n_classes, lambda share: progress(share * part), early)
        chains, _ = self._run(
            chains, self.data, plan.sweeps, early, lambda share: progress((1 + share) * part)
        )
        if self.sampled:
            chains = self.carry_over(chains, self.full_data)
            chains, _ = self._run(
                chains, self.full_data, _POLISH_SWEEPS, shortlists, lambda share: progress((2 + share) * part)
            )
        return [own.candidates() for own in shortlists]

    def carry_over(self, chains: Sequence[Chain], data: SweepData) -> list[Chain]:
        """The chains on other rows, whose classes are drawn from each chain's parameters."""
        return map_chains(_redraw_latent, None, chains, data)

    def _start(self, rng: np.random.Generator, n_classes: int, turn: int) -> Chain:
        """Four kinds of start, in turn.

        From single variables or random blocks, the blocks adapt to the starting classes, which can then
        absorb a block's dependence for good. So the other two hold their blocks while the classes adapt.
        """
        plan, kind = self.plan, turn % 4
        if plan.blocks is not None:
            structure = plan.blocks
        elif kind == 0:
            structure = plan.units
        elif kind == 1 and n_classes > 1:
            structure = self._one_class_structures[rng.integers(len(self._one_class_structures))]
        else:
            structure = random_structure(rng, plan.units, plan.limits)
        held_sweeps = _HELD_SWEEPS if kind % 2 and n_classes > 1 else 0
        return self._new_chain(rng, structure, n_classes, plan.limits, held_sweeps)

    def _new_chain(
        self,
        rng: np.random.Generator,
        structure: Structure,
        n_classes: int,
        limits: Limits,
        held_sweeps: int = 0,
    ) -> Chain:
        state = sweep.init(structure, random_latent(rng, self._host_data, n_classes), self.shape)
        rules = make_rules(structure, self.shape, n_classes, limits, self.plan.n_modes, self.plan.units)
        return new_chain(rng, rules, state, held_sweeps)

    @cached_property
    def _one_class_structures(self) -> list[Structure]:
        """The blocks found with one class, under several cell limits."""
        plan = self.plan
        chains = [
            self._new_chain(
                plan.rng(Stream.ONE_CLASS, cells),
                plan.units,
                1,
                plan.limits._replace(max_block_cells=min(cells, plan.limits.max_block_cells)),
            )
            for cells in _SEED_CELL_LIMITS
        ]
        chains, _ = self._run(chains, self.data, _SEED_SWEEPS)
        return [Structure.from_labels(plan.n_levels, chain.state.partition.leader[:-1]) for chain in chains]

    def _run(
        self,
        chains: list[Chain],
        data: SweepData,
        n_sweeps: int,
        shortlists: Sequence[Shortlist] = (),
        progress: Callable[[float], None] = lambda _: None,
    ) -> tuple[list[Chain], list[float]]:
        """The chains after `n_sweeps`, and their last scores."""
        done = 0
        for segment in run_segments(chains, data, self.shape, record_visit, n_sweeps):
            chains, visits = segment
            for shortlist, own in zip(shortlists, visits, strict=False):
                shortlist.add(own)
            done += len(visits[0].score)
            progress(done / n_sweeps)
        return chains, [float(own.score[-1]) for own in visits]


def _redraw_latent(_: None, chain: Chain, data: SweepData) -> Chain:
    latent = draw_latent(chain.key_for(chain.n_sweeps), data, chain.state.partition, chain.state.parameters)
    return chain._replace(n_sweeps=chain.n_sweeps + 1, state=chain.state._replace(latent=latent))
