"""What each row shows of each block, as an index into a table of distinct patterns.

A pattern is a block's levels with any gaps. It is linked to the cells that agree with it, so its
probability is a sum over its links and rows with gaps need no code of their own.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from cmm_jax.errors import CmmError
from cmm_jax.model.structure import MISSING, Structure

NOTHING_SEEN = 0  # the pattern of a wholly missing block: no links, probability 1
_MAX_LINKS = 50_000_000


class Patterns(NamedTuple):
    """Links are sorted by pattern, and there are never more patterns than links plus one."""

    row_pattern: Int[Array | np.ndarray, "blocks rows"]
    link_pattern: Int[Array | np.ndarray, " links"]
    link_cell: Int[Array | np.ndarray, " links"]


def find_patterns(structure: Structure, codes: Int[Array | np.ndarray, "rows variables"]) -> Patterns:
    """Index the patterns that occur in `codes`, or every possible one if `codes` is being traced."""
    traced = isinstance(codes, jax.core.Tracer)
    codes = codes if traced else np.asarray(codes)
    xp = jnp if traced else np
    row_pattern, link_pattern, link_cell = [], [], []
    first_pattern = NOTHING_SEEN + 1
    for block, shape, span in zip(structure.blocks, structure.shapes, structure.spans, strict=True):
        # A gap is digit 0, so key 0 is the block with nothing seen.
        keys = xp.zeros(len(codes), np.int32)
        for variable, levels in zip(block, shape, strict=True):
            keys = keys * (levels + 1) + codes[:, variable] - MISSING
        if traced:
            _check_links(math.prod(2 * levels for levels in shape), shape)
        occurs = np.full(math.prod(levels + 1 for levels in shape), traced)
        if not traced:
            occurs[keys] = True
        occurs[0] = False
        numbers = np.where(occurs, first_pattern - 1 + np.cumsum(occurs), NOTHING_SEEN).astype(np.int32)
        patterns, cells = _agreeing_cells(shape, np.flatnonzero(occurs))
        row_pattern.append(xp.asarray(numbers)[keys])
        link_pattern.append(first_pattern + patterns)
        link_cell.append(span.start + cells)
        first_pattern += int(occurs.sum())
    return Patterns(
        xp.stack(row_pattern),
        np.concatenate(link_pattern, dtype=np.int32),
        np.concatenate(link_cell, dtype=np.int32),
    )


def _agreeing_cells(
    shape: tuple[int, ...], keys: Int[np.ndarray, " patterns"]
) -> tuple[Int[np.ndarray, " links"], Int[np.ndarray, " links"]]:
    """Every pair of a pattern and a cell that completes it."""
    digits = np.unravel_index(keys, [levels + 1 for levels in shape])
    patterns, cells = np.arange(len(keys)), np.zeros(len(keys), np.int64)
    for levels, digit in zip(shape, digits, strict=True):
        seen = digit[patterns] + MISSING
        copies = np.where(seen == MISSING, levels, 1)
        _check_links(int(copies.sum()), shape)
        copy_number = np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies, copies)
        cells = np.repeat(cells * levels + np.maximum(seen, 0), copies) + copy_number
        patterns = np.repeat(patterns, copies)
    return patterns, cells


def _check_links(n_links: int, shape: tuple[int, ...]) -> None:
    if n_links > _MAX_LINKS:
        raise CmmError(
            f"A block of {len(shape)} variables and {math.prod(shape):,} cells has too many patterns of "
            "missing values to sum over. Split it into smaller blocks."
        )
