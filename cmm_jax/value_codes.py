"""How a measured value travels beside the codes of levels, so that rows stay one array with one kind of gap.

Its code is the 64 bits of its float. Those of the code of a gap, -1, spell a NaN.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int


def as_codes(values: Float[np.ndarray, " *shape"]) -> Int[np.ndarray, " *shape"]:
    codes = (np.asarray(values, np.float64) + 0.0).view(np.int64)  # -0.0 becomes 0.0
    codes[np.isnan(values)] = -1
    return codes


def as_values(codes: Int[np.ndarray, " *shape"]) -> Float[np.ndarray, " *shape"]:
    """NaN in the gaps."""
    return np.asarray(codes, np.int64).view(np.float64)


def halved(
    codes: Int[np.ndarray, "rows variables"], measured: Sequence[int]
) -> Int[np.ndarray, "rows variables"]:
    """With each `measured` column as two levels, below and above its mean, for tests that count levels."""
    if not len(measured):
        return codes
    levels = codes.astype(np.int16)
    for variable in measured:
        values, shown = as_values(codes[:, variable]), codes[:, variable] != -1
        levels[:, variable] = np.where(shown, values > values[shown].sum() / max(shown.sum(), 1), -1)
    return levels
