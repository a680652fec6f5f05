import re

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from pages import Page
from paper_example import full_fit
from planted import AWKWARD, case, draw_table, planted_fit

import cmm_jax as cmm


@pytest.fixture
def report(tmp_path):
    def write(fit, **options):
        fit.report(tmp_path / "report.html", overwrite=True, **options)
        return Page(tmp_path / "report.html")

    return write


def reloaded(fit, folder):
    fit.save(folder / "model.json")
    return cmm.load(folder / "model.json")


def test_the_page_is_self_contained_with_warnings_first_and_labels_as_text(report):
    fit, settings = case("awkward")[1], dict(matplotlib.rcParams)
    page = report(fit)
    assert len(page.links) == 6 and all(link.startswith("data:") for link in page.links)
    assert not page.tags & {"script", "link", "iframe"} and "url(" not in page.text
    assert page.text.index(fit.warnings[0]) < page.text.index("Log-likelihood")
    assert f"BIC {fit.bic:.2f}" in page.text
    assert all(name in page.text for name in AWKWARD)
    assert "<script>alert(1)</script>" in page.text
    assert "$10-$20 = $10-$20" in page.picture_texts[3]
    assert "<script>alert(1)</script>" in page.picture_texts[3]
    assert pyplot.get_fignums() == [] and dict(matplotlib.rcParams) == settings


def test_a_loaded_model_reports_without_rows_and_in_full_with_them(report, tmp_path):
    table = case("small")[0].assign(count=np.arange(400) % 3)
    fit = planted_fit(table, weights="count")
    loaded = reloaded(fit, tmp_path)
    bare = report(loaded)
    assert len(bare.links) == 3 and "table=table" in bare.text
    whole, again = report(fit), report(loaded, table=table)
    assert (again.text, again.links) == (whole.text, whole.links)
    assert f"{fit.bivariate_residuals()['bvr'].max():.2f}" in whole.text


def test_the_page_ranks_the_variables_and_marks_the_shared_one(report):
    page = report(full_fit())
    assert re.search(r"coin\s*5\s*yes\s*0", page.text) and "shared" in page.picture_texts[0]


def test_other_rows_get_no_residuals_and_other_columns_no_report(report, tmp_path):
    table, fit = case("small")
    with pytest.raises(cmm.CmmError, match="'a'"):
        report(fit, table=table.drop(columns="a"))
    assert list(tmp_path.iterdir()) == []
    assert "needs the table that the model was fitted to" in report(fit, table=table.head(50)).text


def test_an_existing_file_is_kept(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(cmm.CmmError, match="overwrite=True"):
        case("small")[1].report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.filterwarnings("error")
def test_letters_that_no_font_here_has_are_left_to_the_browser(report):
    page = report(planted_fit(draw_table({"年齢": ["若い", "高齢"], "लिंग": ["क", "ख"]}, 2), 1))
    assert "年齢 = 高齢" in page.picture_texts[2]


def test_one_variable_and_one_class_still_give_a_report(report):
    page = report(planted_fit(draw_table({"a": ["no", "yes"]}, 1)))
    assert "1 class in 400 rows" in page.text and "no map to draw" in page.text


def test_thousands_of_levels_leave_out_the_pairs_and_say_so(report):
    table = draw_table({name: range(700) for name in "abc"}, 2, 30_000)
    page = report(planted_fit(table, 1, categorical=list("abc")))
    assert len(page.links) == 3 and "past 2,000 levels" in page.text


@pytest.mark.slow
def test_the_report_of_180_variables_is_small(report, tmp_path):
    assert len(report(case("wide")[1]).picture_texts) == 6
    assert (tmp_path / "report.html").stat().st_size < 1_500_000
