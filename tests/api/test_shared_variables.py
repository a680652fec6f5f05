"""A variable is shared only if the fit's own classes do not contradict it."""

import numpy as np
import pandas as pd
import pytest
from questionnaires import noise, two_classes
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import cmm_jax as cmm
from cmm_jax.inference.sharing import Evidence, differs_by_class

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
SCALE = ["s0", "s1", "s2"]


def contradicted(fit, table):
    tables = {name: pd.crosstab(fit.predict(), table[name]) for name in fit.variables.query("shared").index}
    return [
        name
        for name, counts in tables.items()
        if stats.chi2_contingency(counts).pvalue < 1e-6 and stats.contingency.association(counts) > 0.1
    ]


def with_scale(seed, shift):
    """Three five-point items follow one trait, which the classes `shift`. Their block has many modes."""
    table, classes, rng = two_classes(seed, 1500)
    trait = rng.normal(shift * classes)
    items = {name: np.digitize(rng.normal(trait, 0.6), [-1, -0.2, 0.6, 1.4]) for name in SCALE}
    return table.assign(**items, **noise(rng, len(table), 3))


@pytest.mark.parametrize("options", [{}, {"prefer": "classes"}], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_a_scale_that_differs_by_class_is_not_shared_for_the_price_of_its_modes(seed, options):
    table = with_scale(seed, 0.5)
    fit = cmm.fit(table, 2, chains=2, **options)
    assert list(fit.variables.query("shared").index) == ["noise0", "noise1", "noise2"]
    assert not any(contradicted(fit.solution(number), table) for number in fit.solutions.index)


def test_a_scale_that_does_not_differ_is_shared_and_worded_as_a_constraint():
    fit = cmm.fit(with_scale(0, 0.0), 2, chains=2)
    assert fit.variables.loc[SCALE, "shared"].all()
    assert "constrained to be equal in all classes: s0, s1, s2" in " ".join(fit.summary().split())


@pytest.mark.slow
def test_covariates_that_sharpen_the_classes_set_a_shared_variable_free():
    """The items alone tell the classes too badly to show that `faint` goes with them."""
    table, classes, rng = two_classes(3, 3000, loyalty=0.62, n_items=4)
    table = table.assign(faint=rng.random(3000) < 0.43 + 0.14 * classes, x=rng.normal(5.0 * classes))
    blocks = [[name] for name in table.columns[:-2]] + [["faint", "other"]]
    table["other"] = (rng.integers(2, size=3000) * 8 + rng.binomial(7, 0.2 + 0.5 * table["faint"])) % 12
    options = {"blocks": blocks, "share": True, "chains": 2}
    assert cmm.fit(table, 2, exclude="x", **options).variables.loc["faint", "shared"]
    assert not cmm.fit(table, 2, covariates="x", **options).variables.loc["faint", "shared"]


@pytest.mark.parametrize("seed", range(5))
def test_the_rule_is_scipys_g_test_of_the_rows_that_answered(seed):
    rng = np.random.default_rng(seed)
    classes, weights = rng.integers(3, size=200), rng.integers(1, 4, 200)
    codes = np.where(rng.random(200) < 0.2, classes, rng.integers(-1, 4, 200))
    counts = pd.crosstab(classes.repeat(weights), codes.repeat(weights)).drop(columns=-1)
    g2, p_value, *_ = stats.chi2_contingency(counts, lambda_="log-likelihood")
    v = np.sqrt(g2 / counts.to_numpy().sum() / 2)
    for evidence, expected in [
        (Evidence(1.01 * p_value, 0.99 * v), True),
        (Evidence(0.99 * p_value, 0.99 * v), False),
        (Evidence(1.01 * p_value, 1.01 * v), False),
        (Evidence(1.01 * p_value, 0, 0.99 * v * np.sqrt(2)), True),
        (Evidence(1.01 * p_value, 0, 1.01 * v * np.sqrt(2)), False),
    ]:
        assert differs_by_class(codes[None], classes, 1.0 * weights, evidence).tolist() == [expected]


@pytest.mark.extended
@pytest.mark.parametrize("n_classes", [3, 4])
@pytest.mark.parametrize(("name", "n_items"), [("bfi", 25), ("cces", 9), ("election", 12), ("spending", 18)])
def test_no_questionnaire_shares_a_variable_that_its_classes_contradict(data_dir, name, n_items, n_classes):
    table = pd.read_csv(data_dir / f"{name}.csv")
    fit = cmm.fit(table.iloc[:, :n_items], n_classes)
    assert contradicted(fit, table) == []
    if name == "cces":  # `share=False` removes 27% of the vote's entropy, and wrong sharing left 6%
        counts = pd.crosstab(fit.predict(), table["votetrump"])
        left = np.average(stats.entropy(counts, axis=1), weights=counts.sum(axis=1))
        assert 1 - left / stats.entropy(counts.sum()) > 0.2


@pytest.mark.extended
@pytest.mark.long
def test_faint_differences_in_a_wide_table_do_not_take_the_classes_over(data_dir):
    """Most positions differ a little between the junctions, and would make two classes if all were free."""
    table = pd.read_csv(data_dir / "dna.csv")
    fit = cmm.fit(table, [2, 3], exclude="Class")
    assert fit.n_classes == 3 and adjusted_rand_score(table["Class"], fit.predict()) > 0.8
