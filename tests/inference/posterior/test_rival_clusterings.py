"""Where a crisp and a fuzzy clustering compete, each gets its weight, or the run says that it cannot tell."""

import os
import warnings

import jax
import numpy as np
import pytest
from rival_tables import Case, build, log_evidences
from scipy.special import expit

import cmm_jax as cmm
from cmm_jax.api.posterior_options import pose
from cmm_jax.inference.posterior import stages
from cmm_jax.inference.posterior.clusterings.mass import bounds_on_mass
from cmm_jax.inference.posterior.clusterings.pruning import prune
from cmm_jax.inference.posterior.clusterings.restarts import state_at
from cmm_jax.inference.posterior.marginal.estimate import estimate_marginal
from cmm_jax.inference.posterior.walkers import Walker, run
from cmm_jax.model.structure import Parameters

LONG = os.environ.get("CMM_LONG") == "1"
EVEN, ONLY_FUZZY = Case(19), Case(32)
FAMILY = [
    *map(Case, (15, 18, 19, 20, 24)),
    *(Case(flips, gaps=0.1) for flips in (14, 20)),
    *(Case(flips, covariate=True) for flips in (21, 25)),
    *(Case(flips, n_classes=3) for flips in (18, 22)),
    *(Case(flips, searched=True) for flips in (85, 95)),
    Case(5497, n_rows=20_000),
]
SHORT = {"warmup": 150, "draws": 300}

pytestmark = pytest.mark.slow


def is_crisp(idata):
    return np.ptp(idata.posterior["level_probs"].sel(level="a0=0").values, axis=-1) > 0.6


def marginal(table, case, lengths):
    """Its estimate and standard error. With covariates there is no public function."""
    if case.covariate:
        target = pose(table, case.n_classes, chains=4, **case.options).target
        return estimate_marginal(target, stages.Lengths(300, 500, 1), lambda _: None)[:2]
    return cmm.marginal_likelihood(table, case.n_classes, **case.options, **lengths).iloc[0, :2]


@pytest.mark.filterwarnings("ignore:The (draws are worth|chains do not agree)")
@pytest.mark.parametrize("case", FAMILY if LONG else [EVEN], ids=lambda case: "-".join(map(str, case)))
def test_shares_and_the_marginal_likelihood_match_importance_sampling(case):
    table, (logs, errors), lengths = build(case)[0], log_evidences(case), {} if LONG else SHORT
    share, total = expit(logs[0] - logs[1]), np.logaddexp(*logs)
    idata = cmm.sample(table, case.n_classes, row_draws=0, **case.options, **lengths)
    found, (estimate, error) = cmm.clusterings(idata), marginal(table, case, lengths)
    doubt = np.hypot(*errors * [share, 1 - share])
    print(
        f"\nlog odds {logs[0] - logs[1]:.1f}; share {is_crisp(idata).mean():.3f} for {share:.3f};",
        f"log marginal off by {estimate - total:.3f}, se {error:.3f}, the truth's {doubt:.3f};",
        idata.posterior.attrs["stopped"],
    )
    assert abs(logs[0] - logs[1]) < 15
    assert is_crisp(idata).mean() == pytest.approx(share, abs=0.1)
    named_crisp = found["variables"].map(lambda names: any(name.startswith("a") for name in names))
    assert found["share"][named_crisp].sum() == pytest.approx(share, abs=0.1)
    assert not idata.posterior.attrs["unsettled"]
    assert abs(estimate - total) < min(0.3, 3 * np.hypot(error, doubt))


def chains_in_both(case):
    """A chain in the crisp clustering and one in the fuzzy, which no jump lets them leave."""
    table, clusterings = build(case)
    target, rng, walkers = pose(table, 2, chains=2, **case.options).target, np.random.default_rng(0), []
    for classes in clusterings:
        yes = table.groupby(classes).mean().to_numpy().clip(0.01, 0.99)
        start = Parameters(np.full(2, 0.5), np.stack([1 - yes, yes], axis=-1).reshape(2, -1))
        walkers.append(Walker.at(state_at(target, target.plan.blocks, start), rng))
    return target, walkers, stages.GibbsChains(target).setting(stages.Sampler(walkers, [], None, (0, 0), 2))


