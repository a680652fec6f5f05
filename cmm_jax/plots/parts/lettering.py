"""Labels in a figure: as written, in a font that has their letters, and no wider than their room."""

from __future__ import annotations

import contextlib
import os
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.ft2font import FT2Font

from cmm_jax.data.codebook import Codebook
from cmm_jax.errors import CmmWarning

SEPARATOR = " | "  # as in the summary: labels such as "[37, 38]" hold commas

_UNDRAWABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_LONGEST_SHARED_WORD = 6
NO_FONT = "No installed font has"


def as_written(texts: Iterable[str]) -> dict[str, Any]:
    """Text properties under which `$`, `_` and backslashes are ordinary characters."""
    default = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    absent = {char for text in texts for char in text if not default.get_char_index(ord(char))}
    families, lacking = _families_with(frozenset(char for char in absent if char.isprintable()))
    if lacking:
        script = unicodedata.name(min(lacking), "these").split()[0]
        warnings.warn(
            f"{NO_FONT} the {script} characters of some labels, so they are drawn as boxes. Install one, "
            "such as Noto Sans CJK for Chinese, Japanese and Korean (apt install fonts-noto-cjk) or Noto "
            "Sans for other scripts (fonts-noto-core), and restart Python.",
            CmmWarning,
            stacklevel=1,
        )
    return {"parse_math": False, "usetex": False, "fontfamily": [*rcParams["font.family"], *families]}


@cache
def _families_with(chars: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """Families that have the characters, and those that none has. Matplotlib falls back only if told."""
    families: list[str] = []
    for entry in _upright_fonts() if chars else ():
        try:
            font = FT2Font(entry.fname)
        except (OSError, RuntimeError):  # removed since Matplotlib listed it
            continue
        if found := {char for char in chars if font.get_char_index(ord(char))}:
            families.append(entry.name)
            if not (chars := chars - found):
                break
    return families, chars


def _upright_fonts() -> Iterator[font_manager.FontEntry]:
    """Regular weights first. Matplotlib lists fonts once, at its first use, so later ones are added last."""
    manager = font_manager.fontManager

    def usable(entries: list[font_manager.FontEntry]) -> list[font_manager.FontEntry]:
        upright = [one for one in entries if one.style == "normal" and not one.name.startswith("Last Resort")]
        return sorted(upright, key=lambda one: one.weight != 400)

    listed = list(manager.ttflist)
    yield from usable(listed)
    for path in sorted(set(font_manager.findSystemFonts()) - {entry.fname for entry in listed}):
        with contextlib.suppress(OSError, RuntimeError, ValueError):  # not a font that it can draw
            manager.addfont(path)
    yield from usable(manager.ttflist[len(listed) :])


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


def folded(labels: Sequence[str], room: float) -> list[str]:
    """Each label on at most two lines of `room` ems, broken at the space that evens them most."""
    halves = []
    for words in map(str.split, labels):
        cuts = range(1, len(words)) if ems(" ".join(words)) > room else ()
        options = [(" ".join(words[:cut]), " ".join(words[cut:])) for cut in cuts] or [(" ".join(words), "")]
        halves.append(min(options, key=lambda pair: max(map(ems, pair))))
    lines = [shorten([pair[line] for pair in halves], room) for line in range(2)]
    return ["\n".join(filter(None, pair)) for pair in zip(*lines, strict=True)]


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
