"""The exported files, read back by other libraries."""

import re
import sys
from html.parser import HTMLParser

import docx
import openpyxl
import pytest
from markdown_it import MarkdownIt
from paper_example import AWKWARD, NAMES, full_fit, joint_fit, paper_table

import cmm_jax as cmm
from cmm_jax.report.export import latex, layout, markdown
from cmm_jax.results.paper.printed import Printed, number, p_value, ratio

LABELS = list(NAMES.values())
STUDY = {"regress": "x + site", "outcomes": ["y"], "outcome_covariates": "x", "reference": "=1+1"}


class Tables(HTMLParser):
    """Every table of a page, as rows of text."""

    def __init__(self, page):
        super().__init__()
        self.found, self._in_cell = [], False
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        if tag == "table":
            self.found.append([])
        elif tag == "tr":
            self.found[-1].append([])
        elif tag in ("td", "th"):
            self.found[-1][-1].append("")
        self._in_cell = tag in ("td", "th")

    def handle_endtag(self, tag):
        self._in_cell = False

    def handle_data(self, data):
        if self._in_cell:
            self.found[-1][-1][-1] += data


def from_markdown(text):
    return Tables(MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(text)).found


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, named = tmp_path_factory.mktemp("export"), full_fit().rename_classes(NAMES)
    for suffix in ("md", "xlsx", "docx", "tex"):
        named.export(folder / f"tables.{suffix}", table=paper_table(), **STUDY)
    return folder


@pytest.fixture(scope="module")
def tables(folder):
    return from_markdown((folder / "tables.md").read_text(encoding="utf-8"))


def test_the_cells_are_the_fits_own_numbers_and_labels(tables):
    fit = full_fit().rename_classes(NAMES)
    by_header = {tuple(table[0]): table[1:] for table in tables}
    found = fit.classification()
    assert [
        [row[0], *row[3:5]] for row in by_header["Class", "Proportion", "95% CI", "Assigned", "AvePP", "OCC"]
    ] == [[name, str(found.loc[name, "n_assigned"]), f"{found.loc[name, 'avepp']:.3f}"] for name in LABELS]
    profiles = by_header["Variable", "Level", *(cell for name in LABELS for cell in (name, "95% CI"))]
    assert [row[2::2] for row in profiles] == fit.profiles().map("{:.2f}".format).to_numpy().tolist()
    assert profiles[-3][0] == "coin (shared)" and {row[1] for row in profiles[-3:]} == set(AWKWARD)
    logit = by_header["Class", "Term", "B", "SE", "OR", "95% CI", "p", "p of term"]
    expected = fit.regress("x + site", paper_table(), reference="=1+1")
    assert [float(row[2]) for row in logit] == expected["estimate"].round(2).tolist()


def test_excel_has_the_same_tables_with_numbers_as_numbers_and_no_formula(folder, tables):
    book = openpyxl.load_workbook(folder / "tables.xlsx")
    sheets = [sheet for sheet in book if sheet.title != "Warnings"]
    assert {cell.data_type for sheet in book for row in sheet.iter_rows() for cell in row} == {"s", "n"}
    for place, (sheet, table) in enumerate(zip(sheets, tables, strict=True), start=1):
        assert sheet["A1"].value.startswith(f"Table {place}. ")
        for cells, texts in zip(sheet.iter_rows(3, 2 + len(table), values_only=True), table, strict=True):
            for value, text in zip(cells, texts, strict=True):
                is_number = re.fullmatch(r"-?[\d,]+(\.\d+)?", text)
                assert value == (float(text.replace(",", "")) if is_number else text or None)


def test_word_has_the_same_tables_with_captions_and_notes(folder, tables):
    document = docx.Document(folder / "tables.docx")
    assert [[[cell.text for cell in row.cells] for row in one.rows] for one in document.tables] == tables
    texts = [paragraph.text for paragraph in document.paragraphs]
    assert texts[0] == "Table 1\nFit by number of classes"
    assert any("against =1+1" in text and "Reference levels: site = east." in text for text in texts)


