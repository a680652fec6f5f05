"""The plots of a fit, when they are given draws."""

import arviz as az
import numpy as np
import pytest
from layout import drawn_lines, faults, row_labels
from matplotlib import pyplot

import cmm_jax as cmm
from cmm_jax import plots
from cmm_jax.plots.chains import draw_chains
from cmm_jax.plots.parts.canvas import offscreen_axes

SHOWN = ["tea=yes", "size=1", "size=2", "size=3", "cake=yes", "mood=tense"]
NAMES = ["$1-$2", "_many"]
pytestmark = pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")


def summary(idata):
    """Means, lower and upper limits, as 3 × classes × levels."""
    probs, over = idata.posterior["level_probs"].sel(level=SHOWN), ("chain", "draw")
    return np.array([probs.mean(over), *probs.quantile([0.025, 0.975], over)])


def test_profiles_show_posterior_means_and_intervals(clear_posterior):
    ax, (mean, lower, upper) = plots.profiles(clear_posterior), summary(clear_posterior)
    assert row_labels(ax) == [level.replace("=", " = ") for level in SHOWN]
    expected = [
        f"{a:.2f} ({b:.2f}–{c:.2f})" for a, b, c in zip(mean.flat, lower.flat, upper.flat, strict=True)
    ]
    assert [text.get_text() for text in ax.texts] == expected
    ends = np.array(ax.collections[1].get_segments())[..., 0] % 1
    np.testing.assert_allclose(ends.T, [lower.ravel(), upper.ravel()], atol=0.015)
    assert faults(ax.figure) == [] and "rival" not in ax.get_xlabel()
    _, ax = pyplot.subplots(figsize=(2.8, 3), layout="constrained")
    assert [text.get_text() for text in plots.profiles(clear_posterior, ax=ax).texts] == [
        one[:4] for one in expected
    ]


def test_profile_lines_show_posterior_means_and_intervals(clear_posterior, clear_table):
    ax, expected = plots.profile_lines(clear_posterior), summary(clear_posterior)
    for class_ in range(2):
        points = ax.lines[class_].get_ydata()
        np.testing.assert_allclose(points[~np.isnan(points)], expected[0, class_])
        np.testing.assert_allclose(
            np.array(ax.collections[class_].get_segments())[..., 1].T, expected[1:, class_]
        )
    assert faults(ax.figure) == []
    assert not plots.profile_lines(clear_posterior, intervals=False).collections
    with pytest.raises(cmm.CmmError, match="'table' with a fit only"):
        plots.profile_lines(clear_posterior, clear_table)
    with pytest.raises(cmm.CmmError, match="got DataFrame"):
        plots.profiles(clear_table)


def test_a_fits_class_names_reach_the_draws_and_their_file(clear_table, clear_fit, tmp_path):
    named = clear_fit.rename_classes({1: NAMES[0], 0: NAMES[1]})
    cmm.sample(clear_table, model=named, warmup=5, draws=60, chains=2).to_netcdf(str(tmp_path / "draws.nc"))
    idata = az.from_netcdf(str(tmp_path / "draws.nc"))
    shares = idata.posterior["proportions"].sel({"class": NAMES}).mean(("chain", "draw"))
    np.testing.assert_allclose(shares, clear_fit.proportions[::-1], atol=0.03)
    assert cmm.class_probabilities(idata).columns.tolist() == NAMES
    assert set(NAMES) <= {line for line, _, _ in drawn_lines(plots.profiles(idata).figure)}


@pytest.mark.parametrize("column", ["age", "older"])
def test_outcomes_are_those_of_the_table(clear_posterior, clear_table, column):
    table = clear_table.assign(older=np.where(clear_table["age"] > 0, "yes", "no"))
    ax, expected = (
        plots.outcomes(clear_posterior, column, table),
        cmm.outcomes(clear_posterior, column, table),
    )
    for class_, own in expected.groupby("class"):
        np.testing.assert_allclose(ax.lines[class_].get_xdata(), own["estimate"])
        np.testing.assert_allclose(
            np.array(ax.collections[class_].get_segments())[..., 0], own[["lower", "upper"]]
        )
    assert faults(ax.figure) == []


def test_what_draws_cannot_show_is_refused(clear_posterior, clear_table):
    with pytest.raises(cmm.CmmError, match="no covariates"):
        plots.membership(clear_posterior)
    for option in ({"covariates": "age"}, {"contrasts": True}):
        with pytest.raises(cmm.CmmError, match=next(iter(option))):
            plots.outcomes(clear_posterior, "age", clear_table, **option)


def test_a_plot_says_when_it_mixes_clusterings(clear_posterior):
    mixed = clear_posterior.copy()
    mixed.sample_stats["clustering"] = mixed.sample_stats["clustering"] + (mixed.sample_stats["chain"] == 0)
    assert "rival clusterings" in plots.profile_lines(mixed).get_xlabel()


def test_a_stuck_chain_among_256_is_drawn():
    draws = np.random.default_rng(0).normal(size=(256, 100))
    draws[137] += 2
    ax = draw_chains({"a quantity": draws}, 256, offscreen_axes())
    assert len(ax.lines) == 8 and any(np.array_equal(line.get_ydata(), draws[137]) for line in ax.lines)
    assert "chain 137" in row_labels(ax.figure.axes[1]) and faults(ax.figure) == []
