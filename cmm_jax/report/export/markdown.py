"""Markdown with pipe tables, which GitHub and Pandoc read."""

from __future__ import annotations

import re
from collections.abc import Sequence

from tabulate import tabulate

from cmm_jax.report.export.layout import NOTES_TITLE
from cmm_jax.results.paper.printed import Printed

# Only where a character could be markup, so that the source stays readable too.
_MARKUP = re.compile(r"[\\`*|~^$@]|(?<![^\W_])_|_(?![^\W_])|[<&](?!\s)|(?<=\])[(\[{]|(?<=\s)#+$")


def as_bytes(tables: Sequence[Printed], notes: list[str]) -> bytes:
    parts = []
    for number, table in enumerate(tables, start=1):
        header, *rows = (list(map(_escaped, row)) for row in (table.header, *table.rows))
        sides = ["left" if side == "<" else "right" for side in table.align]
        parts += [
            f"## Table {number}. {_escaped(table.caption)}",
            tabulate(rows, header, "pipe", disable_numparse=True, colalign=sides),
            *[f"*Note.* {_escaped(table.note)}"] * bool(table.note),
        ]
    if notes:
        parts += [f"## {NOTES_TITLE}", "\n".join(f"- {_escaped(note)}" for note in notes)]
    return ("\n\n".join(parts) + "\n").encode()


def _escaped(text: str) -> str:
    return _MARKUP.sub(lambda found: f"\\{found[0]}", text)
