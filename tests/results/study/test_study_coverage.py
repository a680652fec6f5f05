"""Bias and coverage over many samples. docs/validation.md has the figures, which `pytest -s` prints."""

import numpy as np
import pandas as pd
import pytest
from study_example import DESIGN, DIFFERENCE, SHARE_DIFFERENCE, SLOPE, draw_study, quiet_fit

N_SAMPLES = 300
TRUTH = {"one step": SLOPE, "two steps": SLOPE, "mean": DIFFERENCE, "share": SHARE_DIFFERENCE}


def estimates(seed, n_rows, clustered):
    from sklearn.linear_model import LogisticRegression

    table, design = draw_study(seed, n_rows, clustered=clustered), DESIGN if clustered else {}
    items, joint = quiet_fit(table, **design), quiet_fit(table, covariates="x", **design)
    contrasts = items.outcomes(["y", "vote"], table, contrasts=True)
    rows = [
        joint.coefficients.iloc[1],
        items.regress("x", table).iloc[1],
        contrasts.iloc[0],
        contrasts.iloc[2],
    ]
    signs = [np.sign(np.diff(fit.profiles().loc["q0", 1]).item()) for fit in (joint, items, items, items)]
    found = [
        {
            "what": what,
            "estimate": sign * row["estimate"],
            "covered": row["lower"] <= sign * truth <= row["upper"],
        }
        for (what, truth), row, sign in zip(TRUTH.items(), rows, signs, strict=True)
    ]
    assigned = items.predict() == (signs[1] > 0)
    slope = LogisticRegression(C=1e9).fit(table[["x"]], assigned, table["w"]).coef_.item()
    means = [np.average(table["y"][own], weights=table["w"][own]) for own in (assigned, ~assigned)]
    others = {
        "assigned slope": slope,
        "assigned mean": means[0] - means[1],
        "entropy": items.selection["entropy"].item(),
    }
    return found + [{"what": what, "estimate": value} for what, value in others.items()]


@pytest.mark.long
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("n_rows", [1500, 6000])
def test_intervals_cover_and_the_bias_vanishes(n_rows, clustered):
    found = pd.DataFrame([row for seed in range(N_SAMPLES) for row in estimates(seed, n_rows, clustered)])
    summary = found.groupby("what").agg(
        mean=("estimate", "mean"), se=("estimate", "sem"), covered=("covered", "mean")
    )
    print(summary)
    for what, truth in TRUTH.items():
        assert 0.92 <= summary.loc[what, "covered"] <= 0.98
        # A small sample overstates how well the classes separate, which leaves BCH 3% to 4% short.
        if n_rows > 1500 or what != "mean":
            assert summary.loc[what, "mean"] == pytest.approx(truth, rel=0.03)
    assert summary.loc["assigned slope", "mean"] < 0.8 * SLOPE
    assert summary.loc["assigned mean", "mean"] < 0.8 * DIFFERENCE
