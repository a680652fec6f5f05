"""Normal blocks and counts, against SciPy's densities and a general optimiser."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.inference.nuts.target import CoreRows
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured import normals as module
from cmm_jax.model.measurement.measured.counts import Counts
from cmm_jax.model.measurement.measured.normals import Normals
from cmm_jax.model.measurement.product import side_by_side
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.prediction import score_rows, simulate_rows
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.runtime.shapes import Slots
from cmm_jax.value_codes import as_codes, as_values

JOINED, ALONE = [[0, 2, 3, 5], [1], [4, 6]], [[item] for item in range(7)]


def normals(seed, blocks, n_classes=2, equal=(), shared=()):
    """With the means and covariances in the user's units, which are made without the package."""
    rng, n_items = np.random.default_rng(seed), sum(map(len, blocks))
    structure = Structure.of([2] * n_items, blocks).sharing(np.isin(range(len(blocks)), shared))
    centres, scales = rng.normal(0, 50, n_items), np.exp(rng.normal(0, 2, n_items))
    means, covariances = rng.normal(0, 1.2, (n_classes, n_items)), np.zeros((n_classes, n_items, n_items))
    for number, block in enumerate(blocks):
        roots = rng.normal(
            size=(1 if number in (*equal, *shared) else n_classes, len(block), 2 * len(block) + 2)
        )
        covariances[:, *np.ix_(block, block)] = roots @ roots.mT / roots.shape[2]
        means[:, block] = means[:1, block] if number in shared else means[:, block]
    blank = Normals.uniform(structure, n_classes, np.column_stack([centres, scales]), equal)
    items = blank.matching(means, [covariances[:, *np.ix_(block, block)] for block in blocks])
    return items, centres + scales * means, covariances * np.outer(scales, scales)


def gapped(items, n_rows, rate, seed=0):
    codes = simulate_rows(Estimate.even(items), n_rows, seed)[0]
    return Rows(
        np.where(np.random.default_rng(seed).random(codes.shape) < rate, MISSING, codes), np.ones(n_rows)
    )


def by_scipy(values, means, covariances):
    found, shown = np.zeros((len(values), len(means))), ~np.isnan(values)
    for pattern in filter(np.any, np.unique(shown, axis=0)):
        rows = (shown == pattern).all(axis=1)
        for class_, (mean, covariance) in enumerate(zip(means, covariances, strict=True)):
            scales = np.sqrt(np.diag(covariance))
            law = stats.multivariate_normal(
                cov=(covariance / np.outer(scales, scales))[np.ix_(pattern, pattern)]
            )
            scores = ((values[rows] - mean) / scales)[:, pattern]
            found[rows, class_] = law.logpdf(scores) - np.log(scales[pattern]).sum()
    return found


def test_a_code_keeps_every_bit_and_only_a_gap_is_missing():
    values = np.array([-1.0, 0.0, -0.0, 23.7, -1e-300, np.nan, -np.nan])
    assert (as_codes(values) == MISSING).tolist() == np.isnan(values).tolist()
    np.testing.assert_array_equal(as_values(as_codes(values)), values)
    close = as_codes(np.array([[1.0], [np.nextafter(1, 2)], [1.0]]))
    assert Rows(close, np.ones(3), np.ones((3, 1))).distinct_with_covariates().weights.tolist() == [2, 1]


@pytest.mark.parametrize("blocks", [JOINED, ALONE], ids=["joined", "alone"])
def test_every_pattern_of_gaps_has_the_density_of_its_margin(blocks):
    items, means, covariances = normals(1, blocks)
    is_gap = np.array(list(itertools.product([False, True], repeat=7)))
    rows = Rows(np.where(is_gap, MISSING, gapped(items, 128, 0).codes), np.ones(128))
    expected = by_scipy(as_values(rows.codes), means, covariances)
    np.testing.assert_allclose(score_rows(Estimate.even(items), rows).log_density, expected, atol=1e-5)
    by_pattern = CoreRows(items, rows).log_density(None, items.params[None])[0].T
    np.testing.assert_allclose(by_pattern, expected, atol=1e-5)


