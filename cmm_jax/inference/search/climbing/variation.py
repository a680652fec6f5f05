"""New models for the search to climb from: fresh starts, and changes to one or two that it has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np
from jaxtyping import Float

from cmm_jax.inference.gibbs.starts import random_structure
from cmm_jax.inference.search.climbing.ascent import Model, score_blocks
from cmm_jax.inference.search.climbing.catalogue import Blocks
from cmm_jax.inference.search.climbing.terrain import Terrain


def gather(
    terrain: Terrain, chances: Float[np.ndarray, " rows"], n_classes: int, n_tries: int = 1
) -> Float[np.ndarray, "tries classes rows"]:
    """Soft classes round rows drawn by `chances`, as seen on a random share of the variables."""
    rng = terrain.rng
    digits = terrain.digits[rng.random(len(terrain.digits)) < rng.uniform(0.2, 1.0)]
    counted = rng.uniform(0.5, 1.5, (n_tries, 1, len(digits)))
    distances = np.empty((n_tries, n_classes, len(chances)))
    far = np.ones((n_tries, len(chances)))
    for number in range(n_classes):
        running = (chances * far).cumsum(axis=1)
        centres = (running < rng.random((n_tries, 1)) * running[:, -1:]).sum(axis=1)
        distances[:, number] = (counted @ (digits != digits.T[centres, :, None]))[:, 0]
        far = distances[:, : number + 1].min(axis=1) ** 2 + 1e-3
    distances += rng.random(distances.shape)
    closeness = np.exp(2 * (distances.min(axis=1, keepdims=True) - distances))
    return closeness / closeness.sum(axis=1, keepdims=True)


def random_blocks(terrain: Terrain) -> Blocks:
    catalogue = terrain.catalogue
    return catalogue.partition(random_structure(terrain.rng, catalogue.n_levels, catalogue.limits).blocks)


def fresh(terrain: Terrain, blocks: Blocks, n_classes: int, n_tries: int) -> list[Model]:
    return [
        Model(blocks, shares) for shares in gather(terrain, np.sqrt(terrain.rows.weights), n_classes, n_tries)
    ]


def move_class(terrain: Terrain, model: Model) -> Model:
    """Give up one class, and found another by splitting one or round a row that fits badly."""
    rng, weights, shares = terrain.rng, terrain.rows.weights, model.shares.copy()
    sizes = shares @ weights + 1e-6
    overlap = (np.sqrt(shares) * weights) @ np.sqrt(shares).T / np.minimum.outer(sizes, sizes)
    np.fill_diagonal(overlap, 0)
    lost = draw(rng, (overlap.max(axis=1) + 0.05) / sizes)
    shares[lost] = 0
    # Its rows go to their second choices.
    shares += 1e-40
    shares /= shares.sum(axis=0)
    if rng.random() < 0.7:
        misfit = model.row_logliks.max() - model.row_logliks + 1
        parent = draw(rng, (shares @ (weights * misfit)) ** 2)
        shares[[parent, lost]] = shares[parent] * gather(terrain, shares[parent] * weights, 2)[0]
    else:
        misfit = model.row_logliks.max() - model.row_logliks + 1e-3
        centre = terrain.digits[:, draw(rng, weights * misfit**2), None]
        order = np.argsort((terrain.digits != centre).sum(axis=0) + rng.random(len(weights)))
        size = terrain.total_weight / len(shares) * rng.uniform(0.1, 1.0)
        near = order[: 1 + np.searchsorted(weights[order].cumsum(), size)]
        shares[:, near] *= 0.1
        shares[lost, near] = 0.9
    return replace(model, shares=shares, score=-np.inf)


def move_cell(terrain: Terrain, model: Model) -> Model:
    """Move the rows of one class that agree on a block or on all variables, as EM cannot."""
    rng, weights, shares = terrain.rng, terrain.rows.weights, model.shares.copy()
    row = draw(rng, weights * (model.row_logliks.max() - model.row_logliks + 1) ** 2)
    block = terrain.catalogue.blocks[model.blocks[rng.integers(len(model.blocks))]]
    digits = terrain.digits[list(block)] if rng.random() < 0.7 else terrain.digits
    source = shares[:, row].argmax()
    target = (source + rng.integers(1, len(shares))) % len(shares)
    alike = (digits == digits[:, row, None]).all(axis=0)
    shares[target, alike] += shares[source, alike]
    shares[source, alike] = 0
    return replace(model, shares=shares, score=-np.inf)


def shake_rows(terrain: Terrain, model: Model) -> Model:
    """Soften the classes, with noise, so that the rows on their borders choose again."""
    rng = terrain.rng
    logs = np.log(model.shares + 1e-4) * rng.uniform(0.3, 1.0)
    shares = np.exp(logs + rng.uniform(0.5, 3.0) * rng.standard_normal(logs.shape))
    return replace(model, shares=shares / shares.sum(axis=0), score=-np.inf)


def tilt_modes(terrain: Terrain, model: Model) -> Model:
    """Make some blocks' modes cheaper or dearer for a while. Classes adapt to modes, and then keep them."""
    rng, shape = terrain.rng, (len(model.shares), len(model.blocks))
    tilted = rng.random(shape) < rng.uniform(0.1, 0.6)
    return replace(
        model, score=-np.inf, keeps_blocks=True, tilts=np.exp(0.8 * rng.standard_normal(shape) * tilted)
    )


