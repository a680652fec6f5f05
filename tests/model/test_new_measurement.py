"""A kind of item that the package has never seen gets EM, covariates, standard errors and prediction."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.inference.errors.coefficients import two_step, with_covariance
from cmm_jax.inference.errors.information import FirstStep
from cmm_jax.inference.errors.shares import RowMeans
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.protocol import Measurement
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows


@dataclass(frozen=True)
class Poisson(Measurement):
    """Independent counts. The parameters are the logarithms of their rates."""

    params: np.ndarray

    @staticmethod
    def log_density(params, data):
        return jax.scipy.stats.poisson.logpmf(data[:, None], jnp.exp(params)).sum(axis=2)

    @staticmethod
    def improve(params, data, counts):
        return jnp.log(counts.T @ data / counts.sum(axis=0)[:, None])

    @staticmethod
    def row_profiles(params, data, extra):
        return jnp.stack([1.0 * data] * len(params)), data >= 0

    def profiles(self):
        return np.exp(self.params)

    def random(self, rng):
        return Poisson(rng.normal(1, 0.5, self.params.shape))

    def simulate(self, key, classes):
        return jax.random.poisson(key, self.profiles()[classes])


TRUTH = Poisson(np.log([[1.0, 2.0, 6.0], [3.0, 4.0, 2.5]]))
N_ROWS = 400
# A spare class, as when several numbers of classes share a compilation.
OPTIONS = EmOptions(tolerance=1e-10, class_slots=3)


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    predictors = np.column_stack([np.ones(N_ROWS), rng.normal(50, 10, N_ROWS)])
    classes = rng.binomial(1, special.expit(predictors @ [-4.5, 0.08]))
    return Rows(np.asarray(TRUTH.simulate(jax.random.key(0), classes)), np.ones(N_ROWS), predictors)


def fitted(rows):
    return climb(Estimate.even(TRUTH).random_starts(np.random.default_rng(1), 8), rows, OPTIONS)[0].by_size()


def log_joint(values, rows):
    """By SciPy, from the log rates and then class 1's coefficients."""
    predictors = np.ones((N_ROWS, 1)) if rows.predictors is None else rows.predictors
    priors = special.log_softmax(np.outer(predictors @ values[6:], [0, 1]), axis=1)
    return priors + stats.poisson.logpmf(rows.codes[:, None], np.exp(values[:6].reshape(2, 3))).sum(axis=2)


def values_of(estimate):
    return np.append(estimate.measurement.params, estimate.membership.coefficients[1])


def scores_and_information(values, rows):
    def slopes(function, at):
        return (
            np.stack([function(at + one) - function(at - one) for one in 1e-5 * np.eye(len(at))], -1) / 2e-5
        )

    def scores(at):
        return slopes(lambda one: special.logsumexp(log_joint(one, rows), axis=1), at)

    return scores(values), -slopes(lambda at: scores(at).sum(axis=0), values)


def test_em_reaches_the_maximum_and_its_errors_are_the_sandwich(rows):
    alone = rows.without_covariates()
    found = fitted(alone)
    best = optimize.minimize(
        lambda values: -special.logsumexp(log_joint(values, alone), axis=1).sum(), np.append(TRUTH.params, 0)
    )
    assert found.converged and found.n_params == 7
    assert found.loglik == pytest.approx(-best.fun, abs=1e-6)
    np.testing.assert_allclose(values_of(found), best.x, atol=1e-4)

    scores, information = scores_and_information(values_of(found), alone)
    of_log_rates = np.square(scores @ np.linalg.inv(information)).sum(axis=0)[:6].reshape(2, 3)
    first = FirstStep(found, alone)
    variances = np.diagonal(RowMeans(first.derivatives).covariances(first), axis1=1, axis2=2).T
    np.testing.assert_allclose(variances, of_log_rates * found.measurement.profiles() ** 2, rtol=2e-3)


def test_covariates_in_one_step_and_prediction(rows):
    found = with_covariance(fitted(rows), rows)
    scores, information = scores_and_information(values_of(found), rows)
    inverse = np.linalg.inv(information)
    assert scores.sum(axis=0) @ inverse @ scores.sum(axis=0) < 1e-6
    np.testing.assert_allclose(found.membership.covariance, inverse[6:, 6:], rtol=2e-3)

    joint, predicted = log_joint(values_of(found), rows), score_rows(found, rows)
    np.testing.assert_allclose(predicted.class_probs, special.softmax(joint, axis=1), atol=1e-10)
    np.testing.assert_allclose(predicted.loglik, special.logsumexp(joint, axis=1))
    assert predicted.loglik.sum() == pytest.approx(found.loglik)


def test_covariates_in_two_steps(rows):
    alone = rows.without_covariates()
    first = fitted(alone)
    found = two_step(FirstStep(first, alone), rows)
    before = np.linalg.inv(scores_and_information(values_of(first), alone)[1])[:6, :6]
    information = scores_and_information(values_of(found), rows)[1]
    naive = np.linalg.inv(information[6:, 6:])
    carried = naive @ information[6:, :6]
    np.testing.assert_allclose(found.membership.covariance, naive + carried @ before @ carried.T, rtol=2e-3)
