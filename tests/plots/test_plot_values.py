"""The plots show the right numbers, and refuse what they cannot show."""

import itertools

import numpy as np
import pandas as pd
import pytest
from layout import row_labels
from matplotlib import pyplot
from planted import case, draw_table, planted_fit
from scipy.stats.contingency import association

import cmm_jax as cmm
from cmm_jax import plots
from cmm_jax.plots.parts import shown_rows


def bar_lengths(ax, layer):
    """Of the first block, as [class, row]. Layer 1 is the probability and layer 2 its modes' part."""
    track, bars = (
        np.array([np.ptp(path.vertices[:, 0]) for path in ax.collections[one].get_paths()])
        for one in (0, layer)
    )
    return (bars / track).reshape(len(ax.get_xticks()), -1)


def points(ax):
    return np.asarray(ax.collections[0].get_offsets())


def test_mode_bars_are_the_modes_table():
    fit = case("small")[1]
    ax = plots.modes(fit, blocks=0, top=9)
    drawn = pd.DataFrame(bar_lengths(ax, 2), columns=row_labels(ax)).stack()
    expected = {
        (mode["class"], " | ".join(mode["levels"])): mode["probability"]
        for mode in fit.modes.query("block == 0").to_dict("records")
    }
    assert drawn[drawn > 0].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("top", [1, 2, None])
def test_bars_left_out_are_summed(top):
    fit = case("long labels")[1]
    ax = plots.modes(fit, blocks=[1], top=top)
    np.testing.assert_allclose(bar_lengths(ax, 1).sum(axis=1), 1)
    np.testing.assert_allclose(bar_lengths(ax, 2).sum(axis=1), fit.rho[:, 1])
    assert row_labels(ax)[-1] == f"({81 - (top or 10)} others)"


def test_every_class_shows_its_first_mode():
    fit = case("long labels")[1]
    first = fit.modes.query("block == 0").groupby("class")["probability"].max()
    np.testing.assert_allclose(bar_lengths(plots.modes(fit, blocks=0), 2)[:, :-1].max(axis=1), first)


def test_profile_cells_are_the_profiles_table():
    fit = case("small")[1]
    ax = plots.profiles(fit, variables=["e", "b"])
    rows = [("e", "yes"), ("b", "low"), ("b", "mid"), ("b", "high")]
    assert row_labels(ax) == [" = ".join(row) for row in rows]
    np.testing.assert_allclose(ax.collections[0].get_array().compressed(), fit.profiles().loc[rows].stack())


def test_a_wide_table_shows_its_most_telling_variables_and_says_so():
    fit = case("wide")[1]
    ax, ones = plots.profiles(fit), fit.profiles().xs(1, level="level")
    spread = ones.sub(ones @ fit.proportions, axis=0).abs() @ fit.proportions
    shown = [label.removesuffix(" = 1") for label in row_labels(ax)]
    assert spread[shown].min() >= spread.drop(shown).max() - 1e-12
    assert f"{len(shown)} of 180 variables" in ax.get_xlabel()
    assert "of 30 blocks" in plots.modes(fit).get_xlabel()


def test_criteria_are_the_selection_table():
    fit = case("awkward")[1]
    ax = plots.criteria(fit, show=["aic", "sabic"])
    for line, ring, name in zip(ax.lines[:2], ax.collections, ["aic", "sabic"], strict=True):
        np.testing.assert_array_equal(line.get_xydata(), fit.selection[name].reset_index())
        assert ring.get_offsets()[0, 0] == fit.selection[name].idxmin()


def test_a_fit_chosen_by_cross_validation_shows_it_with_its_errors():
    cv = {1: (-5.0, 0.1), 2: (-4.0, 0.2)}
    ax = plots.criteria(planted_fit(case("small")[0], sizes=[1, 2], criterion="cv", cv=cv))
    errors, ring = ax.collections
    np.testing.assert_allclose(errors.get_segments(), [[[1, -5.1], [1, -4.9]], [[2, -4.2], [2, -3.8]]])
    assert ring.get_offsets().tolist() == [[2, -4.0]]


def test_the_map_is_the_correspondence_analysis_of_the_indicator_table():
    table, fit = case("small")
    shares = pd.get_dummies(table.drop(columns="group")).to_numpy(float) / (5 * len(table))
    rows, columns = shares.sum(axis=1, keepdims=True), shares.sum(axis=0)
    left, values, _ = np.linalg.svd((shares - rows * columns) / np.sqrt(rows * columns), full_matrices=False)
    expected = (left * values / np.sqrt(rows))[:, [0, 3]]
    ax = plots.class_map(fit, dimensions=(1, 4), jitter=0)
    np.testing.assert_allclose(np.sort(abs(points(ax)), axis=0), np.sort(abs(expected), axis=0), atol=1e-9)
    assert ax.get_ylabel() == f"Dimension 4 ({values[3] ** 2 / (values**2).sum():.1%} of the inertia)"

    # Each point has the colour and the shape of its own row's class.
    dots, classes = ax.collections[0], fit.predict().to_numpy()
    nearest = abs(abs(points(ax))[:, None] - abs(expected)).sum(axis=2).argmin(axis=1)
    shapes = [len(path) for path in dots.get_paths()]
    marks = set(zip(classes[nearest], map(tuple, dots.get_facecolors()), shapes, strict=True))
    assert [len(set(part)) for part in zip(*marks, strict=True)] == [2, 2, 2] and len(marks) == 2


