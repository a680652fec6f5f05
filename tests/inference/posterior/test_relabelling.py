import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from cmm_jax.inference.plan import Plan
from cmm_jax.inference.posterior.draws import Recorder
from cmm_jax.inference.posterior.exchange_list import learn_exchanges
from cmm_jax.inference.posterior.recording import describe
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Trace
from cmm_jax.model.order import match_draws, reorder
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import Parameters, Structure


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 7), st.integers(0, 1000))
def test_any_shuffle_of_the_classes_is_undone(n_classes, seed):
    rng = np.random.default_rng(seed)
    features = rng.random((n_classes, 30)) + rng.normal(0, 0.1, (50, n_classes, 30))
    shuffled = np.array([rng.permutation(draw) for draw in features])
    np.testing.assert_array_equal(reorder(shuffled, match_draws(shuffled, features[0])), features)


def test_classes_that_differ_only_in_dependence_are_matched_within_and_across_chains():
    """Sorting by size, or matching level probabilities, would mix these two classes up."""
    rng = np.random.default_rng(0)
    structure = Structure.of((2, 2), [[0, 1]])
    rows = Rows(structure.cell_levels(0), np.full(4, 10.0))
    target = Target(rows, Plan(structure.n_levels, structure), 2)
    cell_probs = np.zeros((3, 20, 2, target.shape.cell_slots))
    cell_probs[..., :4] = [[0.4, 0.1, 0.1, 0.4], [0.1, 0.4, 0.4, 0.1]]
    proportions = rng.dirichlet([22, 18], (3, 20))
    n_modes = np.broadcast_to([2, 3], (3, 20, 2))
    order = rng.permuted(np.broadcast_to([0, 1], (3, 20, 2)), axis=-1)
    modes, switched = jax.tree.map(
        lambda leaf: reorder(leaf, order), (n_modes, Parameters(proportions, cell_probs))
    )
    modes = np.repeat(modes[:, :, None], 3, axis=2)
    leader = np.broadcast_to(np.array([0, 0, 2], np.int32), (3, 20, 3))
    recorder = Recorder(target, 20, kept=np.array([0, 7]))
    recorder.add(describe(target, Trace(rng.random((3, 20)), leader, switched, modes, *np.zeros((3, 3, 20)))))
    draws = recorder.result()
    np.testing.assert_array_equal(draws.quantities.proportions, proportions)
    np.testing.assert_array_equal(draws.quantities.n_modes[..., 1], n_modes)
    np.testing.assert_array_equal(draws.cell_probs, cell_probs[..., :4])
    np.testing.assert_array_equal(draws.parameters.cell_probs, cell_probs[:, [0, 7]])


def test_unrelated_differences_between_partitions_become_separate_exchanges():
    leaders = np.array([[0, 0, 2, 3, 3, 5, 6], [0, 1, 1, 3, 4, 5, 6]])
    members, n_listed, sides = learn_exchanges(np.random.default_rng(0), leaders, block_size=2)
    found = [[members[side[side < n_listed]].tolist() for side in one] for one in sides.transpose(2, 0, 1)]
    assert sorted(found[:2]) == [[[[0, 6], [1, 2]], [[0, 1], [2, 6]]], [[[3, 6], [4, 6]], [[3, 4]]]]
    assert found[2] == [[], []]
