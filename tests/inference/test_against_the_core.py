"""The likelihoods that keep their own arithmetic for speed, with gaps, weights and a shared block."""

import math
from dataclasses import replace

import jax
import numpy as np
import pytest
from estimates import estimate_of, log_joint, problem_of

from cmm_jax.inference.em import steps as em
from cmm_jax.inference.gibbs.blocks import partition_of
from cmm_jax.inference.gibbs.latent import log_density_of_units
from cmm_jax.inference.gibbs.sweep_data import prepare
from cmm_jax.inference.plan import Limits, Plan
from cmm_jax.inference.posterior.row_model import RowModel
from cmm_jax.inference.search.space import Deadline, Space, block_of
from cmm_jax.inference.search.trial_em import Trial, as_estimate, as_trial, run_em
from cmm_jax.model.prediction import Kinds, Point, score_rows, simulate_rows
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Parameters, Structure
from cmm_jax.runtime.shapes import Slots, pad_to, stack

pytestmark = pytest.mark.usefixtures("x64")
LEVELS = (2, 3, 2, 3, 2, 3)
STRUCTURES = [
    Structure(LEVELS, ((0, 3), (1, 2), (4,), (5,)), shared=(1,)),
    Structure(LEVELS, ((0, 1, 4), (2,), (3,), (5,)), shared=(3,)),
]
gaps_or_none = pytest.mark.parametrize("gaps", [0.0, 0.2])


def random_model(rng, structure):
    blocks = [rng.dirichlet(np.ones(cells), 3) for cells in structure.n_cells]
    cell_probs = np.hstack(blocks)
    cell_probs = np.where(structure.is_shared[structure.cell_block], cell_probs[0], cell_probs)
    return estimate_of(structure, (rng.dirichlet(np.full(3, 3)), cell_probs))


def random_rows(rng, levels, n_rows, gaps):
    codes = rng.integers(levels, size=(n_rows, len(levels)))
    return Rows(np.where(rng.random(codes.shape) < gaps, MISSING, codes), rng.uniform(0.5, 3, n_rows))


def em_step(models, rows, slots, *, shortcut):
    """The log-likelihoods, the cells' expected counts and the next proportions."""
    problem = problem_of(models[0], rows, slots, shortcut=shortcut)
    points = stack([Point.of(model, slots) for model in models])
    points = points._replace(measurement=np.maximum(points.measurement, 1e-100))  # as the M step pads
    loglik, (counts, sizes) = jax.jit(em.improve, static_argnums=0)(Kinds.of(models[0]), problem, points)
    return loglik, counts[:, :3, : models[0].structure.total_cells], sizes[:, :3]


@pytest.mark.parametrize(
    ("n_rows", "n_blocks", "bundled", "multiplied"),
    [(200, 4, False, True), (200, 7, False, False), (8200, 4, True, True), (8200, 13, True, False)],
    ids=["products", "logs", "bundled products", "bundled logs"],
)
def test_the_shortcut_takes_the_cores_step(n_rows, n_blocks, bundled, multiplied):
    rng, levels = np.random.default_rng(0), (2, 3) * n_blocks
    structure = Structure(levels, tuple((2 * one, 2 * one + 1) for one in range(n_blocks)), shared=(1,))
    models, rows = [random_model(rng, structure) for _ in range(2)], random_rows(rng, levels, n_rows, 0.2)
    slots = Slots(n_rows + 200, 4, n_blocks + 1)  # with spare rows, a spare class and a spare block
    bundles = problem_of(models[0], rows, slots, shortcut=True).shortcut
    assert (bundles.n_bundles < n_blocks, bundles.seen.shape[1] <= 5) == (bundled, multiplied)
    found = em_step(models, rows, slots, shortcut=True)
    for own, expected in zip(found, em_step(models, rows, slots, shortcut=False), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-10)
    np.testing.assert_allclose(found[0], [rows.weights @ score_rows(one, rows).loglik for one in models])


@gaps_or_none
def test_the_searchs_trials_have_the_cores_classes_and_score(gaps):
    rng = np.random.default_rng(0)
    model, rows = random_model(rng, STRUCTURES[0]), random_rows(rng, LEVELS, 600, gaps)
    rows = rows._replace(codes=np.where(rows.codes == MISSING, MISSING, simulate_rows(model, 600, 0)[0]))
    space = Space(rows, Plan(LEVELS, share=True, limits=Limits(2)), None, Deadline(math.inf))
    first = as_trial(space, model, space.total_weight)
    expected = score_rows(model.smoothed(space.total_weight), rows).class_probs
    np.testing.assert_allclose(first.memberships.T, expected, rtol=1e-7)

    trials = [first, Trial(tuple(sorted(map(block_of, STRUCTURES[1].blocks))), first.memberships)]
    run_em(space, trials, 1000)
    assert as_estimate(space, first).structure.shared
    for trial in trials:
        found = as_estimate(space, trial)
        scores = score_rows(found, rows)
        extended_bic = replace(found, loglik=rows.weights @ scores.loglik).extended_bic(space.total_weight)
        assert -2 * trial.score == pytest.approx(extended_bic, abs=0.01)
        np.testing.assert_allclose(trial.memberships.T, scores.class_probs, atol=1e-3)


@gaps_or_none
def test_the_posteriors_draws_have_the_cores_densities_and_counts(gaps):
    rng = np.random.default_rng(0)
    models, rows = [random_model(rng, one) for one in STRUCTURES], random_rows(rng, LEVELS, 200, gaps)
    leaders = np.stack([partition_of(one, 4).leader for one in STRUCTURES])
    cell_probs = np.stack([pad_to(one.modes.params, (3, 32)) for one in models])
    scores, row_model = [score_rows(one, rows) for one in models], RowModel(LEVELS, rows)
    np.testing.assert_allclose(
        row_model.log_density(leaders, cell_probs), [one.log_density.T for one in scores]
    )
    counts = row_model.expected_counts(leaders, cell_probs, np.stack([one.class_probs.T for one in scores]))[
        0
    ]
    for model, own in zip(models, counts, strict=True):
        [expected] = em_step([model], rows, Slots(200, 3), shortcut=False)[1]
        np.testing.assert_allclose(own[:, : expected.shape[1]], expected)


@pytest.mark.parametrize("copies", [1, 3], ids=["few blocks", "more than share a logarithm"])
def test_the_sweeps_units_have_the_cores_joint_and_likelihood(copies):
    rng, levels = np.random.default_rng(0), LEVELS * copies
    blocks = [
        tuple(6 * copy + one for one in block) for copy in range(copies) for block in STRUCTURES[0].blocks
    ]
    model = random_model(rng, Structure(levels, tuple(blocks), shared=(1,)))
    rows = random_rows(rng, levels, 60, 0.1)._replace(weights=rng.integers(1, 100, 60) / 32)
    data, parameters = prepare(rows, levels), Parameters(model.proportions, model.modes.params)
    assert data.gappy.size and data.complete.size
    found = log_density_of_units(data, partition_of(model.structure, 4), parameters) + np.log(
        model.proportions
    )
    np.testing.assert_allclose(found, log_joint(model, np.hstack([data.gappy, data.complete])[:-1].T))
    loglik = data.resolution * data.counts @ jax.nn.logsumexp(found, axis=1)
    assert loglik == pytest.approx(rows.weights @ score_rows(model, rows).loglik, rel=1e-10)
