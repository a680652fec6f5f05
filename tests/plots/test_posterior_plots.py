from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray
from layout import drawn_lines, faults, row_labels
from matplotlib import pyplot
from planted import case

import cmm_jax as cmm
from cmm_jax import plots


def block_draws(draws, names):
    block = (("chain", "draw", "variable"), np.array([draws]))
    return SimpleNamespace(posterior=xarray.Dataset({"block": block}, {"variable": names}))


def test_block_probabilities_are_shares_of_the_draws_in_the_likeliest_order():
    ax = plots.block_probabilities(block_draws([[0, 1, 0]] * 3 + [[0, 0, 1]], ["a", "b", "c"]))
    assert row_labels(ax) == ["a", "c", "b"]
    assert ax.images[0].get_array()[np.triu_indices(3, 1)].tolist() == [0.75, 0.25, 0.0]
    assert [outline.get_width() for outline in ax.patches] == [2, 1]
    assert "75% of the draws" in ax.get_xlabel()


@pytest.mark.parametrize("name", ["wide", "long labels", "awkward"])
def test_block_probabilities_are_readable(name):
    names = list(case(name)[0].columns[:-1])
    idata = block_draws([np.arange(len(names)) // size for size in (2, 3, 3)], names)
    assert faults(plots.block_probabilities(idata).figure) == []


def test_variable_probabilities_are_the_shares_of_draws_that_differ():
    shared = (("chain", "draw", "variable"), np.array([[[1, 0, 1], [1, 0, 0], [1, 0, 0], [1, 0, 0]]]))
    idata = SimpleNamespace(posterior=xarray.Dataset({"shared": shared}, {"variable": ["a", "b", "c"]}))
    ax = plots.variable_probabilities(idata)
    assert row_labels(ax) == ["b", "c", "a"]
    assert [bar.get_width() for bar in ax.patches] == [1, 0.75, 0]
    assert faults(ax.figure) == []
    with pytest.raises(cmm.CmmError, match="share=True"):
        plots.variable_probabilities(block_draws([[0, 1]], ["a", "b"]))


@pytest.fixture(scope="module")
def misfit():
    """One class and no blocks for a table of three classes: the margins fit, and the pairs do not."""
    table = case("awkward")[0]
    return cmm.sample(table, 1, exclude="group", blocks="independent", chains=2, warmup=20, draws=100)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
@pytest.mark.parametrize("order", [1, 2])
def test_the_predictive_plot_marks_the_cells_outside_their_interval(misfit, order):
    cells = cmm.predictive_check(misfit, order=order)
    outside = cells.query("observed < lower or observed > upper")
    assert (len(outside) > 20) == (order == 2)
    ax = plots.predictive_check(misfit, order=order, top=1000)
    marked = ax.collections[1].get_offsets()[:, 0]
    np.testing.assert_allclose(np.sort(marked), np.sort(outside["observed"] - outside["expected"]))
    assert f"{len(outside)} of all {len(cells)} cells" in ax.get_xlabel()

    figure = plots.predictive_check(misfit, order=order).figure
    assert faults(figure) == []
    assert any("$10-$20 = " in line for line, _, _ in drawn_lines(figure))
    figure, ax = pyplot.subplots(figsize=(6.4, 3), layout="constrained")
    assert plots.predictive_check(misfit, order=order, ax=ax) is ax
    assert faults(figure) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
def test_the_predictive_plots_lead_with_the_worst_pair(misfit):
    pairs = cmm.predictive_check(misfit, by="pair")
    worst = pairs.iloc[0]
    for by in ("cell", "pair"):
        ax = plots.predictive_check(misfit, by=by)
        lead, figures, *_ = ax.get_xlabel().splitlines()
        for name in worst[["variable", "variable_2"]]:
            assert " ".join(name.split()) in lead and " ".join(name.split()) in row_labels(ax)[0]
        assert f"{worst['observed']:.2f}, against {worst['lower']:.2f} to {worst['upper']:.2f}" in figures
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], pairs.query("flagged")["observed"])
    assert faults(ax.figure) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cmm_jax.CmmWarning")
def test_one_class_with_awkward_labels_has_a_report(misfit, tmp_path):
    cmm.posterior_report(misfit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The posterior of 1 class" in page and "&lt;b&gt;возраст" in page
    assert "<b>" not in page and "<script>" not in page and "\x07" not in page


def test_the_marginal_likelihood_is_drawn_with_its_errors_and_probabilities():
    columns = {
        "log_marginal": [-3400.0, -3120.5, -3119.0],
        "se": [0.1, 0.2, 1.0],
        "probability": [0, 0.18, 0.82],
    }
    ax = plots.marginal_likelihood(pd.DataFrame(columns, index=[1, 2, 3]))
    assert ax.lines[0].get_ydata().tolist() == columns["log_marginal"]
    assert ax.collections[0].get_segments()[2].tolist() == [[3, -3121], [3, -3117]]
    assert [text.get_text() for text in ax.texts] == ["18%", "82%"]
    assert faults(ax.figure) == []
    with pytest.raises(cmm.CmmError, match="marginal_likelihood"):
        plots.marginal_likelihood(pd.DataFrame({"bic": [1.0]}))
