import itertools

import jax
import numpy as np
import pytest
from estimates import estimate_of, log_joint, scores_of
from scipy import stats

from cmm_jax.model.measurement.modes.likelihood import log_density
from cmm_jax.model.measurement.modes.patterns import find_patterns
from cmm_jax.model.prediction import Data, Kinds, Point, infer, simulate_rows
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Parameters, Structure
from cmm_jax.runtime.shapes import Slots, stack

pytestmark = pytest.mark.usefixtures("x64")
LEVELS = (2, 3, 2, 4)
ALL_ROWS = np.array(list(itertools.product(*map(range, LEVELS))))
STRUCTURES = [
    Structure.of(LEVELS, blocks) for blocks in ([[0, 3], [1], [2]], [[0, 1, 2, 3]], [[0, 2], [1, 3]])
]


def random_parameters(rng, structure):
    blocks = [rng.dirichlet(np.ones(cells), 3) for cells in structure.n_cells]
    return Parameters(rng.dirichlet(np.ones(3)), np.hstack(blocks))


def joint_by_loops(structure, parameters, row):
    joint = parameters.proportions.copy()
    for block, shape, span in zip(structure.blocks, structure.shapes, structure.spans, strict=True):
        table = parameters.cell_probs[:, span].reshape(-1, *shape)
        shown = (slice(None) if row[variable] == MISSING else row[variable] for variable in block)
        joint *= table[(slice(None), *shown)].reshape(len(joint), -1).sum(axis=1)
    return joint


def rows_with_gaps(rng):
    rows = rng.integers(LEVELS, size=(60, 4))
    rows[rng.random(rows.shape) < 0.35] = MISSING
    rows[0] = MISSING
    return rows


@pytest.mark.parametrize("structure", STRUCTURES)
def test_joint_matches_plain_loops_whether_rows_are_traced_or_not(structure):
    rng = np.random.default_rng(0)
    parameters, rows = random_parameters(rng, structure), rows_with_gaps(rng)
    expected = np.log([joint_by_loops(structure, parameters, row) for row in rows])
    np.testing.assert_allclose(log_joint(estimate_of(structure, parameters), rows), expected)
    traced = jax.jit(lambda rows: log_density(parameters.cell_probs, find_patterns(structure, rows)))
    np.testing.assert_allclose(traced(rows) + np.log(parameters.proportions), expected)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("hidden", [[], [0], [1, 3], [0, 1, 2, 3]])
def test_probabilities_sum_to_one_with_any_variables_hidden(structure, hidden):
    rows = ALL_ROWS.copy()
    rows[:, hidden] = MISSING
    parameters = random_parameters(np.random.default_rng(1), structure)
    loglik = scores_of(estimate_of(structure, parameters), np.unique(rows, axis=0)).loglik
    assert np.exp(loglik).sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_renaming_levels_and_reordering_rows_keep_the_likelihood(seed):
    rng, structure = np.random.default_rng(seed), STRUCTURES[2]
    parameters, rows = random_parameters(rng, structure), rows_with_gaps(rng)
    names, order = [rng.permutation(levels) for levels in LEVELS], rng.permutation(len(rows))
    renamed = np.column_stack([np.append(new, MISSING)[old] for new, old in zip(names, rows.T, strict=True)])
    moved = [
        parameters.cell_probs[:, span].reshape(3, *shape)[:, *np.ix_(*(np.argsort(names[v]) for v in block))]
        for block, shape, span in zip(structure.blocks, structure.shapes, structure.spans, strict=True)
    ]
    relabelled = parameters._replace(cell_probs=np.hstack([table.reshape(3, -1) for table in moved]))
    before = scores_of(estimate_of(structure, parameters), rows).loglik
    after = scores_of(estimate_of(structure, relabelled), renamed[order]).loglik
    np.testing.assert_allclose(after, before[order], atol=1e-12)


def test_class_probabilities_under_vmap():
    rng, structure = np.random.default_rng(2), STRUCTURES[0]
    models, rows = [random_parameters(rng, structure) for _ in range(2)], rows_with_gaps(rng)
    estimates, slots = [estimate_of(structure, model) for model in models], Slots(len(rows), 3)
    first, weighted = estimates[0], Rows(rows, np.ones(len(rows)))
    data = Data.of(first, weighted, slots, first.measurement.read(weighted, slots))
    class_probs = jax.jit(jax.vmap(lambda point: infer(Kinds.of(first), point, data)[1]))
    found = class_probs(stack([Point.of(one, slots) for one in estimates]))
    joint = np.array([[joint_by_loops(structure, model, row) for row in rows] for model in models])
    np.testing.assert_allclose(found, joint / joint.sum(axis=-1, keepdims=True))


def test_simulated_rows_and_classes_follow_the_model():
    structure = STRUCTURES[0]
    parameters = random_parameters(np.random.default_rng(3), structure)
    parameters.cell_probs[:, 1] += parameters.cell_probs[:, 0]
    parameters.cell_probs[:, 0] = 0
    rows, classes = simulate_rows(estimate_of(structure, parameters), 200_000, 0)
    observed = np.bincount(
        np.ravel_multi_index((*rows.T, classes), (*LEVELS, 3)), minlength=3 * len(ALL_ROWS)
    )
    expected = len(rows) * np.ravel([joint_by_loops(structure, parameters, row) for row in ALL_ROWS])
    assert not observed[expected == 0].any()
    assert stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 1e-3
