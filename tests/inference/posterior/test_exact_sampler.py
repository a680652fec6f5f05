import json
import os
from pathlib import Path

import arviz as az
import joint_law
import numpy as np
import pandas as pd
import pytest
from questionnaires import two_classes
from scipy import stats

import cmm_jax as cmm
from cmm_jax.inference.posterior import adaptation
from cmm_jax.model.priors import Hyperparameters
from validation.datasets import DATA_SETS, QUESTIONNAIRES, load, questionnaire

POSTERIORS = json.loads((Path(__file__).parents[2] / "support/enumerated.json").read_text())["posteriors"]
LONG = os.environ.get("CMM_LONG") == "1"
N_REPLICATES = 20_000 if LONG else 1000
MAX_Z = 4.0  # 16 statistics: a correct sampler fails about once in a thousand seeds

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("gap_share", [0.0, 0.4])
@pytest.mark.parametrize("kernel", joint_law.EFFORTS)
def test_the_joint_law_is_kept(kernel, gap_share):
    scores = joint_law.z_scores(N_REPLICATES, gap_share, kernel)
    print(f"largest |z|: {abs(scores).max():.2f}")
    assert abs(scores).max() < MAX_Z


@pytest.mark.long
@pytest.mark.parametrize("kernel", joint_law.EFFORTS)
@pytest.mark.parametrize("priors", ["sparse", "even"])
def test_the_joint_law_is_kept_under_other_priors(priors, kernel):
    scores = joint_law.z_scores(4000, 0.4, kernel, priors=joint_law.PRIORS[priors])
    print(f"largest |z|: {abs(scores).max():.2f}")
    assert abs(scores).max() < MAX_Z


@pytest.mark.parametrize("fault", joint_law.FAULTS)
def test_a_broken_conditional_fails_the_joint_test(fault):
    scores = joint_law.z_scores(1000, 0.4, joint_law.FAULTS[fault], fault)
    print(f"largest |z|: {abs(scores).max():.2f}")
    assert abs(scores).max() > MAX_Z


@pytest.mark.parametrize(
    "case", POSTERIORS if LONG else POSTERIORS[1:], ids=lambda case: str(case["n_levels"])
)
def test_partitions_follow_the_enumerated_posterior(case):
    options = {"min_blocks": case["min_blocks"], "row_draws": 0}
    idata = cmm.sample(case["rows"], case["n_classes"], draws=10_000 if LONG else 2500, warmup=50, **options)
    assert idata.posterior.attrs["sampler"] == "exact"
    assert idata.sample_stats["n_jumps"].mean() > 0.1
    found = dict(cmm.top_partitions(idata, top=20).to_numpy())
    expected = {
        tuple(tuple(map(str, block)) for block in entry["blocks"]): entry["probability"]
        for entry in case["posterior"]
    }
    assert found.keys() == expected.keys()
    distance = np.sum([abs(found[blocks] - probability) for blocks, probability in expected.items()]) / 2
    print(f"total variation: {distance:.4f}")
    assert distance < 0.02


def calibration_p_values(n_tables, n_bins, **prior):
    """A truth drawn from the prior ranks uniformly among the draws of its posterior."""
    rng, n_draws, ranks = np.random.default_rng(0), 49, []
    options = {"chains": 1, "warmup": 48, "draws": n_draws, "thin": 6, "row_draws": n_draws}
    while len(ranks) < n_tables:
        structure, proportions, cell_probs, _, codes = joint_law.prior_world(rng, **prior)
        table = pd.DataFrame(codes).mask(rng.random(codes.shape) < 0.15)
        # Choosing tables by what is seen leaves the ranks uniform. These all have one shape.
        if tuple(table.nunique()) != joint_law.N_LEVELS or table.isna().any(axis=1).nunique() < 2:
            continue
        idata = cmm.sample(table, 2, **joint_law.LIMITS._asdict(), seed=len(ranks), **options)
        drawn = {name: values.values[0] for name, values in idata.posterior.items()}
        margins = np.einsum("dk,dkl->dl", drawn["proportions"], drawn["level_probs"])
        loglik = idata.log_likelihood["answers"].values[0].sum(axis=1)
        found = [drawn["proportions"].max(1), drawn["block"].max(1) + 1, *margins.T[[0, 2, 4, 7]], loglik]

        rows = np.indices(joint_law.N_LEVELS).reshape(4, -1).T
        by_block = [
            cell_probs[:, span.start + np.ravel_multi_index(rows[:, block].T, shape)]
            for block, shape, span in zip(structure.blocks, structure.shapes, structure.spans, strict=True)
        ]
        probs, seen = proportions @ np.prod(by_block, axis=0), table.to_numpy()[:, None]
        loglik = np.log(((seen == rows) | np.isnan(seen)).all(axis=2) @ probs).sum()
        truth = np.array([proportions.max(), len(structure.blocks), *probs @ (rows == 0), loglik])[:, None]
        ranks.append((found < truth).sum(axis=1) + rng.integers((found == truth).sum(axis=1) + 1))
    bins = np.transpose(ranks) * n_bins // (n_draws + 1)
    p_values = [stats.chisquare(np.bincount(one, minlength=n_bins)).pvalue for one in bins]
    print("p-values:", np.round(p_values, 3))
    return p_values


