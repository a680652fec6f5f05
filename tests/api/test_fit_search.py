"""`cmm.fit` on one small table, so that its compilations are shared."""

import _thread
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import cmm_jax as cmm
from cmm_jax.inference.search import best_model

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
TRUE_BLOCKS = (("a", "b"), ("c", "d"), ("e",), ("f",))
QUICK = {"chains": 4}


@pytest.fixture(scope="module")
def table():
    """Two classes. b follows a and d follows c, by a rule that differs between them."""
    rng, n = np.random.default_rng(0), 500
    second = rng.random(n) < 0.4
    a, c = rng.integers(3, size=(2, n))
    b, d = (np.where(rng.random(n) < 0.85, (x + second) % 3, rng.integers(3, size=n)) for x in (a, c))
    e, f = second ^ (rng.random((2, n)) < 0.15)
    columns = {"a": np.array(["x", "y", "z"])[a], "b": b * 10, "c": pd.Categorical(c), "d": d, "e": e, "f": f}
    return pd.DataFrame(columns).mask(rng.random((n, 6)) < 0.03)


@pytest.fixture(scope="module")
def fit(table):
    return cmm.fit(table, range(1, 4), **QUICK)


def test_the_search_finds_the_classes_blocks_and_modes(fit):
    assert (fit.n_classes, fit.blocks, fit.n_rows) == (2, TRUE_BLOCKS, 500)
    np.testing.assert_array_equal(fit.n_modes, [[3, 3, 1, 1]] * 2)
    np.testing.assert_allclose(fit.proportions, [0.6, 0.4], atol=0.06)
    assert set(fit.modes.query("`class` == 1 and block == 0")["levels"]) == {("x", 10), ("y", 20), ("z", 0)}
    assert fit.bic < fit.selection["latent_class_bic"].min()
    assert not fit.warnings


def test_the_same_seed_gives_the_same_fit_in_any_row_order(table, fit):
    again = cmm.fit(table.sample(frac=1, random_state=0), range(1, 4), **QUICK)
    for n_classes, candidate in fit.candidates.items():
        assert again.candidates[n_classes].loglik == candidate.loglik
        pd.testing.assert_frame_equal(again.candidates[n_classes].modes, candidate.modes, check_exact=True)


def test_weights_equal_repeated_rows(table, fit):
    counted = table.groupby(list(table), dropna=False, observed=True).size().reset_index(name="count")
    assert len(counted) < len(table)
    weighted = cmm.fit(counted, range(1, 4), weights="count", **QUICK)
    np.testing.assert_allclose(weighted.selection["bic"], fit.selection["bic"], rtol=1e-12)


@pytest.mark.slow
def test_fractional_weights_reach_the_search(table):
    """In a copy of the rows b and d change places, and the heavier copy should decide the blocks."""
    both = pd.concat([table, table.assign(b=table["d"] * 10, d=table["b"] / 10)])
    weights = np.repeat([0.9, 0.02], 500)
    assert cmm.fit(both, 2, weights=weights, **QUICK).blocks[:2] == (("a", "b"), ("c", "d"))
    assert cmm.fit(both, 2, weights=weights[::-1], **QUICK).blocks[:2] == (("a", "d"), ("b", "c"))


@pytest.mark.slow
def test_large_data_is_explored_on_a_sample_and_fitted_on_all_rows(table, fit, monkeypatch):
    monkeypatch.setattr(best_model, "SEARCH_ROWS", 150)
    large = cmm.fit(table, 2, **QUICK)
    assert large.blocks == TRUE_BLOCKS
    assert large.loglik == pytest.approx(fit.loglik, abs=1e-3)


@pytest.mark.slow
def test_given_blocks_are_held_while_their_modes_are_searched(table):
    held = cmm.fit(table, 2, blocks=[["f", "e"], ["b", "a"], ["d", "c"]], **QUICK)
    assert held.blocks == (("a", "b"), ("c", "d"), ("e", "f"))
    np.testing.assert_array_equal(held.n_modes[:, :2], [[3, 3]] * 2)


def test_given_modes_follow_the_order_of_the_given_blocks(table):
    given = cmm.fit(table, 2, blocks=[["e"], ["f"], ["d", "c"], ["a", "b"]], n_modes=[1, 1, 4, 3])
    assert given.blocks == TRUE_BLOCKS
    np.testing.assert_array_equal(given.n_modes, [[3, 4, 1, 1]] * 2)


def test_one_number_of_modes_holds_for_every_searched_block_with_room(table):
    found = cmm.fit(table, [2, 3], n_modes=3, **QUICK).candidates[2]
    assert found.blocks == TRUE_BLOCKS
    np.testing.assert_array_equal(found.n_modes, [[3, 3, 1, 1]] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{"max_block_cells": 6}, {"max_block_size": 1}, {"min_blocks": 6}], ids=str)
