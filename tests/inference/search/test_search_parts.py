"""The search's own arithmetic, against enumeration and other libraries."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from estimates import estimate_of, is_allowed
from sklearn.metrics import adjusted_rand_score

from cmm_jax.inference.agreement import adjusted_rand
from cmm_jax.inference.plan import Limits, Plan
from cmm_jax.inference.search import changes
from cmm_jax.inference.search.local_search import LocalSearch
from cmm_jax.inference.search.outcome import Solution
from cmm_jax.inference.search.regrouping import Regrouper, score_blocks
from cmm_jax.inference.search.solutions import Labelled, rank_solutions
from cmm_jax.inference.search.space import Deadline, Space, block_of, partition_of
from cmm_jax.inference.search.trial_em import Trial, as_estimate, run_em
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure

LEVELS = (2, 3, 2, 4, 2, 3)
SINGLES = [[one] for one in range(6)]


def space_of(seed, gaps=0.0, **plan):
    rng = np.random.default_rng(seed)
    codes = rng.integers(LEVELS, size=(80, len(LEVELS)))
    for source, copy in ((0, 2), (1, 5)):
        codes[:, copy] = np.where(rng.random(80) < 0.7, codes[:, source], codes[:, copy])
    codes[rng.random(codes.shape) < gaps] = -1
    return Space(Rows(codes, rng.uniform(0.5, 3, 80)), Plan(LEVELS, **plan), None, Deadline(math.inf)), rng


def trial_of(rng, blocks, n_classes=2):
    return Trial(tuple(sorted(map(block_of, blocks))), rng.dirichlet(np.full(n_classes, 0.3), 80).T)


def score_by_enumeration(space, memberships, block):
    """Every set of modes in every class, with the charge written out."""
    codes, weights = space.rows[:2]
    cells = list(itertools.product(*(range(LEVELS[variable]) for variable in block)))
    total, m = 0.0, len(cells)
    for own in memberships * weights:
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


@pytest.mark.parametrize("share", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_blocks_score_is_the_best_over_all_sets_of_modes(seed, share):
    (space, rng), blocks = space_of(seed, share=share), [[0], [3], [0, 2], [1, 5], [0, 2, 4]]
    trials = [trial_of(rng, blocks) for _ in range(2)]
    for trial, found in zip(trials, score_blocks(space, trials, [one.blocks for one in trials]), strict=True):
        for block in blocks:
            own = score_by_enumeration(space, trial.memberships, block)
            best = max(own, score_by_enumeration(space, np.ones((1, 80)), block)) if share else own
            assert found[block_of(block)] == pytest.approx((best, best - own), abs=1e-6)


@pytest.mark.parametrize("share", [False, True])
@pytest.mark.parametrize("gaps", [0.0, 0.25])
@pytest.mark.parametrize("seed", range(3))
def test_a_trials_score_is_its_extended_bic_with_the_gaps_summed_out(seed, gaps, share):
    space, rng = space_of(seed, gaps, n_modes=2, share=share, limits=Limits(2))
    trials = [trial_of(rng, blocks) for blocks in ([[0, 2], [1, 5], [3, 4]], [[0, 1, 2], [3], [4], [5]])]
    run_em(space, trials, 400)
    assert any(as_estimate(space, trial).structure.is_shared.any() for trial in trials) == share
    for trial in trials:
        estimate = as_estimate(space, trial)
        structure, proportions, cell_probs = estimate.structure, estimate.proportions, estimate.modes.params
        by_class = np.tile(proportions, (80, 1))
        for number, (block, span) in enumerate(zip(structure.blocks, structure.spans, strict=True)):
            seen = space.rows.codes[:, None, block]
            agrees = ((seen == structure.cell_levels(number)) | (seen < 0)).all(axis=2)
            by_class *= agrees @ cell_probs[:, span].T
        loglik = space.rows.weights @ np.log(by_class.sum(axis=1))
        assert -2 * trial.score == pytest.approx(
            replace(estimate, loglik=loglik).extended_bic(space.total_weight), abs=0.01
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


def searched(space, rng, n_classes):
    first = trial_of(rng, space.plan.units.blocks, n_classes)
    search = LocalSearch(Regrouper(space, [first]), rng, n_classes, 8)
    search.start([first.blocks], [], None)
    search.improve(16)
    return search


@pytest.mark.parametrize("limits", [Limits(), Limits(5, 12)], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_best_of_all_allowed_partitions(seed, limits):
    space, rng = space_of(seed, limits=limits)
    structures = [Structure.of(LEVELS, one) for one in partitions(range(6))]
    trials = [Trial(partition_of(one), np.ones((1, 80))) for one in structures if is_allowed(one, limits)]
    run_em(space, trials, 1)
    best = max(trials, key=lambda trial: trial.score)
    assert searched(space, rng, 1).best.blocks == best.blocks != trial_of(rng, SINGLES).blocks


@pytest.mark.parametrize("limits", [Limits(), Limits(5, 256), Limits(1, 8), Limits(1, 256, 2)], ids=str)
def test_every_change_and_result_is_an_allowed_model_with_its_bound_set_whole(limits):
    space, rng = space_of(0, 0.1, limits=limits, bound=((3, 4),), share=True)
    search = searched(space, rng, 3)
    best = search.best
    shaken = [changes.shake_blocks(search.regrouper, rng, best.blocks) for _ in range(40)]
    mixed = [changes.borrow_blocks(space, rng, best.blocks, one) for one in shaken if one != best.blocks]
    for blocks in [*(trial.blocks for trial in search.leaders), *shaken, *mixed]:
        structure = space.structure(blocks)
        assert sorted(itertools.chain(*structure.blocks)) == list(range(6))
        assert structure.labels[3] == structure.labels[4] and is_allowed(structure, limits)
    assert (~as_estimate(space, best).structure.is_shared).sum() >= limits.min_blocks
    moved = [changes.drop_class(space, rng, best), changes.move_cell(space, rng, best)]
    for trial in [*moved, *changes.split_class(space, rng, best, 3)]:
        np.testing.assert_allclose(trial.memberships.sum(axis=0), 1)


@pytest.mark.parametrize("seed", range(5))
def test_the_rand_index_of_weighted_rows_is_scikit_learns_of_repeated_ones(seed):
    rng = np.random.default_rng(seed)
    labels, weights = rng.integers(3, size=30), rng.integers(1, 5, 30)
    others = np.array([labels, 0 * labels, np.where(rng.random(30) < 0.7, labels, 3)])
    expected = [adjusted_rand_score(labels.repeat(weights), other.repeat(weights)) for other in others]
    np.testing.assert_allclose(adjusted_rand(labels, others, weights.astype(float)), expected, atol=1e-12)


def test_an_exact_tie_goes_to_the_classes_nearest_the_latent_ones_in_any_order():
    def labelled(labels, loglik):
        even = estimate_of(Structure.independent([2]), (np.full(2, 0.5), np.full((2, 2), 0.5)))
        estimate = replace(even, loglik=loglik, converged=True)
        return Labelled(Solution(estimate, 1), np.array(list(labels), int))

    near, far, anchored = labelled("00011111", -10.001), labelled("01010101", -10), labelled("00001111", -20)
    for found in ([near, far], [far, near]):
        ranked = rank_solutions(found, anchored, anchored.labels, np.full(8, 10.0), 80)
        assert [(one.estimate.loglik, one.classes_first) for one in ranked] == [
            (-10.001, False),
            (-10, False),
            (-20, True),
        ]
