"""The posterior and the prior's own draws, under priors that the user states."""

import itertools
import json

import jax
import joint_law
import numpy as np
import pandas as pd
import pytest
import tiny_posterior as tiny
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp, softmax

import cmm_jax as cmm
from cmm_jax.inference.posterior import adaptation
from cmm_jax.model.evidence.collapsed import collapse
from cmm_jax.model.evidence.concentration import Concentration
from cmm_jax.runtime.shapes import pad_to

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")

# Joseph, Gyorkos and Coupal (1995): two tests for Strongyloides in 162 people.
TESTS = pd.DataFrame(itertools.product(["pos", "neg"], repeat=2), columns=["stool", "serology"])
COUNTS = np.array([38, 2, 87, 35])
POSITIVE = {"stool": [(4.44, 13.31), (3.75, 71.25)], "serology": [(21.96, 5.49), (1.76, 4.1)]}
EXPERTS = cmm.Priors(
    proportions={"ill": 1, "well": 1},
    levels={
        test: {name: {"pos": own[0], "neg": own[1]} for name, own in zip(("ill", "well"), both, strict=True)}
        for test, both in POSITIVE.items()
    },
)
jitted_collapse = jax.jit(collapse)


def log_evidence(counts, masses, held=0, slots=8):
    """Under eight shifts of the grid."""
    falling = pad_to(np.sort(np.array(counts, float))[::-1, None], (slots, 1)).repeat(8, axis=1)
    prior, uniforms = Concentration.of(masses, range(2, 9), slots), np.tile(np.arange(8) / 8, (4, 1))
    with jax.enable_x64(True):
        return np.asarray(
            jitted_collapse(falling, len(counts), np.full(8, held), uniforms, prior).log_evidence
        )


@pytest.mark.parametrize("masses", [0.05, 0.5, 3.0, 20.0])
@pytest.mark.parametrize("counts", [(0, 0), (5, 2, 0, 1), (2.5, 1.2, 0, 0.1), (30, 9, 11, 0, 12, 10)])
def test_the_evidence_is_the_integral_summed_over_locations(counts, masses):
    each = [tiny.evidence_given_modes(counts, n_modes, masses) for n_modes in range(1, len(counts))]
    for held, expected in enumerate([np.mean(each), *each]):
        np.testing.assert_allclose(log_evidence(counts, masses, held), np.log(expected), atol=2e-3)


def test_the_integral_is_the_mean_likelihood_under_the_priors_definition():
    rng, counts = np.random.default_rng(0), (5, 2, 0, 1)
    probs = np.array([joint_law.prior_block(rng, 4, 0.5) for _ in range(20_000)])
    each = (probs**counts).prod(axis=1)
    assert abs(each.mean() - tiny.evidence_under(counts, 0.5)) < 3 * stats.sem(each) < each.mean() / 10


@pytest.mark.slow
@pytest.mark.parametrize("masses", [0.05, 0.5, 100.0])
@pytest.mark.parametrize("n_rows", [0, 40, 10**5])
def test_with_all_modes_a_wide_block_has_a_plain_dirichlets_evidence(n_rows, masses):
    rng = np.random.default_rng(0)
    counts = rng.multinomial(n_rows, rng.dirichlet(np.full(240, 0.3)))
    expected = (gammaln(counts + masses) - gammaln(masses)).sum()
    expected += gammaln(240 * masses) - gammaln(n_rows + 240 * masses)
    np.testing.assert_allclose(log_evidence(counts, masses, 239, 240), expected, atol=0.02)


def exact_diagnosis():
    """The log marginal likelihood, and the Beta laws of five probabilities for each count of the ill."""
    ill = np.indices(COUNTS + 1).reshape(4, -1).T
    well, signs = COUNTS - ill, (TESTS == "pos").to_numpy()
    laws, priors = [(1 + ill.sum(axis=1), 1 + well.sum(axis=1))], [(1, 1)]
    for sign, both in zip(signs.T, POSITIVE.values(), strict=True):
        laws += [
            (own[0] + rows @ sign, own[1] + rows @ ~sign) for own, rows in zip(both, (ill, well), strict=True)
        ]
        priors += both
    logs = (gammaln(COUNTS + 1) - gammaln(ill + 1) - gammaln(well + 1)).sum(axis=1)
    logs += sum(betaln(*law) - betaln(*prior) for law, prior in zip(laws, priors, strict=True))
    return logsumexp(logs), [softmax(logs) @ (first / (first + second)) for first, second in laws]


