"""Checks of arguments, for every layer."""

from __future__ import annotations

import math
import numbers

from cmm_jax.errors import CmmError


def whole_number(value: object, name: str, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) < 2**63:
        raise CmmError(f"`{name}` must be a whole number, {least} or more; got {value!r}.")
    if most is not None and int(value) > most:
        raise CmmError(f"`{name}` is {int(value):,}, and the limit is {most:,}. Lower it.")
    return int(value)


def positive(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise CmmError(f"`{name}` must be a finite number above 0; got {value!r}.")
    return float(value)
