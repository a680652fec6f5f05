"""Where a search goes next: random classes, and changes to the classes or the blocks of a trial."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from cmm_jax.inference.search.regrouping import Regrouper
from cmm_jax.inference.search.space import BlockMasks, Space, variables_of
from cmm_jax.inference.search.trial_em import Trial


def random_classes(
    space: Space, rng: Generator, n_classes: int, n_tries: int, among: Float[np.ndarray, " rows"] | float = 1
) -> Float[np.ndarray, "tries classes rows"]:
    """Soft classes round rows that lie far apart, as in k-means++, on a random share of the variables."""
    chances = among * np.sqrt(space.rows.weights) * np.ones((n_tries, 1))
    codes = space.by_variable[rng.random(len(space.by_variable)) < rng.uniform(0.2, 1.0)]
    distances = np.empty((n_tries, n_classes, chances.shape[1]))
    for number in range(n_classes):
        far = distances[:, :number].min(axis=1) ** 2 + 1e-3 if number else 1
        distances[:, number] = (codes != codes.T[draw(rng, chances * far), :, None]).sum(axis=1)
    distances += rng.random(distances.shape)
    closeness = np.exp(2 * (distances.min(axis=1, keepdims=True) - distances))
    return closeness / closeness.sum(axis=1, keepdims=True)


def split_class(space: Space, rng: Generator, trial: Trial, n_tries: int) -> list[Trial]:
    """One more class, cut from one that is by preference large and fits badly."""
    parent = draw(rng, (trial.memberships @ (space.rows.weights * trial.misfit)) ** 2)
    others, whole = np.delete(trial.memberships, parent, axis=0), trial.memberships[parent]
    halves = random_classes(space, rng, 2, n_tries, whole) * whole
    return [Trial(trial.blocks, np.vstack([others, own]), trial.settled) for own in halves]


def drop_class(space: Space, rng: Generator, trial: Trial) -> Trial:
    """One class less, by preference a small one that overlaps another. Its rows take their second choices."""
    roots, weights = np.sqrt(trial.memberships), space.rows.weights
    sizes = trial.memberships @ weights + 1e-6
    overlap = (roots * weights) @ roots.T / np.minimum.outer(sizes, sizes) - np.eye(len(sizes))
    kept = np.delete(trial.memberships, draw(rng, (overlap.max(axis=1) + 0.05) / sizes), axis=0) + 1e-40
    return Trial(trial.blocks, kept / kept.sum(axis=0), trial.settled, misfit=trial.misfit)


def move_cell(space: Space, rng: Generator, trial: Trial) -> Trial:
    """Move a class's rows that agree on a block, or on all. EM cannot, where no other class has that cell."""
    memberships, row = trial.memberships.copy(), draw(rng, space.rows.weights * trial.misfit**2)
    block = trial.blocks[rng.integers(len(trial.blocks))] if rng.random() < 0.7 else sum(trial.blocks)
    codes = space.by_variable[variables_of(block)]
    alike, source = (codes == codes[:, row, None]).all(axis=0), memberships[:, row].argmax()
    memberships[source - rng.integers(1, len(memberships)), alike] += memberships[source, alike]
    memberships[source, alike] = 0
    return Trial(trial.blocks, memberships, trial.settled)


def shake_blocks(regrouper: Regrouper, rng: Generator, blocks: BlockMasks) -> BlockMasks:
    """Deal two to four related blocks out again at random, into as many, one more or one less."""
    space, kept, pooled = regrouper.space, list(blocks), 0
    if space.plan.blocks is not None:
        return blocks
    for _ in range(min(rng.choice([2, 2, 3, 4]), len(blocks))):
        near = regrouper.reach(pooled)
        pooled |= kept.pop(draw(rng, np.array([(near & block).bit_count() + 0.01 for block in kept])))
    units, n_groups = space.units_in(pooled), len(blocks) - len(kept)
    n_groups += -1 if len(units) == n_groups else int(rng.integers(-1, 2))
    n_groups, groups = max(1, n_groups, space.min_blocks - len(kept)), list[int]()
    for unit in (units[place] for place in rng.permutation(len(units))):
        place = int(rng.integers(n_groups))
        if len(groups) >= n_groups and space.allows(groups[place] | unit):
            groups[place] |= unit
        else:
            groups.append(unit)
    return tuple(sorted(kept + (groups if space.has_enough(kept + groups) else units)))


def borrow_blocks(space: Space, rng: Generator, blocks: BlockMasks, other: BlockMasks) -> BlockMasks:
    """Group one region of the variables as `other` does: the least that holds whole blocks of both."""
    differing = sorted(set(blocks) ^ set(other))
    region = differing[rng.integers(len(differing))]
    while cut := [block for block in differing if block & region and block & ~region]:
        region |= cut[0]
    mixed = [one for one in blocks if not one & region] + [one for one in other if one & region]
    return tuple(sorted(mixed)) if space.has_enough(mixed) else other


def draw(rng: Generator, chances: Float[np.ndarray, "*tries options"]) -> np.ndarray:
    running = chances.cumsum(axis=-1)
    return (running < rng.random((*chances.shape[:-1], 1)) * running[..., -1:]).sum(axis=-1)