def test_counts_beside_normals_have_the_product_of_their_densities():
    items, means, covariances = normals(2, [[0, 1]])
    rates = np.array([[0.2, 30.0], [3.0, 41.0]])
    counts = Counts(Structure.independent([2, 2]), np.log(rates / [1, 35]), np.array([[1, 2.0], [35, 8]]))
    both = side_by_side([items, counts], [[0, 2], [1, 3]])
    values = as_values((rows := gapped(both, 60, 0.3)).codes)
    expected = by_scipy(values[:, ::2], means, covariances)
    expected += np.nansum(stats.poisson.logpmf(values[:, None, 1::2], rates), axis=2)
    np.testing.assert_allclose(score_rows(Estimate.even(both), rows).log_density, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "blocks", [[[0, 2], [1, 3], [4]], [[0], [1], [2], [3], [4]]], ids=["joined", "alone"]
)
def test_em_ends_where_an_optimiser_finds_nothing_better(blocks):
    items = normals(3, blocks, equal=(1,), shared=(2,))[0]
    rows = gapped(items, 300, 0.15)
    found = climb([Estimate.even(items)], rows, EmOptions(lanes=1))[0]
    free = np.unique(items.free(np.ones(2), 0).numbers, return_inverse=True)[1].reshape(items.params.shape)
    assert free.max() + 1 == items.n_params == (19 if len(blocks) == 3 else 17)

    def cost(steps):
        moved = found.measurement.with_params(found.measurement.params + steps[free])
        sizes = special.softmax(np.log(found.proportions) + np.array([0, steps[-1]]))
        return -score_rows(Estimate(moved, Proportions(sizes)), rows).loglik.sum()

    assert found.converged
    assert cost(start := np.zeros(items.n_params + 1)) == pytest.approx(-found.loglik)
    assert optimize.minimize(cost, start).fun > -found.loglik - 1e-3
    assert not np.ptp(found.measurement.params[:, items.is_tied], axis=0).any()


def test_a_long_table_sets_lone_items_apart_and_ends_at_the_same_step(monkeypatch, x64):
    items = normals(6, [[0, 2], [1], [3]])[0]
    rows, slots, found = gapped(items, 50, 0.3), Slots(50, 2), []
    for many in (0, 50):
        monkeypatch.setattr(module, "_MANY_ROWS", many)
        params, data = items.padded(slots), items.read(rows, slots)
        assert data.joins.is_apart.any() != bool(many)
        counts = np.random.default_rng(0).dirichlet([1, 1], 50)
        profiles = jax.jit(items.row_profiles)(params, data, items.read_profiles(slots))[0]
        found.append(
            [jax.jit(items.log_density)(params, data), jax.jit(items.improve)(params, data, counts), profiles]
        )
    for apart, together in zip(*found, strict=True):
        np.testing.assert_allclose(apart, together, atol=1e-9)


def test_gaps_are_filled_and_drawn_from_the_conditional_law():
    items, means, covariances = normals(4, [[0, 1, 2]])
    mean, covariance, shown = means[1], covariances[1], means[1, 1] + np.sqrt(covariances[1, 1, 1])
    slopes = covariance[::2, 1] / covariance[1, 1]
    centre = mean[::2] + slopes * (shown - mean[1])
    spread = covariance[::2, ::2] - np.outer(slopes, covariance[1, ::2])
    codes = np.tile(as_codes(np.array([np.nan, shown, np.nan])), (20_000, 1))
    np.testing.assert_allclose(as_values(items.fill(codes[:1], np.eye(2)[[1]]))[0, ::2], centre, rtol=1e-6)
    drawn = as_values(items.draw_gaps(0, codes, np.ones(len(codes), int), np.random.default_rng(0)))
    whitened = np.linalg.solve(np.linalg.cholesky(spread), (drawn[:, ::2] - centre).T)
    assert (drawn[:, 1] == shown).all()
    np.testing.assert_allclose(whitened.mean(axis=1), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(whitened), np.eye(2), atol=0.04)


def test_the_information_of_an_item_is_its_integral():
    items, means, covariances = normals(5, [[0], [1]])
    shares, found = np.array([0.3, 0.7]), []
    for mean, deviation in zip(means.T, np.sqrt(covariances.diagonal(axis1=1, axis2=2)).T, strict=True):
        grid, step = np.linspace(min(mean - 8 * deviation), max(mean + 8 * deviation), 4000, retstep=True)
        laws = stats.norm(mean, deviation)
        found.append(step * special.entr(laws.pdf(grid[:, None]) @ shares).sum() - shares @ laws.entropy())
    np.testing.assert_allclose(items.information(shares)[1], found, atol=0.02)


def test_a_model_nests_only_what_it_has_room_for():
    free, equal = (normals(0, [[0, 1], [2]], 3, equal)[0] for equal in ((), (0,)))
    finer, across, smaller = (
        normals(0, blocks)[0] for blocks in ([[0], [1], [2]], [[0], [1, 2]], [[0, 1], [2]])
    )
    assert [free.nests(one) for one in (finer, across, smaller)] == [True, False, True]
    assert not equal.nests(smaller)
