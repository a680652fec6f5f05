"""Delimited text: finding its encoding and separator, and splitting it into records."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import TextIO

from cmm_jax.data.labels import STAR, USUAL_MARKERS, as_number, listing
from cmm_jax.errors import CmmError

Record = tuple[int, list[str]]  # the line it starts on, counted from 1, and its cells

_SEPARATORS = ",;\t|"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SAMPLE_RECORDS = 200
# Many programs write tab-separated text without quoting, so a cell may just begin with a quoted word.
# The first branch is a properly quoted cell, and the second such a bare one.
_TAB_CELL = re.compile(
    rb'(?<![^\t\r\n]) *(?:"(?:[^"]++|"")*+"(?![^\t\r\n])|("[^"\t\r\n]*" *[^ \t\r\n][^\t\r\n]*))'
)
_MARKS = {  # UTF-32 first, because its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
NAME_ENCODING = "Name its encoding with `encoding` (--encoding), such as cp1250, cp1251 or shift_jis."
_NO_TABLE = (
    "it is not CSV or TSV text, nor an Excel, Parquet, SPSS, Stata, SAS or R file. Save it as one of these "
    "in the program that wrote it."
)
_CONTROL = re.compile(rb"[\x01-\x08\x10-\x19]")
_FIELD = re.compile(r'"[^"]*"(?!\S)|\S+')


def as_utf8(data: bytes | str, encoding: str | None, notices: list[str]) -> bytes:
    """The text in UTF-8, the most compact form in which to keep it while it is split."""
    text = data if isinstance(data, str) else _decode(data, encoding, notices)
    if "\0" in text:
        raise CmmError(_NO_TABLE)
    # Old Windows programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a").encode("utf-8", "backslashreplace")


def _decode(data: bytes, encoding: str | None, notices: list[str]) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding
    try:
        return data.decode(known or _unmarked_utf16(data) or "utf-8")
    except (LookupError, TypeError) as error:
        raise CmmError(f"there is no encoding {encoding!r}. {NAME_ENCODING}") from error
    except UnicodeError as error:
        if known:
            raise CmmError(f"it is not valid {known} text ({error}). {NAME_ENCODING}") from error
    if b"\0" in data or len(_CONTROL.findall(data[:4096])) > 1:
        raise CmmError(_NO_TABLE)
    return _decode_code_page(data, notices)


def _decode_code_page(data: bytes, notices: list[str]) -> str:
    """A code page cannot be told from its bytes, so the commonest is tried and the user is shown a sample."""
    lossy = data.decode("utf-8", "replace")
    n_invalid = lossy.count("\ufffd")
    if len(lossy) - len(lossy.encode("ascii", "ignore")) > 4 * n_invalid:
        line = lossy.count("\n", 0, lossy.index("\ufffd")) + 1
        raise CmmError(f"it is UTF-8 but for a stray byte on line {line}. Mend that line. {NAME_ENCODING}")
    try:
        text = data.decode("cp1252")
    except UnicodeError as error:
        raise CmmError(f"it is neither UTF-8 nor Western European (cp1252) text. {NAME_ENCODING}") from error
    examples = itertools.islice(re.finditer(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text), 50)
    notices.append(
        "The file is not UTF-8, and was read as Western European (cp1252), which gives "
        f"{listing(dict.fromkeys(match[0] for match in examples), 3)}. Is that wrong? {NAME_ENCODING}"
    )
    return text


def _unmarked_utf16(data: bytes) -> str | None:
    """Separators and line ends put their zero bytes all on the odd or all on the even places."""
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) <= max(4 * min(even, odd), len(data[:4096]) // 16):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def split_records(text: bytes, sep: str | None, notices: list[str]) -> tuple[str, Iterator[Record]]:
    """The separator (given, declared by a `sep=;` line, or found) and the records."""
    declared = re.match(rb'"?sep=([^\r\n\x80-\xff])"?[,;\t ]*(\r|\n|$)', text, re.IGNORECASE)
    if sep is None:
        sep = declared[1].decode() if declared else _find_separator(text, notices)
        if sep == " " and not declared:  # padding, so that a space at a line's end opens no cell
            text = re.sub(rb"(?<! ) ++(?![^\r\n])", b"", text.replace(b"\t", b" "))
    separator = _SEPARATOR_NAMES.get(sep, sep) if isinstance(sep, str) else ""
    if len(separator) != 1 or separator in '"\r\n':
        raise CmmError(f"`sep` must be one character, 'tab' or 'space'; got {sep!r}.")
    if separator == "\t" and b'"' in text:
        text = _TAB_CELL.sub(_requoted, text)
    return separator, _records(text, separator, n_skipped=int(bool(declared)))


def _requoted(cell: re.Match[bytes]) -> bytes:
    return cell[0] if cell[1] is None else b'"%s"' % cell[1].replace(b'"', b'""')


@contextlib.contextmanager
def cells_of_any_length() -> Iterator[None]:
    """The csv module has one limit for the whole process, so it is put back."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _lines(text: bytes) -> TextIO:
    return io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline=None)


