"""Where the χ² of `compare_groups` fails it says so, and permutations keep the level.

docs/validation.md has the figures of the long tests, which `CMM_LONG=1 pytest -s` prints.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from study_example import PLAIN, quiet_fit

import cmm_jax as cmm
from cmm_jax.inference.study.permutation import p_values, shuffled
from cmm_jax.model.rows import Rows

pytestmark = pytest.mark.filterwarnings("error:.*χ²")


def draw(seed, n_groups, size, *, n_items=6, yes=0.8, spread=0.0, shift=0.0):
    """Two classes, whose proportions `spread` over the groups. Odd groups flip a share `shift` of q0."""
    rng, groups = np.random.default_rng(seed), np.arange(n_groups * size) % n_groups
    classes = rng.random(len(groups)) < 0.4 + spread * np.linspace(-1, 1, n_groups)[groups]
    answers = classes[:, None] == (rng.random((len(groups), n_items)) < yes)
    answers[:, 0] ^= rng.random(len(groups)) < shift * (groups % 2)
    return pd.DataFrame(answers.astype(int)).add_prefix("q").assign(group=groups)


def fitted(table, n_classes=2):
    return quiet_fit(table, n_classes, columns=list(table.columns.drop("group")), **PLAIN)


def compared(fit, table, by="model", **options):
    """The p-value of invariance, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit.compare_groups("group", table, by=by, **{"n_starts": 2, **options})
    p_value = found.loc["free", "p_value"] if by == "model" else found["p_holm"].min()
    return p_value, any(one.category is cmm.CmmWarning for one in caught)


@pytest.mark.slow
def test_many_small_groups_bring_a_warning_and_a_note_under_both_tables(tmp_path):
    table = draw(0, 50, 60, yes=0.75)
    fit = fitted(table)
    for by, subject in (("model", "the free model"), ("block", "the block")):
        with pytest.warns(cmm.CmmWarning, match=f"{subject}.*too few rows.*n_replicates"):
            fit.compare_groups("group", table, by=by, n_starts=0)
    with pytest.warns(cmm.CmmWarning):
        fitted(table[:240]).export(
            tmp_path / "t.md", table=table[:240].assign(g=table["group"] % 12), groups="g"
        )
    notes = [line for line in (tmp_path / "t.md").read_text().splitlines() if line.startswith("*Note.*")]
    assert ["χ²" in note for note in notes[-3:]] == [True, False, True]


@pytest.mark.parametrize(
    ("n_groups", "size", "shift"), [(2, 300, 0), (5, 600, 0), (5, 600, 0.3), (50, 1000, 0)]
)
@pytest.mark.slow
def test_well_filled_groups_bring_none(n_groups, size, shift):
    table = draw(1, n_groups, size, spread=0.15, shift=shift)
    fit = fitted(table)
    assert not compared(fit, table, n_starts=0)[1] and not compared(fit, table, "block")[1]


@pytest.mark.slow
def test_large_groups_bring_one_if_the_model_misses_much_dependence(data_dir):
    table = pd.read_csv(data_dir / "election.csv").iloc[:, :12]
    table["group"] = np.random.default_rng(0).integers(2, size=len(table))
    with pytest.warns(cmm.CmmWarning, match="leaves dependence"):
        fitted(table, 3).compare_groups("group", table, n_starts=0)


@pytest.mark.slow
def test_with_one_class_the_permutation_p_value_is_the_exact_one():
    table = pd.DataFrame({"q0": [1] * 7 + [0] * 3 + [1] * 3 + [0] * 7, "group": np.repeat([0, 1], 10)})
    exact, counts = stats.fisher_exact([[7, 3], [3, 7]]).pvalue, table.value_counts().reset_index()
    found = fitted(table, 1).compare_groups("group", counts, weights="count", n_replicates=199)
    assert found.loc["free", "p_value"] == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / 199))
    assert np.isnan(found.loc["invariant", "p_value"])


