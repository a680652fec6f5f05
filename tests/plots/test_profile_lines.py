"""The line plot of the profiles, and class names in every plot."""

import numpy as np
import pytest
from layout import drawn_lines, faults
from paper_example import NAMES, full_fit, paper_table

import cmm_jax as cmm
from cmm_jax import plots


def test_the_lines_and_bars_are_the_profiles_and_their_intervals():
    fit = full_fit().rename_classes(NAMES)
    ax = plots.profile_lines(fit, variables=["f", "a", "d"])
    table = fit.profile_intervals().query("level == 'yes'").set_index(["class", "variable"])
    for name, line, bars in zip(fit.classes, ax.lines, ax.collections, strict=True):
        own = table.loc[name].loc[["f", "a", "d"]]
        np.testing.assert_allclose(line.get_ydata(), own["estimate"])
        np.testing.assert_allclose(np.array(bars.get_segments())[:, :, 1], own[["lower", "upper"]])
    legend = [f"{name} ({share:.0%})" for name, share in zip(fit.classes, fit.proportions, strict=True)]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == legend
    assert [label.get_text() for label in ax.get_xticklabels()] == [
        "f",
        "a",
        "d",
    ] and "yes" in ax.get_ylabel()


def test_levels_are_chosen_by_label():
    assert len(plots.profile_lines(full_fit(), levels="no", intervals=False).lines[0].get_ydata()) == 6
    for options, fault in (
        ({"levels": "maybe"}, "none of these"),
        ({"levels": "no", "variables": ["a", "coin"]}, "'coin'"),
    ):
        with pytest.raises(cmm.CmmError, match=fault):
            plots.profile_lines(full_fit(), **options)


@pytest.mark.parametrize(
    "draw",
    [
        plots.profile_lines,
        plots.profiles,
        plots.modes,
        plots.class_map,
        lambda fit: plots.membership(fit, "x", paper_table()),
        lambda fit: plots.outcomes(fit, "y", paper_table(), covariates="x"),
        lambda fit: plots.outcomes(fit, "site", paper_table()),
    ],
)
def test_long_names_are_drawn_as_written_and_readably(draw):
    names = ["$5 to $10", "_low", "Disengaged and sceptical"]
    figure = draw(full_fit().rename_classes(names)).figure
    figure.draw_without_rendering()
    text = " ".join(line for line, *_ in drawn_lines(figure))
    assert all(name in text for name in names) and "Class 0" not in text
    assert faults(figure) == []