def test_jitter_is_bounded_and_seeded():
    fit = case("small")[1]
    still, moved, again = (points(plots.class_map(fit, jitter=size)) for size in (0, 0.1, 0.1))
    assert 0.09 < (abs(moved - still) / np.ptp(still, axis=0)).max() <= 0.1
    np.testing.assert_array_equal(moved, again)


def test_weighted_rows_draw_as_repeated_ones():
    table, fit = case("small")
    counted = table.drop(columns="group").value_counts().reset_index()
    whole, merged = (
        np.sort(points(plots.class_map(fit, jitter=0, **rows)), axis=0)
        for rows in ({}, {"table": counted, "weights": "count"})
    )
    np.testing.assert_allclose(merged, whole, atol=1e-9)
    whole, merged = plots.blocks(fit), plots.blocks(fit, counted, weights="count")
    np.testing.assert_allclose(merged.images[0].get_array(), whole.images[0].get_array())


def test_a_row_with_no_answer_is_not_on_the_map():
    table, fit = case("small")
    gapped = table.copy()
    gapped.iloc[0, :5] = None
    found, expected = (points(plots.class_map(fit, rows, jitter=0)) for rows in (gapped, table[1:]))
    assert sorted(found.tolist()) == sorted(expected.tolist())


def test_the_heat_map_is_scipys_cramers_v_under_the_blocks():
    table, fit = case("small")
    ax = plots.blocks(fit)
    names, values = row_labels(ax), ax.images[0].get_array()
    assert names == [name for block in fit.blocks for name in block]
    assert [outline.get_width() for outline in ax.patches] == [len(block) for block in fit.blocks]

    def v(rows, first, second):
        return association(pd.crosstab(rows[names[first]], rows[names[second]]))

    for first, second in itertools.combinations(range(5), 2):
        within = sum(len(rows) * v(rows, first, second) for _, rows in table.groupby(fit.predict()))
        assert values[second, first] == pytest.approx(v(table, first, second))
        assert values[first, second] == pytest.approx(within / len(table))
    assert row_labels(plots.blocks(fit, variables=["b", "d", "a"])) == ["a", "d", "b"]


def test_a_large_table_is_sampled_and_the_plots_say_so():
    fit = case("small")[1]
    table = draw_table({name: ["low", "mid", "high"] for name in "abcd"} | {"e": ["no", "yes"]}, 2, 60_000)
    ax = plots.blocks(fit, table)
    order, lower = row_labels(ax), np.tril_indices(5, -1)
    exact = fit.cramers_v(table, by_class=False).loc[order, order].to_numpy()
    # V has a standard error of about 1/sqrt(n) at most.
    np.testing.assert_allclose(
        ax.images[0].get_array()[lower], exact[lower], atol=4 / shown_rows.MOST_ROWS**0.5
    )
    assert "sample of 50,000 rows" in ax.get_xlabel()
    ax = plots.class_map(fit, table)
    assert len(points(ax)) == 5000 and "sample of 5,000 rows" in ax.get_xlabel()


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plots.modes, {"blocks": 3}, "numbered 0 to 2"),
        (plots.modes, {"blocks": ["a"]}, "`blocks` must be a whole number"),
        (plots.modes, {"top": 0}, "`top`"),
        (plots.modes, {"ax": np.array([1, 2])}, "one Matplotlib Axes"),
        (plots.profiles, {"variables": []}, "`variables` is empty"),
        (plots.blocks, {"variables": ["z"]}, "no column 'z'"),
        (plots.criteria, {"show": "cv"}, "cv=5"),
        (plots.criteria, {"show": ["bic", "dic"]}, "got 'dic'"),
        (plots.class_map, {"dimensions": (1, 10)}, "from 1 to 9"),
        (plots.class_map, {"dimensions": (2, 2)}, "two different"),
        (plots.class_map, {"dimensions": (0, 1)}, "1 or more"),
        (plots.class_map, {"jitter": float("nan")}, "`jitter`"),
        (plots.class_map, {"labels": range(400)}, "400 values"),
        (plots.class_map, {"labels": [1, 2]}, "2 values for 400 rows"),
        (plots.block_probabilities, {}, "cmm.sample"),
        (plots.predictive_check, {}, "cmm.sample"),
    ],
)
def test_bad_options_are_named_and_leave_no_figure(plot, options, message):
    with pytest.raises(cmm.CmmError, match=message):
        plot(case("small")[1], **options)
    assert pyplot.get_fignums() == []


def test_a_table_in_place_of_a_fit_is_refused():
    with pytest.raises(cmm.CmmError, match="got DataFrame"):
        plots.modes(case("small")[0])