def _records(text: bytes, separator: str, n_skipped: int) -> Iterator[Record]:
    lines = itertools.islice(_lines(text), n_skipped, None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = n_skipped + 1
    try:
        for cells in reader:
            yield line, cells
            line = n_skipped + reader.line_num + 1
    except csv.Error as error:
        raise CmmError(
            f"line {line} has a quote that is not closed, or text after a closing quote ({error}). "
            f"Mend that line, or name the separator with `sep` (--sep) if it is not {separator!r}."
        ) from error


def _find_separator(text: bytes, notices: list[str]) -> str:
    scores = {separator: _separator_score(text, separator) for separator in _SEPARATORS}
    best = max(filter(None, scores.values()), default=None)
    if _is_aligned(text, has_rival=best is not None and best[:2] == (0, 0), notices=notices):
        return " "
    winners = [separator for separator, score in scores.items() if score == best]
    if best and len(winners) > 1:
        raise CmmError(f"{listing(winners)} split it equally well. Name the separator with `sep` (--sep).")
    return winners[0]


def is_figure(word: str) -> bool:
    """A number, or what a statistical program writes in place of one."""
    return word == STAR or word in USUAL_MARKERS or as_number(word.replace(",", ".")) is not None


def _is_aligned(text: bytes, has_rival: bool, notices: list[str]) -> bool:
    """Whether spaces part the columns. Answers hold spaces too, so words need more evidence than numbers.

    `has_rival` says that another separator splits every line alike.
    """
    lines = [line for line in map(str.strip, itertools.islice(_lines(text), _SAMPLE_RECORDS)) if line]
    rows = [_FIELD.findall(line) for line in lines]
    if not rows:
        return False
    width, n_usual = Counter(map(len, reversed(rows))).most_common(1)[0]
    body = [(line, row) for line, row in zip(lines, rows, strict=True) if len(row) == width]
    # A title, a header or a faulty line may have another width.
    if width < 2 or len(rows) - n_usual > max(min(2, n_usual - 1), n_usual // 4):
        return False
    if any(row[0].endswith(",") or ("\t" in line and (has_rival or " " not in line)) for line, row in body):
        return False
    is_padded, has_lone_words = any("  " in line for line, _ in body), min(map(len, rows)) < 2
    if all(is_figure(word) for _, row in body[n_usual > 1 :] for word in row):
        if is_padded or (width > 2 and not has_rival and not has_lone_words):
            return True
    elif width == 2 and not is_padded:
        return False
    n_separated = sum(bool(set(line) & set(_SEPARATORS)) for line in lines)
    if has_rival or has_lone_words or 2 * n_separated > len(lines):
        return False
    notices.append(
        f"Split the lines at their spaces, into {width} columns. If that is wrong, name the separator with "
        "`sep` (--sep); sep=',' keeps the lines of a single column whole."
    )
    return True


def _separator_score(text: bytes, separator: str) -> tuple[int, int, int] | None:
    """None if it splits nothing. Best is to leave few records whole, then few of an odd width, then wide."""
    widths: Counter[int] = Counter()
    with contextlib.suppress(csv.Error):  # reported, with its line, when the file is read
        reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
        widths.update(len(cells) for cells in itertools.islice(reader, _SAMPLE_RECORDS) if cells)
    n_whole = widths.pop(1, 0)
    if not widths:
        return None
    n_usual, width = max((count, width) for width, count in widths.items())
    return -n_whole, n_usual - widths.total(), width
