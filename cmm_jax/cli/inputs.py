"""From the parsed options to a table and the library's keyword arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd

import cmm_jax as cmm
from cmm_jax.data.example.votes import load_votes
from cmm_jax.data.files.reader import read_table
from cmm_jax.data.labels import EVERY_COLUMN, STAR, USUAL_MARKERS, as_list
from cmm_jax.data.levels import SORTED
from cmm_jax.errors import CmmError

Options = dict[str, Any]


def keywords_for(function: Callable[..., Any], options: Options) -> Options:
    """The given options that `function` takes. A flag's destination is the name of its parameter."""
    return {name: options[name] for name in inspect.signature(function).parameters if name in options}


def read_input(options: Options) -> tuple[pd.DataFrame, Options]:
    """The table, and the options completed with what depends on its columns."""
    if ("file" in options) == ("example" in options):
        raise CmmError("Give either a FILE or --example.")
    options = dict(options)
    for name in {"bins", "levels", "multiple_choice"} & options.keys():
        options[name] = dict(options[name])
    if options.get("levels") == {SORTED: []}:
        options["levels"] = SORTED
    if "missing_in" in options:
        options["missing"] = {EVERY_COLUMN: options.get("missing", [])}
        for column, labels in options["missing_in"]:
            options["missing"].setdefault(column, []).extend(labels)
    if "file" in options and "model" in options:
        kept = [*options.get("not_missing", ()), *_marker_levels(options["model"])]
        return load_table(options, not_missing=kept)
    return load_table(options)


def load_table(options: Options, **for_reader: Any) -> tuple[pd.DataFrame, Options]:
    """The file or else the example, and the options with which to code it."""
    if "file" in options:
        reading = keywords_for(read_table, options) | for_reader
        if "blank_as_no" in options:
            reading.pop("missing", None)  # the fit applies it, and can then tell a gap from a blank
        return read_table(options["file"], **reading), options
    if "columns" not in options and options.get("model") is None:
        options = options | {"exclude": ["party", *as_list(options.get("exclude"))]}
    return load_votes(), options


def _marker_levels(model: cmm.Fit) -> frozenset[str]:
    """Usual markers that are levels of the model, like NA for Namibia. The reader must let them through."""
    covariates = model._record.covariates
    levels = [one.levels for one in model._codebook.with_gates.values()]
    levels += [one.levels for one in (covariates.factors if covariates else ())]
    levels += [known.labels] if (known := model._record.background.known) else []
    return (USUAL_MARKERS | {STAR}).intersection(level for own in levels for level in own)
