"""Sampling weights, strata and clusters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from cmm_jax.data.frames import column_names, distinct_labels, find_column, is_column_name, tally
from cmm_jax.data.labels import Label, Weights, as_number, listing, sort_key
from cmm_jax.data.markers import Markers, as_written, column_markers, own_labels
from cmm_jax.data.survey.gap_codes import gap_codes
from cmm_jax.data.survey.notes import read_notes
from cmm_jax.errors import CmmError
from cmm_jax.options import OPTIONS, checked

LONELY_RULES = OPTIONS["lonely_psu"].choices

_KEPT_BITS = 30
_LARGE_WEIGHT = 10


class Sampling(NamedTuple):
    """The columns of a design, and how many of its units have weight. Without `clusters`, each row is one."""

    strata: str | None
    clusters: str | None
    n_strata: int
    n_clusters: int
    lonely_psu: str = "fail"


class Units(NamedTuple):
    """Each row's cluster, each cluster's stratum, and the rule for a stratum of one cluster."""

    clusters: Int[np.ndarray, " rows"]
    strata: Int[np.ndarray, " clusters"]
    lonely_psu: str


def is_sampling(weight_type: Any, strata: Any, clusters: Any, lonely_psu: Any = None) -> bool:
    lonely_psu, weight_type = checked("lonely_psu", lonely_psu), checked("weight_type", weight_type)
    if lonely_psu not in (None, "fail") and strata is None:
        raise CmmError(
            "`lonely_psu` says what to do with a stratum of one cluster, so it goes with `strata`."
        )
    has_units = strata is not None or clusters is not None
    if has_units and weight_type == "frequency":
        raise CmmError("`strata` and `clusters` describe a sample, so they go with weight_type='sampling'.")
    return has_units or weight_type == "sampling"


def effective_weights(weights: Weights) -> Weights:
    """Weights that add up to Kish's effective sample size, (Σw)² / Σw²."""
    # The last bits depend on the scale, and a search would make other choices for them.
    fractions, powers = np.frexp(weights / weights.max())
    weights = np.ldexp(np.round(np.ldexp(fractions, _KEPT_BITS)), powers - _KEPT_BITS)
    return weights * (weights.sum() / np.sum(weights**2))


def design_columns(frame: pd.DataFrame, options: Mapping[str, Any]) -> dict[str, str]:
    """The columns that `strata` and `clusters` name, by option."""
    names, found = column_names(frame), {}
    for option in ("strata", "clusters"):
        if (name := options.get(option)) is None:
            continue
        if not is_column_name(name):
            raise CmmError(
                f"`{option}` must be the name of one of the table's columns; got {type(name).__name__}."
            )
        found[option] = names[find_column(names, name, option)]
    return found


def read_design(
    frame: pd.DataFrame, weights: Weights, options: Mapping[str, Any], notices: list[str]
) -> tuple[Sampling, Units]:
    """`options` are those of the design and on gaps.

    Clusters are numbered within strata, so equal labels in two strata are two clusters. Rows of weight 0
    keep their clusters in the variance, and out of the degrees of freedom.
    """
    names, rule = design_columns(frame, options), options.get("lonely_psu") or "fail"
    groups = {option: _groups(frame, name, option, options, notices) for option, name in names.items()}
    stratum, labels = groups.get("strata", (np.zeros(len(frame), np.int64), [""]))
    cluster = groups["clusters"][0] if "clusters" in groups else np.arange(len(frame))
    distinct, places = np.unique(stratum * len(frame) + cluster, return_inverse=True)
    units, present = Units(places, distinct // len(frame), rule), np.unique(stratum[weights > 0])
    lonely = present[np.bincount(units.strata)[present] < 2]
    unit = "cluster" if "clusters" in names else "row"
    if len(lonely) == len(present):
        where = f"In {names['strata']!r}, each stratum" if "strata" in names else "The sample"
        raise CmmError(f"{where} has only one {unit}, and a standard error needs two or more.")
    if len(lonely) and rule == "fail":
        raise CmmError(
            f"In {names['strata']!r}, the stratum {listing(labels[one] for one in lonely)} has only one "
            f"{unit}, so its variance cannot be estimated. Merge it with a similar stratum, or pass "
            "lonely_psu='adjust' (--lonely-psu adjust), 'average' or, if it was sure to be drawn, "
            "'certainty'. To study a subgroup, keep all rows and give the others weight 0."
        )
    n_clusters = len(np.unique(places[weights > 0]))
    return Sampling(names.get("strata"), names.get("clusters"), len(present), n_clusters, rule), units


def _groups(
    frame: pd.DataFrame, name: str, option: str, options: Mapping[str, Any], notices: list[str]
) -> tuple[Int[np.ndarray, " rows"], list[Label]]:
    """These labels are names, so "1.1" and "1.10" are two, and `missing` counts only if given by column."""
    names, note = column_names(frame), read_notes(frame)[name]
    column = frame.iloc[:, place := names.index(name)]
    places, labels = distinct_labels(column if column.dtype.kind in "iuf" else as_written(column, note))
    named = own_labels(names, options.get("missing"), "missing").get(place, ())
    kept = column_markers(names, None, options.get("not_missing"))[place].kept
    markers = Markers(named, kept).for_labels(note, labels)
    gaps = np.array([markers.is_gap(label) and not markers.is_assumed(label) for label in labels])[places]
    if gaps.any():
        erased = [label for label in note.erased if label != ""]
        remedy = f" If {listing(erased)} is a name, give it to read_table in `not_missing` (--not-missing)."
        raise CmmError(
            f"Column {name!r}, which `{option}` names, is missing in {gaps.sum():,} row(s), such as row "
            f"{frame.index[gaps.argmax()]}. Fill it in, or leave those rows out.{remedy * bool(erased)}"
        )
    pairs = zip(labels, tally(places, len(labels)).tolist(), strict=True)
    counts = {label: count for label, count in pairs if label is not None and count}
    notices += _label_notices(f"Column {name!r}, which `{option}` names,", counts, markers)
    found = list({str(label): label for label in counts}.values())
    if not isinstance(column.dtype, pd.CategoricalDtype):
        found.sort(key=lambda label: (sort_key(label), str(label)))
    numbers = {str(label): number for number, label in enumerate(found)}
    return np.array([numbers.get(str(label), -1) for label in labels])[places], found


def _label_notices(subject: str, counts: Mapping[Label, int], markers: Markers) -> Iterator[str]:
    doubtful = [label for label in counts if markers.is_assumed(label)]
    if any((as_number(label) or 0) < 0 for label in counts):
        kept = set(map(as_number, markers.kept))
        doubtful += [code for code in gap_codes(counts) if code < 0 and code not in kept]
    if doubtful:
        yield (
            f"{subject} holds {listing(doubtful)}, which was read as a name like any other. If it marks a "
            "gap, fill it in or leave those rows out; if not, name it in `not_missing` (--not-missing)."
        )
    texts = [label for label in counts if isinstance(label, str)]
    uses = Counter(text.casefold() for text in texts)
    if twins := sorted((text for text in texts if uses[text.casefold()] > 1), key=str.casefold):
        yield (
            f"{subject} has labels that differ only in case, which were kept apart: {listing(twins)}. "
            "If they are one, mend the data."
        )


def sampling_weights_notice(
    codes: Int[np.ndarray, "rows variables"], weights: Weights, n_patterns: int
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
