"""The search's own arithmetic, against enumeration and other libraries."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from cmm_jax.inference.search.climbing import reassembly
from cmm_jax.inference.search.climbing.ascent import Model, climb, regroup, run_em, score_blocks
from cmm_jax.inference.search.climbing.catalogue import Catalogue
from cmm_jax.inference.search.climbing.conversion import as_estimate
from cmm_jax.inference.search.climbing.move_book import MoveBook
from cmm_jax.inference.search.climbing.terrain import Terrain
from sklearn.metrics import adjusted_rand_score

from cmm_jax.inference.em.estimate import Estimate
from cmm_jax.inference.plan import Limits
from cmm_jax.inference.rows import Rows
from cmm_jax.inference.search import breeding
from cmm_jax.inference.search.agreement import adjusted_rand
from cmm_jax.inference.search.objective import extended_bic
from cmm_jax.inference.search.outcome import Solution
from cmm_jax.inference.search.solutions import Labelled, rank_solutions
from cmm_jax.model.structure import Parameters, Structure

LEVELS = (2, 3, 2, 4, 2, 3)


def terrain_of(seed, gaps=0.0, limits=Limits()):  # noqa: B008
    rng = np.random.default_rng(seed)
    codes = rng.integers(LEVELS, size=(80, len(LEVELS)))
    for source, copy in ((0, 2), (1, 5)):
        codes[:, copy] = np.where(rng.random(80) < 0.7, codes[:, source], codes[:, copy])
    codes[rng.random(codes.shape) < gaps] = -1
    book = MoveBook(Catalogue(LEVELS, limits), np.ones((len(LEVELS),) * 2, bool))
    return Terrain(Rows(codes, rng.uniform(0.5, 3, 80)), book, rng)


def model_of(terrain, blocks, n_classes=2):
    return Model(terrain.catalogue.partition(blocks), terrain.rng.dirichlet(np.full(n_classes, 0.3), 80).T)


def score_by_enumeration(terrain, shares, block):
    """Every set of modes in every class, with the charge written out."""
    codes, weights = terrain.rows
    cells = list(itertools.product(*(range(LEVELS[variable]) for variable in block)))
    total, m = 0.0, len(cells)
    for own in shares * weights:
        counts = np.array([own[(codes[:, block] == cell).all(axis=1)].sum() for cell in cells])
        scores = []
        for size in range(1, m):
            choice = 0.6 * math.log(math.comb(m, size)) + 0.75 * math.log(m - 1) if size < m - 1 else 0
            for modes in map(list, itertools.combinations(range(m), size)):
                probs = np.full(m, (counts.sum() - counts[modes].sum()) / (m - size))
                if counts[modes].min() >= probs[0]:
                    probs[modes] = counts[modes]
                    loglik = counts[counts > 0] @ np.log(probs[counts > 0] / counts.sum())
                    scores.append(loglik - size * math.log(weights.sum()) / 2 - choice)
        total += max(scores)
    return total


@pytest.mark.parametrize("seed", range(3))
def test_a_blocks_score_is_the_best_over_all_sets_of_modes(seed):
    terrain, blocks = terrain_of(seed), [[0], [3], [0, 2], [1, 5], [0, 2, 4]]
    models = [model_of(terrain, blocks) for _ in range(2)]
    numbers = [terrain.catalogue.partition([block])[0] for block in blocks]
    found = score_blocks(terrain, models, np.repeat([0, 1], len(blocks)), np.array(numbers * 2))
    expected = [score_by_enumeration(terrain, model.shares, block) for model in models for block in blocks]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("gaps", [0.0, 0.25])
@pytest.mark.parametrize("seed", range(3))
def test_a_summits_score_is_its_extended_bic_with_the_gaps_summed_out(seed, gaps):
    terrain = replace(terrain_of(seed, gaps), n_modes=2, blocks_held=True)
    models = [model_of(terrain, blocks) for blocks in ([[0, 2], [1, 5], [3, 4]], [[0, 1, 2], [3], [4], [5]])]
    run_em(terrain, models, 400)
    for model in models:
        estimate = as_estimate(terrain, model)
        structure, (proportions, cell_probs) = estimate.structure, estimate.parameters
        by_class = np.tile(proportions, (80, 1))
        for number, (block, span) in enumerate(zip(structure.blocks, structure.spans, strict=True)):
            seen = terrain.rows.codes[:, None, block]
            by_class *= ((seen == structure.cell_levels(number)) | (seen < 0)).all(axis=2) @ cell_probs[
                :, span
            ].T
        loglik = terrain.rows.weights @ np.log(by_class.sum(axis=1))
        assert -2 * model.score == pytest.approx(
            extended_bic(replace(estimate, loglik=loglik), terrain.total_weight), abs=0.01
        )


def partitions(variables):
    if not variables:
        yield []
        return
    first, *rest = variables
    for partition in partitions(rest):
        yield [[first], *partition]
        for place, block in enumerate(partition):
            yield [*partition[:place], [first, *block], *partition[place + 1 :]]


@pytest.mark.parametrize("seed", range(3))
def test_reassembly_finds_the_best_allowed_partition(seed, monkeypatch):
    monkeypatch.setattr(reassembly, "_FEW_VARIABLES", 0)
    terrain = terrain_of(seed, limits=Limits(5, 12))
    model, catalogue = model_of(terrain, [[one] for one in range(6)], 1), terrain.catalogue
    allowed = [
        catalogue.partition(one)
        for one in partitions(range(6))
        if not catalogue.limits.broken_by(Structure.of(LEVELS, one))
    ]
    best = max(
        allowed,
        key=lambda blocks: score_blocks(terrain, [model], np.zeros(len(blocks), int), np.array(blocks)).sum(),
    )
    regroup(terrain, [replace(model)])  # so that the book has blocks to offer
    assert reassembly.reassemble(terrain, model, np.inf).blocks == best != model.blocks


@pytest.mark.parametrize("limits", [Limits(), Limits(5, 256), Limits(1, 6), Limits(1, 256, 2)], ids=str)
def test_every_child_and_summit_is_an_allowed_model(limits):
    terrain = terrain_of(0, 0.1, limits)
    models = [model_of(terrain, [[one] for one in range(6)], 3) for _ in range(3)]
    first_blocks = [models[0].blocks]
    climb(terrain, models, [-np.inf] * 3)
    children = [breeding.breed(terrain, models, first_blocks).tries[0] for _ in range(60)]
    for model in [*models, *children]:
        structure = terrain.catalogue.structure(model.blocks)
        assert sorted(itertools.chain(*structure.blocks)) == list(range(6))
        assert not limits.broken_by(structure)
        np.testing.assert_allclose(model.shares.sum(axis=0), 1)


@pytest.mark.parametrize("seed", range(5))
def test_the_rand_index_of_weighted_rows_is_scikit_learns_of_repeated_ones(seed):
    rng = np.random.default_rng(seed)
    labels, weights = rng.integers(3, size=30), rng.integers(1, 5, 30)
    others = np.array([labels, 0 * labels, np.where(rng.random(30) < 0.7, labels, 3)])
    expected = [adjusted_rand_score(labels.repeat(weights), other.repeat(weights)) for other in others]
    np.testing.assert_allclose(adjusted_rand(labels, others, weights.astype(float)), expected, atol=1e-12)


def test_an_exact_tie_goes_to_the_classes_nearest_the_latent_ones_in_any_order():
    def labelled(labels, loglik):
        parameters = Parameters(np.full(2, 0.5), np.full((2, 2), 0.5))
        estimate = Estimate(Structure.independent([2]), np.ones((2, 1), int), parameters, loglik, True)
        return Labelled(Solution(estimate, 1), np.array(list(labels), int))

    near, far, anchored = labelled("00011111", -10.001), labelled("01010101", -10), labelled("00001111", -20)
    for found in ([near, far], [far, near]):
        ranked = rank_solutions(found, anchored, anchored.labels, np.full(8, 10.0), 80)
        assert [(one.estimate.loglik, one.classes_first) for one in ranked] == [
            (-10.001, False),
            (-10, False),
            (-20, True),
        ]
