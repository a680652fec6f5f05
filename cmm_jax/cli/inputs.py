"""From the parsed options to a table and the library's keyword arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd

from cmm_jax.data.frames import column_names, find_column
from cmm_jax.data.markers import EVERY_COLUMN
from cmm_jax.data.reader import read_table
from cmm_jax.data.votes import load_votes
from cmm_jax.errors import CmmError

Options = dict[str, Any]


def keywords_for(function: Callable[..., Any], options: Options) -> Options:
    """The given options that `function` takes. A flag's destination is the name of its parameter."""
    return {name: options[name] for name in inspect.signature(function).parameters if name in options}


def read_input(options: Options) -> tuple[pd.DataFrame, Options]:
    """The table, and the options completed with what depends on its columns."""
    if ("file" in options) == ("example" in options):
        raise CmmError("Give either a FILE or --example.")
    options = {**options, "bins": dict(options.get("bins", ())), "missing": _markers(options)}
    if "example" in options:
        return load_votes(), {**options, "exclude": ["party", *options.get("exclude", ())]}
    return read_table(options["file"], **keywords_for(read_table, options)), options


def _markers(options: Options) -> dict[Any, list[str]]:
    markers: dict[Any, list[str]] = {EVERY_COLUMN: options.get("missing", [])}
    for column, labels in options.get("missing_in", ()):
        markers.setdefault(column, []).extend(labels)
    return markers


def kept_columns(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """The columns that --keep names."""
    names = column_names(table)
    return table.iloc[:, [find_column(names, name, "--keep") for name in options.get("keep", ())]]
