"""Where the sampler's chains begin: each at the best of its own short runs from unrelated starts."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from cmm_jax.inference.gibbs import sweep
from cmm_jax.inference.gibbs.blocks import Latent
from cmm_jax.inference.gibbs.explorer import Explorer
from cmm_jax.inference.gibbs.starts import random_structure
from cmm_jax.inference.gibbs.sweep import ChainState
from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.jumps import Landmark, atlas_slots, structure_of
from cmm_jax.inference.posterior.step import Setting
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Walker, advance, new_walker
from cmm_jax.model.structure import Parameters, Structure
from cmm_jax.runtime.shapes import pad_to

_USUAL_WARMUP, _USUAL_TRIES = 500, 40
_FEWEST_TRIES, _MOST_TRIES = 2, 256
_ROUNDS = 3
_ROUND_SWEEPS = 24
_LANDMARK_GAP = 6  # sweeps
_SECONDS_PER_CHAIN = 2.0
_AFFORDABLE_TRIES = 4
_HOPELESS = 15.0  # in score, below the best
_RIVALS = 3


class Starts(NamedTuple):
    """`seen` and `landmarks` come from every run that was not far behind."""

    walkers: list[Walker]
    seen: Int[np.ndarray, "partitions variable_slots"]
    landmarks: list[Landmark]


def find_starts(target: Target, setting: Setting, warmup: int, hurry: Callable[[], bool]) -> Starts:
    """The number of tries grows with `warmup`. In a `hurry` the contest ends early."""
    plan, nothing_seen = target.plan, np.empty((0, len(target.plan.n_levels) + 1), np.int32)
    rngs = [plan.rng(Stream.RESTARTS, target.n_classes, chain) for chain in range(plan.chains)]
    if target.fitted is not None:
        assert plan.blocks is not None
        at_the_fit = state_at(target, plan.blocks, target.fitted)
        return Starts([_walker(rng, target, at_the_fit) for rng in rngs], nothing_seen, [])
    affordable = _SECONDS_PER_CHAIN / (2 * _ROUND_SWEEPS * target.sweep_seconds)
    if affordable < _AFFORDABLE_TRIES:
        return _contest(target, setting, _explored(target, rngs), hurry)
    wanted = warmup / _USUAL_WARMUP * min(_USUAL_TRIES, affordable)
    n_tries = int(np.clip(wanted, _FEWEST_TRIES, _MOST_TRIES if target.n_classes > 1 else _AFFORDABLE_TRIES))
    tries = [
        [_walker(rng, target, random_state(rng, target, turn)) for turn in range(n_tries)] for rng in rngs
    ]
    return _contest(target, setting, tries, hurry)


def random_state(rng: np.random.Generator, target: Target, turn: int) -> ChainState:
    """Random parameters, on single variables and on random blocks in turn."""
    plan, n_classes = target.plan, target.n_classes
    structure = plan.blocks or (
        random_structure(rng, plan.n_levels, plan.limits)
        if turn % 3
        else Structure.independent(plan.n_levels)
    )
    cell_probs = np.hstack([rng.dirichlet(np.ones(n_cells), n_classes) for n_cells in structure.n_cells])
    return state_at(target, structure, Parameters(np.full(n_classes, 1 / n_classes), cell_probs))


def state_at(target: Target, structure: Structure, parameters: Parameters) -> ChainState:
    """The first step draws the classes and gaps."""
    data, shape = target.data, target.shape
    blank = Latent(
        np.broadcast_to(np.int32(0), data.ticks.shape), np.broadcast_to(np.int16(0), data.gappy.shape)
    )
    padded = Parameters(
        pad_to(np.asarray(parameters.proportions), (shape.class_slots,)),
        pad_to(np.asarray(parameters.cell_probs), (shape.class_slots, shape.cell_slots)),
    )
    return sweep.init(structure, blank, shape)._replace(parameters=padded)


def _walker(rng: np.random.Generator, target: Target, state: ChainState) -> Walker:
    """Covariates begin with no effect."""
    if target.predictors is None:
        return new_walker(rng, state)
    intercepts = np.log(np.maximum(state.parameters.proportions, 1e-6))
    return new_walker(rng, state, np.outer(intercepts, np.eye(target.predictors.shape[1])[0]))


def _explored(target: Target, rngs: list[np.random.Generator]) -> list[list[Walker]]:
    """Where sweeps are dear, the search's cheaper ones, on a sample of the rows, find the rivals."""
    plan = dataclasses.replace(target.plan, chains=len(rngs) * _RIVALS)
    states = [
        state_at(target, structure_of(target, chain.state.partition), chain.state.parameters)
        for chain in Explorer(target.rows, plan, target.n_classes).warm_up(target.n_classes)
    ]
    return [
        [_walker(rng, target, state) for state in states[chain :: len(rngs)]]
        for chain, rng in enumerate(rngs)
    ]


def _contest(
    target: Target, setting: Setting, tries: list[list[Walker]], hurry: Callable[[], bool]
) -> Starts:
    """Each round halves every chain's tries, since a poor region can hold one for thousands of sweeps."""
    seen, met = [], []
    for number in range(_ROUNDS):
        walkers, owners = (
            [walker for own in tries for walker in own],
            np.repeat(range(len(tries)), len(tries[0])),
        )
        scores, landmarks, leaders = np.zeros(len(walkers)), [], []
        for done in range(0, _ROUND_SWEEPS, _LANDMARK_GAP):
            walkers, sightings = advance(walkers, setting, target.shape, 1, _LANDMARK_GAP)
            scores = np.asarray(sightings.score[:, 0]) if not done else (scores + sightings.score[:, 0]) / 2
            leaders.append(sightings.leader[:, 0])
            landmarks.append([walker.replica.landmark() for walker in walkers] if atlas_slots(target) else [])
            if out_of_time := hurry():
                break
        if number:
            good = np.flatnonzero(scores > scores.max() - _HOPELESS)
            seen += [leader[good] for leader in leaders]
            met += [found[place] for found in landmarks if found for place in good]
        order = np.argsort(-scores, kind="stable")
        tries = [
            [walkers[place] for place in order[owners[order] == chain][: -(-len(own) // 2)]]
            for chain, own in enumerate(tries)
        ]
        if out_of_time:
            break
    return Starts([own[0] for own in tries], np.concatenate([*seen, leaders[-1][:0]]), met)
