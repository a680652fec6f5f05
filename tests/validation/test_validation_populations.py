"""The simulated populations and the divergence, against the paper's definitions written out row by row."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from validation import populations
from validation.models import CMM, fit_model

ROWS = list(itertools.product("abc", repeat=6))
UNIFORM = np.full(len(ROWS), 1 / len(ROWS))


def test_the_well_specified_population_has_two_modes_a_block():
    def probability(row):
        pairs = [row[0] + row[1], row[2] + row[3], row[4] + row[5]]
        return sum(
            0.5 * math.prod(0.4 if pair in modes else 0.2 / 7 for pair in pairs)
            for modes in (("aa", "bb"), ("bc", "ca"))
        )

    assert list(populations.ALL_ROWS.itertuples(index=False, name=None)) == ROWS
    np.testing.assert_allclose(populations.well_specified(), [probability(row) for row in ROWS])


@pytest.mark.parametrize("strength", [0.0, 0.4, 1.0])
def test_the_misspecified_population_is_that_of_copying_a_neighbour(strength):
    rng, n_rows = np.random.default_rng(0), 200_000
    codes, classes = rng.integers(3, size=(n_rows, 6)), rng.integers(2, size=n_rows)
    for column in range(5):
        copies = (classes == column % 2) & (rng.random(n_rows) < strength)
        codes[copies, column + 1] = codes[copies, column]
    counts = np.bincount(np.ravel_multi_index(codes.T, (3,) * 6), minlength=len(ROWS))
    expected = n_rows * populations.misspecified(strength)
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_samples_follow_the_population_and_keep_unseen_levels():
    population, rng = populations.well_specified(), np.random.default_rng(0)
    counts = (
        populations.draw(population, 500_000, rng).groupby(list(populations.NAMES), observed=False).size()
    )
    assert stats.chisquare(counts, 500_000 * population).pvalue > 1e-3
    assert list(populations.draw(population, 1, rng)["x1"].cat.categories) == ["a", "b", "c"]


@pytest.mark.parametrize(("strength", "independent_figure"), [(0.0, 0.0), (0.6, 0.52), (0.8, 1.06)])
def test_divergence_of_the_uniform_distribution(strength, independent_figure):
    found = populations.divergence(populations.misspecified(strength), UNIFORM)
    assert found == pytest.approx(independent_figure, abs=0.005)


def test_ruling_out_a_possible_row_is_infinitely_far():
    assert populations.divergence(UNIFORM, populations.misspecified(1.0)) == math.inf


@pytest.mark.slow
def test_both_estimates_are_distributions_and_the_maximum_has_the_fits_likelihood():
    table = populations.draw(populations.well_specified(), 200, np.random.default_rng(0))
    fit = fit_model(CMM, table, 2, seed=0)
    maximum, smoothed = populations.maximum(fit), populations.smoothed(fit)
    assert (maximum.sum(), smoothed.sum()) == pytest.approx((1, 1))
    places = [ROWS.index(row) for row in table.itertuples(index=False, name=None)]
    assert np.log(maximum[places]).sum() == pytest.approx(fit.loglik)
