"""Where the sampler's chains begin: each group at the heaviest of its own short runs from unrelated starts.

The runs of all groups together also give the distinct clusterings that may hold some of the posterior.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from cmm_jax.inference.gibbs.blocks import partition_of
from cmm_jax.inference.plan import Limits, Stream
from cmm_jax.inference.posterior.clusterings.grouping import Memberships
from cmm_jax.inference.posterior.clusterings.landmarks import STEPS_APART
from cmm_jax.inference.posterior.clusterings.rough_mass import MOST_CLUSTERINGS, heads_of, meet, weigh
from cmm_jax.inference.posterior.kernels.state import Setting, State
from cmm_jax.inference.posterior.protocol import Hurry
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Trace, Walker, pooled, run
from cmm_jax.model.structure import Parameters, Structure
from cmm_jax.runtime.shapes import pad_to

_USUAL_WARMUP, _USUAL_TRIES, _USUAL_SECONDS = 500, (48, 144), 4.0
_FEWEST_TRIES, _MOST_TRIES = 2, 256  # for each group
_ROUNDS, _ROUND_DRAWS, _ROUND_THIN = 3, 8, 2
_KEPT_PART = 3  # one try in so many goes on to the next round
_SURVEY_DRAWS = 64


class Clustering(NamedTuple):
    """A clustering that may matter: a run that is in it, and some of that run's draws."""

    walker: Walker
    memberships: Memberships


class Starts(NamedTuple):
    """`met` has draws of every run that was not far behind, along one axis."""

    walkers: list[Walker]
    clusterings: list[Clustering]
    met: Trace | None


def find_starts(target: Target, setting: Setting, warmup: int, hurry: Hurry, seconds: float) -> Starts:
    """The tries grow with `warmup`, within so many `seconds`. In a `hurry` the contest ends early."""
    plan, n_groups = target.plan, target.n_groups
    rngs = [plan.rng(Stream.RESTARTS, target.n_classes, group) for group in range(n_groups)]
    if target.fitted is not None:
        assert plan.blocks is not None
        return Starts(
            [Walker.at(state_at(target, plan.blocks, target.fitted), rng) for rng in rngs], [], None
        )
    try_seconds = 1.5 * _ROUND_DRAWS * _ROUND_THIN * target.step_seconds(setting.effort)
    wanted = warmup / _USUAL_WARMUP * np.clip(_USUAL_SECONDS / try_seconds, *_USUAL_TRIES)
    wanted = min(max(wanted / n_groups, _FEWEST_TRIES), seconds / try_seconds / n_groups)
    owners = np.repeat(range(n_groups), int(np.clip(wanted, 1, _MOST_TRIES if target.n_classes > 1 else 4)))
    tries = [Walker.at(random_state(rngs[own], target, turn), rngs[own]) for turn, own in enumerate(owners)]
    return _contest(target, setting, tries, owners, hurry)


