"""A value of a JSON document that knows its place there, so that every fault is named."""

from __future__ import annotations

import math
from typing import Any

from cmm_jax.errors import CmmError

SUM_TOLERANCE = 1e-8
LARGEST = 1e300
_KINDS = {list: "a list", dict: "an object", str: "text", bool: "true or false", int: "a whole number"}


class Node:
    def __init__(self, value: Any, place: str) -> None:
        self.value, self.place = value, place

    def require(self, holds: object, rule: str) -> None:
        if not holds:
            raise CmmError(f"the file is damaged: {self.place.lstrip('.') or 'it'} must {rule}.")

    def of(self, kind: type) -> Any:
        self.require(type(self.value) is kind, f"be {_KINDS[kind]}")
        return self.value

    def __getitem__(self, field: str) -> Node:
        self.require(field in self.of(dict), f"have the field {field!r}")
        return Node(self.value[field], f"{self.place}.{field}")

    def entries(self, least: int = 0, most: float = math.inf) -> list[Node]:
        allowed = (
            f"at least {least}" if most == math.inf else least if least == most else f"{least} to {most}"
        )
        self.require(least <= len(self.of(list)) <= most, f"have {allowed} entries")
        return [Node(entry, f"{self.place}[{number}]") for number, entry in enumerate(self.value)]

    def texts(self) -> tuple[str, ...]:
        return tuple(entry.of(str) for entry in self.entries())

    def number(self, least: float = -LARGEST, most: float = LARGEST) -> float:
        self.require(type(self.value) in (int, float), "be a number")
        self.require(least <= self.value <= most, f"lie between {least:g} and {most:g}")
        return float(self.value)

    def numbers(self, count: int, least: float, most: float) -> list[float]:
        return [entry.number(least, most) for entry in self.entries(count, count)]

    def whole(self, least: int, most: int = 2**63) -> int:
        self.number(least, most)
        return self.of(int)

    def require_total(self, total: float) -> None:
        self.require(abs(total - 1) <= SUM_TOLERANCE, "have probabilities that add up to 1")
