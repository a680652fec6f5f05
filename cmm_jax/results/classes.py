"""What a fit's classes are called: by their numbers, or by the names that the user gave them."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmm_jax.data.labels import listing
from cmm_jax.errors import CmmError

_LONGEST_NAME = 200


@dataclass(frozen=True)
class Classes:
    """`names` is empty, or has one for each class. A class's number is its place, with or without a name."""

    count: int
    names: tuple[str, ...] = ()

    @property
    def labels(self) -> tuple[int | str, ...]:
        return self.names or tuple(range(self.count))

    @property
    def titles(self) -> list[str]:
        """For headings and legends."""
        return list(self.names) or [f"Class {number}" for number in range(self.count)]

    @property
    def mentions(self) -> list[str]:
        """For sentences."""
        return [f"class {label!r}" for label in self.labels]

    def index(self, name: str = "class") -> pd.Index:
        return pd.Index(self.names, name=name) if self.names else pd.RangeIndex(self.count, name=name)

    def column(self, classes: Any) -> Any:
        """Names are categorical, so that grouping and pivoting keep their order."""
        return pd.Categorical.from_codes(classes, list(self.names)) if self.names else np.asarray(classes)

    def named(self, table: pd.DataFrame) -> pd.DataFrame:
        """With labels for the numbers in the columns `class` and `versus`."""
        return table.assign(
            **{name: self.column(table[name]) for name in ("class", "versus") if name in table}
        )

    def number(self, given: Any, option: str) -> int:
        if isinstance(given, str) and given in self.names:
            return self.names.index(given)
        is_whole = isinstance(given, numbers.Integral) and not isinstance(given, bool)
        if (is_whole or (isinstance(given, str) and given.isdecimal())) and 0 <= int(given) < self.count:
            return int(given)
        names = f"{listing(self.names, 12)}, or by number " * bool(self.names)
        raise CmmError(f"`{option}` has {given!r}, which is no class. They are {names}0 to {self.count - 1}.")

    def order_from(self, reference: Any) -> tuple[int, ...]:
        """The `reference`, by default the first class, and then the others."""
        first = 0 if reference is None else self.number(reference, "reference")
        return (first, *(number for number in range(self.count) if number != first))

    def renaming(self, given: Any) -> tuple[list[int], tuple[str, ...]]:
        """The new order and the new names, from `{class: name}` or from a name for each class in turn."""
        if isinstance(given, str | bytes | set | frozenset) or not isinstance(given, Iterable):
            raise CmmError(
                f"Give the class names as {{class: name}}, in their new order, or as a list; got {given!r}."
            )
        pairs = list(given.items() if isinstance(given, Mapping | pd.Series) else enumerate(given))
        if len(pairs) != self.count:
            raise CmmError(
                f"The fit has {self.count} class(es), {listing(self.labels, 12)}, and {len(pairs)} name(s) "
                "were given. Name every class once."
            )
        order, names = [self.number(old, "names") for old, _ in pairs], [name for _, name in pairs]
        if lacking := [label for number, label in enumerate(self.labels) if number not in order]:
            raise CmmError(
                f"A class is named twice, and {listing(lacking)} not at all. Name every class once."
            )
        if fault := names_fault(names):
            raise CmmError(f"The class names must {fault}.")
        return order, tuple(map(str, names))


def names_fault(names: Sequence[Any]) -> str | None:
    """The rule that these names break."""
    for name in names:
        if not isinstance(name, str):
            return f"be text, such as 'Class 1', since a number stands for a class's place; got {name!r}"
        if not name.strip() or len(name) > _LONGEST_NAME:
            return f"have 1 to {_LONGEST_NAME} characters, not all of them spaces; got {listing([name])}"
    plain = [name.strip() for name in names]
    twice = [name for place, name in enumerate(plain) if name in plain[:place]]
    return f"differ from each other; {listing(twice[:1])} comes twice" if twice else None
