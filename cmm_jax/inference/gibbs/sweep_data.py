"""The arrays that the Gibbs sweep reads.

A row of weight 3 becomes three units, each with a class of its own. Counts are whole multiples of a
`resolution`, so that they sort fast and their log factorials come from a table. With whole weights that is
one row, and the sweep is exact in them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import gammaln

from cmm_jax.inference.neighbours import nearest_variables
from cmm_jax.model.rows import Rows, round_weights
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.shapes import bucket, pad_to

SOFT_RESOLUTION = 1 / 32  # of counts that are expected, or from fractional weights
_MAX_COUNTS = 1 << 22


class Frozen(NamedTuple):
    """Expected counts, which stand in for the units whose own `counts` were set to 0."""

    counts: Int[Array | np.ndarray, "cell_slots class_slots"]
    sizes: Int[Array | np.ndarray, " class_slots"]


class SweepData(NamedTuple):
    """Units with gaps come first. The last variable is a filler with one level that pads blocks.

    At a `power` below 1 the target has p(class) p(answers | class) raised to it.
    """

    gappy: Int[Array | np.ndarray, "variable_slots gappy_units"]
    complete: Int[Array | np.ndarray, "variable_slots complete_units"]
    counts: Int[Array | np.ndarray, " units"]
    rows: Int[Array | np.ndarray, " units"]
    resolution: Float[Array | np.ndarray, ""]
    log_factorials: Float[Array | np.ndarray, " table"]
    n_levels: Int[Array | np.ndarray, " variable_slots"]
    neighbours: Int[Array | np.ndarray, "variables neighbours"]
    predictors: Float[Array | np.ndarray, "units predictors"] | None = None
    known: Int[Array | np.ndarray, " units"] | None = None
    power: Float[Array | np.ndarray, ""] | None = None
    frozen: Frozen | None = None

    @property
    def n_variables(self) -> int:
        return len(self.n_levels) - 1


def prepare(rows: Rows, n_levels: Sequence[int], *, max_units: int | None = None) -> SweepData:
    """Expand `rows` to units. Past `max_units`, equal rows share a unit, which is no longer exact."""
    total = float(rows.weights.sum())
    resolution = 1.0 if (rows.weights % 1 == 0).all() else SOFT_RESOLUTION
    unit_weight = 1.0
    if max_units is not None:
        resolution = max(resolution, total / _MAX_COUNTS)
        unit_weight = max(1.0, total / max_units)
    row_counts = round_weights(rows.weights / resolution)
    unit_counts = max(1, round(unit_weight / resolution))
    copies = -(-row_counts // unit_counts)
    source = np.repeat(np.arange(len(copies)), copies)
    counts = np.minimum(unit_counts, row_counts[source] - unit_counts * _copy_numbers(copies)).astype(
        np.int32
    )

    has_gap = (rows.codes == MISSING).any(axis=1)[source]
    parts = [_unit_arrays(rows.codes, source[chosen], counts[chosen]) for chosen in (has_gap, ~has_gap)]
    sides = zip((has_gap, ~has_gap), parts, strict=True)
    unit_rows = np.concatenate([pad_to(source[own], part[1].shape) for own, part in sides]).astype(np.int32)
    units = rows._replace(codes=rows.codes[:, :0]).take(unit_rows)
    return SweepData(
        gappy=parts[0][0],
        complete=parts[1][0],
        counts=np.concatenate([parts[0][1], parts[1][1]]),
        rows=unit_rows,
        resolution=np.array(resolution),
        log_factorials=gammaln(np.arange(1 << int(row_counts.sum()).bit_length()) * resolution + 1),
        n_levels=np.array([*n_levels, 1], np.int32),
        neighbours=nearest_variables(rows, n_levels),
        predictors=units.predictors,
        known=units.known,
    )


def _copy_numbers(copies: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " units"]:
    return np.arange(copies.sum()) - np.repeat(np.cumsum(copies) - copies, copies)


def _unit_arrays(
    codes: Int[np.ndarray, "rows variables"],
    source: Int[np.ndarray, " units"],
    counts: Int[np.ndarray, " units"],
) -> tuple[Int[np.ndarray, "variable_slots unit_slots"], Int[np.ndarray, " unit_slots"]]:
    slots = bucket(len(source), 32) if len(source) else 0
    return pad_to(codes[source].T.astype(np.int16), (codes.shape[1] + 1, slots)), pad_to(counts, (slots,))
