"""What one cell means: its label, the level it belongs to, and whether it marks a gap."""

from __future__ import annotations

import datetime
import decimal
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

Label = str | int | float | bool
Weights = Float[np.ndarray, " rows"]

MISSING = -1  # the model's code for a gap, repeated here because importing the model imports JAX
EVERY_COLUMN = "*"
STAR = "*"  # how Mplus writes a gap. It is no usual marker, since it may be a rating or a tick

_SPREADSHEET_ERRORS = {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!"}
USUAL_MARKERS = frozenset(
    {"NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", r"\N", ".", *_SPREADSHEET_ERRORS}
)

# An exponent needs its sign, as programs write it: "2E1" is more often a code than twenty.
_NUMBER = re.compile(r"[+-]?(\d{1,40}(\.\d{0,40})?|\.\d{1,40})([eE][+-]\d\d?)?")
# Full-width forms, the minus sign and no-break spaces, each with the ASCII character it stands for.
_LOOK_ALIKES = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x2212: 0x2D, 0xA0: 0x20, 0x202F: 0x20}
_OUTER_SPACE = re.compile(r"\A[\s\u200b\ufeff]+|(?<![\s\u200b\ufeff])[\s\u200b\ufeff]+\Z")


def clean_text(text: str) -> str:
    """Without outer spaces, visible or not, and with accents composed in one way."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", _OUTER_SPACE.sub("", text))


def _plain(label: Label) -> str:
    text = str(label)
    return text if text.isascii() else text.translate(_LOOK_ALIKES)


def as_label(value: Any) -> Label | None:
    """The cell as a plain JSON value, or None if it is empty."""
    if isinstance(value, str):
        return clean_text(value) or None
    if isinstance(value, bytes):
        return as_label(value.decode("utf-8", "backslashreplace"))
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer) and not isinstance(value, np.timedelta64):
        return int(value)
    if isinstance(value, float):
        return _float_label(float(value))
    if isinstance(value, np.floating | decimal.Decimal):
        return _float_label(float(str(value)))  # through text, so that a float32 0.1 stays 0.1
    if pd.isna(value) is True:
        return None
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return clean_text(str(value)) or None


def _float_label(number: float) -> Label | None:
    if not math.isfinite(number):
        return None if math.isnan(number) else str(number)
    return int(number) if number.is_integer() else number


def as_number(label: Label) -> int | float | None:
    """The number that a label is or spells, or None."""
    if not isinstance(label, str):
        return label
    text = _plain(label)
    if not _NUMBER.fullmatch(text):
        return None
    if text.isdigit():
        return int(text)
    exact = decimal.Decimal(text)
    return int(exact) if exact == exact.to_integral_value() else float(exact)


def unpadded(label: Label) -> str:
    """The label's text without the ".0" that gaps add to a whole number."""
    return re.sub(r"\.0*\Z", "", _plain(label))


def level_key(label: Label, *, merge_case: bool = False) -> Label:
    """Labels with equal keys are one level: 1, 1.0 and "1" share theirs."""
    number = as_number(label)
    if number is not None:
        return number
    text = _plain(label)
    return text.casefold() if merge_case else text


def sort_key(label: Label) -> tuple[Any, ...]:
    """Numbers by value, then text in dictionary order with "item 2" before "item 10"."""
    number = as_number(label)
    if number is not None:
        return (0, number)
    parts = re.split(r"([0-9]{1,40})", str(label).casefold())
    return (1, [int(part) if place % 2 else part for place, part in enumerate(parts)], label)


def as_list(values: Any) -> list[Any]:
    """An option that takes none, one or several values, as a list."""
    if values is None:
        return []
    if isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping):
        return list(values)
    return [values]


def as_labels(values: Any) -> tuple[Label, ...]:
    """The non-empty labels among none, one or several values."""
    return tuple(label for label in map(as_label, as_list(values)) if label is not None)


def listing(values: Iterable[Any], limit: int = 6) -> str:
    """The first few values, quoted and cut short, for a message."""
    items = list(values)
    shown = [text if len(text) <= 60 else text[:57] + "..." for text in map(repr, items[:limit])]
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(shown) + rest
