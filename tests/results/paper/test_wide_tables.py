"""Intervals on tables with more parameters than rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmm_jax as cmm
from cmm_jax.inference.errors.information import FirstStep, observed_information
from cmm_jax.runtime import memory

pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
N_ROWS, N_COLUMNS = 160, 120


@cache
def wide_fit(n_vague):
    """Two plain classes. Each vague row answers only two columns, and so is in doubt."""
    rng = np.random.default_rng(0)
    bounds = rng.dirichlet(np.ones(4), (2, N_COLUMNS)).cumsum(axis=2)[np.arange(N_ROWS) % 2, :, :-1]
    table = pd.DataFrame((rng.random((N_ROWS, N_COLUMNS, 1)) > bounds).sum(axis=2), dtype=float)
    table.iloc[:n_vague, 2:] = np.nan
    blocks = [[0, 2], [1], *([one] for one in range(3, N_COLUMNS))]
    return table, cmm.fit(table, 2, blocks=blocks, n_modes="all", starts=4, progress=False)


def test_sure_classes_have_wilsons_intervals_on_the_boundary_too():
    table, fit = wide_fit(0)
    found = fit.profile_intervals()
    assert (found["estimate"] == 0).sum() > 10 and fit.n_params > 3 * len(table)
    counts = (found["estimate"] * N_ROWS / 2).round().astype(int)
    limits = {one: stats.binomtest(one, N_ROWS // 2).proportion_ci(method="wilson") for one in set(counts)}
    np.testing.assert_allclose(found[["lower", "upper"]], [limits[one] for one in counts], atol=1e-6)


def test_the_doubt_of_a_few_rows_gives_the_inverse_of_the_whole_information():
    fit = wide_fit(20)[1]
    first = FirstStep(fit._estimate, fit._sample(None, None))
    information = observed_information(first.derivatives)
    assert 20 < first.derivatives.in_doubt.sum() < len(information) / 10
    assert first.n_bytes(0) < information.nbytes
    np.testing.assert_allclose(first.inverse.times(information), np.eye(len(information)), atol=1e-8)


@pytest.mark.slow
def test_the_errors_follow_how_each_clusters_weight_moves_the_fit():
    table, fit = wide_fit(20)
    clusters = np.arange(N_ROWS) // 2 % 3
    options = {"blocks": fit.blocks, "n_modes": "all", "starts": 4, "progress": False}

    def shares(factors):
        moved = cmm.fit(table, 2, weights=factors[clusters], **options).profiles().to_numpy()
        return min((moved, moved[:, ::-1]), key=lambda one: abs(one - fit.profiles().to_numpy()).sum())

    moves = np.array([shares(1 + one) - shares(1 - one) for one in 0.02 * np.eye(3)]) / 0.04
    found = cmm.fit(table.assign(psu=clusters), 2, clusters="psu", **options).profile_intervals()
    np.testing.assert_allclose(found["se"], np.sqrt(1.5 * np.square(moves).sum(axis=0)).ravel(), atol=2e-3)


def test_progress_is_shown_and_a_want_of_memory_refused(monkeypatch, capsys):
    fit = wide_fit(20)[1]
    fit.profile_intervals(progress=True)
    assert "Intervals" in capsys.readouterr().err
    monkeypatch.setattr(memory, "available_memory", lambda: 100_000)
    with pytest.raises(cmm.CmmError, match=r"Standard errors for [\d,]+ parameters needs about .* Use fewer"):
        fit.profile_intervals()
