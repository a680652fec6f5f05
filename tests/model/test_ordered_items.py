"""The density of ordered items and all that follows from it, against a table of every possible row."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import softmax

from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.scales.items import Scales
from cmm_jax.model.measurement.scales.layout import LARGEST_LOADING
from cmm_jax.model.measurement.scales.repeats import Repeat
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.model.prediction import score_rows, simulate_rows
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Structure

# A scale whose item 0 is repeated by item 6, a pair, and a lone item that is shared.
LEVELS = (3, 2, 4, 2, 3, 3, 2)
STRUCTURE = Structure(LEVELS, ((0, 2, 3, 6), (1, 4), (5,)), shared=(2,))
REPEAT = Repeat(6, 0, ((0.4, 0.6), (0.9, 0.1), (0.3, 0.7), (0.05, 0.95)))
ALL_ROWS = np.array(list(itertools.product(*map(range, LEVELS))))
ONE_HOT = np.hstack([np.eye(count)[own] for count, own in zip(LEVELS, ALL_ROWS.T, strict=True)])


def model_at(free, n_nodes=33):
    """From the 24 free parameters of the items, and the log odds of the classes."""
    values, terms = iter(free), np.zeros((2, 7, 4))
    terms[:, [0, 2, 3, 1], 0] = [next(values) for _ in range(4)]
    terms[:, 4, 0] = -terms[:, 1, 0]
    for item, count in enumerate(LEVELS[:6]):
        for degree in range(1, count):
            terms[:, item, degree] = [next(values) for _ in range(2 if degree < 3 and item != 5 else 1)]
    items = Scales(STRUCTURE, terms.reshape(2, -1), n_nodes=n_nodes, repeats=(REPEAT,))
    return Estimate(items, Proportions(softmax([0, next(values)])))


def by_hand(model):
    """Each class's probability of every row, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(61)
    probs = np.array(REPEAT.table)[1 + ALL_ROWS[:, 0], ALL_ROWS[:, 6]]
    for block in STRUCTURE.blocks:
        given = 1.0
        for item in set(block) - {6}:
            count, terms = LEVELS[item], model.measurement.terms[:, item]
            steps = np.arange(count) - (count - 1) / 2
            basis, triangle = np.linalg.qr(np.vander(steps, increasing=True))
            fixed = terms[:, 1:count] @ (basis * np.sign(triangle.diagonal()) * np.sqrt(count)).T[1:]
            logits = fixed[:, None] + terms[0, 0] * np.outer(nodes, steps)
            given = given * softmax(logits, axis=2)[..., ALL_ROWS[:, item]]
        probs = probs * (weights / weights.sum() @ given)
    return probs


FREE = np.append([1.2, -0.8, 1.5, 1.0], np.random.default_rng(0).normal(0, 0.6, 20))
MODEL = model_at(FREE)
JOINT = by_hand(MODEL)


def agreeing(row):
    return ((row == ALL_ROWS) | (row < 0)).all(axis=1)


def test_the_density_sums_out_the_traits_and_the_gaps():
    rng = np.random.default_rng(1)
    codes = np.where(rng.random(ALL_ROWS.shape) < 0.3, -1, ALL_ROWS)
    expected = np.array([JOINT[:, agreeing(row)].sum(axis=1) for row in codes])
    # A repeat whose source is a gap has the table's first row, and says nothing of the source.
    for place in np.flatnonzero((codes[:, 0] < 0) & (codes[:, 6] >= 0)):
        others = agreeing(np.append(codes[place, :6], -1))
        expected[place] = JOINT[:, others].sum(axis=1) * REPEAT.table[0][codes[place, 6]]
    found = score_rows(MODEL, Rows(codes, np.ones(len(codes)))).log_density
    np.testing.assert_allclose(found, np.log(expected), atol=2e-4)


def test_the_profiles_and_the_pairs_are_margins_of_the_density():
    items, shares = MODEL.measurement, MODEL.proportions @ JOINT
    np.testing.assert_allclose(items.profiles(), JOINT @ ONE_HOT, atol=1e-5)
    np.testing.assert_allclose(items.pair_probs(MODEL.proportions), ONE_HOT.T * shares @ ONE_HOT, atol=1e-5)
    assert MODEL.n_params == len(FREE) + 3


