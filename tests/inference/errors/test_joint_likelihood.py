"""The joint maximum and its information, against a likelihood that sums over every completion of a row."""

import itertools

import numpy as np
import pytest
from estimates import estimate_of
from scipy.special import softmax

from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.inference.errors.coefficients import two_step, with_covariance
from cmm_jax.inference.errors.information import FirstStep
from cmm_jax.inference.errors.shares import class_shares, level_shares
from cmm_jax.inference.study.class_means import Classified
from cmm_jax.model.design import Design
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure

STRUCTURE = Structure.of([2, 3, 2, 2, 2], [[0, 1], [2], [3], [4]])
N_MODES = np.array([[2, 1, 1, 1]] * 2)
MODES = [[0, 4], [5, 2]]
TRUTH = np.array([0.5, 0.3, 0.8, 0.85, 0.75, 0.5, 0.25, 0.2, 0.25, 0.15, -0.5, 0.04])
COMPLETIONS = np.array(list(itertools.product(*map(range, STRUCTURE.n_levels))))


def cell_probs(values):
    rows = []
    for own, modes in zip(values[:10].reshape(2, 5), MODES, strict=True):
        block = np.full(6, (1 - own[:2].sum()) / 4)
        block[modes] = own[:2]
        rows.append([*block, *np.ravel([own[2:], 1 - own[2:]], "F")])
    return np.array(rows)


def completion_probs(values):
    cells = np.column_stack([COMPLETIONS[:, 0] * 3 + COMPLETIONS[:, 1], COMPLETIONS[:, 2:] + [6, 8, 10]])
    return cell_probs(values)[:, cells].prod(axis=2)


def priors(values, predictors):
    return softmax(np.outer(predictors @ values[10:], [0, 1]), axis=1)


def row_logliks(values, sample):
    agrees = ((sample.codes[:, None] == COMPLETIONS) | (sample.codes[:, None] < 0)).all(axis=2)
    predictors = np.ones((len(agrees), 1)) if sample.predictors is None else sample.predictors
    return np.log(np.sum(agrees @ completion_probs(values).T * priors(values, predictors), axis=1))


def values_of(estimate, coefficients):
    probs = estimate.modes.params
    return np.concatenate([*(probs[class_, [*MODES[class_], 6, 8, 10]] for class_ in range(2)), coefficients])


def jacobian(function, values, step=2e-5):
    shifts = step * np.eye(len(values))
    return np.stack([function(values + one) - function(values - one) for one in shifts], -1) / (2 * step)


def scores_and_information(values, sample):
    def scores(at):
        return jacobian(lambda one: row_logliks(one, sample), at)

    return scores(values), -jacobian(lambda at: sample.weights @ scores(at), values)


def maximum(sample, **options):
    start = estimate_of(STRUCTURE, (np.array([0.6, 0.4]), cell_probs(TRUTH)), N_MODES)
    return climb([start], sample, EmOptions(lanes=1, **options))[0]


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(0)
    predictors = np.column_stack([np.ones(400), rng.normal(5, 20, 400)])
    chances = priors(TRUTH, predictors) @ completion_probs(TRUTH)
    codes = COMPLETIONS[[rng.choice(len(COMPLETIONS), p=row) for row in chances]]
    return Rows(np.where(rng.random(codes.shape) < 0.15, -1, codes), rng.uniform(1, 3, 400), predictors)


def test_the_joint_maximum_and_its_covariance(sample):
    found = with_covariance(maximum(sample), sample)
    values = values_of(found, found.membership.coefficients[1])
    scores, information = scores_and_information(values, sample)
    inverse = np.linalg.inv(information)
    assert found.loglik == pytest.approx(sample.weights @ row_logliks(values, sample), abs=1e-8)
    assert sample.weights @ scores @ inverse @ (sample.weights @ scores) < 1e-5
    assert found.n_params == len(values)
    np.testing.assert_allclose(found.membership.covariance, inverse[10:, 10:], rtol=2e-3)

    pairs = Design(np.arange(400) // 5, np.arange(80) // 2)
    totals = (scores * sample.weights[:, None]).reshape(40, 2, 5, -1).sum(axis=2)
    differences = (totals[:, 0] - totals[:, 1]) @ inverse[:, 10:]
    sandwich = with_covariance(found, sample._replace(design=pairs)).membership.covariance
    np.testing.assert_allclose(sandwich, differences.T @ differences, rtol=5e-3)


def test_two_steps_add_the_first_steps_variance(sample):
    alone = sample.without_covariates()
    first = maximum(alone)
    found = two_step(FirstStep(first, alone, held=False), sample)
    np.testing.assert_array_equal(found.modes.params, first.modes.params)
    before = np.linalg.inv(
        scores_and_information(values_of(first, first.membership.coefficients[1]), alone)[1]
    )
    information = scores_and_information(values_of(first, found.membership.coefficients[1]), sample)[1]
    naive = np.linalg.inv(information[10:, 10:])
    carried = naive @ information[10:, :10]
    np.testing.assert_allclose(
        found.membership.covariance, naive + carried @ before[:10, :10] @ carried.T, rtol=2e-3
    )
    assert found.membership.covariance[0, 0] > 1.2 * naive[0, 0]


@pytest.mark.parametrize("first_has_covariates", [False, True])
def test_design_errors_follow_how_each_clusters_weight_moves_both_steps(sample, first_has_covariates):
    design, rng = Design(np.arange(400) % 4, np.zeros(4, int)), np.random.default_rng(1)
    outcome = np.where(rng.random(400) < 0.2, np.nan, sample.predictors[:, 1] + rng.normal(size=400))
    levels = np.where(
        np.isnan(outcome[:, None]), np.nan, np.digitize(outcome, [-0.5, 0.5])[:, None] == range(3)
    )

    def both_steps(factors):
        rows = sample._replace(weights=sample.weights * factors[design.clusters], design=design)
        own = rows if first_has_covariates else rows.without_covariates()
        first = FirstStep(maximum(own, tolerance=1e-11), own, held=False)
        logit, classified = two_step(first, rows), Classified(first)
        means = [
            classified.means(outcome[:, None]),
            classified.adjusted_means(outcome[:, None], rows.predictors, logistic=False),
            classified.adjusted_means(levels, rows.predictors, logistic=True),
        ]
        # The classes' shares of levels are checked with them: the blocks have floors and gaps.
        shares = [level_shares(first), class_shares(first, (np.arange(400) % 3 == 0)[:, None])]
        return np.concatenate(
            [logit.membership.coefficients[1], *(one[0].ravel() for one in means + shares)]
        ), np.concatenate(
            [np.diag(one.covariance) for one in (logit.membership, *means)]
            + [one.variances.ravel() for one in shares]
        )

    moves = jacobian(lambda factors: both_steps(factors)[0], np.ones(4), step=1e-3)
    np.testing.assert_allclose(both_steps(np.ones(4))[1], 4 / 3 * np.sum(moves**2, axis=1), rtol=0.01)
