"""Chains that explore blocks and modes from varied starts, and the models they put forward."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from cmm_jax.inference import sweep
from cmm_jax.inference.blocks import Latent
from cmm_jax.inference.chains import Chain, new_chain, run_segments
from cmm_jax.inference.devices import map_chains, share
from cmm_jax.inference.latent import draw_latent
from cmm_jax.inference.plan import Plan, Stream
from cmm_jax.inference.rows import Rows, subsample
from cmm_jax.inference.starts import random_latent, random_structure
from cmm_jax.inference.sweep_data import SweepData, prepare
from cmm_jax.inference.sweep_settings import Limits, SweepShape, make_rules
from cmm_jax.model.structure import Parameters, Structure

SEARCH_ROWS = 10_000  # larger data is explored on a sample of this size first
_TRIES = 8
_HELD_SWEEPS = 4
_TRY_SWEEPS = 8
_SEED_SWEEPS = 16
_POLISH_SWEEPS = 12
_POLISH_UNITS = 250_000
_SEED_CELL_LIMITS = (8, 16, 32, 64, 128, 256)


class Visit(NamedTuple):
    """One sweep of one chain; with a leading axis, several."""

    score: Float[Array | np.ndarray, " *sweeps"]
    leader: Int[Array | np.ndarray, "*sweeps variable_slots"]
    best_modes: Int[Array | np.ndarray, "*sweeps variable_slots class_slots"]
    parameters: Parameters


class Candidate(NamedTuple):
    """A model worth running EM on, and where to start."""

    structure: Structure
    n_modes: Int[np.ndarray, "classes blocks"]
    start: Parameters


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
            SweepShape.for_search(plan.n_levels, class_slots, plan.limits)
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

    def warm_up(self, n_classes: int, progress: Callable[[float], None] = lambda _: None) -> list[Chain]:
        """Each chain as the best of several short tries, so that few are stuck in a poor region."""
        rngs = [self.plan.rng(Stream.CHAIN, n_classes, number) for number in range(self.plan.chains)]
        best: dict[int, tuple[float, Chain]] = {}
        for attempt in range(_TRIES if n_classes > 1 else 2):
            tries = [self._start(rng, n_classes, number + attempt) for number, rng in enumerate(rngs)]
            # Classes settle first, or the first moves would tear up the starting blocks.
            tries, _ = self._run(tries, self.data, _HELD_SWEEPS, hold_blocks=True)
            tries, scores = self._run(tries, self.data, _TRY_SWEEPS)
            for number, (score, chain) in enumerate(zip(scores, tries, strict=True)):
                if number not in best or score > best[number][0]:
                    best[number] = score, chain
            progress((attempt + 1) / _TRIES)
        return [chain for _, chain in best.values()]

    def explore(
        self, n_classes: int, progress: Callable[[float], None]
    ) -> tuple[list[Chain], list[list[Candidate]]]:
        """The chains at their end, on all rows, and each one's best and most visited models."""
        chains = self.warm_up(n_classes, lambda share: progress(share / 2))
        n_sweeps = self.plan.sweeps
        if self.sampled:
            chains, _ = self._run(chains, self.data, n_sweeps)
            chains, n_sweeps = self.carry_over(chains, self.full_data), _POLISH_SWEEPS
        tallies = [_Tally(self.plan.n_levels, n_classes) for _ in chains]
        done = 0
        for chains, visits in run_segments(chains, self.full_data, self.shape, _visit, n_sweeps):  # noqa: B020
            for tally, segment in zip(tallies, visits, strict=True):
                tally.add(segment)
            done += len(visits[0].score)
            progress(0.5 + done / n_sweeps / 2)
        return chains, [tally.candidates()[: 1 if self.sampled else None] for tally in tallies]

    def carry_over(self, chains: Sequence[Chain], data: SweepData) -> list[Chain]:
        """The chains on other rows, whose classes are drawn from each chain's parameters."""
        return map_chains(_redraw_latent, None, chains, data)

    def _start(self, rng: np.random.Generator, n_classes: int, kind: int) -> Chain:
        """From single variables, the classes can absorb a block's dependence and keep it; hence the others."""
        plan = self.plan
        if plan.blocks is not None:
            structure = plan.blocks
        elif kind % 4 == 0:
            structure = Structure.independent(plan.n_levels)
        elif kind % 4 == 1 and n_classes > 1:
            structure = self._one_class_structures[rng.integers(len(self._one_class_structures))]
        else:
            structure = random_structure(rng, plan.n_levels, plan.limits)
        return self._new_chain(rng, structure, n_classes, plan.limits)

    def _new_chain(
        self, rng: np.random.Generator, structure: Structure, n_classes: int, limits: Limits
    ) -> Chain:
        state = sweep.init(structure, random_latent(rng, self._host_data, n_classes), self.shape)
        return new_chain(rng, make_rules(structure, self.shape, n_classes, limits, self.plan.n_modes), state)

    @cached_property
    def _one_class_structures(self) -> list[Structure]:
        """The blocks found with one class, under several cell limits."""
        plan, singles = self.plan, Structure.independent(self.plan.n_levels)
        chains = [
            self._new_chain(
                plan.rng(Stream.ONE_CLASS, cells),
                singles,
                1,
                plan.limits._replace(max_block_cells=min(cells, plan.limits.max_block_cells)),
            )
            for cells in _SEED_CELL_LIMITS
        ]
        chains, _ = self._run(chains, self.data, _SEED_SWEEPS)
        return [Structure.from_labels(plan.n_levels, chain.state.partition.leader[:-1]) for chain in chains]

    def _run(
        self, chains: Sequence[Chain], data: SweepData, n_sweeps: int, *, hold_blocks: bool = False
    ) -> tuple[list[Chain], list[float]]:
        """The chains after `n_sweeps`, and their last scores."""
        rules = [chain.rules for chain in chains]
        if hold_blocks:
            no_moves = np.array(0, np.int32)
            chains = [chain._replace(rules=chain.rules._replace(n_moves=no_moves)) for chain in chains]
        for chains, visits in run_segments(chains, data, self.shape, _visit, n_sweeps):  # noqa: B007, B020
            pass
        restored = [chain._replace(rules=own) for chain, own in zip(chains, rules, strict=True)]
        return restored, [float(segment.score[-1]) for segment in visits]


