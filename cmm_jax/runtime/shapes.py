"""Padded array sizes. Each new shape costs a compilation, which on small data is most of the wait."""

from __future__ import annotations

from typing import Any

import numpy as np


def bucket(size: int, smallest: int = 1) -> int:
    """Round up to a power of two while that is cheap, and to a multiple of a sixteenth of one after."""
    power = 1 << (max(size, smallest) - 1).bit_length()
    step = power if power <= 256 else max(power // 16, 128)
    return -(-max(size, smallest) // step) * step


def pad_to(array: np.ndarray, shape: tuple[int, ...], fill: Any = 0) -> np.ndarray:
    """`array` in the leading corner of a larger one."""
    padded = np.full(shape, fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded
