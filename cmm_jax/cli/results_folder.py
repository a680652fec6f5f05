"""The files of a results folder, which the commands and batch runs write alike."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import cmm_jax as cmm
from cmm_jax.data.files.csv_writer import write_csv
from cmm_jax.data.frames import column_names, column_places
from cmm_jax.data.labels import as_list
from cmm_jax.data.study.reading import lost_items
from cmm_jax.errors import CmmError
from cmm_jax.results.classes import Classes
from cmm_jax.results.study.second_steps import Asked, named_columns
from cmm_jax.runtime.atomic import atomic_path, write_text

REPORT = "report.html"
FIT_FILES = ("model.json", "memberships.csv", REPORT)
SAMPLE_FILES = ("posterior.nc", "memberships.csv", REPORT)
MARGINAL_FILES = ("marginal_likelihood.csv",)
_OWN_NAME = re.compile(r"class|p_\d+")  # of a column of the memberships
_NO_REPORT = (
    "The draws are safe in posterior.nc. To draw the report from them, call "
    "cmm_jax.posterior_report(arviz.from_netcdf('posterior.nc'), 'report.html', overwrite=True)."
)


def kept_columns(table: pd.DataFrame, wanted: Any, option: str) -> pd.DataFrame:
    """The columns to copy into the memberships. `option` names the setting in an error."""
    kept = table.iloc[:, column_places(column_names(table), wanted, option)]
    return kept.rename(columns=lambda name: f"input_{name}" if _OWN_NAME.fullmatch(str(name)) else name)


def leaving_out_steps(table: pd.DataFrame, options: dict[str, Any], steps: dict[str, Any]) -> dict[str, Any]:
    """The fit's options, with the columns of the second steps left out of the clustering."""
    names = named_columns(table, Asked(**steps))
    if not names:
        return options
    for text in lost_items(column_names(table), options, dict.fromkeys(names, "second step")):
        warnings.warn(text, cmm.CmmWarning, stacklevel=1)
    return options | {"exclude": [*as_list(options.get("exclude")), *names]}


def check_classes(n_classes: Any, names: Any, reference: Any) -> None:
    """Before a fit, so that none is lost to them. Both need to know how many classes there will be."""
    if names is None and reference is None:
        return
    counts = as_list(n_classes)
    if len(counts) != 1 or not isinstance(counts[0], int):
        raise CmmError(
            "Class names and a reference class need one number of classes, as in --classes 3 (n_classes = "
            "3). Or choose the model first, and give them to `cmm export`."
        )
    Classes(counts[0], () if names is None else Classes(counts[0]).renaming(names)[1]).order_from(reference)


def with_names(result: cmm.Fit, names: Any) -> cmm.Fit:
    return result if names is None else result.rename_classes(names)


def write_fit(result: cmm.Fit, kept: pd.DataFrame, folder: Path, **steps: Any) -> None:
    """`steps` are the keywords of `report`."""
    model, memberships, report = (folder / name for name in FIT_FILES)
    result.save(model)
    write_memberships(result.predict_proba(), kept, memberships)
    result.report(report, **steps)


def write_sample(idata: Any, kept: pd.DataFrame, folder: Path) -> None:
    """The report is a stand-in, until `add_posterior_report` replaces it."""
    posterior, memberships, report = (folder / name for name in SAMPLE_FILES)
    with atomic_path(posterior) as scratch:
        scratch.write_bytes(_as_netcdf(idata))
    write_memberships(cmm.class_probabilities(idata), kept, memberships)
    write_text(
        report, f"<!DOCTYPE html>\n<title>No report</title>\n<p>The report is not finished. {_NO_REPORT}\n"
    )


def add_posterior_report(idata: Any, folder: Path) -> None:
    """Once the draws are in their place, so that neither an error here nor a kill can cost them."""
    try:
        cmm.posterior_report(idata, folder / REPORT, overwrite=True)
    except Exception as error:
        reason = str(error).rstrip(".") or type(error).__name__
        warnings.warn(f"The report failed: {reason}. {_NO_REPORT}", cmm.CmmWarning, stacklevel=1)


def write_marginal(result: pd.DataFrame, kept: pd.DataFrame | None, folder: Path) -> None:
    """There are no memberships to copy the `kept` columns into."""
    write_csv(result.reset_index(), folder / MARGINAL_FILES[0])


def _as_netcdf(idata: Any) -> bytes:
    """Made in memory, because HDF5 crashes the process after a write to disk has failed."""
    tree = idata.to_datatree() if hasattr(idata, "to_datatree") else idata
    compressed = {
        node.path: {name: {"zlib": True} for name, one in node.data_vars.items() if one.dtype.kind in "biuf"}
        for node in tree.children.values()
    }
    stream = io.BytesIO()
    tree.to_netcdf(stream, engine="h5netcdf", encoding=compressed)
    return stream.getvalue()


def write_memberships(
    probabilities: pd.DataFrame, kept: pd.DataFrame, target: Any, overwrite: bool = False
) -> None:
    columns = probabilities.add_prefix("p_").reset_index(drop=True)
    columns.insert(0, "class", probabilities.columns[probabilities.to_numpy().argmax(axis=1)])
    kept = kept.rename(columns=lambda name: f"input_{name}" if name in columns else name)
    table = pd.concat([kept.reset_index(drop=True), columns], axis=1).set_axis(kept.index)
    has_row_names = not kept.index.equals(pd.RangeIndex(len(kept)))
    write_csv(table, target, index=has_row_names, overwrite=overwrite)


# For each task of a batch run: its files, what writes them, and what gives its result's warnings.
TASKS: dict[str, tuple[tuple[str, ...], Callable[..., None], Callable[[Any], list[str]]]] = {
    "fit": (FIT_FILES, write_fit, lambda fit: [*fit.notices, *fit.warnings]),
    "sample": (SAMPLE_FILES, write_sample, lambda idata: idata.posterior.attrs["warnings"].splitlines()),
    "marginal_likelihood": (MARGINAL_FILES, write_marginal, lambda table: table.attrs["warnings"]),
}