@pytest.mark.parametrize("how", ["simulate", "draw_gaps"])
def test_drawn_rows_follow_the_density(how):
    codes, classes = simulate_rows(MODEL, 60_000, 0)
    if how == "draw_gaps":
        rng, block = np.random.default_rng(0), list(STRUCTURE.blocks[0])
        hidden = np.where(rng.random((len(codes), 4)) < 0.5, -1, codes[:, block])
        codes[:, block] = MODEL.measurement.draw_gaps(0, hidden, classes, rng)
    counts = np.bincount(np.ravel_multi_index(codes.T, LEVELS), minlength=len(ALL_ROWS))
    expected = len(codes) * MODEL.proportions @ JOINT
    groups = np.where(expected > 5, np.arange(len(expected)), expected.argmax())
    counts, expected = (np.bincount(groups, one)[np.unique(groups)] for one in (counts, expected))
    assert stats.chisquare(counts, expected).pvalue > 1e-3


def test_a_gap_is_filled_with_its_likeliest_level():
    rng = np.random.default_rng(2)
    codes = np.where(np.eye(7, dtype=bool)[rng.integers(1, 7, len(ALL_ROWS))], -1, ALL_ROWS)
    class_probs = score_rows(MODEL, Rows(codes, np.ones(len(codes)))).class_probs
    best = [ALL_ROWS[np.argmax(MODEL.proportions @ JOINT * agreeing(row))] for row in codes]
    np.testing.assert_array_equal(MODEL.measurement.fill(codes, class_probs), best)


@pytest.mark.slow
@pytest.mark.parametrize("rough", [False, True])
def test_em_reaches_the_maximum_that_a_general_optimiser_finds(rough):
    counts = np.random.default_rng(3).multinomial(5000, MODEL.proportions @ JOINT).astype(float)

    def loss(free):
        model = model_at(free)
        return -counts @ np.log(model.proportions @ by_hand(model))

    best = optimize.minimize(loss, FREE, method="BFGS", options={"gtol": 1e-2})
    found = climb([MODEL], Rows(ALL_ROWS, counts), EmOptions(lanes=1, rough=rough))[0]
    assert found.converged and found.loglik == pytest.approx(-best.fun, abs=0.02)
    np.testing.assert_allclose(found.measurement.loadings, model_at(best.x).measurement.loadings, atol=0.01)


@pytest.mark.slow
def test_loadings_and_locations_stop_where_the_rows_would_send_them_off():
    """Two items always agree, and a class never gives an answer."""
    codes, classes = simulate_rows(MODEL, 2000, 1)
    codes[:, 3] = codes[:, 0] > 0
    codes[classes == 0, 1] = 0
    rows = Rows(codes, np.ones(len(codes))).distinct()
    found = climb([MODEL], rows, EmOptions(lanes=1))[0]
    assert found.converged and 7 < np.abs(found.measurement.loadings).max() <= LARGEST_LOADING
    regardless = EmOptions(max_steps=1500, tolerance=-1, lanes=1)
    later = climb([found], rows, regardless)[0]
    last = climb([later], rows, regardless)[0]
    np.testing.assert_allclose(last.measurement.params, later.measurement.params, atol=1)
    # At the end of the grid such a loading moves the log odds by 38, and a location must outweigh that.
    assert np.abs(last.measurement.params).max() < 4.8 * LARGEST_LOADING + np.log(len(codes) * 1e6)


@pytest.mark.parametrize("precise", [False, True])
@pytest.mark.slow
@pytest.mark.long
def test_numpyros_distribution_has_this_density_and_draws_from_it(precise):
    from cmm_jax.numpyro import OrderedScales

    items = MODEL.measurement
    at_zero = np.split(np.log(items.node_probs[:, 16]), np.cumsum(LEVELS)[:-1], axis=1)[:6]
    loadings = np.append(items.loadings[:5], 3.0)  # a lone item's is not used
    expected = (MODEL.proportions @ JOINT).reshape(-1, 2).sum(axis=1)
    with jax.enable_x64(precise):

        def rows(scale):
            blocks = [[3, 0, 2], [5], [1, 4]]
            return OrderedScales(MODEL.proportions, at_zero, scale * loadings, blocks=blocks)

        def total(scale, codes):
            return rows(scale).log_prob(codes)[:50].sum()

        codes = ALL_ROWS[::2, :6]
        np.testing.assert_allclose(rows(1).log_prob(codes), np.log(expected), atol=3e-4)
        np.testing.assert_allclose(rows(np.ones((2, 1, 1))).log_prob(codes)[1], np.log(expected), atol=3e-4)
        slope = float(total(1.01, codes) - total(0.99, codes)) / 0.02
        assert float(jax.jit(jax.grad(total))(1.0, codes)) == pytest.approx(slope, rel=0.01)
        drawn = np.asarray(jax.jit(lambda one: one.sample(jax.random.key(0), (40_000,)))(rows(1)))
    shares = np.bincount(np.ravel_multi_index(drawn.T, LEVELS[:6]), minlength=len(codes)) / len(drawn)
    assert np.abs((shares - expected) / np.sqrt((expected + 1e-4) / len(drawn))).max() < 4.5
