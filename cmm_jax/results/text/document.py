"""Headings, sentences and tables, laid out once as text and once as HTML."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

_LINE_WIDTH = 100
_LONGEST_LABEL = 40
# Control codes, halves of a character, and the marks that break a line or reverse the text after them.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\u2028\u2029\u202d\u202e\ufffe\uffff]")


class Table(NamedTuple):
    """`align` has "<" or ">" for each column."""

    header: Sequence[str]
    align: str
    rows: Sequence[Sequence[str]]


class Section(NamedTuple):
    title: str
    parts: Sequence[str | Table]


def short(label: object) -> str:
    """The middle goes, as survey items often differ only at the end."""
    text, half = str(label), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}...{text[2 - half :]}"


def joined(labels: Sequence[object]) -> str:
    """With bars, because labels such as "[37, 38]" hold commas."""
    return " | ".join(map(short, labels))


def some(texts: Sequence[str], most: int = 8, separator: str = ", ") -> str:
    more = f" and {len(texts) - most:,} more" * (len(texts) > most + 1)
    return separator.join(texts[:most] if more else texts) + more


def as_text(sections: Sequence[Section]) -> str:
    return "\n\n".join(
        "\n".join([printable(section.title), *map(_text_part, section.parts)]) for section in sections
    )


def as_html(sections: Sequence[Section]) -> str:
    body = "".join(
        f"<h4>{html.escape(section.title)}</h4>{''.join(map(_html_part, section.parts))}"
        for section in sections
    )
    # The classes stop Jupyter from reading "$10-$20" as a formula.
    return f'<div class="cmm-summary tex2jax_ignore mathjax_ignore">{printable(body)}</div>'


def _text_part(part: str | Table) -> str:
    if isinstance(part, str):
        lines = textwrap.wrap(printable(part), _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
    else:
        rows = [list(map(printable, row)) for row in (part.header, *part.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        formats = [f"{side}{width}" for side, width in zip(part.align, widths, strict=True)]
        lines = ["  ".join(map(format, row, formats)).rstrip() for row in rows]
    return "\n".join(f"  {line}" for line in lines)


def printable(text: str) -> str:
    """A line break or a terminal's escape code in a label is shown, not obeyed."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def _html_part(part: str | Table) -> str:
    if isinstance(part, str):
        return f"<p>{html.escape(part)}</p>"

    def row(cells: Sequence[str], tag: str) -> str:
        sides = ("left" if side == "<" else "right" for side in part.align)
        tagged = (
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(tagged)}</tr>"

    body = "".join(row(cells, "td") for cells in part.rows)
    return f"<table><thead>{row(part.header, 'th')}</thead><tbody>{body}</tbody></table>"