def test_latex_has_a_cell_for_each_column_and_no_live_markup(folder, tables):
    text = (folder / "tables.tex").read_text(encoding="utf-8")
    assert r"a\textbar{}b & 95\% CI & =1+1 & 95\% CI & 50\% \& up" in text and not re.search(
        r"(?<!\\)%", text
    )
    bodies = re.findall(r"\\endlastfoot\n(.*?)\n\\end\{longtable", text, re.S)
    for body, table in zip(bodies, tables, strict=True):
        assert [len(re.split(r"(?<!\\)&", line)) for line in body.splitlines()] == list(map(len, table[1:]))


def test_the_report_has_the_same_tables(tables, tmp_path):
    named = full_fit().rename_classes(NAMES)
    named.report(tmp_path / "report.html", table=paper_table(), **STUDY)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert Tables(page.split("Tables for a paper")[1]).found[: len(tables)] == tables
    assert "50% &amp; up" in page.split('class="cards"')[1].split("<h2>")[0]


def test_labels_that_look_like_markup_stay_text():
    labels = [
        "[37, 38]",
        "*a*",
        "_b_",
        "c_d",
        "<i>x</i>",
        "[a](b)",
        "`c`",
        "&amp;",
        "a\\|b",
        "~~d~~",
        "$1-$2",
        "1.50",
    ]
    table = Printed("", "", ["label", "n"], [[label, number(1)] for label in labels])
    assert [row[0] for row in from_markdown(markdown.as_bytes([table], []).decode())[0][1:]] == labels
    notes = []
    text = latex.as_bytes([table._replace(caption="東京 --")], notes).decode()
    assert "\n{}[37, 38] &" in text and "\n{}*a* &" in text and "-{}-" in text and "xelatex" in notes[0]


def test_a_wide_table_is_cut_between_classes():
    header = ["Variable", *(cell for class_ in range(10) for cell in (f"Class {class_}", "95% CI"))]
    table = Printed("", "", header, [["q", *["0.50", "[0.40, 0.60]"] * 10]], "note", 1, 2)
    parts = [part for part, _ in layout.on_pages(table)]
    assert len(parts) > 1 and [cell for part in parts for cell in part.header[1:]] == header[1:]
    assert all(part.header[::2][0] == "Variable" and part.header[-1] == "95% CI" for part in parts)


def test_rounding_never_misleads():
    assert [number(-0.001), p_value(0.0004), ratio(0.001), ratio(1e9)] == [
        "0.00",
        "< 0.001",
        "< 0.01",
        "> 1,000,000",
    ]


def test_a_loaded_model_says_what_it_leaves_out(tmp_path):
    joint_fit().save(tmp_path / "model.json")
    with pytest.warns(cmm.CmmWarning, match="holds no rows"):
        cmm.load(tmp_path / "model.json").export(tmp_path / "tables.md")
    text = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "in one step" in text and "holds no rows" in text and "AvePP" not in text


def test_faults_come_before_any_file(tmp_path, folder, monkeypatch):
    monkeypatch.delitem(sys.modules, "cmm_jax.report.export.word")
    monkeypatch.setitem(sys.modules, "docx", None)
    for path, options, fault in (
        (tmp_path / "t.pdf", {}, "End it in one of '.xlsx'"),
        (tmp_path / "t.docx", {}, "pip install python-docx"),
        (folder / "tables.md", {}, "exists"),
        (tmp_path / "t.md", {"groups": "site"}, "pass the `table`"),
        (tmp_path / "t.md", {"reference": "Keen"}, "no class"),
        (tmp_path / "t.md", {"table": paper_table(), "outcome_covariates": "x"}, "name those too"),
    ):
        with pytest.raises(cmm.CmmError, match=fault):
            full_fit().export(path, **options)
    assert not list(tmp_path.iterdir())