def cross_classes(terrain: Terrain, model: Model, other: Model) -> Model:
    """Take over a few classes from `other`, each in the place of the class that loses most to it."""
    rng, weights, shares = terrain.rng, terrain.rows.weights, model.shares.copy()
    common = (other.shares * weights) @ shares.T
    likeness = common / (np.add.outer(other.shares @ weights, shares @ weights) - common + 1e-9)
    novelty = 1.001 - likeness.max(axis=1)
    for _ in range(rng.integers(1, 1 + max(1, len(shares) // 3))):
        taken = draw(rng, novelty**2)
        novelty[taken] = 1e-3
        shares *= 1 - other.shares[taken].clip(max=0.99)
        lost = draw(rng, (shares @ weights + 0.1) ** -2)
        shares[lost] = other.shares[taken]
        shares += 1e-40
        shares /= shares.sum(axis=0)
    return replace(model, shares=shares, score=-np.inf)


def shake_blocks(terrain: Terrain, model: Model) -> Model:
    """Deal the variables of two to four related blocks out again at random."""
    rng, catalogue = terrain.rng, terrain.catalogue
    others = list(model.blocks)
    chosen = [others.pop(rng.integers(len(others)))]
    for _ in range(min(len(others), int(rng.integers(1, 4)))):
        reach = reduce(or_, map(terrain.book.reach, chosen))
        near = np.array([(reach & catalogue.masks[block]).bit_count() + 0.01 for block in others])
        chosen.append(others.pop(draw(rng, near)))
    variables = rng.permutation(
        [variable for block in chosen for variable in catalogue.blocks[block]]
    ).tolist()
    fewest = max(1, catalogue.min_blocks - len(others))
    n_groups = len(variables) if rng.random() < 0.2 else max(fewest, len(chosen) + rng.integers(-1, 2))
    groups: list[tuple[int, ...]] = [(variable,) for variable in variables[:n_groups]]
    for variable in variables[n_groups:]:
        place = rng.integers(len(groups))
        if catalogue.allows((*groups[place], variable)):
            groups[place] += (variable,)
        else:
            groups.append((variable,))
    blocks = tuple(sorted([*others, *catalogue.partition(groups)]))
    return replace(model, blocks=blocks, score=-np.inf, tried=model.tried.intersection(others))


def cross_blocks(terrain: Terrain, model: Model, other: Model) -> Model:
    """Wherever the two group the same variables differently, take the better way under `model`'s classes."""
    catalogue = terrain.catalogue
    own, theirs = set(model.blocks) - set(other.blocks), set(other.blocks) - set(model.blocks)
    listed = sorted(own | theirs)
    scores = score_blocks(terrain, [model], np.zeros(len(listed), int), np.array(listed, int))
    gain = {block: score if block in theirs else -score for block, score in zip(listed, scores, strict=True)}
    blocks = set(model.blocks)
    for linked in _linked(listed, catalogue.blocks):
        if sum(map(gain.__getitem__, linked)) > 0 and len(blocks ^ linked) >= catalogue.min_blocks:
            blocks ^= linked
    if blocks == set(model.blocks):  # nothing to gain, so try all their blocks
        blocks = set(other.blocks)
    return replace(model, blocks=tuple(sorted(blocks)), score=-np.inf, tried=model.tried & blocks)


def _linked(numbers: Sequence[int], blocks: Sequence[tuple[int, ...]]) -> list[set[int]]:
    """The blocks in groups that share no variable with each other."""
    groups: list[tuple[set[int], set[int]]] = []
    for number in numbers:
        linked, variables = {number}, set(blocks[number])
        for group in [group for group in groups if not variables.isdisjoint(group[1])]:
            groups.remove(group)
            linked, variables = linked | group[0], variables | group[1]
        groups.append((linked, variables))
    return [linked for linked, _ in groups]


def draw(rng: np.random.Generator, chances: Float[np.ndarray, " options"]) -> int:
    running = chances.cumsum()
    return min(int(running.searchsorted(rng.random() * running[-1], side="right")), len(chances) - 1)
