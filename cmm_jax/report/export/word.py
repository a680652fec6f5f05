"""A Word document with the tables as APA style has them: a number, a title, three rules and a note."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import docx
import numpy as np
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt
from jaxtyping import Float

from cmm_jax.report.export.layout import NOTES_TITLE, on_pages
from cmm_jax.results.paper.printed import Printed

_WIDTH = Inches(6.5)
_SHORT_ROWS = 30  # a table of no more stays on one page


def as_bytes(tables: Sequence[Printed], notes: list[str]) -> bytes:
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    document.styles["Normal"].font.name = "Times New Roman"
    small = document.styles.add_style("Table Text", WD_STYLE_TYPE.PARAGRAPH)
    small.base_style, small.font.size = document.styles["Normal"], Pt(9)
    small.paragraph_format.line_spacing = 1
    small.paragraph_format.space_before = small.paragraph_format.space_after = Pt(2)
    for number, table in enumerate(tables, start=1):
        for place, (part, shares) in enumerate(on_pages(table)):
            heading = _heading(document, f"Table {number}{' (continued)' * (place > 0)}")
            heading.add_run(f"\n{table.caption}").italic = True
            _add_table(document, part, shares, small.style_id)
        if table.note:
            note = document.add_paragraph(style=small)
            note.add_run("Note. ").italic = True
            note.add_run(table.note)
    if notes:
        _heading(document, NOTES_TITLE)
    for text in notes:
        document.add_paragraph(text, small)
    stream = io.BytesIO()
    document.save(stream)
    return stream.getvalue()


def _heading(document: Any, text: str) -> Any:
    paragraph = document.add_paragraph()
    paragraph.add_run(text).bold = True
    form = paragraph.paragraph_format
    form.keep_with_next, form.keep_together, form.space_before, form.space_after = True, True, Pt(18), Pt(6)
    return paragraph


def _add_table(document: Any, table: Printed, shares: Float[np.ndarray, " columns"], style_id: str) -> None:
    grid = document.add_table(0, len(shares))
    grid.autofit = False
    _add(grid._tbl.tblPr, "tblCellMar", left={"w": "40", "type": "dxa"}, right={"w": "40", "type": "dxa"})
    grid._tbl.tblPr.append(grid._tbl.tblPr.find(qn("w:tblLook")))  # the schema wants it last
    for column, share in zip(grid.columns, shares, strict=True):
        column.width = int(share * _WIDTH)
    rule = {"val": "single", "sz": "6"}
    for place, texts in enumerate([table.header, *table.rows]):
        row, is_edge = grid.add_row(), place in (0, len(table.rows))
        for name in ("cantSplit", "tblHeader")[: 2 if place == 0 else 1]:
            _add(row._tr.get_or_add_trPr(), name)
        for cell, text, side in zip(row.cells, texts, table.align, strict=True):
            paragraph = cell.paragraphs[0]
            paragraph.add_run(text)
            paragraph._p.style = style_id  # by its name, the style would be searched for in every cell
            paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if side == "<" else WD_ALIGN_PARAGRAPH.RIGHT
            paragraph.paragraph_format.keep_with_next = is_edge or len(table.rows) <= _SHORT_ROWS
            if is_edge:
                sides = ("bottom",) if place else ("top", "bottom")
                _add(cell._tc.get_or_add_tcPr(), "tcBorders", **dict.fromkeys(sides, rule))


def _add(parent: Any, name: str, **children: dict[str, str]) -> None:
    """For what python-docx has no property for."""
    element = OxmlElement(f"w:{name}")
    for child, attributes in children.items():
        qualified = {qn(f"w:{key}"): value for key, value in attributes.items()}
        element.append(OxmlElement(f"w:{child}", qualified))
    parent.append(element)
