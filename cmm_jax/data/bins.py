"""Cutting a numeric column into ordered levels."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmm_jax.data.labels import Label, as_label, as_list, as_number, listing
from cmm_jax.data.limits import MAX_LEVELS
from cmm_jax.errors import CmmError

_FORMS = (
    "a number of quantile bins, a list of cut points such as [37, '<=38'], "
    "or a dict with 'cuts' or 'quantiles' and optional 'labels'"
)


@dataclass(frozen=True)
class Bins:
    """Ascending cuts. `(37, False)` ends a bin below 37, and `(38, True)` ends one with 38 inside it."""

    cuts: tuple[tuple[float, bool], ...]
    labels: tuple[str, ...]

    @classmethod
    def of(cls, name: str, cuts: Any, labels: Any = None) -> Bins:
        """From cuts written 37, "<37" or "<=38". Without labels the bins are named by their ranges."""
        parsed = tuple(_parse_cut(name, cut) for cut in as_list(cuts))
        if not parsed or any(low >= high for low, high in itertools.pairwise(parsed)):
            raise CmmError(f"The cut points of {name!r} must be one or more rising numbers; got {cuts!r}.")
        names = _range_names(parsed) if labels is None else tuple(map(as_label, as_list(labels)))
        # A bin called 2 could not be told from the measurement 2 at prediction.
        words = tuple(label for label in names if isinstance(label, str) and as_number(label) is None)
        if not len(names) == len(set(words)) == len(parsed) + 1:
            raise CmmError(
                f"The {len(parsed) + 1} bins of {name!r} need as many different labels, "
                f"none of them a bare number; got {listing(names)}."
            )
        return cls(parsed, words)

    def label_of(self, name: str, value: Label) -> str:
        """The bin of a number. A bin's own label stands for itself, as in simulated rows."""
        if isinstance(value, str) and value in self.labels:
            return value
        return self.labels[bisect.bisect_right(self.cuts, (_measurement(name, value), False))]

    def to_json(self) -> dict[str, list[str]]:
        cuts = [f"{'<=' if inside else '<'}{point}" for point, inside in self.cuts]
        return {"cuts": cuts, "labels": list(self.labels)}


def make_bins(name: str, request: Any, values: Sequence[Label], weights: Sequence[float]) -> Bins:
    """The bins that one entry of the `bins` option asks for, given the column's values and their weights."""
    if isinstance(request, int | np.integer):
        request = {"quantiles": request}
    elif not isinstance(request, Mapping):
        request = {"cuts": request}
    if set(request) - {"labels"} not in ({"cuts"}, {"quantiles"}):
        raise CmmError(f"The bins of {name!r} must be {_FORMS}; got {request!r}.")
    if "cuts" in request:
        return Bins.of(name, request["cuts"], request.get("labels"))
    return Bins.of(name, _quantile_cuts(name, request["quantiles"], values, weights), request.get("labels"))


def _quantile_cuts(name: str, count: Any, values: Sequence[Label], weights: Sequence[float]) -> list[str]:
    if not isinstance(count, int | np.integer) or not 2 <= count <= MAX_LEVELS:
        raise CmmError(f"The number of quantile bins of {name!r} must be 2 to {MAX_LEVELS}; got {count!r}.")
    numbers = np.array([_measurement(name, value) for value in values], np.float64)
    points = np.quantile(numbers, np.arange(1, count) / count, method="inverted_cdf", weights=weights)
    top = numbers.max()
    # Ties can put a quantile on the largest value, which then gets a bin of its own.
    return [f"{'<' if point == top else '<='}{as_label(point)}" for point in np.unique(points)]


def _measurement(name: str, value: Label) -> float:
    number = as_number(value)
    if number is None:
        raise CmmError(
            f"Column {name!r} is binned, but holds {listing([value])}, which is not a number. If it marks "
            "a gap, name it in `missing` (--missing); for decimal commas, read the file with decimal=',' "
            "(--decimal ,)."
        )
    return number


def _parse_cut(name: str, cut: Any) -> tuple[float, bool]:
    text = str(as_label(cut))
    point = as_number(text.removeprefix("<").removeprefix("=").strip())
    if point is None or text.startswith("="):
        raise CmmError(f"A cut point of {name!r} must look like 37, '<37' or '<=37'; got {cut!r}.")
    return point, text.startswith("<=")


def _range_names(cuts: Sequence[tuple[float, bool]]) -> tuple[str, ...]:
    starts = ["(-inf", *(f"{'(' if inside else '['}{point}" for point, inside in cuts)]
    ends = [*(f"{point}{']' if inside else ')'}" for point, inside in cuts), "inf)"]
    return tuple(f"{start}, {end}" for start, end in zip(starts, ends, strict=True))