def test_a_shuffle_keeps_each_groups_proportions_and_gaps():
    table = draw(0, 2, 2000, yes=0.9, spread=0.3)
    table["q5"] = table["q5"].mask(table["group"] == 1)
    fit = fitted(table)
    codes, shares = fit._sample(None, None).codes, fit.predict_proba().to_numpy().T
    rows, rng = Rows(codes, np.ones(len(codes))), np.random.default_rng(0)
    found = shuffled(rng, rows, fit._estimate, shares, range(6), within_classes=True)[0].codes
    assert ((found < 0) == (codes < 0)).all() and (found != codes).mean() > 0.1
    means = [pd.DataFrame(own).groupby(table["group"]).mean() for own in (codes, found)]
    np.testing.assert_allclose(*means, atol=0.04)


def test_the_family_p_value_holds_its_level():
    statistics = np.random.default_rng(0).chisquare([2, 2, 10, 40], (2000, 20, 4))
    rejected = np.mean([p_values(one)[2].min() <= 0.05 for one in statistics])
    assert rejected == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 2000))


@pytest.mark.slow
def test_permutations_find_the_block_that_differs_and_reach_the_export(tmp_path):
    table = draw(0, 2, 400, n_items=4, yes=0.9, spread=0.2, shift=0.35)
    fit = fitted(table)
    found = fit.compare_groups("group", table, by="block", n_replicates=24)
    assert found.loc[0, ["p_value", "p_holm"]].tolist() == [0.04, 0.04]
    assert found["round"].tolist() == [0, 1, 1, 1]
    fit.export(tmp_path / "t.md", table=table, groups="group", n_replicates=4)
    text = (tmp_path / "t.md").read_text()
    rows = [line for line in text.splitlines() if line.startswith(("| Invariant", "| Free"))]
    assert text.count("from 4 permutations") == 2 and [row.split()[-2] for row in rows] == ["0.200"] * 2
    with pytest.raises(cmm.CmmError, match="n_replicates"):
        fit.compare_groups("group", table, n_replicates=1)


def shares_of(cases):
    rejected, warned = np.array([(p_value <= 0.05, warned) for p_value, warned in cases]).T
    found = {"rejected": rejected.mean(), "warned": warned.mean(), "in silence": (rejected & ~warned).mean()}
    print({name: round(float(share), 3) for name, share in found.items()}, len(rejected))
    return found


@pytest.mark.long
@pytest.mark.parametrize(
    ("n_groups", "size"), [(5, 50), (5, 150), (5, 600), (50, 100), (50, 300), (50, 1000)]
)
def test_random_groups_are_seldom_rejected_without_a_warning(n_groups, size):
    tables = [draw(seed, n_groups, size, n_items=7, yes=0.77) for seed in range(100 if n_groups == 5 else 50)]
    fits = list(map(fitted, tables))
    for by in ("model", "block"):
        assert shares_of(compared(*pair, by) for pair in zip(fits, tables, strict=True))["in silence"] <= 0.1


@pytest.mark.long
@pytest.mark.parametrize("n_groups", [5, 50])
@pytest.mark.parametrize(
    ("name", "n_items", "n_classes"), [("bfi", 10, 2), ("gss08", 6, 2), ("alzheimer", 6, 2)]
)
def test_so_are_those_of_real_tables(name, n_items, n_classes, n_groups, data_dir):
    table, rng = pd.read_csv(data_dir / f"{name}.csv").iloc[:, :n_items], np.random.default_rng(0)
    fit = fitted(table.assign(group=0), n_classes)
    tables = [table.assign(group=rng.permutation(len(table)) % n_groups) for _ in range(100 // n_groups + 3)]
    for by in ("model", "block"):
        assert shares_of(compared(fit, one, by) for one in tables)["in silence"] <= 0.1


@pytest.mark.long
@pytest.mark.parametrize(
    ("by", "n_groups", "n_tables", "shift"),
    [
        ("model", 5, 100, 0),
        ("model", 50, 130, 0),
        ("block", 5, 60, 0),
        ("model", 5, 20, 0.5),
        ("block", 5, 20, 0.5),
    ],
)
def test_permutations_keep_the_level_and_find_a_violation(by, n_groups, n_tables, shift):
    tables = (draw(seed, n_groups, 100, spread=0.25, shift=shift) for seed in range(n_tables))
    found = shares_of(compared(fitted(one), one, by, n_starts=0, n_replicates=19) for one in tables)
    assert found["rejected"] >= 0.5 if shift else found["rejected"] <= 0.1
