import pytest
from calibration import BLOCKS, N_MODES, draw_table
from given_models import fit_given


@pytest.fixture(scope="session")
def survey():
    """Two classes, gaps, text labels, a column that is not clustered, and an index of its own."""
    table = draw_table(0, 2)
    table["a"] = table["a"].map({0: "no", 1: "yes"})
    table["c"] = table["c"].map({0: "$10-$20", 1: "<b>more</b>", 2: "none"})
    table["town"] = ["north", "south", "east"] * (len(table) // 3)
    return table.set_axis([f"person {number}" for number in range(len(table))])


@pytest.fixture(scope="session")
def survey_fit(survey):
    return fit_given(survey, [1, 2, 3], BLOCKS, N_MODES, exclude="town")
