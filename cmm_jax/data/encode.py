"""From a table to integer codes, at fitting."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.frames import (
    as_frame,
    by_column,
    column_names,
    find_column,
    is_column_name,
    read_weights,
    refuse_duplicates,
)
from cmm_jax.data.labels import as_list, listing
from cmm_jax.data.levels import ColumnOptions, EncodedColumn, encode_column
from cmm_jax.data.limits import MAX_VARIABLES
from cmm_jax.data.markers import assumed_notice, column_markers
from cmm_jax.errors import CmmError
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.memory import require_memory


class Encoded(NamedTuple):
    """A table ready for the model. The caller turns each of `notices` into a warning."""

    codebook: Codebook
    codes: Int[np.ndarray, "rows variables"]
    weights: Float[np.ndarray, " rows"]
    index: pd.Index  # type: ignore[assignment]  # hides tuple.index, which nobody needs here
    notices: tuple[str, ...]

    @property
    def n_missing(self) -> int:
        return int(np.count_nonzero(self.codes == MISSING))


def encode_table(
    table: Any,
    *,
    columns: Any = None,
    exclude: Any = None,
    weights: Any = None,
    missing: Any = None,
    not_missing: Any = None,
    bins: Mapping[Any, Any] | None = None,
    categorical: Any = None,
    merge_case: bool = False,
    keep_unused: bool = False,
) -> Encoded:
    """Find the levels of the chosen columns and code every row. The options are those of `cmm.fit`."""
    frame = as_frame(table)
    if frame.empty:
        raise CmmError(f"The table is empty: it has {len(frame)} rows and {frame.shape[1]} columns.")
    if not isinstance(bins, Mapping | None):
        raise CmmError(f"`bins` must map column names to bins, as in {{'age': 4}}; got {bins!r}.")
    names = column_names(frame)
    chosen = _choose_columns(names, columns, exclude, weights)
    require_memory(6 * len(frame) * len(chosen), "Coding the table", "Use fewer rows or columns.")
    row_weights = read_weights(frame, weights)
    if not 0 < row_weights.sum() < np.inf:
        raise CmmError(f"The weights add up to {row_weights.sum():g}; the total must be above 0 and finite.")

    markers = column_markers(names, missing, not_missing)
    binned = by_column(names, bins or {}, "bins")
    trusted = _places(names, categorical, "categorical")
    coded = []
    for place in chosen:
        options = ColumnOptions(
            markers[place], binned.get(place), place in trusted, bool(merge_case), bool(keep_unused)
        )
        coded.append(encode_column(names[place], frame.iloc[:, place], row_weights, options))
    return _assemble(coded, row_weights, frame.index)


def _places(names: Sequence[str], wanted: Any, option: str) -> list[int]:
    return [find_column(names, name, option) for name in as_list(wanted)]


def _choose_columns(names: Sequence[str], columns: Any, exclude: Any, weights: Any) -> list[int]:
    left_out = set(_places(names, exclude, "exclude"))
    if is_column_name(weights):
        left_out.add(find_column(names, weights, "weights"))
    wanted = range(len(names)) if columns is None else _places(names, columns, "columns")
    chosen = [place for place in wanted if place not in left_out]
    refuse_duplicates(names[place] for place in chosen)
    if not chosen:
        raise CmmError("No column is left to cluster. Check `columns`, `exclude` and `weights`.")
    if len(chosen) > MAX_VARIABLES:
        raise CmmError(
            f"The table has {len(chosen):,} columns to cluster, and the limit is {MAX_VARIABLES:,}. "
            "Choose some with `columns` (--columns)."
        )
    return chosen


def _assemble(
    coded: Sequence[EncodedColumn], weights: Float[np.ndarray, " rows"], index: pd.Index
) -> Encoded:
    varying = [column for column in coded if len(column.variable.levels) > 1]
    constant = tuple(column.variable.name for column in coded if len(column.variable.levels) == 1)
    if not varying:
        raise CmmError(f"Every column is constant ({listing(constant)}), so there is nothing to cluster.")
    notices = [notice for column in coded for notice in column.notices]
    if constant:
        notices.append(f"Set aside as constant, with only one level: {listing(constant, 20)}.")
    assumed_gaps = sum((column.assumed_gaps for column in coded), Counter())
    if assumed_gaps:
        notices.append(assumed_notice(assumed_gaps))
    codebook = Codebook(tuple(column.variable for column in varying), constant)
    codes = np.ascontiguousarray(np.array([column.codes for column in varying]).T)
    return Encoded(codebook, codes, weights, index, tuple(notices))
