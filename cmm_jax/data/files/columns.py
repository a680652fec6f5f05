"""From a grid of words to typed columns."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from cmm_jax.data.files.grid import Grid
from cmm_jax.data.frames import take_labels
from cmm_jax.data.labels import Label, as_number, listing, unpadded
from cmm_jax.errors import CmmError

_COMMA_NUMBER = re.compile(r"[+-]?(\d+|\d{1,3}(\.\d{3})+)(,\d+)?([eE][+-]\d+)?")
_SURELY_DECIMAL_COMMA = re.compile(r"[+-]?\d+,(\d\d?|\d{4,})")
_LEADING_ZERO = re.compile(r"[+-]?0\d")


def text_frame(names: list[str], body: Grid) -> pd.DataFrame:
    """Categorical columns of the words as written. An unnamed first column of row names is the index."""
    columns = [_categorical(cells, body.words) for cells in body.cells.T]
    index = None
    if not names[0] and len(columns[0].categories) == len(body.cells) and len(names) > 1:
        index = pd.Index(typed_values(pd.Series(columns.pop(0))))
        names = names[1:]
    if "" in names:
        example = listing(columns[names.index("")].categories, 3)
        raise CmmError(
            f"column {names.index('') + 1 + (index is not None)} holds values ({example}) but has no name. "
            "Name it, or give the header's line number with `header` (--header)."
        )
    return pd.DataFrame(dict(enumerate(columns)), index=index).set_axis(names, axis=1)


def _categorical(cells: Int[np.ndarray, " rows"], words: list[str]) -> pd.Categorical:
    places, distinct = pd.factorize(cells)
    column = pd.Categorical.from_codes(places, [words[word] for word in distinct.tolist()])
    return column.remove_categories("") if "" in column.categories else column


def has_decimal_commas(column: pd.Series) -> bool:
    """Whether every value is a number like 37,5, and one at least cannot be thousands like 1,200."""
    words = column.cat.categories
    return all(map(_COMMA_NUMBER.fullmatch, words)) and any(map(_SURELY_DECIMAL_COMMA.fullmatch, words))


def typed_values(column: pd.Series, *, decimal_comma: bool = False) -> Any:
    """A categorical column of words as numbers or booleans if nothing is lost by it, else as text."""
    words = column.cat.categories.tolist()
    if decimal_comma:
        words = [w.replace(".", "").replace(",", ".") if _COMMA_NUMBER.fullmatch(w) else w for w in words]
    return take_labels(_as_numbers(words) or _as_booleans(words) or words, column.cat.codes.to_numpy())


def _as_numbers(words: list[str]) -> list[Any] | None:
    numbers = []
    for word in words:
        number = as_number(word)
        if number is None or abs(number) > 2**53 or _LEADING_ZERO.match(word):
            return None
        numbers.append(number)
    # "1.1" beside "1.10" stays text, so that their merging is reported when the levels are found.
    if len(set(numbers)) < len(set(map(unpadded, words))):
        return None
    return numbers if all(isinstance(number, int) for number in numbers) else list(map(float, numbers))


def _as_booleans(words: list[str]) -> list[Label] | None:
    lowered = [word.lower() for word in words]
    if sorted(lowered) in (["false"], ["true"], ["false", "true"]):
        return [word == "true" for word in lowered]
    return None
