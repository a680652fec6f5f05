"""Nothing overlaps, is cut off or is too small, and labels are drawn as written."""

import warnings

import matplotlib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from layout import drawn_lines, faults, row_labels
from matplotlib import pyplot
from planted import AGREEMENT, CASES, QUESTION, case, draw_table, planted_fit

from cmm_jax import plots
from cmm_jax.plots.parts import lettering

FIT_PLOTS = [plots.modes, plots.profiles, plots.criteria, plots.class_map, plots.blocks]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("plot", FIT_PLOTS)
def test_a_new_figure_is_readable(plot, name):
    assert faults(plot(case(name)[1]).figure) == []


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["wide", "long labels"])
@pytest.mark.parametrize("plot", FIT_PLOTS)
def test_the_callers_axes_are_used_and_nothing_else_changes(plot, name):
    before = dict(matplotlib.rcParams)
    figure, (_, ax) = pyplot.subplots(1, 2, figsize=(13, 5), layout="constrained")
    assert plot(case(name)[1], ax=ax) is ax
    assert faults(figure) == []
    assert figure.get_size_inches().tolist() == [13, 5]
    assert pyplot.get_fignums() == [figure.number]
    assert dict(matplotlib.rcParams) == before


def test_the_layout_check_sees_faults():
    ax = pyplot.figure().add_subplot()
    for place, size in [(0.5, 10), (0.51, 10), (1.1, 10), (0.1, 3)]:
        ax.text(place, 0.5, "some words", fontsize=size)
    assert {fault.split(":")[0] for fault in faults(ax.figure)} == {"overlap", "cut off", "too small"}


@pytest.mark.parametrize(
    ("plot", "expected"),
    [
        (plots.modes, ["$10-$20 | two lines", "_private"]),
        (plots.profiles, ["$10-$20 = $10-$20", r"$10-$20 = $\frac{$", "<b>возраст</b> = μέσος"]),
        (plots.blocks, ["$10-$20", "_private"]),
    ],
)
def test_labels_are_drawn_as_written(plot, expected):
    drawn = "\n".join(line for line, _, _ in drawn_lines(plot(case("awkward")[1]).figure))
    assert [label for label in expected if label not in drawn] == []


def test_a_legend_keeps_underscores_dollars_and_gaps():
    table, fit = case("awkward")
    ax = plots.class_map(fit, labels=table["$10-$20"].mask(table.index < 5))
    drawn = {line for line, _, _ in drawn_lines(ax.figure)}
    assert {"$10-$20", r"$\frac{$", "_hidden", "(missing)"} <= drawn


def test_letters_that_the_default_font_lacks_come_from_another():
    script_g = "\u210a"  # not in DejaVu Sans, but in the STIX fonts that come with Matplotlib
    fit = planted_fit(draw_table({name: ["x", script_g] for name in "abc"}, 2))
    figure = plots.profiles(fit).figure
    with warnings.catch_warnings(action="error"):
        figure.canvas.draw()
    figure.text(0, 0, script_g)
    with pytest.warns(UserWarning, match="missing from"):
        figure.canvas.draw()


def test_long_names_that_differ_at_the_end_stay_apart():
    labels = row_labels(plots.blocks(case("long labels")[1]))
    assert len(set(labels)) == 12
    assert all(label.startswith(QUESTION[:8]) for label in labels)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.text(max_size=60) | st.integers(), min_size=1, max_size=9), st.floats(6, 60))
def test_text_fits_its_room_on_one_line(labels, room):
    for line in lettering.wrap(lettering.shorten(labels, room), room):
        assert lettering.ems(line.removesuffix(" |")) <= room + 1e-9
        assert len(line.splitlines()) <= 1


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.lists(st.integers(0, 500), min_size=2, max_size=6, unique=True), st.integers(0, 60), st.floats(12, 30)
)
def test_labels_that_differ_anywhere_stay_apart(numbers, place, room):
    labels = [f"{QUESTION[:place]}{number}{QUESTION[place:]}" for number in numbers]
    assert len(set(lettering.shorten(labels, room))) == len(labels)


def test_the_levels_of_a_large_block_wrap_and_stay_whole():
    for label in row_labels(plots.modes(case("long labels")[1], blocks=0))[:-1]:
        levels = label.replace("\n", " ").split(" | ")
        assert len(levels) == 4 and set(levels) <= set(AGREEMENT)
