"""The regression and the outcomes that a report or a command adds to a fit."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from cmm_jax.data.frames import as_frame, column_names
from cmm_jax.data.study.covariates import Request
from cmm_jax.errors import CmmError
from cmm_jax.results.record import Candidate, Record
from cmm_jax.results.study import outcomes as outcome_tables
from cmm_jax.results.study import steps
from cmm_jax.results.study.coefficients import Regression
from cmm_jax.results.study.outcomes import ByClass


class SecondSteps(NamedTuple):
    regression: Regression | None
    regression_notes: list[str]
    outcomes: list[ByClass]
    outcome_notes: list[str]

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(self.regression_notes + self.outcome_notes))


def named_columns(frame: pd.DataFrame, regress: Any, outcomes: Any) -> list[str]:
    """The columns that the second steps read. A wrong name or formula is refused here, before any work."""
    names = [] if regress is None else list(Request(frame, regress, "regress").columns)
    places = () if outcomes is None else outcome_tables.outcome_columns(frame, outcomes)
    return [*names, *(column_names(frame)[place] for place in places)]


def second_steps(
    record: Record, candidate: Candidate, table: Any, regress: Any, outcomes: Any
) -> SecondSteps:
    """A step that this fit does not allow leaves a note, so that the fit's other results are not lost."""
    found = SecondSteps(None, [], [], [])
    if regress is None and outcomes is None:
        return found
    if table is None:
        raise CmmError("`regress` and `outcomes` name columns, so pass the `table` that holds them too.")
    frame = as_frame(table)
    named_columns(frame, regress, outcomes)
    try:
        if regress is not None:
            found = found._replace(
                regression=steps.regress(record, candidate, regress, frame, {}, found.regression_notes)
            )
    except CmmError as error:
        found.regression_notes.append(f"The regression is left out. {error}")
    try:
        if outcomes is not None:
            found.outcomes.extend(
                outcome_tables.outcomes(record, candidate, outcomes, frame, {}, found.outcome_notes)
            )
    except CmmError as error:
        found.outcome_notes.append(f"The outcomes are left out. {error}")
    return found
