"""Any in-memory table as a DataFrame, and its columns by name."""

from __future__ import annotations

import difflib
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from cmm_jax.data.labels import Label, Weights, as_label, as_list, as_number, listing
from cmm_jax.data.survey.headers import ROWS_TO_SEE, extra_header
from cmm_jax.data.survey.notes import add_notes
from cmm_jax.errors import CmmError, CmmWarning

_TABLE_KINDS = "a pandas, Polars or Arrow table, a 2-D array, a list of rows or a dict of columns"


class NestedValues(CmmError):
    """A column holds lists or the like."""


def as_frame(table: Any, notices: list[str] | None = None) -> pd.DataFrame:
    """The table as a DataFrame, less a survey tool's header rows. The table itself is never changed.

    Dropping such rows is told in `notices`, or without that list in a warning.
    """
    frame = plain_frame(table)
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame
    first_rows = frame.iloc[:ROWS_TO_SEE].to_numpy(object).tolist()
    header = extra_header(column_names(frame), [list(map(column_name, row)) for row in first_rows])
    if header is None:
        return frame
    body = frame.iloc[header.n_rows :]
    columns = {place: _as_numbers(body.iloc[:, place]) for place in range(body.shape[1])}
    answers = pd.DataFrame(columns, body.index).set_axis(header.names, axis=1)
    add_notes(answers, question=header.questions)
    if notices is None:
        warnings.warn(header.notice(), CmmWarning, stacklevel=4)
    else:
        notices.append(header.notice())
    return answers


def _as_numbers(column: pd.Series) -> Any:
    """Header rows turn a column of numbers into text. This turns it back, if nothing is lost."""
    try:
        places, labels = distinct_labels(column)
    except NestedValues:
        return column.array
    used = [labels[place] for place in np.unique(places)]
    if not all(label is None or re.fullmatch(r"0|-?[1-9]\d{0,14}", str(label)) for label in used):
        return column.array
    is_empty = np.array([label is None for label in labels])[places]
    return take_labels([int(as_number(label or 0) or 0) for label in labels], np.where(is_empty, -1, places))