@pytest.mark.slow
def test_two_diagnostic_tests_have_their_published_posterior():
    log_marginal, means = exact_diagnosis()
    np.testing.assert_allclose(
        [log_marginal, *means], [-177.569, 0.759, 0.310, 0.043, 0.884, 0.312], atol=6e-4
    )
    table = TESTS.assign(n=COUNTS)
    idata = cmm.sample(table, 2, priors=EXPERTS, weights="n", draws=4000, row_draws=0)
    posterior = idata.posterior
    drawn = [posterior["proportions"].sel({"class": "ill"})]
    drawn += [
        posterior["level_probs"].sel({"level": f"{test}=pos", "class": name})
        for test, name in itertools.product(POSITIVE, ("ill", "well"))
    ]
    print(
        "means:",
        np.mean(drawn, axis=(1, 2)).round(4),
        np.quantile(drawn, [0.025, 0.975], axis=(1, 2)).round(3),
    )
    np.testing.assert_allclose(np.mean(drawn, axis=(1, 2)), means, atol=0.01)
    assert cmm.Priors(**json.loads(posterior.attrs["priors"])) == EXPERTS
    found = cmm.marginal_likelihood(table, [1, 2], priors=EXPERTS, weights="n")
    print(found)
    assert found["log_marginal"].to_dict() == {2: pytest.approx(log_marginal, abs=0.05)}


CASES = {
    "all": (tiny.Prior((2.0, 0.7), 0.5, 0.2, 2.0, ((4, 1), (0.5, 2))), True),
    "sparse": (tiny.Prior(1.0, 0.2), False),
    "even": (tiny.Prior(0.5, 4.0, blocks=0.4), False),
}


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_blocks_and_marginal_likelihood_follow_the_enumeration(case, monkeypatch):
    prior, share = CASES[case]
    if case == "even":
        monkeypatch.setattr(adaptation, "_FEW_ROWS", 0)
    joint = tiny.joint_with_structures(2, 2, share, (), prior)
    usual = tiny.joint_with_structures(2, 2, share)
    total, usual_total = sum(joint.values()), sum(usual.values())
    apart = 1 - sum(min(own / total, usual.get(one, 0) / usual_total) for one, own in joint.items())
    print(f"from the default priors: {apart:.3f} and {np.log(total / usual_total):.3f}")
    assert apart > 0.09 or abs(np.log(total / usual_total)) > 0.15  # ignoring the priors would fail
    options = {"weights": "n", "min_blocks": 2, "share": share, "bind": False, "priors": prior.stated()}
    posterior = cmm.sample(tiny.GAPPY, 2, draws=2500, warmup=100, row_draws=0, **options).posterior
    labels = np.concatenate(posterior["block"].values)
    shared = np.concatenate(posterior["shared"].values) if share else 0 * labels
    found = [
        ((labels == one.labels) & (shared == one.is_shared[one.labels])).all(axis=1).mean() for one in joint
    ]
    distance = np.abs(found - np.array([*joint.values()]) / total).sum() / 2
    marginal = cmm.marginal_likelihood(tiny.GAPPY, 2, **options)["log_marginal"].item()
    print(f"total variation: {distance:.4f}; log marginal off by {marginal - np.log(total):.3f}")
    assert sum(found) == pytest.approx(1)
    assert distance < 0.03
    assert marginal == pytest.approx(np.log(total), abs=0.05)


def blank_table(n_rows):
    levels = dict(zip("abcd", joint_law.N_LEVELS, strict=True))
    return pd.DataFrame({name: pd.Categorical(np.arange(n_rows) % count) for name, count in levels.items()})


SPARSE = tiny.Prior((2, 0.7), 0.3, blocks=2.5, of_d=((4, 1), (0.5, 2))).stated()
OPTIONS = {"priors": SPARSE, "bind": False, "keep_unused": True, **joint_law.LIMITS._asdict()}


