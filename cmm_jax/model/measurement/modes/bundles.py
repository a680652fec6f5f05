"""The arrays that EM runs on, padded so that many structures share one compilation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cmm_jax.model.measurement.modes.patterns import NOTHING_SEEN, Patterns, find_patterns
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.runtime.shapes import bucket, pad_to

_CHUNK_ROWS = 128  # a chunk's class probabilities stay in a CPU's first cache
_ACCELERATOR_CHUNK_ROWS = 2**17  # there each turn of a loop launches kernels, so turns must be few
_BUNDLE_FROM_ROWS = 8192
_BUNDLE_PATTERNS = (256, 1024)  # at the least, and where there are rows enough to pay for their table
_ROWS_A_PATTERN = 32
_BUNDLE_BLOCKS = 10
MULTIPLIED_BUNDLES = 5

# Small tables share one compilation: compiling takes a second, and their padding next to nothing.
_SHARED_CHUNKS, _SHARED_CHUNK_ROWS, _SHARED_VARIABLES = 32, 64, 32


class EmLayout(NamedTuple):
    """Rows and structure as arrays.

    On many rows, neighbouring blocks with few patterns are read together as a bundle, which saves
    passes over the rows. On few rows every bundle is one block.
    """

    row_bundled: Int[Array | np.ndarray, "chunks bundle_slots chunk_rows"]
    weights: Float[Array | np.ndarray, "chunks chunk_rows"]
    n_chunks: Int[Array | np.ndarray, ""]
    n_bundles: Int[Array | np.ndarray, ""]
    bundled_patterns: Int[Array | np.ndarray, "bundle_blocks bundled"]
    link_pattern: Int[Array | np.ndarray, " links"]
    link_cell: Int[Array | np.ndarray, " links"]
    cell_block: Int[Array | np.ndarray, " cell_slots"]
    cell_shared: Bool[Array | np.ndarray, " cell_slots"]
    block_start: Int[Array | np.ndarray, " block_slots"]
    block_cells: Int[Array | np.ndarray, " block_slots"]


def lay_out(structure: Structure, rows: Rows, *, least_cells: int = 1, shared: bool = False) -> EmLayout:
    """The layout of one problem. Structures with up to `least_cells` cells get the same shapes.

    So do all small tables, if `shared`.
    """
    patterns = find_patterns(structure, rows.codes)
    n_rows, n_variables = rows.codes.shape
    row_bundled, bundled_patterns = _bundle(patterns, enabled=n_rows >= _BUNDLE_FROM_ROWS)
    n_bundles = len(row_bundled)
    on_cpu = jax.default_backend() == "cpu"
    n_chunks = -(-bucket(n_rows, 32) // (_CHUNK_ROWS if on_cpu else _ACCELERATOR_CHUNK_ROWS))
    chunk_rows = -(-bucket(n_rows, 32) // n_chunks)
    bundle_slots = n_variables if n_rows < _BUNDLE_FROM_ROWS else bucket(n_bundles)
    if n_rows >= _BUNDLE_FROM_ROWS and n_bundles <= MULTIPLIED_BUNDLES:
        bundle_slots = max(n_bundles, MULTIPLIED_BUNDLES - 1)
    if shared := shared and is_small(rows):
        n_chunks = _SHARED_CHUNKS if on_cpu else 1
        chunk_rows = _SHARED_CHUNKS * _SHARED_CHUNK_ROWS // n_chunks
        bundle_slots = n_variables = _SHARED_VARIABLES
    row_bundled = pad_to(row_bundled, (bundle_slots, n_chunks * chunk_rows))

    # One more block, with a cell or more, takes the spare cells and links.
    cell_slots = _slots(structure.total_cells + 1, least_cells)
    # A pattern with gaps links to several cells.
    least_links = 2 * least_cells if shared or (rows.codes == MISSING).any() else least_cells + 1
    # Patterns get as many slots as links. The first is NOTHING_SEEN, and the spare links need the last.
    link_slots = _slots(len(patterns.link_cell) + 2, max(least_links, cell_slots))
    bundled_slots = _slots(bundled_patterns.shape[1], link_slots)
    block_cells = pad_to(np.array(structure.n_cells, np.int32), (n_variables + 1,))
    block_cells[-1] = cell_slots - structure.total_cells
    return EmLayout(
        row_bundled=np.ascontiguousarray(row_bundled.reshape(-1, n_chunks, chunk_rows).swapaxes(0, 1)),
        weights=pad_to(rows.weights.astype(float), (n_chunks * chunk_rows,)).reshape(n_chunks, -1),
        n_chunks=np.array(-(-n_rows // chunk_rows), np.int32),
        n_bundles=np.array(n_bundles, np.int32),
        bundled_patterns=pad_to(bundled_patterns, (len(bundled_patterns), bundled_slots), NOTHING_SEEN),
        link_pattern=pad_to(np.asarray(patterns.link_pattern), (link_slots,), link_slots - 1),
        link_cell=pad_to(np.asarray(patterns.link_cell), (link_slots,), cell_slots - 1),
        cell_block=np.repeat(np.arange(n_variables + 1, dtype=np.int32), block_cells),
        cell_shared=pad_to(structure.is_shared.repeat(structure.n_cells), (cell_slots,)),
        block_start=(np.cumsum(block_cells) - block_cells).astype(np.int32),
        block_cells=block_cells,
    )


def is_small(rows: Rows) -> bool:
    n_rows, n_variables = rows.codes.shape
    return n_rows <= _SHARED_CHUNKS * _SHARED_CHUNK_ROWS and n_variables <= _SHARED_VARIABLES


def stack_layouts(layouts: Sequence[EmLayout]) -> EmLayout:
    """Layouts of one structure on several data sets, with a leading axis for `vmap` or `lax.map`."""
    cell_slots = len(layouts[0].cell_block)
    link_slots = max(len(layout.link_cell) for layout in layouts)
    fills = {"link_pattern": link_slots - 1, "link_cell": cell_slots - 1}

    def stack(field: str) -> np.ndarray:
        arrays = [np.asarray(getattr(layout, field)) for layout in layouts]
        shape = tuple(max(sizes) for sizes in zip(*(array.shape for array in arrays), strict=True))
        return np.stack([pad_to(array, shape, fills.get(field, 0)) for array in arrays])

    return EmLayout(*map(stack, EmLayout._fields))


def _slots(needed: int, least: int) -> int:
    """`least` if that is enough, or else a power of two, so that few sizes occur."""
    return least if needed <= least else 1 << (needed - 1).bit_length()


def _bundle(
    patterns: Patterns, *, enabled: bool
) -> tuple[Int[np.ndarray, "bundles rows"], Int[np.ndarray, "bundle_blocks bundled"]]:
    """Each row's combination of patterns in each bundle, and the patterns that make up each combination."""
    row_pattern = np.asarray(patterns.row_pattern)
    if not enabled:
        return row_pattern, np.arange(int(patterns.link_pattern.max(initial=0)) + 1, dtype=np.int32)[None]
    occurring = [np.flatnonzero(np.bincount(seen)).astype(np.int32) for seen in row_pattern]
    bundles: list[list[int]] = [[]]
    combinations, most = 1, np.clip(row_pattern.shape[1] // _ROWS_A_PATTERN, *_BUNDLE_PATTERNS)
    for block, choices in enumerate(occurring):
        combinations *= len(choices)
        if bundles[-1] and (combinations > most or len(bundles[-1]) == _BUNDLE_BLOCKS):
            bundles.append([])
            combinations = len(choices)
        bundles[-1].append(block)

    row_bundled = np.zeros((len(bundles), row_pattern.shape[1]), np.int32)
    members: list[np.ndarray] = []
    for numbers, bundle in zip(row_bundled, bundles, strict=True):
        for block in bundle:
            choices = occurring[block]
            place = np.searchsorted(choices, np.arange(choices[-1] + 1)).astype(np.int32)
            numbers[:] = numbers * len(choices) + place[row_pattern[block]]
        numbers += sum(earlier.shape[1] for earlier in members)
        grid = np.stack(np.meshgrid(*(occurring[block] for block in bundle), indexing="ij"))
        grid = grid.reshape(len(bundle), -1)
        members.append(pad_to(grid, (max(map(len, bundles)), grid.shape[1]), NOTHING_SEEN))
    return row_bundled, np.concatenate(members, axis=1)
