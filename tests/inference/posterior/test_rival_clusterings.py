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
from cmm_jax.inference.posterior.marginal.estimate import estimate_marginal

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


def test_chains_start_by_mass_and_a_far_lighter_rival_needs_no_warning(no_jumps):
    """The crisp clustering has the higher log p(rows, classes), and a log evidence about 30 lower."""
    idata = one_chain(ONLY_FUZZY)
    assert not is_crisp(idata).any()
    assert (idata.posterior.attrs["stopped"], idata.posterior.attrs["warnings"]) == ("converged", "")


@pytest.mark.skipif(not LONG, reason="a long run: set CMM_LONG=1")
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