@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
@pytest.mark.parametrize("all_kernels", [False, True])
@pytest.mark.long
def test_simulation_based_calibration_with_gaps(monkeypatch, all_kernels):
    if all_kernels:
        monkeypatch.setattr(adaptation, "_FEW_ROWS", 0)
    assert min(calibration_p_values(200, 10)) > 0.001


@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
@pytest.mark.long
def test_tables_from_another_prior_fail_the_calibration():
    """Their classes are more even than the sampler expects."""
    assert min(calibration_p_values(20, 5, priors=Hyperparameters(proportions=20.0))) < 0.001


def worst_diagnostics(idata):
    names = ["proportions", "level_probs"]
    rhat, ess = az.rhat(idata, var_names=names), az.ess(idata, var_names=names)
    return max(float(rhat[one].max()) for one in names), min(float(ess[one].min()) for one in names)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
@pytest.mark.parametrize("n_classes", [2, 3, 4])
@pytest.mark.parametrize("name", DATA_SETS)
def test_a_public_table_mixes_or_the_run_warns(data_dir, name, n_classes):
    idata = cmm.sample(load(name)[0], n_classes, max_seconds=120, row_draws=0)
    (rhat, ess), attrs = worst_diagnostics(idata), idata.posterior.attrs
    shares = cmm.clusterings(idata)["share"].round(2).tolist()
    print(f"{attrs['stopped']}, {attrs['sweeps']} sweeps, R-hat {rhat:.3f}, ESS {ess:.0f}, shares {shares}")
    assert (attrs["stopped"] == "converged") == (not attrs["warnings"])
    assert attrs["warnings"] or (rhat <= 1.01 and ess >= 400)


@pytest.mark.long
@pytest.mark.parametrize("name", QUESTIONNAIRES)
def test_on_a_questionnaire_the_default_converges_and_seeds_find_the_same_blocks(data_dir, name):
    runs = [cmm.sample(questionnaire(name), 3, seed=seed, row_draws=0) for seed in range(3)]
    assert [one.posterior.attrs["stopped"] for one in runs] == ["converged"] * 3
    assert np.ptp([cmm.block_probabilities(one) for one in runs], axis=0).max() < 0.25


@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
def test_an_item_that_few_rows_answered_mixes_as_well_as_the_others():
    rng = np.random.default_rng(0)
    table = two_classes(0, n_rows=2000)[0]
    table["rare"] = pd.Series(rng.choice(list("abc"), 20, p=[0.6, 0.3, 0.1]))
    fit = cmm.fit(table, 2, blocks="independent")
    idata = cmm.sample(table, model=fit, chains=2, warmup=50, draws=500, row_draws=0)
    assert az.ess(idata, var_names=["level_probs"])["level_probs"][:, -3:].min() > 500


MIXING_CASES = [
    *[("acute", count, ["bladder_inflammation", "nephritis"]) for count in (2, 3, 4)],
    *[("seabirds", count, "subspecies") for count in (2, 3)],
    *[("votes", count, "party") for count in (2, 4)],
    *[(name, 3, "group") for name in ("iris", "wine")],
]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "n_classes", "exclude"), MIXING_CASES, ids=[f"{case[0]}-{case[1]}" for case in MIXING_CASES]
)
def test_the_defaults_mix_and_seeds_agree_on_the_blocks(data_dir, name, n_classes, exclude):
    table, shares, errors = cmm.read_table(data_dir / f"{name}.csv"), [], []
    for seed in range(3):
        idata = cmm.sample(table, n_classes, exclude=exclude, seed=seed, row_draws=0)
        rhat, ess = worst_diagnostics(idata)
        print(
            f"{name}, {n_classes}: {idata.posterior.attrs['sweeps']} sweeps, R-hat {rhat:.3f}, ESS {ess:.0f}"
        )
        assert rhat <= 1.01
        assert ess >= 400
        block = idata.posterior["block"].values
        first, second = np.triu_indices(block.shape[2], 1)
        batches = (block[..., first] == block[..., second]).reshape(20, -1, len(first)).mean(axis=1)
        shares.append(batches.mean(axis=0))
        # A pairing that a run hardly met has a larger error than its batches show.
        errors.append(np.hypot(stats.sem(batches), 0.002))
    scores = (shares - np.roll(shares, 1, axis=0)) / np.hypot(errors, np.roll(errors, 1, axis=0))
    print(f"largest |z|: {abs(scores).max():.1f}, largest difference: {np.ptp(shares, axis=0).max():.3f}")
    assert abs(scores).max() < MAX_Z
