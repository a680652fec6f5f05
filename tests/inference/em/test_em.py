import itertools

import jax
import numpy as np
import pytest

from cmm_jax.inference.em import steps as em
from cmm_jax.inference.em.climb import EmOptions, as_counts, estimate
from cmm_jax.model.measurement.modes import bundles as em_layout
from cmm_jax.model.measurement.modes.likelihood import row_loglik
from cmm_jax.model.measurement.modes.patterns import find_patterns
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Parameters, Structure
from cmm_jax.runtime.shapes import pad_to

pytestmark = pytest.mark.usefixtures("x64")
LEVELS = (2, 3, 2, 3, 2)
STRUCTURE = Structure.of(LEVELS, [[0, 3], [1, 2], [4]])
N_MODES = np.array([[2, 1, 1], [5, 3, 1]])
OPTIONS = EmOptions(least_cells=128)


def random_rows(seed):
    rng = np.random.default_rng(seed)
    codes = np.where(
        rng.random((128, 5)) < 0.4, rng.integers(2, size=(128, 1)), rng.integers(LEVELS, size=(128, 5))
    )
    codes[rng.random(codes.shape) < 0.15] = MISSING
    return Rows(codes, rng.exponential(size=128))


def starts_for(seed, count=4):
    return random_starts(np.random.default_rng(seed), STRUCTURE, 2, count)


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


@jax.jit
def plain_steps(layout, n_modes, counts):
    def step(counts, _):
        probs = em.maximise(layout, counts, n_modes)
        loglik, counts = em.expect(layout, probs)
        return counts, (loglik, probs)

    return jax.lax.scan(step, counts, length=40)[1]


@pytest.mark.parametrize("seed", range(5))
def test_steps_match_enumeration_and_never_lower_the_likelihood(seed):
    rows = random_rows(seed)
    layout = em_layout.lay_out(STRUCTURE, rows, least_cells=128)
    counts = as_counts(starts_for(seed), len(layout.cell_block), 3, 1.0)  # with a spare class
    logliks, probs = jax.device_get(plain_steps(layout, pad_to(N_MODES.T, (6, 3)), counts))
    assert np.diff(logliks, axis=0).min() > -1e-10
    assert (logliks[-1] > logliks[0] + 1).all()
    first, second = (Parameters(probs.classes[at, :2, 0], probs.cells[at, :14, :2, 0].T) for at in (0, 1))
    for found, expected in zip(second, plain_step(rows, first), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_accelerated_em_rises_to_a_fixed_point_whose_likelihood_it_reports(seed):
    rows, start = random_rows(seed), starts_for(seed, 1)
    path = [
        estimate(STRUCTURE, N_MODES, rows, start, OPTIONS._replace(max_steps=steps))[0]
        for steps in (*range(1, 20), 5000)
    ]
    assert np.diff([found.loglik for found in path]).min() >= 0
    assert [path[2].converged, path[-1].converged] == [False, True]
    last = path[-1]
    assert last.loglik == pytest.approx(
        rows.weights @ row_loglik(find_patterns(STRUCTURE, rows.codes), last.parameters)
    )
    order = np.argsort(last.n_modes[:, 0])
    parameters = Parameters(*(array[order] for array in last.parameters))
    np.testing.assert_allclose(plain_step(rows, parameters).cell_probs, parameters.cell_probs, atol=1e-3)


@pytest.mark.parametrize(
    ("n_variables", "least_cells"), [(5, 1), (4, 12), (4, 13), (4, 14)], ids=["15 cells", "12", "13", "14"]
)
@pytest.mark.slow
def test_padding_stays_apart_from_the_data_when_the_layout_is_full(n_variables, least_cells):
    codes = np.random.default_rng(0).integers(3, size=(64, n_variables))
    structure, modes = Structure.independent([3] * n_variables), np.full((1, n_variables), 2)
    starts = random_starts(np.random.default_rng(0), structure, 1, 1)
    options = EmOptions(least_cells=least_cells)
    [found] = estimate(structure, modes, Rows(codes, np.ones(64)), starts, options)
    counts = np.concatenate([np.bincount(column) for column in codes.T])
    np.testing.assert_allclose(found.parameters.cell_probs[0], counts / 64)
    assert found.loglik == pytest.approx(counts @ np.log(counts / 64))


def test_weights_equal_repeated_rows():
    codes, copies = random_rows(0).codes[:60], np.arange(60) % 5
    repeated = Rows(np.repeat(codes, copies, axis=0), np.ones(copies.sum()))
    short = OPTIONS._replace(max_steps=8)
    weighted = estimate(STRUCTURE, N_MODES, Rows(codes, copies).distinct(), starts_for(0), short)
    for one, other in zip(
        weighted, estimate(STRUCTURE, N_MODES, repeated, starts_for(0), short), strict=True
    ):
        assert one.loglik == pytest.approx(other.loglik, rel=1e-10)
        np.testing.assert_allclose(one.parameters.cell_probs, other.parameters.cell_probs, atol=1e-8)


def test_bundles_and_chunks_change_nothing(monkeypatch):
    rows, short = random_rows(1), OPTIONS._replace(max_steps=8)
    expected = estimate(STRUCTURE, N_MODES, rows, starts_for(1), short)
    monkeypatch.setattr(em_layout, "_BUNDLE_FROM_ROWS", 1)
    monkeypatch.setattr(em_layout, "_CHUNK_ROWS", 50)
    layout = em_layout.lay_out(STRUCTURE, rows)
    assert (layout.n_bundles, len(layout.weights)) == (2, 3)
    for one, other in zip(expected, estimate(STRUCTURE, N_MODES, rows, starts_for(1), short), strict=True):
        assert one.loglik == pytest.approx(other.loglik, rel=1e-10)
        np.testing.assert_allclose(one.parameters.cell_probs, other.parameters.cell_probs, atol=1e-8)