@pytest.mark.slow
def test_the_priors_draws_follow_its_definition_whatever_the_answers():
    rng, table = np.random.default_rng(0), blank_table(joint_law.N_ROWS)
    idata = cmm.sample_prior(table, 2, draws=4000, **OPTIONS)
    prior, rows = idata.prior.isel(chain=0), idata.prior_predictive["answers"].values[0]
    worlds = [joint_law.prior_world(rng, joint_law.PRIORS["sparse"]) for _ in range(4000)]

    def of_rows(codes):
        return [*codes.mean(axis=0), (codes[:, 0] == codes[:, 1]).mean(), len(np.unique(codes, axis=0))]

    ours = np.column_stack([prior["proportions"][:, 0], prior["block"].max("item"), [*map(of_rows, rows)]])
    theirs = [[one[1][0], one[0].labels.max(), *of_rows(one[-1])] for one in worlds]
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-3
    for number, own in enumerate(SPARSE["levels"]["d"].values()):
        assert stats.kstest(prior["level_probs"][:, number, -2], stats.beta(*own.values()).cdf).pvalue > 1e-3
    other = table.apply(lambda column: column.sort_values().values)
    again = cmm.sample_prior(other, 2, draws=4000, **OPTIONS)
    np.testing.assert_array_equal(again.prior_predictive["answers"][0], rows)
    np.testing.assert_array_equal(again.observed_data["answers"], other)


def calibration_p_values(n_tables, drawn_under):
    rng, n_draws, ranks, table = np.random.default_rng(0), 49, [], blank_table(16)
    truths = cmm.sample_prior(table, 2, draws=n_tables, **OPTIONS | {"priors": drawn_under})

    def statistics(draws):
        own = [draws["proportions"][0, :, 0], draws["block"][0].max("item"), draws["n_modes"][0, :, 0, 2]]
        return np.column_stack([*own, draws["level_probs"].values[0][:, [0, 1, 0, 1], [0, 4, 7, 7]]])

    for number, truth in enumerate(statistics(truths.prior)):
        codes = truths.prior_predictive["answers"].values[0, number]
        if (codes == codes[0]).all():  # `sample` refuses it; choosing by what is seen keeps the ranks uniform
            continue
        own = pd.DataFrame(codes, columns=table.columns).astype(table.dtypes)
        lengths = {"chains": 1, "warmup": 48, "draws": n_draws, "thin": 6, "row_draws": 0}
        found = statistics(cmm.sample(own, 2, seed=number, **lengths, **OPTIONS).posterior)
        ranks.append((found < truth).sum(axis=0) + rng.integers((found == truth).sum(axis=0) + 1))
    bins = np.transpose(ranks) * 10 // (n_draws + 1)
    p_values = [stats.chisquare(np.bincount(one, minlength=10)).pvalue for one in bins]
    print(f"p-values of {len(ranks)} tables:", np.round(p_values, 3))
    return p_values


@pytest.mark.long
@pytest.mark.slow
def test_calibration_from_the_priors_draws_passes_and_from_anothers_fails():
    assert min(calibration_p_values(200, SPARSE)) > 0.001
    assert min(calibration_p_values(40, SPARSE | {"proportions": [0.7, 2]})) < 0.001


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("ordered", [None, ["c"]])
def test_the_scales_reach_the_prior_and_the_posterior_of_both_samplers(ordered):
    """The answers say nothing of the covariate, and little against a prior that is worth 1,000 rows."""
    table = blank_table(30).assign(x=np.tile([-1.0, -1, -1, 1, 1, 1], 5))
    fit = cmm.fit(table, 2, exclude="x", ordered=ordered, blocks="independent", n_modes="all", share=False)
    priors = cmm.Priors(coefficients=0.1, levels={"a": {"few": {0: 900, 1: 100}}})
    options = {"model": fit.rename_classes(["many", "few"]), "covariates": "x", "priors": priors}
    for draws in (
        cmm.sample_prior(table, draws=2000, **options).prior,
        cmm.sample(table, **options).posterior,
    ):
        own = draws.sel({"class": "few"})
        assert float(own["coefficients"].sel(term="x").std()) == pytest.approx(0.1, rel=0.1)
        assert float(own["level_probs"].sel(level="a=0").mean()) == pytest.approx(0.9, abs=0.01)
