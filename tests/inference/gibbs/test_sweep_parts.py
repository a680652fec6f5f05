import itertools

import jax
import numpy as np
import pytest
from estimates import estimate_of, is_allowed, log_joint
from scipy import stats

from cmm_jax.inference.gibbs.blocks import partition_of
from cmm_jax.inference.gibbs.latent import draw_latent, log_density_of_units
from cmm_jax.inference.gibbs.sweep_data import prepare
from cmm_jax.inference.gibbs.sweep_settings import SweepShape
from cmm_jax.inference.neighbours import nearest_variables
from cmm_jax.inference.plan import Limits
from cmm_jax.inference.posterior.clusterings.restarts import random_structure
from cmm_jax.inference.posterior.exchange_list import learn_neighbours
from cmm_jax.model.rows import Rows, subsample
from cmm_jax.model.structure import MISSING, Parameters, Structure

pytestmark = pytest.mark.usefixtures("x64")
LEVELS = (2, 3, 2, 3)
STRUCTURE = Structure.of(LEVELS, [[0, 1, 3], [2]])


def random_parameters():
    rng = np.random.default_rng(0)
    return Parameters(
        np.array([0.3, 0.7]), np.hstack([rng.dirichlet(np.full(m, 3), 2) for m in STRUCTURE.n_cells])
    )


def joint_of(data, parameters):
    return log_density_of_units(data, partition_of(STRUCTURE, 4), parameters) + np.log(parameters.proportions)


def drawn(data, parameters):
    return draw_latent(
        jax.random.key(0), data, partition_of(STRUCTURE, 4), parameters, joint_of(data, parameters)
    )


@pytest.mark.parametrize("gap_shares", [0.2, [0, 0, 0.5, 0]], ids=["all blocks", "one block"])
def test_the_sweep_uses_the_likelihood_of_the_model(gap_shares):
    rng, parameters = np.random.default_rng(1), random_parameters()
    codes = np.where(rng.random((50, 4)) < gap_shares, MISSING, rng.integers(LEVELS, size=(50, 4)))
    data = prepare(Rows(codes, np.ones(50)), LEVELS)
    units = np.hstack([data.gappy, data.complete])[:-1].T
    found = joint_of(data, parameters)
    np.testing.assert_allclose(found, log_joint(estimate_of(STRUCTURE, parameters), units))


def test_classes_and_gaps_are_drawn_from_their_joint_conditional():
    parameters, n = random_parameters(), 1 << 15
    data = prepare(Rows(np.array([[MISSING, 2, MISSING, MISSING]]), np.array([float(n)])), LEVELS)
    classes, filled = drawn(data, parameters)
    assert (filled[1] == 2).all()
    observed = np.bincount(np.ravel_multi_index((filled[0], filled[2], filled[3], classes), (2, 2, 3, 2)))
    completions = np.array(list(itertools.product(range(2), [2], range(2), range(3))))
    joint = np.exp(np.ravel(log_joint(estimate_of(STRUCTURE, parameters), completions)))
    assert stats.chisquare(observed, n * joint / joint.sum()).pvalue > 1e-3


def test_a_block_without_gaps_keeps_its_levels():
    codes = np.array([[1, 2, MISSING, 1], [0, 1, MISSING, 2]])
    data = prepare(Rows(codes, np.ones(2)), LEVELS)
    _, filled = drawn(data, random_parameters())
    np.testing.assert_array_equal(np.asarray(filled)[[0, 1, 3], :2].T, codes[:, [0, 1, 3]])


@pytest.mark.parametrize(
    ("weights", "max_units", "error"),
    [([3, 1, 0, 7], None, 0), ([2.5, 0.3, 1.7, 0.01], None, 1 / 32), ([3e9, 5e8, 1e9, 2e7], 1000, 1100)],
)
def test_units_carry_the_weights(weights, max_units, error):
    data = prepare(
        Rows(np.array([[0, 0], [1, MISSING], [2, 1], [3, 1]]), np.array(weights, float)),
        (4, 2),
        max_units=max_units,
    )
    counts = np.bincount(np.hstack([data.gappy[0], data.complete[0]]), data.counts * data.resolution, 4)
    np.testing.assert_allclose(counts, weights, rtol=0, atol=error)
    assert data.counts.sum() < len(data.log_factorials)
    assert len(data.counts) < 1500


def test_a_subsample_keeps_the_shares_of_the_weights():
    rows = Rows(np.arange(3)[:, None], np.array([5e5, 3e5, 2e5]))
    sample = subsample(rows, 1000, np.random.default_rng(0))
    np.testing.assert_allclose(np.bincount(sample.codes[:, 0], sample.weights), [500, 300, 200], atol=1)


@pytest.mark.parametrize("seed", range(40))
def test_random_partitions_are_allowed_and_fit_the_padded_shape(seed):
    rng = np.random.default_rng(seed)
    levels = tuple(rng.choice([2, 2, 3, 5, 16, 300], rng.integers(1, 30)).tolist())
    limits = Limits(int(rng.integers(1, 5)), int(rng.choice([2, 3, 9, 256])), rng.choice([None, 1, 3]))
    shape = SweepShape.for_search(Structure.independent(levels), 2, limits)
    for _ in range(20):
        structure = random_structure(rng, Structure.independent(levels), limits)
        assert is_allowed(structure, limits)
        assert max(map(len, structure.blocks)) <= shape.block_size
        assert max(structure.n_cells) <= shape.widths[-1]
        assert structure.total_cells + shape.widths[-1] <= shape.cell_slots


def test_block_mates_in_the_draws_come_before_the_known_neighbours():
    known = np.array([[1, 2], [2, 3], [3, 0], [0, 1]])
    leaders = np.array([[0, 1, 2, 0, 4]] * 3 + [[0, 1, 0, 3, 4]])
    assert learn_neighbours(leaders, known).tolist() == [[3, 2], [2, 3], [0, 3], [0, 1]]
    np.testing.assert_array_equal(learn_neighbours(leaders[:0], known), np.sort(known))


def test_a_variable_s_nearest_neighbour_is_its_noisy_copy():
    rng = np.random.default_rng(0)
    originals = rng.integers([2, 3, 20] * 20, size=(500, 60))
    codes = np.hstack([originals, np.where(rng.random((500, 60)) < 0.3, MISSING, originals)])
    nearest = nearest_variables(Rows(codes, np.ones(500)), [2, 3, 20] * 40)
    np.testing.assert_array_equal(nearest[:, 0], (np.arange(120) + 60) % 120)
