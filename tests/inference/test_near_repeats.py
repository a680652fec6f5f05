"""Which variables are bound."""

import numpy as np
import pytest
from questionnaires import noise, repeats, two_classes
from scipy.stats import entropy
from sklearn.metrics import mutual_info_score

from cmm_jax.data.encode import encode_table
from cmm_jax.inference.plan import Limits
from cmm_jax.inference.repeats import compare_pairs, near_repeats
from cmm_jax.model.rows import Rows


def rows_of(table):
    encoded = encode_table(table)
    return Rows(encoded.codes, encoded.weights).distinct(), encoded.codebook.n_levels


@pytest.mark.parametrize("seed", range(3))
def test_repeats_are_bound_within_the_limits_and_despite_gaps(seed):
    table, _, rng = two_classes(seed)
    table = table.assign(**repeats(rng, table["q2"]))
    for shown in (table, table.mask(rng.random(table.shape) < 0.2)):
        assert near_repeats(*rows_of(shown), Limits()) == ((2, 6, 7, 8),)
    assert max(map(len, near_repeats(*rows_of(table), Limits(max_block_size=2))), default=0) <= 2


def test_a_large_set_is_bound_only_beside_about_as_many_other_items():
    table, _, rng = two_classes(0)
    table = table.assign(**repeats(rng, table["q0"], 5))
    assert near_repeats(*rows_of(table), Limits()) == ((0, 6, 7, 8, 9, 10),)
    assert near_repeats(*rows_of(table.drop(columns=["q1", "q2", "q3"])), Limits()) == ()


@pytest.mark.parametrize("loyalty", [0.7, 0.9, 0.97, 1.0])
def test_the_items_of_clear_classes_are_not_bound_even_beside_noise(loyalty):
    table, _, rng = two_classes(0, loyalty=loyalty)
    assert near_repeats(*rows_of(table), Limits()) == ()
    assert near_repeats(*rows_of(table.assign(**noise(rng, len(table), 5))), Limits()) == ()


def test_likeness_is_scikit_learns_mutual_information_less_chance_on_the_rows_that_show_both():
    table, _, rng = two_classes(0)
    table = table.mask(rng.random(table.shape) < 0.2)
    both = table[["q0", "q1"]].dropna()
    mutual = mutual_info_score(both["q0"], both["q1"]) - 0.5 / len(both)
    expected = mutual / np.sqrt(entropy(both["q0"].value_counts()) * entropy(both["q1"].value_counts()))
    assert compare_pairs(*rows_of(table)).likeness[0, 1] == pytest.approx(expected, rel=1e-4)
