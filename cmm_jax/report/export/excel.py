"""A workbook with a sheet for each table. Numbers are numbers, and no label is ever a formula."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import Any

from openpyxl import Workbook
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter

from cmm_jax.report.export.layout import NOTES_TITLE, widths
from cmm_jax.results.paper.printed import Number, Printed

_HEADER_ROW = 3
_RULE = Side(style="thin")
_LINE_HEIGHT, _NOTES_WIDTH = 15.0, 110.0


def as_bytes(tables: Sequence[Printed], notes: list[str]) -> bytes:
    book = Workbook()
    book.remove(book.active)
    for number, table in enumerate(tables, start=1):
        _fill(book.create_sheet(table.name), number, table)
    if notes:
        sheet = book.create_sheet(NOTES_TITLE)
        sheet.column_dimensions["A"].width = _NOTES_WIDTH
        for row, note in enumerate(notes, start=1):
            _put(sheet, row, 1, note).alignment = Alignment(wrap_text=True)
    for sheet in book:
        sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _fill(sheet: Any, number: int, table: Printed) -> None:
    _put(sheet, 1, 1, f"Table {number}. {table.caption}").font = Font(name="Calibri", size=11, bold=True)
    last, sizes = _HEADER_ROW + len(table.rows), 1.1 * widths(table)[1] + 2
    sides = [Alignment("left" if side == "<" else "right", "top", wrap_text=True) for side in table.align]
    for row, cells in enumerate([table.header, *table.rows], start=_HEADER_ROW):
        for column, (text, side) in enumerate(zip(cells, sides, strict=True), start=1):
            cell = _put(sheet, row, column, text)
            cell.alignment = side
            if row in (_HEADER_ROW, last):
                cell.border = Border(top=_RULE if row == _HEADER_ROW else None, bottom=_RULE)
    for column, size in enumerate(sizes, start=1):
        sheet.column_dimensions[get_column_letter(column)].width = size
    sheet.freeze_panes = sheet.cell(_HEADER_ROW + 1, 1)
    sheet.sheet_view.showGridLines = False
    if table.note:
        _put(sheet, last + 1, 1, f"Note. {table.note}").alignment = Alignment(vertical="top", wrap_text=True)
        sheet.merge_cells(start_row=last + 1, end_row=last + 1, start_column=1, end_column=len(sizes))
        # A merged cell does not grow with its text.
        sheet.row_dimensions[last + 1].height = _LINE_HEIGHT * math.ceil((len(table.note) + 20) / sizes.sum())


def _put(sheet: Any, row: int, column: int, text: str) -> Any:
    cell = sheet.cell(row, column)
    if isinstance(text, Number):
        cell.value, cell.number_format = text.value, f"#,##0.{'0' * text.digits}".rstrip(".")
    elif text:
        cell.value = text
        cell.data_type, cell.quotePrefix = "s", True  # the prefix keeps it text when it is edited
    return cell
