"""`read_table`: the one reader behind the library and every command."""

from __future__ import annotations

import contextlib
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import IO, Any, Literal

import numpy as np
import pandas as pd

from cmm_jax.data.files import formats
from cmm_jax.data.files.columns import has_decimal_commas, text_frame, typed_values
from cmm_jax.data.files.delimited import as_utf8, cells_of_any_length, is_figure, split_records
from cmm_jax.data.files.grid import Grid, are_numbered, find_table
from cmm_jax.data.files.source import read_source, source_name
from cmm_jax.data.files.value_labels import ValueLabels, labelled
from cmm_jax.data.frames import as_frame, column_names, column_places, distinct_labels, tally
from cmm_jax.data.labels import EVERY_COLUMN, STAR, USUAL_MARKERS, Label, as_list, listing
from cmm_jax.data.markers import Markers, assumed_notice, column_markers
from cmm_jax.data.survey.notes import ColumnNote, add_notes, read_notes
from cmm_jax.data.survey.pieces import looks_like_multiple_choice
from cmm_jax.errors import CmmError, CmmWarning

_MOST_LABELS_SEEN = 5000


def read_table(
    source: str | PathLike[str] | IO[Any],
    *,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: int | Literal["auto"] | None = "auto",
    skip: int | Iterable[int] | None = None,
    keep_empty_rows: bool = False,
    sheet: str | None = None,
    missing: Any = None,
    not_missing: Any = None,
    keep_codes: Any = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, SPSS, Stata, SAS or R file, compressed or not.

    The format, encoding, separator and header are found from the content. A guess gives a `CmmWarning`,
    and a file that could be read in two ways gives a `CmmError` that names the option to set.

    Blank lines and empty columns without a name are passed over. A first column of distinct values without a
    name becomes the index. A column becomes numbers only if nothing is lost, so codes such as 007 stay text.
    Stata's weeks, months, quarters and half-years read as 2020w01, 2020-01, 2020Q1 and 2020H1.

    These are read with a warning: text that is not Unicode (as cp1252), a title above the header, a row of
    bare separators, decimal commas, and the only visible sheet of several. These are errors: a row with too
    few or too many cells, an unclosed quote, a missing or repeated header, and in 20 rows or more a first or
    last row whose values occur nowhere else, such as totals. Giving `header` a line number turns off the
    guesses about headers and totals. Two columns of one name are an error only once they are used.

    Args:
        source: A path, an open file, or "-" for standard input.
        sep: The separator of a text file: one character, "tab" or "space".
        encoding: The encoding of a file that does not declare its own, such as "cp1251".
        decimal: The decimal mark of a text file.
        header: The line that holds the column names, counted from 1 as in an editor; None if there is none.
        skip: Lines to leave out, counted in the same way.
        keep_empty_rows: Keep a row of empty cells as a row of missing values.
        sheet: The Excel sheet or R object to read, when the file has several.
        missing: Further labels that mark a gap, such as ["?", -99], or a dict of them by column.
        not_missing: Usual markers that are answers here, such as "NA" for Namibia; the same forms.
        keep_codes: Columns of an SPSS, Stata or R file that keep their codes in place of value labels;
            True for all.
    """
    _check_options(decimal, header, skip := as_list(skip))
    notices: list[str] = []
    try:
        data: Any = read_source(source)
        kind = formats.file_kind(data)
        _refuse_unused(kind, sheet=sheet is not None, skip=bool(skip), header=header != "auto")
        if kind is None or kind.name == formats.EXCEL:
            is_guess = sep is None
            with cells_of_any_length():
                if kind is None:
                    sep, records = split_records(as_utf8(data, encoding, notices), sep, notices)
                else:
                    sep, records = None, iter(formats.read_sheet(kind, data, sheet, notices))
                grid = Grid.of(records, set(skip))
            if (is_aligned := is_guess and sep == " ") and header == "auto":
                header = _aligned_header(grid, notices)
            names, body, questions = find_table(grid, header, skip, keep_empty_rows, notices)
            del grid
            frame = _with_gaps(text_frame(names, body), missing, not_missing, notices, stars=is_aligned)
            frame = _typed(frame, sep, decimal, notices)
            add_notes(frame, question=questions)
        else:
            frame, value_labels = formats.read_typed(kind, data, sheet, encoding)
            frame = as_frame(_with_value_labels(frame, value_labels, keep_codes), notices)
            frame = _with_gaps(frame, missing, not_missing, notices)
    except CmmError as error:
        raise CmmError(f"Cannot read {source_name(source)}: {error}") from error.__cause__
    for notice in notices:
        warnings.warn(notice, CmmWarning, stacklevel=2)
    return frame


def _check_options(decimal: Any, header: Any, skip: Sequence[Any]) -> None:
    def is_line(number: Any) -> bool:
        return isinstance(number, int | np.integer) and int(number) >= 1

    if decimal not in (None, ".", ","):
        raise CmmError(f"`decimal` must be '.' or ','; got {decimal!r}.")
    if not (is_line(header) or header is None or header == "auto"):
        raise CmmError(f"`header` must be a line number counted from 1, 'auto' or None; got {header!r}.")
    if not all(map(is_line, skip)):
        raise CmmError(f"`skip` must hold line numbers counted from 1; got {listing(skip)}.")


def _refuse_unused(kind: formats.FileKind | None, **given: bool) -> None:
    """An option that would choose the rows, but cannot in this format, must not be passed over."""
    name = "text" if kind is None else kind.name
    usable = {"text": ("skip", "header"), formats.EXCEL: tuple(given), "R": ("sheet",)}.get(name, ())
    for option, is_given in given.items():
        if is_given and option not in usable:
            raise CmmError(f"`{option}` does not apply to {name} files.")


def _aligned_header(grid: Grid, notices: list[str]) -> Literal["auto"] | None:
    """Mplus and its kin write no names, so a first line of figures is data unless it numbers the columns."""
    filled = np.flatnonzero(grid.cells.any(axis=1))
    first = list(filter(None, grid.text(filled[0]))) if len(filled) else []
    if not all(map(is_figure, first)) or are_numbered(first):
        return "auto"
    notices.append(
        f"Took {grid.quote(filled[0])} for data, and named the columns '0', '1' and so on. If it holds their "
        f"names, pass header={grid.lines[filled[0]]} (--header); if not, header=None (--no-header)."
    )
    return None


def _with_gaps(
    frame: pd.DataFrame, missing: Any, not_missing: Any, notices: list[str], *, stars: bool = False
) -> pd.DataFrame:
    """The frame under trimmed names, with its markers as missing values. `stars`: among numbers, * is one."""
    names = column_names(frame)
    frame = frame.set_axis(names, axis=1)
    notes = read_notes(frame)
    assumed: Counter[Label] = Counter()
    erased: dict[str, list[Label]] = {}
    for place, markers in enumerate(column_markers(names, missing, not_missing)):
        name, column = names[place], frame.iloc[:, place]
        has_star_gaps = stars and STAR in column.cat.categories and all(map(is_figure, column.cat.categories))
        if has_star_gaps and STAR not in (*markers.kept, *markers.named):
            assumed[STAR] += int((column == STAR).sum())
            markers = replace(markers, named=(*markers.named, STAR))
        with contextlib.suppress(CmmError):  # a column of nested values is refused only if it is clustered
            column, erased[name] = _without_markers(column, markers, notes[name], assumed)
            frame.isetitem(place, column.array)
    add_notes(frame, erased={name: labels for name, labels in erased.items() if labels})
    if assumed:
        notices.append(assumed_notice(assumed))
    return frame


def _without_markers(
    column: pd.Series, markers: Markers, note: ColumnNote, assumed: Counter[Label]
) -> tuple[pd.Series, list[Label]]:
    """Also how the gaps were written. Where a blank may mean "no", a usual marker beside it is kept."""
    places, labels = distinct_labels(column)
    markers = markers.for_labels(note, labels)
    gaps = [place for place, label in enumerate(labels[:-1]) if markers.is_gap(label)]
    if not gaps:
        return column, []
    counts = tally(places, len(labels))
    has_blanks = np.array([label is None for label in labels])[places].any()
    answers = list(markers.answers(labels).values())
    if has_blanks and (len(answers) < 2 or looks_like_multiple_choice(answers[:_MOST_LABELS_SEEN])):
        gaps = [place for place in gaps if labels[place] not in USUAL_MARKERS]
    assumed.update(markers.count_assumed((labels[place] for place in gaps), counts[gaps]))
    erased = [label for place in gaps if counts[place] and (label := labels[place]) is not None]
    erased += [""] * bool(erased and has_blanks)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.set_categories(column.cat.categories.delete(gaps)), erased
    return column.mask(np.isin(places, gaps)), erased


def _with_value_labels(
    frame: pd.DataFrame, value_labels: Mapping[int, ValueLabels], keep_codes: Any
) -> pd.DataFrame:
    """Labels in place of codes. The codes are noted, since the user may name a gap by its code."""
    names = column_names(frame)
    wanted = [] if keep_codes is False else as_list(keep_codes)
    keeps_all = keep_codes is True or EVERY_COLUMN in wanted
    kept = range(len(names)) if keeps_all else column_places(names, wanted, "keep_codes")
    codes, coded = {}, {}
    for place, own in value_labels.items():
        labels, codes[names[place]] = labelled(frame.iloc[:, place], own)
        coded[names[place]] = place in kept
        if place not in kept:
            frame.isetitem(place, labels)
    add_notes(frame, codes=codes, coded=coded)
    return frame


def _typed(frame: pd.DataFrame, sep: str | None, decimal: str | None, notices: list[str]) -> pd.DataFrame:
    if sep and frame.shape[1] == 1 and isinstance(frame.index, pd.RangeIndex):
        notices.append(
            f"Found only one column, {listing(frame.columns)}. If the file has more, name their "
            "separator with `sep` (--sep)."
        )
    columns = [column for _, column in frame.items()]
    commas = list(range(len(columns))) if sep and decimal == "," else []
    if sep in (";", " ") and decimal is None:
        commas = [place for place, column in enumerate(columns) if has_decimal_commas(column)]
        if commas:
            notices.append(
                f"Read the commas in {listing(frame.columns[commas])} as decimal marks. To keep them as "
                "text, pass decimal='.' (--decimal .)."
            )
    values = {place: typed_values(one, decimal_comma=place in commas) for place, one in enumerate(columns)}
    typed = pd.DataFrame(values, index=frame.index, copy=False)
    typed.columns = frame.columns
    typed.attrs = frame.attrs
    return typed
