"""`Fit.classification`: how surely the rows are assigned to their classes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from cmm_jax.data.labels import listing
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.results.classes import Classes
from cmm_jax.results.record import Candidate, Record


class Classification(NamedTuple):
    """`counts` is the expected number of rows of each class among those assigned to each."""

    counts: Float[np.ndarray, "assigned classes"]
    proportions: Float[np.ndarray, " classes"]
    classes: Classes

    def table(self) -> pd.DataFrame:
        assigned, right = self.counts.sum(axis=1), np.diag(self.counts)
        wrong = (self.counts - np.diag(right)).sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {
                "proportion": self.proportions,
                "n_assigned": assigned.round(6),
                "avepp": right / assigned,
                "occ": right / wrong * (1 - self.proportions) / self.proportions,
                "share_assigned": assigned / assigned.sum(),
            }
        is_whole = (columns["n_assigned"] % 1 == 0).all()
        return pd.DataFrame(columns, self.classes.index()).astype({"n_assigned": int if is_whole else float})

    def matrix(self, given: str) -> pd.DataFrame:
        """Each row adds up to 1, and is that of a class "assigned" or a "true" one."""
        counts, other = (self.counts, "true") if given == "assigned" else (self.counts.T, "assigned")
        table = pd.DataFrame(counts, self.classes.index(given), self.classes.index(other))
        return table.div(table.sum(axis=1), axis=0)


def classification(record: Record, candidate: Candidate, sample: Rows, notes: list[str]) -> Classification:
    """Rows go where `predict` puts them. Their probabilities are those of the maximum, as papers report."""
    estimate, rows, classes = candidate.outcome.estimate, sample.counted(), candidate.classes
    smoothed, probs = (
        score_rows(one, rows).class_probs for one in (estimate.smoothed(record.total_weight), estimate)
    )
    counts = (smoothed.argmax(axis=1) == np.arange(classes.count)[:, None]) * rows.weights @ probs
    if empty := [label for label, row in zip(classes.labels, counts, strict=True) if not row.any()]:
        notes.append(
            f"Class {listing(empty)} is no row's likeliest, so it has no AvePP and no odds. Try fewer "
            "classes."
        )
    return Classification(counts, np.array(estimate.proportions), classes)
