import itertools
from functools import partial

import jax
import numpy as np
import pytest
from estimates import problem_of, random_starts

from cmm_jax.inference.em import steps as em
from cmm_jax.inference.em.climb import EmOptions, climb
from cmm_jax.model.prediction import Kinds, Point, score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Parameters, Structure
from cmm_jax.runtime.shapes import Slots, stack

pytestmark = pytest.mark.usefixtures("x64")
LEVELS = (2, 3, 2, 3, 2)
STRUCTURE = Structure.of(LEVELS, [[0, 3], [1, 2], [4]])
N_MODES = np.array([[2, 1, 1], [5, 3, 1]])
OPTIONS = EmOptions(roomy=True)


def random_rows(seed):
    rng = np.random.default_rng(seed)
    codes = np.where(
        rng.random((128, 5)) < 0.4, rng.integers(2, size=(128, 1)), rng.integers(LEVELS, size=(128, 5))
    )
    codes[rng.random(codes.shape) < 0.15] = MISSING
    return Rows(codes, rng.exponential(size=128))


def starts_for(seed, count=4):
    return random_starts(np.random.default_rng(seed), STRUCTURE, N_MODES, count)


def plain_step(rows, parameters):
    """One EM step by enumerating every completion of every row."""
    complete = np.array(list(itertools.product(*map(range, LEVELS))))
    cells = [
        np.ravel_multi_index(complete[:, block].T, shape)
        for block, shape in zip(STRUCTURE.blocks, STRUCTURE.shapes, strict=True)
    ]
    joint = parameters.proportions[:, None] * np.prod(
        [parameters.cell_probs[:, span][:, cell] for span, cell in zip(STRUCTURE.spans, cells, strict=True)],
        axis=0,
    )
    agrees = ((rows.codes[:, None] == complete) | (rows.codes[:, None] == MISSING)).all(axis=2)
    shares = agrees[:, None] * joint
    shares *= (rows.weights / shares.sum(axis=(1, 2)))[:, None, None]
    cell_probs = np.empty_like(parameters.cell_probs)
    for class_, (number, block) in itertools.product(range(2), enumerate(STRUCTURE.blocks)):
        shown = (rows.codes[:, block] != MISSING).any(axis=1)
        counts = np.bincount(cells[number], shares[shown, class_].sum(axis=0))
        others = np.argsort(-counts)[N_MODES[class_, number] :]
        counts[others] = counts[others].mean()
        cell_probs[class_, STRUCTURE.spans[number]] = counts / counts.sum()
    return Parameters(shares.sum(axis=(0, 2)) / rows.weights.sum(), cell_probs)


@partial(jax.jit, static_argnums=0)
def plain_steps(kinds, problem, points):
    def step(points, _):
        points = points._replace(
            measurement=kinds.measurement.project(points.measurement, problem.data.answers)
        )
        loglik, following = em.improve(kinds, problem, points)
        return following, (loglik, points)

    return jax.lax.scan(step, points, length=40)[1]


@pytest.mark.parametrize("shortcut", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_steps_match_enumeration_and_never_lower_the_likelihood(seed, shortcut):
    rows, starts, slots = random_rows(seed), starts_for(seed), Slots(128, 3, 5, 128)  # with a spare class
    problem = problem_of(starts[0], rows, slots, shortcut=shortcut)
    points = stack([Point.of(start, slots) for start in starts])
    logliks, (cells, classes) = jax.device_get(plain_steps(Kinds.of(starts[0]), problem, points))
    assert np.diff(logliks, axis=0).min() > -1e-10
    assert (logliks[-1] > logliks[0] + 1).all()
    first, second = (Parameters(classes[at, 0, :2, 0], cells[at, 0, :2, :14]) for at in (0, 1))
    for found, expected in zip(second, plain_step(rows, first), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_accelerated_em_rises_to_a_fixed_point_whose_likelihood_it_reports(seed):
    rows, start = random_rows(seed), starts_for(seed, 1)
    path = [climb(start, rows, OPTIONS._replace(max_steps=steps))[0] for steps in (*range(1, 20), 5000)]
    assert np.diff([found.loglik for found in path]).min() >= 0
    assert [path[2].converged, path[-1].converged] == [False, True]
    last = path[-1]
    assert last.loglik == pytest.approx(rows.weights @ score_rows(last, rows).loglik)
    parameters = Parameters(last.proportions, last.modes.params)
    np.testing.assert_allclose(plain_step(rows, parameters).cell_probs, parameters.cell_probs, atol=1e-3)


@pytest.mark.parametrize(
    ("levels", "roomy"),
    [([3] * 5, False), ([3] * 4, False), ([4] * 4, False), ([4] * 31 + [3], True), ([4] * 32, True)],
    ids=["15 cells", "12", "16", "127", "128"],
)
@pytest.mark.slow
def test_padding_stays_apart_from_the_data_when_the_layout_is_full(levels, roomy):
    codes = np.random.default_rng(0).integers(levels, size=(64, len(levels)))
    starts = random_starts(np.random.default_rng(0), Structure.independent(levels), np.array([levels]) - 1, 1)
    [found] = climb(starts, Rows(codes, np.ones(64)), EmOptions(roomy=roomy))
    counts = np.concatenate([np.bincount(column) for column in codes.T])
    np.testing.assert_allclose(found.modes.params[0], counts / 64)
    assert found.loglik == pytest.approx(counts @ np.log(counts / 64))


def test_weights_equal_repeated_rows():
    codes, copies = random_rows(0).codes[:60], np.arange(60) % 5
    repeated = Rows(np.repeat(codes, copies, axis=0), np.ones(copies.sum()))
    short = OPTIONS._replace(max_steps=8)
    weighted = climb(starts_for(0), Rows(codes, copies).distinct(), short)
    for one, other in zip(weighted, climb(starts_for(0), repeated, short), strict=True):
        assert one.loglik == pytest.approx(other.loglik, rel=1e-10)
        np.testing.assert_allclose(one.modes.params, other.modes.params, atol=1e-8)


def test_bundles_and_chunks_change_nothing():
    rows, short = random_rows(1), OPTIONS._replace(max_steps=8)
    many = rows.take(np.arange(128).repeat(64), rows.weights.repeat(64) / 64)
    starts = starts_for(1)
    bundles = problem_of(starts[0], many, Slots(8192, 2), shortcut=True).shortcut
    assert (bundles.n_bundles, bundles.n_chunks) == (2, 64)
    for one, other in zip(climb(starts, rows, short), climb(starts, many, short), strict=True):
        assert one.loglik == pytest.approx(other.loglik, rel=1e-10)
        np.testing.assert_allclose(one.modes.params, other.modes.params, atol=1e-8)
