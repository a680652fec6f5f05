"""Excel, Parquet, SPSS, Stata, SAS and R files, each read by its own optional library."""

from __future__ import annotations

import contextlib
import importlib
import io
import re
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import pandas as pd

from cmm_jax.data.files.delimited import NAME_ENCODING, Record
from cmm_jax.data.files.readstat_process import read_apart
from cmm_jax.data.files.value_labels import LabelledTable, ValueLabels, period_labels, without_gaps
from cmm_jax.data.frames import column_name, plain_frame
from cmm_jax.data.labels import listing
from cmm_jax.data.survey.notes import add_notes
from cmm_jax.errors import CmmError

EXCEL = "Excel"

_R_START = rb"RD[ABX][23]\r?\n|[BX]\n\x00\x00\x00|B\n[\x02\x03]\x00\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n"
# A file is known by its first bytes: extensions are often wrong, and standard input has none.
_SIGNATURES = {
    rb"PK\x03\x04": (EXCEL, "openpyxl"),
    rb"\xd0\xcf\x11\xe0": (EXCEL, "xlrd"),
    rb"PAR1[\x00-\x08\x0e-\x1f]": ("Parquet", "pyarrow.parquet"),
    rb"\$FL[23]@\(#\)": ("SPSS", "pyreadstat"),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": ("Stata", "pyreadstat"),
    rb"HEADER RECORD\*{7}LIB(RARY|V8)": ("SAS transport", "pyreadstat"),
    rb"\x00{12}\xc2\xea\x81\x60": ("SAS", "pyreadstat"),
    _R_START: ("R", "rdata"),
}
_READSTAT = {"SPSS": "read_sav", "Stata": "read_dta", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}


class FileKind(NamedTuple):
    name: str
    library: ModuleType


def file_kind(data: bytes | str) -> FileKind | None:
    """The binary format of `data` with its library, or None for text."""
    for signature, (name, module) in _SIGNATURES.items():
        if isinstance(data, bytes) and re.match(signature, data):
            return FileKind(name, optional_module(module, module.partition(".")[0], name))
    return None


def optional_module(module: str, package: str | None, kind: str) -> ModuleType:
    """A module that needs a `package`, which only files of this `kind` do."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        text = f"{kind} files need the library {package}. Install it with: pip install {package}"
        raise CmmError(text) from error


@contextlib.contextmanager
def _library_faults(kind: FileKind) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and R classes, neither of which matters here
            yield
    except CmmError:
        raise
    except Exception as error:  # on a damaged file these libraries raise errors of any type
        if re.search("UnicodeDecodeError|requested encoding", str(error)):
            raise CmmError(f"the text in this {kind.name} file cannot be decoded. {NAME_ENCODING}") from error
        raise CmmError(
            f"this {kind.name} file is damaged, cut off, encrypted or of an unsupported version "
            f"({type(error).__name__}: {str(error)[:200]})."
        ) from error


def read_sheet(kind: FileKind, data: bytes, sheet: str | None, notices: list[str]) -> list[Record]:
    """The rows of a worksheet as text, to be laid out like those of a CSV file."""
    with _library_faults(kind), pd.ExcelFile(io.BytesIO(data), engine=kind.library.__name__) as book:
        names = book.sheet_names
        if sheet is None:
            names = [name for name in names if not book.parse(name, header=None, nrows=100).empty] or names
            shown = [name for name in names if _is_visible(book.book, name)]
            if len(shown) == 1 < len(names):
                notices.append(
                    f"Read {shown[0]!r}, the only visible sheet. To read a hidden one, name it with `sheet` "
                    f"(--sheet): {listing(name for name in names if name not in shown)}."
                )
                names = shown
        cells = book.parse(_choose(names, sheet, "sheet"), header=None, dtype=object, na_filter=False)
    return [(line, list(map(_cell_text, row))) for line, row in enumerate(cells.to_numpy().tolist(), 1)]


def _is_visible(book: Any, name: str) -> bool:
    if hasattr(book, "sheet_by_name"):  # xlrd
        return not book.sheet_by_name(name).visibility
    return book[name].sheet_state == "visible"


def _cell_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    # With na_filter off, pandas gives NaN only for a cell that holds a formula's error.
    return "#N/A" if pd.isna(cell) else column_name(cell)


def read_typed(kind: FileKind, data: bytes, sheet: str | None, encoding: str | None) -> LabelledTable:
    """The table of a format that stores its own types, and the value labels still to be applied."""
    with _library_faults(kind):
        if kind.name == "Parquet":
            return plain_frame(kind.library.ParquetFile(io.BytesIO(data)).read()), {}
        if kind.name != "R":
            return _read_labelled(kind, data, encoding)
        from cmm_jax.data.files.r_objects import r_tables  # imports the optional rdata

        if not (tables := r_tables(data, encoding)):
            raise CmmError("it holds no data frame or matrix. In R, convert the object with as.data.frame.")
        return tables[_choose(list(tables), sheet, "table")]


def _read_labelled(kind: FileKind, data: bytes, encoding: str | None) -> LabelledTable:
    # ReadStat would take the later data sets for more rows of the first.
    if kind.name == "SAS transport" and (count := data.count(b"HEADER RECORD*******MEMB")) > 1:
        raise CmmError(f"it holds {count} data sets. In SAS, write the one that you need to a file alone.")
    cells, details = read_apart(_READSTAT[kind.name], data, encoding)
    frame, value_labels = pd.DataFrame(cells), {}
    for place, name in enumerate(frame.columns):
        names = details.variable_value_labels.get(name, {})
        if kind.name == "Stata":  # its missing values .a to .z may have labels, under their letters
            names = {code: label for code, label in names.items() if not isinstance(code, str)}
            names = period_labels(frame[name], details.original_variable_types.get(name) or "") | names
        if ranges := [(one["lo"], one["hi"]) for one in details.missing_ranges.get(name, ())]:
            frame[name], names = without_gaps(frame[name], names, ranges)
        if names or name in details.variable_value_labels:
            value_labels[place] = ValueLabels(names, ordered=details.variable_measure.get(name) != "nominal")
    add_notes(frame, question={name: text for name, text in details.column_names_to_labels.items() if text})
    return frame, value_labels


def _choose(names: list[str], wanted: str | None, what: str) -> str:
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is not None and str(wanted) in names:
        return str(wanted)
    fault = f"it has several {what}s" if wanted is None else f"it has no {what} {wanted!r}"
    raise CmmError(f"{fault}. Name one of {listing(names, 20)} with `sheet` (--sheet).")
