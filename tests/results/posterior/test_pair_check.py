"""`predictive_check(by="pair")`, on replicates drawn with plain NumPy and on the sampler's."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats.contingency import association

import cmm_jax as cmm
from cmm_jax.data.encode import encode_table
from validation.datasets import questionnaire

LEVELS = [2, 3, 4, 2, 5, 2, 3, 2]
LATENT_CLASSES = {"blocks": "independent", "n_modes": "all"}
pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")


def two_classes(rng, n_tables, n_rows=400):
    """Codes as tables × rows × variables. In each class a variable has its own likeliest level."""
    second = rng.random((n_tables, n_rows, 1)) < 0.4
    any_level = rng.integers(LEVELS, size=(n_tables, n_rows, len(LEVELS)))
    return np.where(rng.random(any_level.shape) < 0.5, second, any_level)


def draws_of(observed, replicates, **reading):
    table = pd.DataFrame(observed).add_prefix("v")
    codebook = encode_table(table.mask(table < 0), **{"follow_ups": False} | reading).codebook
    gapped = np.where(observed < 0, -1, replicates)[None]
    return SimpleNamespace(
        observed_data=xr.Dataset(
            {"answers": (("row", "item"), observed)}, attrs={"codebook": json.dumps(codebook.to_json())}
        ),
        posterior_predictive=xr.Dataset({"answers": (("chain", "draw", "row", "item"), gapped)}),
    )


def judged(observed, replicates, **reading):
    return cmm.predictive_check(draws_of(observed, replicates, **reading), by="pair")


@pytest.mark.slow
def test_a_table_like_its_replicates_is_flagged_one_time_in_twenty():
    """Each of 40 like tables is the observed one in turn, so exactly two may be in the top 5%."""
    tables = two_classes(np.random.default_rng(0), 40, 150)
    found = [judged(table, np.delete(tables, at, axis=0)) for at, table in enumerate(tables)]
    assert sum(one["flagged"].any() for one in found) == 2
    assert np.mean([(one["p_value"] <= 0.05).any() for one in found]) > 0.1  # so the allowance is needed


def test_a_missed_dependence_leads_with_its_cramers_v():
    rng = np.random.default_rng(1)
    observed, *replicates = two_classes(rng, 201)
    # Sorting a few answers by another variable changes no variable's own counts.
    rows = np.arange(120)
    observed[rows[np.argsort(observed[rows, 1])], 4] = np.sort(observed[rows, 4])[::-1]
    observed[rng.random(observed.shape) < 0.1] = -1
    found = judged(observed, replicates)
    worst, shown = found.iloc[0], (observed[:, [1, 4]] >= 0).all(axis=1)
    assert worst[["variable", "variable_2", "cause", "flagged"]].tolist() == ["v1", "v4", "dependence", True]
    assert len(found) == 28 and found["z"].is_monotonic_decreasing
    assert (found["p_adjusted"] >= found["p_value"]).all()

    def v(table):
        return association(pd.crosstab(table[shown, 1], table[shown, 4]).to_numpy())

    assert worst["observed"] == pytest.approx(v(observed))
    assert worst["expected"] == pytest.approx(np.mean(list(map(v, replicates))))


def test_missed_shares_of_one_variable_flag_its_pairs():
    observed, *replicates = two_classes(np.random.default_rng(2), 101)
    observed[:100, 2] = 3
    found = judged(observed, replicates).head(7)
    assert (found[["variable", "variable_2"]] == "v2").any(axis=1).all()
    assert found["flagged"].all() and set(found["cause"]) == {"levels"}


def test_rare_levels_do_not_hide_a_missed_dependence():
    rng = np.random.default_rng(3)
    tables = np.concatenate([two_classes(rng, 201), rng.random((201, 400, 20)) < 0.004], axis=2)
    tables[0, np.arange(20), np.arange(8, 28)] = 1  # or a column might be constant
    tables[0, :120, 0] = tables[0, :120, 3]
    assert judged(tables[0], tables[1:]).query("flagged").iloc[0, :2].tolist() == ["v0", "v3"]


def test_follow_ups_are_compared_where_their_gate_is_open():
    observed, *replicates = two_classes(np.random.default_rng(4), 101, 3000)
    observed[observed[:, 0] == 0, 1:3] = -1
    gate = [{"gate": "v0", "closed": [0], "columns": ["v1", "v2"]}]
    assert not judged(observed, replicates, follow_ups=gate)["flagged"].any()
    assert judged(observed, replicates)["flagged"].any()


def test_the_samplers_true_model_passes(clear_posterior):
    found = cmm.predictive_check(clear_posterior, by="pair")
    assert len(found) == 6 and not found["flagged"].any() and found.notna().all(axis=None)


def test_what_cannot_be_judged_is_refused():
    observed, *replicates = two_classes(np.random.default_rng(5), 21)
    with pytest.raises(cmm.CmmError, match=r"at least 20 replicated tables.* hold 19"):
        judged(observed, replicates[1:])
    for options, message in (({"by": "pairs"}, "got 'pairs'"), ({"by": "pair", "order": 1}, "`order` is 1")):
        with pytest.raises(cmm.CmmError, match=message):
            cmm.predictive_check(draws_of(observed, replicates), **options)
    observed[:200, 0] = observed[200:, 1] = -1
    assert len(judged(observed, replicates)) == 27
    with pytest.raises(cmm.CmmError, match="no pair to judge"):
        judged(observed[:, :2], np.array(replicates)[..., :2])


def sampled_pairs(table, n_classes, **model):
    idata = cmm.sample(table, n_classes, bind=False, chains=2, warmup=100, draws=200, **model)
    return cmm.predictive_check(idata, by="pair")


@pytest.mark.long
def test_a_latent_class_posterior_of_bfi_is_flagged(data_dir):
    found = sampled_pairs(questionnaire("bfi"), 4, **LATENT_CLASSES)
    print(found.head(), f"{found['flagged'].sum()} of {len(found)} pairs")
    assert found["flagged"][0] and found["variable"][0][0] == found["variable_2"][0][0]  # one scale's items


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "n_copied", "n_tables"), [(LATENT_CLASSES, 0, 100), ({}, 0, 50), (LATENT_CLASSES, 120, 20)]
)
def test_true_models_are_seldom_flagged_and_false_ones_mostly(model, n_copied, n_tables):
    tables = two_classes(np.random.default_rng(6), n_tables)
    tables[:, :n_copied, 6] = tables[:, :n_copied, 1]
    flagged = [sampled_pairs(pd.DataFrame(one), 2, **model)["flagged"].any() for one in tables]
    print(f"{model}, {n_copied} rows copy an answer: {sum(flagged)} of {n_tables} tables are flagged")
    assert np.mean(flagged) > 0.5 if n_copied else np.mean(flagged) <= 0.1
