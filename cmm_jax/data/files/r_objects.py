"""The tables among the objects of an .rda or .rds file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rdata
from rdata.parser import RObject, RObjectType

from cmm_jax.data.files.value_labels import LabelledTable, ValueLabels, without_gaps

Named = Iterable[tuple[str, RObject]]


class _Labelled(NamedTuple):
    codes: Any
    labels: ValueLabels


def r_tables(data: bytes, encoding: str | None) -> dict[str, LabelledTable]:
    """Data frames and matrices by name. Other objects are not converted, since rdata fails on some."""
    is_workspace = data.startswith(b"RD")
    parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")
    converter = rdata.conversion.SimpleConverter(
        {"factor": _factor, "haven_labelled": _haven_column},
        default_encoding=encoding or parsed.extra.encoding or "utf-8",
    )
    objects = list(_pairs(parsed.object, converter)) if is_workspace else [("", parsed.object)]
    # CoModes keeps each of its tables in a list, beside the known classes.
    return _tables(objects, converter) or _tables(_list_members(objects, converter), converter)


def _tables(objects: Named, converter: Any) -> dict[str, LabelledTable]:
    tables = {name: _table(item, converter) for name, item in objects}
    return {name: table for name, table in tables.items() if table is not None}


def _list_members(objects: Named, converter: Any) -> Iterator[tuple[str, RObject]]:
    """The members of the objects that are lists, as `list$name`, or by place where names are no guide."""
    for outer, item in objects:
        if item.info.type is RObjectType.VEC:
            stored = dict(_pairs(item.attributes, converter)).get("names")
            names = [""] * len(item.value) if stored is None else list(converter.convert(stored))
            for place, (name, member) in enumerate(zip(names, item.value, strict=True), start=1):
                yield f"{outer}${name}" if name and names.count(name) == 1 else f"{outer}[[{place}]]", member


def _pairs(node: RObject | None, converter: Any) -> Iterator[tuple[str, RObject]]:
    """The named items of an R pair list, which holds a workspace or an object's attributes."""
    while node is not None and node.info.type is RObjectType.LIST:
        yield str(converter.convert(node.tag)), node.value[0]
        node = node.value[1]


def _table(item: RObject, converter: Any) -> LabelledTable | None:
    attributes = dict(_pairs(item.attributes, converter))

    def attribute(name: str) -> Any:
        return converter.convert(attributes[name]) if name in attributes else ()

    if "data.frame" in attribute("class"):
        # Converted without its names, because rdata keeps only the last of columns that share one.
        columns = [_column(converter.convert(column)) for column in item.value]
        names, rows = attribute("names"), attribute("row.names")
    # A table() has two dimensions too, but holds counts rather than answers.
    elif len(attribute("dim")) == 2 and "table" not in attribute("class"):
        cells = _column(converter.convert(replace(item, attributes=None)))
        n_rows, n_columns = attribute("dim")
        columns = [cells[first * n_rows : (first + 1) * n_rows] for first in range(n_columns)]
        labels = attribute("dimnames") or (None, None)
        rows, names = labels.values() if isinstance(labels, Mapping) else labels
    else:
        return None
    # R stores the default row names 1, 2, ... as a missing value and a count.
    index = None if rows is None or np.ma.is_masked(rows) else pd.Index(np.asarray(rows).tolist())
    cells = [column.codes if isinstance(column, _Labelled) else column for column in columns]
    frame = pd.DataFrame(dict(enumerate(cells)), index=index)
    frame = frame if names is None else frame.set_axis(list(map(str, names)), axis=1)
    return frame, {place: one.labels for place, one in enumerate(columns) if isinstance(one, _Labelled)}


def _column(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "bi":
        return pd.array(values.tolist())
    return values if isinstance(values, pd.Categorical | _Labelled) else pd.Series(values).array


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    # addNA() makes a level of NA, which pandas cannot hold.
    levels = ["NA" if level is None else str(level) for level in attributes["levels"]]
    return pd.Categorical.from_codes(np.ma.filled(codes, 0) - 1, levels, "ordered" in attributes["class"])


def _haven_column(values: Any, attributes: Mapping[str, Any]) -> _Labelled:
    ranges = [(code, code) for code in attributes.get("na_values", ())]
    if "na_range" in attributes:
        ranges.append(tuple(attributes["na_range"]))
    labels = attributes.get("labels")
    names = {} if labels is None else {code: name for name, code in labels.to_series().items()}
    codes, names = without_gaps(pd.Series(_column(values)), names, ranges)
    return _Labelled(codes.array, ValueLabels(names, ordered=True))