def plain_frame(table: Any) -> pd.DataFrame:
    """The table as a DataFrame, row for row. A DataFrame is returned as it is."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, str | os.PathLike):
        raise CmmError(f"Expected a table, got the path {str(table)!r}. Read it with cmm.read_table first.")
    if isinstance(table, pd.Series):
        return table.to_frame()
    library = type(table).__module__.partition(".")[0]
    if library == "polars" and hasattr(table, "lazy"):
        return _from_polars(table.lazy().collect())
    if library == "pyarrow" and hasattr(table, "column_names"):
        return _from_arrow(table)
    if isinstance(table, Mapping):
        return _from_columns(table)
    if hasattr(table, "__array__"):
        return _from_array(table if isinstance(table, np.ma.MaskedArray) else np.asarray(table))
    if isinstance(table, list | tuple):
        return _from_rows(table)
    raise CmmError(f"Expected {_TABLE_KINDS}; got {type(table).__name__}.")


def _from_arrow(table: Any) -> pd.DataFrame:
    import pyarrow

    table = pyarrow.table(table)
    for place, column in enumerate(table.columns):
        if pyarrow.types.is_dictionary(column.type) and any(c.dictionary.null_count for c in column.chunks):
            plain = pyarrow.array(_from_dictionary(column))
            table = table.set_column(place, table.column_names[place], plain)
    return table.to_pandas(integer_object_nulls=True)


def _from_dictionary(column: Any) -> pd.Categorical:
    """An Arrow dictionary column. Each chunk has its own dictionary, which may hold nulls and repeats."""
    numbers: dict[Any, int] = {}
    codes = [np.empty(0, int)]
    for chunk in column.chunks:
        values = chunk.dictionary.to_pylist()
        lookup = [-1 if pd.isna(one) is True else numbers.setdefault(one, len(numbers)) for one in values]
        places = chunk.indices.cast("int64").fill_null(-1).to_numpy()
        codes.append(np.array([*lookup, -1])[places])
    return pd.Categorical.from_codes(np.concatenate(codes), list(numbers), ordered=column.type.ordered)


def _from_polars(table: Any) -> pd.DataFrame:
    # Column by column, because Polars' own to_pandas needs pyarrow.
    columns = {}
    for column in table.get_columns():
        values = column.to_numpy()
        if values.ndim != 1:
            values = column.to_list()
        if type(column.dtype).__name__ == "Enum":
            values = pd.Categorical(values, column.dtype.categories.to_list(), ordered=True)
        columns[column.name] = values
    return pd.DataFrame(columns)


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    if all(pd.api.types.is_scalar(value) for value in columns.values()):
        return pd.DataFrame([dict(columns)])
    try:
        return pd.DataFrame(dict(columns))
    except (ValueError, TypeError) as error:
        raise CmmError(f"The dict does not hold columns of equal length: {error}.") from error


def _from_array(array: np.ndarray) -> pd.DataFrame:
    if array.ndim != (1 if array.dtype.names else 2):
        raise CmmError(f"Expected a 2-D array of rows by columns; got one of shape {array.shape}.")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    return pd.DataFrame(array.astype(object) if array.dtype.kind == "S" else array, copy=False)


def _from_rows(rows: Sequence[Any]) -> pd.DataFrame:
    if all(isinstance(row, Mapping) for row in rows):
        return pd.DataFrame([dict(row) for row in rows])
    for number, row in enumerate(rows):
        if isinstance(row, Mapping) or not pd.api.types.is_list_like(row) or not hasattr(row, "__len__"):
            raise CmmError(f"Expected a list of rows, but item {number} is {listing([row])}.")
        if len(row) != len(rows[0]):
            raise CmmError(
                f"Row {number} has {len(row)} values and row 0 has {len(rows[0])}. Write None for a gap."
            )
    listed = [row.tolist() if hasattr(row, "tolist") else row for row in rows]
    return pd.DataFrame(listed, dtype=object)


def column_name(name: Any) -> str:
    """Column names are text without outer spaces; an array's are "0", "1" and so on."""
    label = as_label(name)
    return "" if label is None else str(label)


def column_names(frame: pd.DataFrame) -> list[str]:
    return [column_name(name) for name in frame.columns]


