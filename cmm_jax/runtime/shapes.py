"""Padded array sizes. Each new shape costs a compilation, which on small data is most of the wait."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

FEW_ROWS = 2048  # on so few, compiling costs more than running, so tables share a few shapes


class Slots(NamedTuple):
    """What rows and classes are padded to, and the least room for a measurement's blocks and columns."""

    rows: int
    classes: int
    blocks: int = 1
    columns: int = 1
    rough: bool = False  # whether its dearest sums may be in float32


def rung(size: int, smallest: int, factor: int = 2) -> int:
    """The least of `smallest` times a power of `factor` that holds `size`."""
    return smallest if size <= smallest else rung(size, factor * smallest, factor)


def chunks(n_rows: int, width: int, entries: int = 1 << 21) -> Iterator[slice]:
    """Runs of rows short enough that `width` numbers for each are at most so many `entries`."""
    size = 1 << max((entries // width).bit_length() - 1, 0)
    return (slice(first, first + size) for first in range(0, n_rows, size))


def bucket(size: int, smallest: int = 1) -> int:
    """Round up to a power of two while that is cheap, and to a multiple of a sixteenth of one after."""
    power = 1 << (max(size, smallest) - 1).bit_length()
    step = power if power <= 256 else max(power // 16, 128)
    return -(-max(size, smallest) // step) * step


def pad_to(array: Any, shape: tuple[int, ...], fill: Any = 0) -> np.ndarray:
    """`array` in the leading corner of a larger one."""
    padded = np.full(shape, fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def stack(trees: Sequence[Any]) -> Any:
    """Trees of arrays as one, with a leading axis. Smaller arrays are padded with zeros."""

    def stack_leaves(*leaves: Any) -> np.ndarray:
        shape = tuple(map(max, zip(*map(np.shape, leaves), strict=True)))
        return np.stack([leaf if np.shape(leaf) == shape else pad_to(leaf, shape) for leaf in leaves])

    return jax.tree.map(stack_leaves, *trees)