@pytest.mark.parametrize(
    "case", [EVEN, Case(14, gaps=0.1), Case(5497, n_rows=20_000)][: 3 if LONG else 1], ids=str
)
def test_thermodynamic_integration_matches_importance_sampling(case):
    """A clustering has two mirror images, and the integral is that of one."""
    target, walkers, setting = chains_in_both(case)
    walkers = run(target, walkers, setting, 64)[0]
    bounds = [bounds_on_mass(target, walker, setting, 0.0) for walker in walkers]
    errors = np.mean(bounds, axis=1) + np.log(2) - log_evidences(case)[0]
    print(f"off by {errors.round(2)}, standard errors {np.diff(bounds)[:, 0].round(2) / 2}")
    assert abs(errors).max() < 1


@pytest.mark.parametrize(("case", "is_trap"), [(EVEN, False), (Case(24), True)], ids=str)
def test_a_chain_is_taken_out_of_a_light_clustering_only(case, is_trap):
    assert (np.diff(log_evidences(case)[0]) > 8) == is_trap
    target, walkers, setting = chains_in_both(case)
    kept, rivals = prune(target, walkers, [], setting, lambda: False)
    assert [np.ptp(one.state.parameters.cell_probs[:, 0]) > 0.6 for one in kept] == [not is_trap, False]
    assert len(rivals) == (0 if is_trap else 2)


@pytest.fixture
def no_jumps(monkeypatch):
    monkeypatch.setattr(stages, "with_landmarks", lambda *_: None)


def one_chain(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cmm.CmmWarning)
        return cmm.sample(build(case)[0], 2, chains=1, warmup=150, target_ess=50, row_draws=0, **case.options)


def test_a_rival_that_the_chains_cannot_reach_is_not_called_converged(no_jumps):
    idata = one_chain(EVEN)
    assert len(cmm.clusterings(idata)) == 1
    assert idata.posterior.attrs["stopped"] == "unsettled"
    assert "1 clustering(s) could not be settled" in idata.posterior.attrs["warnings"]


def test_groups_of_chains_that_are_stuck_in_rival_clusterings_fail_nested_rhat(no_jumps, monkeypatch):
    starts = chains_in_both(EVEN)[1]
    starts = [one._replace(key=one.key + np.uint32(turn)) for turn in range(4) for one in starts]
    monkeypatch.setattr(stages, "find_starts", lambda *_: (starts, [], None))
    with pytest.warns(cmm.CmmWarning) as caught:
        idata = cmm.sample(build(EVEN)[0], 2, chains=64, warmup=16, draws=8, row_draws=0, **EVEN.options)
    assert any("nested R-hat is too high" in str(one.message) for one in caught)
    assert idata.posterior.attrs["nested_rhat"] > 1.5


def test_chains_start_by_mass_and_a_far_lighter_rival_needs_no_warning(no_jumps):
    """The crisp clustering has the higher log p(rows, classes), and a log evidence about 30 lower."""
    idata = one_chain(ONLY_FUZZY)
    assert not is_crisp(idata).any()
    assert (idata.posterior.attrs["stopped"], idata.posterior.attrs["warnings"]) == ("converged", "")


@pytest.mark.long
def test_the_marginal_likelihood_owns_up_to_a_rival_that_it_cannot_reach(monkeypatch):
    """Only states of the fuzzy clustering become landmarks."""
    keep = stages.with_landmarks

    def only_fuzzy(target, known, traces):
        fuzzy = np.ptp(traces.parameters.cell_probs[..., 0], axis=-1) < 0.6
        return keep(target, known, jax.tree.map(lambda leaf: leaf[fuzzy], traces))

    monkeypatch.setattr(stages, "with_landmarks", only_fuzzy)
    with pytest.warns(cmm.CmmWarning, match="rival clusterings"):
        estimate, error = marginal(build(EVEN)[0], EVEN, SHORT)
    assert abs(estimate - np.logaddexp(*log_evidences(EVEN)[0])) < 3 * error
