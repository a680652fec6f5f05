"""Codes such as -99, 999 and * that stand apart from a scale, and probably mean "no answer"."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from cmm_jax.data.frames import distinct_labels, tally
from cmm_jax.data.labels import STAR, Label, as_number, level_key
from cmm_jax.data.survey.notes import ColumnNote
from cmm_jax.data.survey.scales import is_off_every_scale, leading_number

_LONG_CODE = re.compile(r"-?(9+[5-9]|99+\d|8+[89]|7{2,}|6{2,}|5{3,})|-(9\d|1{2,})")
_SHORT_CODES = (7, 8, 9)
_THIN_TAIL = 0.03
_LONG_SCALE = 10
_EDGE = 300
_NO_ANSWER = re.compile(
    r"\b(missing|refus|declin|do(n.?t| not) know|dk\b|no (answer|response|opinion)|inap\b|inapplicable|"
    r"not (applicable|asked|answered|ascertained|stated)|does not apply|prefer not|skipped|n/?a\b|"
    r"keine angabe|wei(ß|ss) nicht|verweigert|trifft nicht zu|ne sait pas|no sabe|no contesta)",
    re.IGNORECASE,
)
_ALSO_A_STEP = re.compile(
    r"declin(?!e[sd]? to|ed$)|trifft nicht zu|does not apply (at all|to me)", re.IGNORECASE
)


def says_no_answer(label: Label) -> bool:
    """As "Don't know" and "8 Refused" do."""
    return is_off_every_scale(label) or bool(_NO_ANSWER.search(_ALSO_A_STEP.sub("", str(label))))


def code_behind(label: Label, note: ColumnNote) -> Label:
    """What `missing` calls this label: its code if it is a value label."""
    return level_key(label if note.coded else note.codes.get(str(label), label))


def suspect_codes(counts: Mapping[Label, int], note: ColumnNote) -> list[Label]:
    """As `gap_codes`, with the codes behind value labels, and with a star that is no part of a rating."""
    found: list[Label] = [*(_labelled_gap_codes(counts, note) if note.codes else gap_codes(counts))]
    if STAR in counts and len(counts) > 1 and not any(STAR in str(one) for one in counts if one != STAR):
        found.append(STAR)
    return found


def _labelled_gap_codes(counts: Mapping[Label, int], note: ColumnNote) -> list[int]:
    """Labels settle what numbers leave open: -2, -1, 1, 2 may be a scale, or two gaps beside yes and no."""
    counts = {code_behind(label, note): count for label, count in counts.items()}
    labels = {level_key(code): label for label, code in note.codes.items()}
    named = {
        code
        for code, label in labels.items()
        if isinstance(code, int)
        and (code < 0 or code in _SHORT_CODES or _LONG_CODE.fullmatch(str(code)))
        and _NO_ANSWER.search(label)
    }
    # A scale is judged with its unused points, so that one whose low end nobody chose is not lopsided.
    scale = dict.fromkeys(labels.keys() - named, 0)
    scale |= {one: count for one, count in counts.items() if one not in named}
    bare = [code for code in gap_codes(counts) if code not in labels]
    return sorted({*named, *bare, *gap_codes(scale)}.intersection(counts))


def gap_codes(counts: Mapping[Label, int]) -> list[int]:
    """The suspect codes among a column's labels, given how often each occurs."""
    bare = {as_number(label) for label in counts if not isinstance(label, bool)}
    numbers: dict[float, int] = {}
    for label, count in counts.items():
        if (number := leading_number(label)) is not None:
            numbers[number] = numbers.get(number, 0) + count
    whole = sorted(number for number in bare if isinstance(number, int))
    long = [number for number in whole if _LONG_CODE.fullmatch(str(number))]
    scale = sorted(numbers.keys() - set(long))
    if not scale:
        return long if len(numbers) < len(counts) else []
    found = [code for code in long if _stands_apart(code, scale)]
    if len(numbers) < len(counts) and all(-9 <= number < 0 and number in whole for number in scale):
        return sorted(found + list(map(int, scale)))  # among words
    short = _negative_codes(scale) + _high_codes(scale, numbers)
    return sorted(found + [code for code in whole if code in short])


def telling_rows(numbers: np.ndarray) -> np.ndarray:
    """The rows of a measure's lowest and highest values and of a spread between, and those that are NaN."""
    values = np.unique(numbers[~np.isnan(numbers)])
    if len(values) <= 3 * _EDGE:
        return np.ones(len(numbers), bool)
    spread = values[np.linspace(0, len(values) - 1, _EDGE).astype(int)]
    return np.isnan(numbers) | np.isin(numbers, [values[:_EDGE], spread, values[-_EDGE:]])


def codes_in_column(column: pd.Series, note: ColumnNote) -> list[Label]:
    if column.dtype.kind in "iuf":
        column = column[telling_rows(column.to_numpy(np.float64, na_value=np.nan))]
    places, labels = distinct_labels(column)
    counts = zip(labels, tally(places, len(labels)).tolist(), strict=True)
    return suspect_codes({label: count for label, count in counts if label is not None and count}, note)


def _stands_apart(code: int, scale: list[float]) -> bool:
    step = max((high - low for low, high in itertools.pairwise(scale)), default=1)
    distance = max(scale[0] - code, code - scale[-1])
    return (code < 0 <= scale[0]) or distance > max(3 * step, (scale[-1] - scale[0]) / 10)


def _negative_codes(scale: list[float]) -> list[float]:
    """-1 to -9 under a scale that has no negative side of its own, or well below that side."""
    if scale[0] < -9 or scale[0] >= 0 or scale[-1] <= 0:
        return []
    negative = [number for number in scale if number < 0]
    rest = scale[len(negative) :]
    is_a_scale = len(rest) >= (2 if rest[0] <= 1 else 3) and 2 * len(rest) > rest[-1] - rest[0]
    is_a_scale |= len(rest) >= _LONG_SCALE
    if any(number % 1 for number in negative) or not (is_a_scale or negative[-1] <= -_SHORT_CODES[0]):
        return []
    if beyond := [number for number in negative if number < -scale[-1] - 1]:
        if all(number in negative for number in range(int(scale[0]), 0)):  # one unbroken scale
            return []
        return beyond if -scale[-1] in negative else negative
    lopsided = scale[-1] >= -2 * scale[0] + (0 in scale) or negative[-1] < -1
    return negative if lopsided and -scale[-1] not in negative and len(negative) <= 3 else []


def _high_codes(scale: list[float], counts: Mapping[float, int]) -> list[float]:
    """7, 8 and 9 above an unbroken short scale, unless they are the thin tail of a count."""
    rest = [number for number in scale if number >= 0]
    run = [number for place, number in enumerate(rest) if number == rest[0] + place]
    codes = rest[len(run) :]
    if not codes or rest[0] not in (0, 1) or not set(codes) <= set(_SHORT_CODES) or codes == [7]:
        return []
    top = counts[run[-1]]
    is_tail = top < _THIN_TAIL * sum(counts.values()) and max(counts[code] for code in codes) <= top + 1
    return [] if is_tail else codes
