"""Chains for the posterior: where they start, how they warm up, and the draws that follow."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from cmm_jax.inference.gibbs import sweep
from cmm_jax.inference.gibbs.chains import Chain, new_chain, run_segments
from cmm_jax.inference.gibbs.explorer import Explorer
from cmm_jax.inference.gibbs.starts import random_latent
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import SweepShape, make_rules
from cmm_jax.inference.gibbs.visit import Visit, record_visit
from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.exchanges import Exchanges, exchange, learn_exchanges
from cmm_jax.inference.posterior.target import Target
from cmm_jax.model.structure import Parameters
from cmm_jax.runtime.devices import map_chains, share
from cmm_jax.runtime.shapes import pad_to

_RIVALS = 3
_CONTEST_SWEEPS = 128
_FEW_VARIABLES = 5  # with no more than these, the sweep's blind moves try every partition often
_MOST_DRAWS_AT_ONCE = 16
_WORK_AT_ONCE = 1e7
_EXCHANGE_KEYS = 2**32 - 1  # no sweep has this number


class Lengths(NamedTuple):
    warmup: int
    draws: int
    thin: int


class Sampler(NamedTuple):
    """Everything needed to go on. `seen` holds the partitions of the warm-up, to learn exchanges from."""

    chains: list[Chain]
    exchanges: Exchanges | None
    seen: Int[np.ndarray, "partitions variable_slots"]
    n_done: int = 0


def start(target: Target) -> Sampler:
    """Chains from unrelated starts, so that their agreement means something.

    Each is the best of a few rivals, because a poor region can hold a chain for thousands of sweeps.
    """
    plan = dataclasses.replace(target.plan, chains=target.plan.chains * _RIVALS)
    explorer = Explorer(target.rows, plan, target.n_classes)
    if target.fitted is not None:
        chains = explorer.carry_over(_at_the_fit(target, target.fitted), target.data)
        return Sampler(chains, None, np.empty((0, len(plan.n_levels) + 1), np.int32))
    rivals = explorer.warm_up(target.n_classes)
    rivals, visits = _joined(
        run_segments(rivals, explorer.data, explorer.shape, record_visit, _CONTEST_SWEEPS)
    )
    late = np.s_[:, _CONTEST_SWEEPS // 4 :]
    best = visits.score[late].mean(axis=1).reshape(-1, _RIVALS).argmax(axis=1)
    winners = [rivals[number * _RIVALS + winner] for number, winner in enumerate(best)]
    seen = np.concatenate(visits.leader[late])
    return Sampler(explorer.carry_over(winners, target.data), _learn(target, seen), seen)


def run(target: Target, sampler: Sampler, lengths: Lengths) -> Iterator[tuple[Sampler, Visit | None]]:
    """After every few draws, a sampler from which the run can resume, and the draws unless warming up."""
    work = target.data.ticks.size * target.data.n_variables * lengths.thin
    at_once = int(np.clip(_WORK_AT_ONCE // work, 1, _MOST_DRAWS_AT_ONCE))
    for end in (lengths.warmup // 2, lengths.warmup, lengths.warmup + lengths.draws):
        while (length := min(at_once, end - sampler.n_done)) > 0:
            chains, visits = _joined(_segments(target, sampler, length, lengths.thin))
            sampler = sampler._replace(chains=chains, n_done=sampler.n_done + length)
            if end > lengths.warmup:
                yield sampler, visits
                continue
            sampler = sampler._replace(seen=np.concatenate([sampler.seen, *visits.leader]))
            if sampler.n_done == end:
                sampler = sampler._replace(exchanges=_learn(target, sampler.seen))
            yield sampler, None


def _segments(
    target: Target, sampler: Sampler, n_draws: int, thin: int
) -> Iterator[tuple[list[Chain], list[Visit]]]:
    """A draw is one round of exchanges and `thin` sweeps."""
    chains = sampler.chains
    if sampler.exchanges is None:
        yield from run_segments(chains, target.data, target.shape, record_visit, n_draws, thin=thin)
        return
    shared = (target.data, share(sampler.exchanges))
    for _ in range(n_draws):
        chains = map_chains(_exchange_in_chain, target.shape, chains, shared)
        chains, visits = next(run_segments(chains, target.data, target.shape, record_visit, 1, thin=thin))
        yield chains, visits


def _joined(segments: Iterator[tuple[list[Chain], list[Visit]]]) -> tuple[list[Chain], Visit]:
    """The chains at the end, and their visits with the axes chain and draw."""
    parts = []
    for chains, visits in segments:  # noqa: B007
        parts.append(jax.tree.map(lambda *leaves: np.stack(leaves), *visits))
    return chains, jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)


def _exchange_in_chain(shape: SweepShape, chain: Chain, shared: tuple[SweepData, Exchanges]) -> Chain:
    key = chain.key_for(_EXCHANGE_KEYS)
    state = exchange(
        jax.random.fold_in(key, chain.n_sweeps), chain.state, shared[0], chain.rules, shape, shared[1]
    )
    return chain._replace(state=state)


def _learn(target: Target, seen: Int[np.ndarray, "partitions variable_slots"]) -> Exchanges | None:
    if not target.shape.move_slots or target.data.n_variables <= _FEW_VARIABLES:
        return None
    exchanges = learn_exchanges(target.plan.rng(Stream.EXCHANGES), seen, target.shape.block_size)
    return exchanges if exchanges.n_exchanges else None


def _at_the_fit(target: Target, fitted: Parameters) -> list[Chain]:
    """The numbers of modes belong to the fit's classes, so every chain starts from those classes."""
    plan, shape, n_classes = target.plan, target.shape, target.n_classes
    assert plan.blocks is not None
    rng = plan.rng(Stream.FITTED_START)
    padded = fitted._replace(cell_probs=pad_to(np.asarray(fitted.cell_probs), (n_classes, shape.cell_slots)))
    state = sweep.init(plan.blocks, random_latent(rng, target.data, 1), shape)._replace(parameters=padded)
    rules = make_rules(plan.blocks, shape, n_classes, plan.limits, plan.n_modes)
    return [new_chain(rng, rules, state) for _ in range(plan.chains)]
