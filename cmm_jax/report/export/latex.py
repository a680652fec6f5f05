"""A LaTeX document of booktabs tables, each of which can be copied into a manuscript."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from cmm_jax.data.labels import listing
from cmm_jax.report.export.layout import NOTES_TITLE, on_pages
from cmm_jax.results.paper.printed import Number, Printed

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=1in]{geometry}
\usepackage{iftex}
\ifPDFTeX\usepackage[T1]{fontenc}\usepackage{lmodern}\else\usepackage{fontspec}\fi
\usepackage{array,booktabs,longtable}
\begin{document}"""
_SYMBOLS = {"∞": r"\infty", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "−": "-"}
_SYMBOLS |= {"χ": r"\chi", "κ": r"\kappa", "ρ": r"\rho", "α": r"\alpha"}
_NAMED = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "`": "asciigrave"}
_NAMED |= {"|": "bar", "<": "less", ">": "greater", '"': "quotedbl"}
_ESCAPES = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    | {char: f"\\ensuremath{{{symbol}}}" for char, symbol in _SYMBOLS.items()}
    | {char: f"\\text{name}{{}}" for char, name in _NAMED.items()}
)
_SHORT_ROWS, _HEAD_LINES = 16, 8  # a table starts a new page unless there is room for so many
_LIGATURE = re.compile(r"([-',])(?=\1)")
_LONG_WORD = re.compile(r"\S{17,}")
_BEYOND_LATIN = re.compile("[^\x00-\u017f\u0218-\u021b–—‘’‚“”„…€•‰™]|[ĦħĸĿŀŉŦŧſ]")


def as_bytes(tables: Sequence[Printed], notes: list[str]) -> bytes:
    pages = (page for table in tables for page in enumerate(on_pages(table)))
    parts = [_table(part, shares, is_first=place == 0) for place, (part, shares) in pages]
    if notes:
        parts += [f"\\section*{{{NOTES_TITLE}}}", *map(_escaped, notes)]
    text = "\n\n".join([_PREAMBLE, *parts, "\\end{document}\n"])
    if others := sorted(set(_BEYOND_LATIN.findall(text))):
        notes.append(
            f"The labels hold characters that pdflatex cannot set, such as {listing(others, 3)}. Compile "
            "the file with xelatex or lualatex, and add \\setmainfont{...} with a font that has them."
        )
    return text.encode()


def _escaped(text: str) -> str:
    return _LIGATURE.sub(r"\1{}", text.translate(_ESCAPES))


def _label(text: str) -> str:
    """A name without spaces may break anywhere. After a row's end, `[` or `*` would be an argument."""
    pieces = _LONG_WORD.sub(lambda word: "\0".join(re.findall(".{1,4}", word[0])), text).split("\0")
    return "{}" * text.lstrip().startswith(("[", "*")) + "\\allowbreak{}".join(map(_escaped, pieces))


def _figure(text: str) -> str:
    is_figure = isinstance(text, Number) or text.startswith(("[", "-"))
    return _escaped(text.replace("-", "−") if is_figure else text)


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _table(table: Printed, shares: Float[np.ndarray, " columns"], *, is_first: bool) -> str:
    first = table.n_labels
    cells = [[*map(_label, row[:first]), *map(_figure, row[first:])] for row in table.rows]
    columns = "".join(
        f">{{\\ragged{'right' if side == '<' else 'left'}\\arraybackslash}}"
        f"p{{\\dimexpr{share - 0.0005:.3f}\\linewidth-2\\tabcolsep}}"
        for side, share in zip(table.align, shares, strict=True)
    )
    head = "\n".join([r"\toprule", _row(map(_label, table.header)), r"\midrule"])
    caption = _escaped(table.caption + " (continued)" * (not is_first))
    height = min(len(table.rows), _SHORT_ROWS) + _HEAD_LINES
    lines = [
        rf"\par\penalty0\ifdim\dimexpr\pagegoal-\pagetotal<{height}\baselineskip\newpage\fi",
        r"\begingroup",
        r"\small\setlength{\tabcolsep}{3pt}\setlength{\LTpost}{4pt}\setlength{\LTcapwidth}{\linewidth}",
        "\\addtocounter{table}{-1}" * (not is_first),
        rf"\begin{{longtable}}{{{columns}}}",
        *(rf"\caption{{{caption}}} \\", head, r"\endfirsthead"),
        *(rf"\caption[]{{{caption}}} \\", head, r"\endhead"),
        r"\midrule",
        rf"\multicolumn{{{len(shares)}}}{{r}}{{Continued on next page}} \\",
        *(r"\midrule", r"\endfoot", r"\bottomrule", r"\endlastfoot"),
        *map(_row, cells),
        r"\end{longtable}",
        f"\\nopagebreak\\noindent\\emph{{Note.}} {_escaped(table.note)}\\par" * bool(table.note),
        r"\endgroup\bigskip",
    ]
    return "\n".join(filter(None, lines))