def _visit(state: sweep.ChainState, info: sweep.SweepInfo, _: SweepData) -> Visit:
    return Visit(info.score, state.partition.leader, info.best_modes, state.parameters)


def _redraw_latent(_: None, chain: Chain, data: SweepData) -> Chain:
    key = jax.random.fold_in(jax.random.wrap_key_data(chain.key, impl="threefry2x32"), chain.n_sweeps)
    latent: Latent = draw_latent(key, data, chain.state.partition, chain.state.parameters)
    return chain._replace(n_sweeps=chain.n_sweeps + 1, state=chain.state._replace(latent=latent))


class _Tally:
    """How often one chain visited each model, and its best visit to the models that may be put forward."""

    def __init__(self, n_levels: tuple[int, ...], n_classes: int) -> None:
        self.n_levels, self.n_classes = n_levels, n_classes
        self.counts: Counter[bytes] = Counter()
        self.kept: list[tuple[bytes, Visit]] = []

    def add(self, visits: Visit) -> None:
        modes = np.sort(visits.best_modes[..., : self.n_classes], axis=-1)
        keys = [
            leader.tobytes() + table.tobytes() for leader, table in zip(visits.leader, modes, strict=True)
        ]
        self.counts.update(keys)
        options = [(self.counts[key], score) for key, score in zip(keys, visits.score, strict=True)]
        for number in (int(np.argmax(visits.score)), options.index(max(options))):
            self.kept.append((keys[number], jax.tree.map(lambda leaf, at=number: leaf[at].copy(), visits)))
        highest = max(self.kept, key=lambda kept: kept[1].score)
        commonest = max(self.kept, key=lambda kept: (self.counts[kept[0]], kept[1].score))
        self.kept = [highest] if highest[0] == commonest[0] else [highest, commonest]

    def candidates(self) -> list[Candidate]:
        return [self._candidate(visit) for _, visit in self.kept]

    def _candidate(self, visit: Visit) -> Candidate:
        structure = Structure.from_labels(self.n_levels, np.asarray(visit.leader[:-1]))
        n_modes = np.asarray(visit.best_modes)[[block[0] for block in structure.blocks], : self.n_classes].T
        # One order of the classes, so that chains which found the same model put forward the same table.
        order = np.lexsort(n_modes.T)
        proportions, cell_probs = visit.parameters
        return Candidate(
            structure,
            n_modes[order],
            Parameters(proportions[order], cell_probs[order, : structure.total_cells]),
        )
