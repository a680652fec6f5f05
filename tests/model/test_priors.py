import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from cmm_jax.model import priors
from cmm_jax.model.charts import Dirichlet, Simplex
from cmm_jax.model.evidence.approximate_draw import draw_approximate_cell_probs
from cmm_jax.model.measurement.identifiability import identifiability_established
from cmm_jax.model.measurement.modes.flat import FlatBlocks
from cmm_jax.model.variates import draw_any_gamma_above, draw_gamma

pytestmark = pytest.mark.usefixtures("x64")

HALVES = np.array([0.5, 0.5, 0.5, 0, 0])


def many(draw, size=20_000):
    return np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), size)))


def test_gamma_variates_follow_their_law():
    shapes = np.array([1.0, 1.5, 7.0, 1e6])
    draws = many(lambda key: draw_gamma(key, jnp.asarray(shapes)))
    for shape, column in zip(shapes, draws.T, strict=True):
        assert stats.kstest(column, stats.gamma(shape).cdf).pvalue > 1e-3


def test_gamma_variates_of_small_shapes_follow_their_law_above_a_bound():
    shapes, bounds = np.array([[0.05, 0.5, 0.5, 0.9, 0.2, 3], [1e-9, 0, 0.4, 1.5, 30, 2]])
    draws = many(lambda key: draw_any_gamma_above(key, jnp.asarray(shapes), jnp.asarray(bounds), shapes > 0))
    uniforms = stats.gamma.sf(draws, shapes) / stats.gamma.sf(bounds, shapes)
    assert stats.kstest(uniforms, "uniform").pvalue.min() > 1e-3


def test_proportions_are_dirichlet_with_nothing_in_spare_slots():
    draws = many(lambda key: priors.draw_proportions(key, jnp.array([0.0, 3.0, 9.0, 0.0]), HALVES[:4]))
    assert not draws[:, 3].any()
    for size, column in zip([0, 3, 9], draws.T, strict=False):
        assert stats.kstest(column, stats.beta(size + 0.5, 13 - size).cdf).pvalue > 1e-3


def test_the_prior_of_the_classes_sums_to_one():
    sizes = np.array([np.bincount(z, minlength=5) for z in itertools.product(range(3), repeat=5)], float)
    assert np.exp(jax.vmap(priors.log_prior_classes, (0, None))(sizes, HALVES)).sum() == pytest.approx(1)


def test_the_density_of_the_masses_is_one_over_the_volume_they_may_take():
    masses = np.random.default_rng(0).dirichlet(np.ones(4), 200_000)
    allowed = (masses[:, :3] >= masses[:, 3:] / (7 - 3)).all(axis=1)
    volume = allowed.mean() / math.factorial(3)
    assert np.exp(priors.log_prior_masses(3, 7)) * volume == pytest.approx(1, abs=0.01)
    weights = priors.weights_from_masses(masses, 7)
    np.testing.assert_array_equal((weights >= 0).all(axis=1), allowed)
    np.testing.assert_allclose(priors.masses_from_weights(weights, 7), masses, atol=1e-14)


def test_approximate_draws_put_dirichlet_modes_at_the_largest_counts():
    sizes = np.array([5, 0, 3, 4, 2])  # an unused block slot, and two spare cells
    blocks = FlatBlocks(*map(jnp.asarray, (np.repeat(np.arange(5), sizes), np.cumsum(sizes) - sizes, sizes)))
    counts = jnp.array([2, 90, 1, 60, 3, 4, 0, 2, 0, 0, 0, 0, 0, 0])[:, None]
    n_modes = jnp.array([2, 0, 2, 1, 0])[:, None]
    draws = many(lambda key: draw_approximate_cell_probs(key, blocks, counts, n_modes)[:, 0])
    clear, full, empty, spare = np.split(draws, [5, 8, 12], axis=1)
    assert stats.kstest(clear[:, 1], stats.beta(91, 68).cdf).pvalue > 1e-3
    assert stats.kstest(3 * clear[:, 4], stats.beta(7, 152).cdf).pvalue > 1e-3
    assert stats.kstest(full[:, 1], stats.beta(1, 8).cdf).pvalue > 1e-3
    np.testing.assert_allclose(empty.mean(axis=0), 0.25, atol=0.015)  # ties favour no cell
    np.testing.assert_array_equal(np.sort(empty)[:, 0], np.sort(empty)[:, 2])
    np.testing.assert_allclose(draws.sum(axis=1), 3)
    assert not spare.any()


def test_identifiability_matches_a_search_over_all_splits():
    rng, answers = np.random.default_rng(0), []
    for _ in range(150):
        n_classes, n_blocks = rng.integers(2, 9), rng.integers(1, 7)
        n_modes = rng.integers(1, 4, n_blocks) + rng.integers(0, 2, (n_classes, n_blocks))
        ranks = n_modes.min(axis=0) + 1
        expected = any(
            sum(min(n_classes, ranks[np.array(split) == group].prod()) for group in range(3))
            >= 2 * n_classes + 2
            for split in itertools.product(range(3), repeat=n_blocks)
            if len(set(split)) == 3
        )
        assert identifiability_established(n_modes) == expected
        answers.append(expected)
    assert 30 < sum(answers) < 120
    assert identifiability_established(np.array([[1]]))


@pytest.mark.slow
@pytest.mark.long
def test_a_chart_of_truncated_masses_draws_from_their_law_and_has_its_density(x64):
    """Three modes among five cells, beside a plain Dirichlet."""
    simplexes = [Simplex(np.ones(4), 0.4, 1 / 5), Simplex(np.ones(2), np.array([0.5, 3.0]))]
    sources, shares = np.array([[[0, 1, 2, 0, 4]], [[3, 3, 3, 3, 0]]]), np.zeros((2, 1, 5))
    shares[0, 0, [0, 1, 2, 4]], shares[1, 0, :4] = 1, 1 / 5
    chart = jax.tree.map(jnp.asarray, Dirichlet.of(simplexes, sources, shares))
    positions = many(chart.draw, 2000)
    params, logs = map(np.asarray, jax.vmap(chart.at)(positions))
    masses = params[:, 0, :4] * [1, 1, 1, 2]
    proposed = np.random.default_rng(0).dirichlet(np.full(4, 0.4), 50_000)
    kept = proposed[proposed[:, :3].min(axis=1) >= proposed[:, 3] / 2]
    assert stats.ks_2samp(masses, kept).pvalue.min() > 1e-3
    assert stats.kstest(params[:, 0, 4], stats.beta(0.5, 3).cdf).pvalue > 1e-3
    slopes = jax.vmap(jax.jacobian(lambda own: chart.at(own)[0][0, np.array([0, 1, 2, 4])]))(positions[:20])
    expected = stats.dirichlet.logpdf(masses[:20].T, [0.4] * 4) + stats.beta.logpdf(params[:20, 0, 4], 0.5, 3)
    assert np.ptp(expected + np.linalg.slogdet(slopes)[1] - logs[:20]) < 1e-5
