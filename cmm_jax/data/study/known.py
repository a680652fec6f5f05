"""The column that holds the class of some rows."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from cmm_jax.data.encode import column_options
from cmm_jax.data.frames import column_names, find_column, is_column_name, match_column
from cmm_jax.data.labels import MISSING, Label, as_number, listing
from cmm_jax.data.study.columns import UNSEEN, SideColumn
from cmm_jax.data.survey.doubts import Doubt
from cmm_jax.errors import CmmError


class KnownClasses(NamedTuple):
    """The `labels` are those of the first classes, in their order."""

    column: str
    labels: tuple[Label, ...]

    def names(self, n_classes: int) -> tuple[str, ...]:
        """None is needed where the labels are the classes' numbers."""
        names = [str(label) for label in self.labels]
        if names == list(map(str, range(len(names)))):
            return ()
        free = (f"Class {number}" for number in range(len(names), 2 * n_classes))
        return (*names, *(name for name in free if name not in names))[:n_classes]

    def possible(self, counts: list[int]) -> list[int]:
        """Those of these numbers of classes that have one for each label."""
        if counts[-1] < (n_labels := len(self.labels)):
            raise CmmError(
                f"The column {self.column!r} in `known` has {n_labels} labels, {listing(self.labels)}, "
                f"which is more than the {counts[-1]} class(es) asked for. Ask for at least {n_labels}, "
                "merge labels, or name one that means unknown in `missing`."
            )
        return [count for count in counts if count >= n_labels]

    def encode(
        self, frame: pd.DataFrame, options: Mapping[str, Any], unknown: str
    ) -> Int[np.ndarray, " rows"] | None:
        """Each row's class, or MISSING. None if the table lacks the column."""
        if match_column(column_names(frame), self.column) is None:
            return None
        column = known_column(frame, self.column, options)
        unseen = (classes := column.codes(self.labels)) == UNSEEN
        if unseen.any() and unknown == "error":
            raise CmmError(
                f"Column {self.column!r} has {listing(column.levels(unseen, most=None))}; the classes are "
                f"{listing(self.labels, 12)}. Correct it, or pass unknown='missing'."
            )
        return np.where(unseen, MISSING, classes)

    def fingerprint(self, classes: Any) -> list[Any]:
        return [self.column, hashlib.sha256(repr((self.labels, classes.tolist())).encode()).hexdigest()[:16]]


def negative_labels(column: str, labels: tuple[Label, ...]) -> list[Doubt]:
    """scikit-learn marks an unlabelled row with -1."""
    found = [label for label in labels if (as_number(label) or 0) < 0]
    text = f"{listing(found)} in {column!r} is taken for a class. If it means unknown, name it in `missing`."
    return [Doubt(text, {"missing": {column: found}})] * bool(found)


def known_column(frame: pd.DataFrame, name: Any, options: Mapping[str, Any]) -> SideColumn:
    if not is_column_name(name):
        raise CmmError(f"`known` must name the table's column of known classes; got {type(name).__name__}.")
    place = find_column(column_names(frame), name, "known")
    return SideColumn(column_names(frame)[place], frame.iloc[:, place], column_options(frame, options)[place])
