"""Labels in a figure: as written, in a font that has their letters, and no wider than their room."""

from __future__ import annotations

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.ft2font import FT2Font

from cmm_jax.data.codebook import Codebook

SEPARATOR = " | "  # as in the summary: labels such as "[37, 38]" hold commas

_UNDRAWABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_LONGEST_SHARED_WORD = 6


def as_written(texts: Iterable[str]) -> dict[str, Any]:
    """Text properties under which `$`, `_` and backslashes are ordinary characters."""
    default = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    absent = {char for text in texts for char in text if not default.get_char_index(ord(char))}
    return {
        "parse_math": False,
        "usetex": False,
        "fontfamily": [*rcParams["font.family"], *_families_with(frozenset(absent))],
    }


@cache
def _families_with(chars: frozenset[str]) -> list[str]:
    """Matplotlib falls back only on the fonts it is told about."""
    families: list[str] = []
    for entry in font_manager.fontManager.ttflist:
        if not chars:
            break
        if entry.style == "normal" and entry.weight == 400 and not entry.name.startswith("Last Resort"):
            try:
                font = FT2Font(entry.fname)
            except (OSError, RuntimeError):  # removed since Matplotlib listed it
                continue
            if found := {char for char in chars if font.get_char_index(ord(char))}:
                families.append(entry.name)
                chars -= found
    return families


def ems(text: str) -> float:
    """A generous width, in units of the font size. The report's reader may have other fonts than ours."""
    return sum(map(_char_ems, text))


def _char_ems(char: str) -> float:
    if unicodedata.east_asian_width(char) in "WF" or char in "MWmw@%…":
        return 1.0
    if char in " |.,:;'ijlft":
        return 0.36
    return 0.76 if char.isupper() or not char.isascii() else 0.64


def shorten(labels: Iterable[object], room: float) -> list[str]:
    """Each label on one line of at most `room` ems. Any that would look alike show where they differ."""
    texts = [_UNDRAWABLE.sub("\ufffd", " ".join(str(label).split())) for label in labels]
    short, sources = {text: _elide(text, room) for text in texts}, defaultdict(list)
    for text, elided in short.items():
        sources[elided].append(text)
    for alike in sources.values():
        if len(alike) > 1:
            start, end = _shared_start(alike), _shared_start([text[::-1] for text in alike])
            cores = ["…" * (start > 0) + text[start : len(text) - end] + "…" * (end > 0) for text in alike]
            if sum(map(len, cores)) < sum(map(len, alike)):
                short.update(zip(alike, shorten(cores, room), strict=True))
    return [short[text] for text in texts]


def _elide(text: str, room: float) -> str:
    """The middle goes, as survey items often differ only at the end."""
    if ems(text) <= room:
        return text
    for kept in range(min(len(text) - 1, int(3 * room)), 0, -1):
        short = text[: kept - kept // 2].rstrip() + "…" + text[len(text) - kept // 2 :].lstrip()
        if ems(short) <= room:
            return short
    return "…"


def _shared_start(texts: list[str]) -> int:
    """The length of what all texts start with: whole words, unless the last of them is long."""
    shared = os.path.commonprefix(texts)  # noqa: RUF071 (these are not paths)
    words = shared.rfind(" ") + 1
    return words if len(shared) - words <= _LONGEST_SHARED_WORD else len(shared)


def short_levels(codebook: Codebook, room: float) -> list[list[str]]:
    return [shorten(variable.levels, room) for variable in codebook.variables]


def wrap(texts: Sequence[str], room: float) -> list[str]:
    """Shortened texts, with bars between them, on as many lines as they need."""
    lines = [texts[0]]
    for text in texts[1:]:
        if ems(lines[-1] + SEPARATOR + text) <= room:
            lines[-1] += SEPARATOR + text
        else:
            lines[-1] += SEPARATOR.rstrip()
            lines.append(text)
    return lines
