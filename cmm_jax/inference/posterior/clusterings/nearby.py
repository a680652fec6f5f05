"""Rivals that differ in the block of one variable, and to which no kernel moves.

On a few thousand rows, other blocks may pay only once all classes have shifted to suit them. So each
candidate is held for a few steps, and the heaviest are held for longer.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import softmax

from cmm_jax.inference.gibbs.blocks import partition_of
from cmm_jax.inference.plan import Stream
from cmm_jax.inference.posterior.kernels.state import Setting, State
from cmm_jax.inference.posterior.protocol import Hurry
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Walker, run
from cmm_jax.model.structure import Structure

_ROUNDS = {6: -15.0, 16: -5.0, 48: 3.0}  # their steps, and the least gain in log mass that goes on
_SWEEPS, _KEPT_PART, _MOST_CLIMBS, _MOST_TRIED = 8.0, 4, 4, 128


def climb(target: Target, chains: list[Walker], setting: Setting, hurry: Hurry) -> list[Walker]:
    """A run in the best blocks that a few such changes reach from the heaviest chain's, if any are better."""
    rng, found = target.plan.rng(Stream.NEARBY), list[Walker]()
    setting = setting._replace(effort=setting.effort.alone(blocks=np.ones(()), sweeps=np.array(_SWEEPS)))

    def weighed(tries: list[Walker], n_steps: int) -> tuple[list[Walker], Float[np.ndarray, " tries"]]:
        tries, traces = run(target, tries, setting, n_steps, 1, hurry)
        return tries, np.asarray(traces.log_mass)[:, traces.score.shape[1] // 3 :].mean(axis=1)

    chains, masses = weighed(chains, 16)
    best = chains[masses.argmax()]
    for _ in range(_MOST_CLIMBS):
        others = _neighbouring(target, np.asarray(best.state.partition.leader), setting.data.neighbours)
        states = [
            _suited(target, best.state, others[one]) for one in rng.permutation(len(others))[:_MOST_TRIED]
        ]
        tries = [Walker.at(state, rng) for state in (best.state, *states)]
        for n_steps, least_gain in _ROUNDS.items():
            tries, masses = weighed(tries, n_steps)
            order = 1 + np.argsort(-masses[1:])[: -(-len(tries) // _KEPT_PART)]
            tries = [tries[place] for place in (0, *order[masses[order] > masses[0] + least_gain])]
            if len(tries) == 1 or hurry():
                return found
        found = [best := tries[1]]
    return found


def _neighbouring(
    target: Target,
    leader: Int[np.ndarray, " variable_slots"],
    neighbours: Int[Array | np.ndarray, "variables near"],
) -> list[Structure]:
    """The allowed partitions with one variable on its own, or in a neighbour's block."""
    plan, found = target.plan, dict[Structure, None]()
    for unit in plan.units.blocks:
        for label in (-1, *leader[np.asarray(neighbours)[unit[0]]]):
            labels = np.where(np.isin(range(len(plan.n_levels)), unit), label, leader[:-1])
            structure = Structure.from_labels(plan.n_levels, labels)
            fits = label < 0 or plan.limits.allow(structure.shapes[structure.labels[unit[0]]])
            fits &= label < 0 or not np.isin(labels[list(target.priors.levels)], label).any()
            if fits and len(structure.blocks) >= target.rules.min_blocks:
                found[structure] = None
    found.pop(Structure.from_labels(plan.n_levels, leader[:-1]), None)
    return list(found)


def _suited(target: Target, state: State, structure: Structure) -> State:
    """The state with these blocks, whose parameters are those of its present classes."""
    used, model = slice(target.n_classes), target.row_model
    proportions, cell_probs = (np.asarray(leaf)[None, used] for leaf in state.parameters)
    joint = model.log_density(np.asarray(state.partition.leader)[None], cell_probs)
    memberships = softmax(joint + np.log(proportions[..., None]), axis=1)
    partition = partition_of(structure, target.shape.block_size)
    probs = (
        np.tile(np.arange(cell_probs.shape[2]) < structure.total_cells, (target.shape.class_slots, 1)) * 1.0
    )
    probs[used] += model.expected_counts(np.asarray(partition.leader)[None], probs[None, used], memberships)[
        0, 0
    ]
    for span in structure.spans:
        probs[:, span] /= probs[:, span].sum(axis=1, keepdims=True)
    return state._replace(partition=partition, parameters=state.parameters._replace(cell_probs=probs))
