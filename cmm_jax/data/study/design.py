"""Sampling weights, strata and clusters."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.data.frames import column_names, find_column, is_column_name
from cmm_jax.data.labels import Label, listing
from cmm_jax.data.markers import Markers
from cmm_jax.data.study.columns import SideColumn
from cmm_jax.data.survey.notes import NO_NOTE
from cmm_jax.errors import CmmError

_KEPT_BITS = 30
_LARGE_WEIGHT = 10


class Sampling(NamedTuple):
    """The columns of a design, and its size. Without a column of clusters, each row is one."""

    strata: str | None
    clusters: str | None
    n_strata: int
    n_clusters: int


class Units(NamedTuple):
    """Each row's cluster, and each cluster's stratum."""

    clusters: Int[np.ndarray, " rows"]
    strata: Int[np.ndarray, " clusters"]


def is_sampling(weight_type: Any, strata: Any, clusters: Any) -> bool:
    if weight_type is not None and not (
        isinstance(weight_type, str) and weight_type in ("frequency", "sampling")
    ):
        raise CmmError(f"`weight_type` must be 'frequency' or 'sampling'; got {weight_type!r}.")
    has_units = strata is not None or clusters is not None
    if has_units and weight_type == "frequency":
        raise CmmError("`strata` and `clusters` describe a sample, so they go with weight_type='sampling'.")
    return has_units or weight_type == "sampling"


def effective_weights(weights: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """Weights that add up to Kish's effective sample size, (Σw)² / Σw²."""
    # The last bits depend on the scale, and a search would make other choices for them.
    fractions, powers = np.frexp(weights / weights.max())
    weights = np.ldexp(np.round(np.ldexp(fractions, _KEPT_BITS)), powers - _KEPT_BITS)
    return weights * (weights.sum() / np.sum(weights**2))


def read_design(frame: pd.DataFrame, strata: Any, clusters: Any) -> tuple[Sampling, Units]:
    """Clusters are numbered within strata, so equal labels in two strata are two clusters."""
    strata_name, stratum, labels = _groups(frame, strata, "strata")
    clusters_name, cluster, _ = _groups(frame, clusters, "clusters")
    pairs = stratum * len(frame) + (np.arange(len(frame)) if clusters is None else cluster)
    distinct, places = np.unique(pairs, return_inverse=True)
    units = Units(places, distinct // len(frame))
    if len(lonely := np.flatnonzero(np.bincount(units.strata) < 2)):
        unit = "row" if clusters is None else "cluster"
        if strata is None:
            raise CmmError(f"The sample has only one {unit}, and a standard error needs two or more.")
        raise CmmError(
            f"In {strata_name!r}, the stratum {listing(labels[one] for one in lonely)} has only one {unit}, "
            "so its variance cannot be estimated. Merge it with a similar stratum. To study a subgroup, keep "
            "all rows and give the others weight 0."
        )
    return Sampling(strata_name, clusters_name, len(labels), len(distinct)), units


def _groups(
    frame: pd.DataFrame, name: Any, option: str
) -> tuple[str | None, Int[np.ndarray, " rows"], tuple[Label, ...]]:
    if name is None:
        return None, np.zeros(len(frame), np.int64), ("",)
    if not is_column_name(name):
        raise CmmError(
            f"`{option}` must be the name of one of the table's columns; got {type(name).__name__}."
        )
    names = column_names(frame)
    place = find_column(names, name, option)
    column = SideColumn(names[place], frame.iloc[:, place], Markers(), NO_NOTE)
    if column.gaps.any():
        raise CmmError(
            f"Column {column.name!r}, which `{option}` names, is missing in {column.gaps.sum():,} row(s), "
            f"such as row {frame.index[column.gaps.argmax()]}. Fill it in, or leave those rows out."
        )
    labels = column.levels(~column.gaps, most=None)
    return column.name, column.codes(labels), labels


def sampling_weights_notice(
    codes: Int[np.ndarray, "rows variables"], weights: Float[np.ndarray, " rows"], n_patterns: int
) -> tuple[str, ...]:
    """Counts are whole, and a table of counts lists a pattern once and has rare ones unless it is full."""
    positive = weights[weights > 0]
    if (positive % 1 != 0).any():
        reason = "some are not whole numbers"
    elif np.quantile(positive, 0.05) >= _LARGE_WEIGHT and (
        n_patterns > 4 * len(positive) or len(np.unique(codes[weights > 0], axis=0)) < len(positive)
    ):
        reason = "nearly all are large"
    else:
        return ()
    return (
        f"The weights look like sampling weights ({reason}), but are read as frequencies: "
        f"{len(positive):,} rows count as a sample of {positive.sum():,.0f}, which affects the number of "
        "classes and all errors. Pass weight_type='sampling' (--weight-type sampling), or "
        "weight_type='frequency' if they are counts.",
    )