def refuse_duplicates(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise CmmError(f"Duplicate column names: {listing(repeated)}. Give each column a name of its own.")


def match_column(names: Sequence[str], wanted: Any) -> int | None:
    """Where `wanted` is among `names`. An exact match comes before one that ignores case."""
    name = column_name(wanted)
    found = [place for place, other in enumerate(names) if other == name]
    found = found or [place for place, other in enumerate(names) if other.casefold() == name.casefold()]
    if len(found) > 1:
        raise CmmError(
            f"Duplicate column names: {listing(names[place] for place in found)} all match {name!r}. "
            "Give each column a name of its own."
        )
    return found[0] if found else None


def find_column(names: Sequence[str], wanted: Any, option: str) -> int:
    """Like `match_column`, with an error that names the option when there is no match."""
    place = match_column(names, wanted)
    if place is None:
        close = difflib.get_close_matches(column_name(wanted), names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listing(names, 20)}."
        raise CmmError(f"There is no column {column_name(wanted)!r}, which `{option}` names. {hint}")
    return place


def column_places(names: Sequence[str], wanted: Any, option: str) -> list[int]:
    return [find_column(names, name, option) for name in as_list(wanted)]


def find_columns(names: Sequence[str], wanted: Any, option: str) -> list[int]:
    """Every column that has one of the `wanted` names, which may be repeated among `names`."""
    distinct = list(dict.fromkeys(names))
    found = {distinct[place] for place in column_places(distinct, wanted, option)}
    return [place for place, name in enumerate(names) if name in found]


def by_column(names: Sequence[str], settings: Mapping[Any, Any], option: str) -> dict[int, Any]:
    """An option given for each column, keyed by the column's position."""
    return {find_column(names, name, option): value for name, value in settings.items()}


def has_own_order(column: pd.Series) -> bool:
    return bool(getattr(getattr(column.dtype, "pyarrow_dtype", column.dtype), "ordered", False))


def distinct_labels(column: pd.Series) -> tuple[Int[np.ndarray, " rows"], list[Label | None]]:
    """Each row's place in a list of the column's labels. The list ends with None, for place -1."""
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered"):  # an Arrow dictionary
        column = pd.Series(_from_dictionary(column.array.__arrow_array__()))
    elif isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
        column = column.astype(column.dtype.newbyteorder("="))
    if isinstance(column.dtype, pd.CategoricalDtype):
        places, values = column.cat.codes.to_numpy(), column.cat.categories
    else:
        try:
            places, values = pd.factorize(column)
        except (TypeError, NotImplementedError) as error:
            raise NestedValues(
                f"Column {column_name(column.name)!r} holds lists or other nested values, not labels. "
                "Leave it out with `exclude` (--exclude)."
            ) from error
    # Iterating an index would widen float32 and lose its short spelling.
    cells = values.to_numpy() if values.dtype.kind == "f" else values.tolist()
    return places, [*map(as_label, cells), None]


def tally(
    places: Int[np.ndarray, " rows"], n_labels: int, weights: Weights | None = None
) -> Shaped[np.ndarray, " labels"]:
    """The number or weight of rows at each place of `distinct_labels`. Empty cells are not counted."""
    return np.bincount(places.astype(np.intp) + 1, weights, minlength=n_labels + 1)[1:]


def take_labels(labels: Sequence[Label], places: Int[np.ndarray, " rows"]) -> Any:
    """The labels at `places`, with a gap for -1, in the plainest pandas array that holds them."""
    values = pd.Series(labels, dtype=object)
    kinds = set(map(type, labels))
    if kinds in ({int}, {bool}) and (places < 0).any():
        values = values.infer_objects().convert_dtypes()
    elif len(kinds) == 1:
        values = values.infer_objects()
    return values.array.take(places, allow_fill=True)


def is_column_name(weights: Any) -> bool:
    return isinstance(weights, str | int | np.integer)


def read_weights(frame: pd.DataFrame, weights: Any) -> Weights:
    """Checked row weights from a column's name or from one number a row; ones for None."""
    if weights is None:
        return np.ones(len(frame))
    if is_column_name(weights):
        column = frame.iloc[:, find_column(column_names(frame), weights, "weights")]
        subject = f"The weight column {column_name(column.name)!r}"
    else:
        column, subject = _weights_by_row(frame, weights), "`weights`"
    values = as_floats(column)
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        row = int(bad.argmax())
        raise CmmError(
            f"{subject} has {_weight_fault(column.iloc[row], values[row])} in row {frame.index[row]} "
            f"({int(bad.sum()):,} bad in all). Every weight must be a finite number, 0 or more."
        )
    return values


def _weights_by_row(frame: pd.DataFrame, weights: Any) -> pd.Series:
    values = weights if isinstance(weights, pd.Series) else np.asarray(weights, dtype=object)
    if values.shape != (len(frame),):
        raise CmmError(
            f"`weights` must be a column's name or one number for each of the {len(frame):,} rows; "
            f"got shape {values.shape}."
        )
    if not isinstance(values, pd.Series):
        return pd.Series(values).infer_objects()
    if not values.index.equals(frame.index) and frame.index.isin(values.index).all():
        raise CmmError(
            "`weights` is a Series whose index is in another order than the table's. Pass "
            "weights.loc[table.index] to match by label, or weights.to_numpy() to match by position."
        )
    return values


def as_floats(column: pd.Series) -> Float[np.ndarray, " rows"]:
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan, copy=True)
    places, labels = distinct_labels(column)
    return np.array([None if label is None else as_number(label) for label in labels], np.float64)[places]


def _weight_fault(cell: Any, value: float) -> str:
    label = as_label(cell)
    if label is None:
        return "a missing weight"
    if label in ("inf", "Inf", "-inf", "-Inf"):
        return "an infinite weight"
    return f"the negative weight {label}" if value < 0 else f"{label!r}, which is not a number,"
