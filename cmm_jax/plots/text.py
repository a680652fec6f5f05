"""Labels in a figure: as written, in a font that has their letters, and no wider than their room."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.ft2font import FT2Font

SEPARATOR = " | "  # as in the summary: labels such as "[37, 38]" hold commas

_UNDRAWABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_SHORTEST_EMS = 3.0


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


def shorten(label: object, room: float) -> str:
    """One line of at most `room` ems. The middle goes, as survey items often differ only at the end."""
    text = _UNDRAWABLE.sub("\ufffd", " ".join(str(label).split()))
    if ems(text) <= room:
        return text
    for kept in range(min(len(text) - 1, int(3 * room)), 0, -1):
        short = text[: kept - kept // 2].rstrip() + "…" + text[len(text) - kept // 2 :].lstrip()
        if ems(short) <= room:
            return short
    return "…"


def join(labels: Sequence[object], room: float, separator: str = SEPARATOR) -> str:
    """Labels on one line. Short ones stay whole, and the long ones share what room is left."""
    left, parts = room - ems(separator) * (len(labels) - 1), {}
    for done, place in enumerate(sorted(range(len(labels)), key=lambda place: ems(str(labels[place])))):
        parts[place] = shorten(labels[place], max(left / (len(labels) - done), _SHORTEST_EMS))
        left -= ems(parts[place])
    return shorten(separator.join(parts[place] for place in range(len(labels))), room)


def wrap(labels: Sequence[object], room: float) -> list[str]:
    """Labels on as many lines as they need, broken only between two of them."""
    lines: list[str] = []
    for label in labels:
        text = shorten(label, room - ems(SEPARATOR))
        if lines and ems(lines[-1] + text + SEPARATOR) <= room:
            lines[-1] += text + SEPARATOR
        else:
            lines.append(text + SEPARATOR)
    return [*(line.rstrip() for line in lines[:-1]), lines[-1].removesuffix(SEPARATOR)]