def test_a_limit_that_keeps_dependent_variables_apart_is_named(table, limit):
    ((name, value),) = limit.items()
    with pytest.warns(cmm.CmmWarning, match=f"{name}={value} was hit"):
        found = cmm.fit(table, 1, chains=2, **limit)
    assert ("a", "b") not in found.blocks


def test_cut_off_em_and_a_constant_column_are_announced(table):
    with pytest.warns(cmm.CmmWarning) as caught:
        found = cmm.fit(table.assign(same=1), 2, blocks="independent", n_modes="all", max_iter=3)
    said = " ".join(str(warning.message) for warning in caught)
    assert "did not converge" in said
    assert "constant" in said
    assert found.blocks == tuple((name,) for name in table)


def test_cross_validation_of_one_class_matches_smoothed_frequencies():
    """Two folds of three rows: either holds 0, 1, 2 or 3 of the three rows of each kind."""
    found = cmm.fit([["u"], ["u"], ["u"], ["v"], ["v"], ["v"]], 1, blocks="independent", n_modes="all", cv=2)
    possible = [np.log(1 / 5), (2 * np.log(2 / 5) + np.log(3 / 5)) / 3]
    assert np.isclose(found.selection["cv"].item(), possible).any()


def test_cross_validation_can_choose_the_classes(table):
    found = cmm.fit(table, [1, 2], blocks=TRUE_BLOCKS, n_modes=3, criterion="cv")
    gap = found.loglik / 500 - found.selection.loc[2, "cv"]
    assert found.n_classes == 2
    assert 0 < gap < 3 * found.n_params / 500


def test_progress_goes_to_standard_error(table, capsys):
    cmm.fit(table, 2, blocks="independent", n_modes="all", progress=True)
    printed = capsys.readouterr()
    assert "Fitting" in printed.err
    assert not printed.out


@pytest.mark.usefixtures("fit", "interruptible")
def test_an_interrupt_ends_a_long_search_and_its_threads(table):
    before = set(threading.enumerate())
    timer = threading.Timer(1.0, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        cmm.fit(table, range(1, 4), chains=500)
    timer.join()
    workers = [thread for thread in set(threading.enumerate()) - before if "ThreadPool" in thread.name]
    for worker in workers:  # a pool does not wait for a thread that it was starting when interrupted
        worker.join(5)
    assert not any(worker.is_alive() for worker in workers)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_classes": 0}, "n_classes.*got 0"),
        ({"n_classes": 2.5}, "n_classes.*got 2.5"),
        ({"n_classes": []}, "empty"),
        ({"n_classes": range(1, 10**12)}, "limit is 256"),
        ({"n_classes": 12, "columns": ["e", "f"]}, "12 classes cannot be told apart"),
        ({"weights": np.full(500, 1 / 500)}, "weights add up to 1"),
        ({"blocks": [["a", "b"], ["b", "c", "d", "e", "f"]]}, "'b' more than once"),
        ({"blocks": [["a", "b"], ["c", "d"]]}, "does not name 'e'"),
        ({"blocks": [["a", "bb"]]}, "'bb'"),
        ({"blocks": "none"}, "'none'"),
        ({"n_modes": [1, 2]}, "`blocks` must be given"),
        ({"n_modes": "most"}, "'most'"),
        ({"blocks": TRUE_BLOCKS, "n_modes": [1, 1, 1]}, "each of the 4 blocks"),
        ({"blocks": TRUE_BLOCKS, "n_modes": [1, 1, 2, 1]}, "'e', which has room for 1"),
        ({"max_block_cells": 10**6}, "limit is 16,384"),
        ({"chains": 0}, "chains.*got 0"),
        ({"chains": 10**12}, "GiB of memory"),
        ({"seed": -1}, "seed"),
        ({"criterion": "dic"}, "'dic'"),
        ({"cv": 400}, "400 folds"),
    ],
)
def test_bad_options_are_refused_by_name(table, options, words):
    with pytest.raises(cmm.CmmError, match=words):
        cmm.fit(table, **{"n_classes": 2, **options})


def test_a_block_too_large_to_index_and_an_empty_table_are_refused():
    wide = np.random.default_rng(0).integers(4, size=(50, 40))
    with pytest.raises(cmm.CmmError, match="over a trillion cells"):
        cmm.fit(wide, 2, blocks=[range(40)])
    with pytest.raises(cmm.CmmError, match="empty"):
        cmm.fit(wide[:0], 2)


def test_fitting_loads_no_heavy_library_and_changes_no_jax_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import cmm_jax as cmm;"
        "cmm.fit, cmm.load, cmm.log_evidence([3, 1]);"
        "assert not {'arviz', 'numpyro', 'matplotlib', 'sklearn'} & set(sys.modules);"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