def random_structure(rng: np.random.Generator, finest: Structure, limits: Limits) -> Structure:
    """An allowed partition: the pieces of `finest` join random blocks that have room."""
    n_levels, n_pieces = finest.n_levels, len(finest.blocks)
    fewest = min(limits.min_blocks, n_pieces)
    order = rng.permutation(n_pieces).tolist()
    n_blocks = rng.integers(fewest, max(fewest, (n_pieces + 1) // 2) + 1)
    blocks = [list(finest.blocks[piece]) for piece in order[:n_blocks]]
    cells = [finest.n_cells[piece] for piece in order[:n_blocks]]
    for piece in order[n_blocks:]:
        block, members, n_cells = rng.integers(len(blocks)), finest.blocks[piece], finest.n_cells[piece]
        has_room = len(blocks[block]) + len(members) <= (limits.max_block_size or len(n_levels))
        if has_room and cells[block] * n_cells <= limits.max_block_cells:
            blocks[block] += members
            cells[block] *= n_cells
        else:
            blocks.append(list(members))
            cells.append(n_cells)
    return Structure.of(n_levels, blocks)


def random_state(rng: np.random.Generator, target: Target, turn: int) -> State:
    """Three kinds of start in turn: random parameters, on single variables or on random blocks, and classes
    that differ in one variable alone, which finds a clustering that few variables show."""
    plan, n_classes, kind = target.plan, target.n_classes, turn % 3
    structure = plan.blocks or (random_structure(rng, plan.units, plan.limits) if kind == 1 else plan.units)
    if alone := list(target.priors.levels):
        own = np.arange(len(plan.n_levels))
        structure = Structure.from_labels(
            plan.n_levels, np.where(np.isin(own, alone), ~own, structure.labels)
        )
    blocks = [rng.dirichlet(np.ones(n_cells), n_classes) for n_cells in structure.n_cells]
    if kind == 2:
        telling = turn // 3 % len(blocks)
        blocks = [(probs + probs.mean(axis=0) * 9) / 10 for probs in blocks]
        n_cells = structure.n_cells[telling]
        n_groups = min(n_classes, n_cells)
        usual = 0.02 + (np.arange(n_classes)[:, None] % n_groups == rng.permutation(n_cells) % n_groups)
        blocks[telling] = usual / usual.sum(axis=1, keepdims=True)
    return state_at(target, structure, Parameters(np.full(n_classes, 1 / n_classes), np.hstack(blocks)))


def state_at(target: Target, structure: Structure, parameters: Parameters) -> State:
    """Covariates begin with no effect."""
    shape, predictors = target.shape, target.rows.predictors
    padded = Parameters(
        pad_to(np.asarray(parameters.proportions), (shape.class_slots,)),
        pad_to(np.asarray(parameters.cell_probs), (shape.class_slots, shape.cell_slots)),
    )
    n_modes = np.zeros((len(structure.n_levels) + 1, shape.class_slots), np.int32)
    intercepts = np.log(np.maximum(padded.proportions, 1e-6))
    coefficients = None if predictors is None else np.outer(intercepts, np.eye(predictors.shape[1])[0])
    return State(partition_of(structure, shape.block_size), padded, n_modes, coefficients)


def _contest(
    target: Target, setting: Setting, tries: list[Walker], owners: Int[np.ndarray, " tries"], hurry: Hurry
) -> Starts:
    """Each round keeps every group's heaviest tries, and the heaviest in each distinct clustering."""
    met = []
    for number in range(_ROUNDS):
        tries, traces = run(target, tries, setting, _ROUND_DRAWS, _ROUND_THIN, hurry)
        weighings = weigh(target, traces)
        order = np.argsort([-one.middle for one in weighings], kind="stable")
        head_of = heads_of(weighings, partial(meet, target, weighings))
        good, heads = list(head_of), list(dict.fromkeys(head_of.values()))[:MOST_CLUSTERINGS]
        by_group = [order[owners[order] == group] for group in range(target.n_groups)]
        if number:
            met.append(pooled(traces, np.s_[good, -1 - STEPS_APART // _ROUND_THIN :: -2]))
        if number == _ROUNDS - 1 or hurry():
            break
        kept = np.union1d(heads, np.concatenate([own[: -(-len(own) // _KEPT_PART)] for own in by_group]))
        tries, owners = [tries[place] for place in kept], owners[kept]
    clusterings = [
        Clustering(tries[place], weighings[place].memberships) for place in heads if len(heads) > 1
    ]
    # A clustering that no chain starts in needs landmarks too, and so do blocks that are hard to reach.
    if (places := good if target.shape.move_slots else heads[: len(clusterings)]) and not hurry():
        surveyed = run(target, [tries[place] for place in places], setting, _SURVEY_DRAWS, 1, hurry)[1]
        met.append(pooled(surveyed, np.s_[:, STEPS_APART :: -(-len(places) // 6)]))
    together = jax.tree.map(lambda *leaves: np.concatenate(leaves), *met) if met else None
    return Starts([tries[own[0]] for own in by_group], clusterings, together)
