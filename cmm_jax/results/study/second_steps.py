"""The regression, the outcomes and the groups that a report, an export or a command adds to a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from cmm_jax.data.frames import as_frame, column_names
from cmm_jax.data.study.covariates import Request
from cmm_jax.errors import CmmError
from cmm_jax.results.record import Candidate, Record
from cmm_jax.results.study import outcomes as outcome_tables
from cmm_jax.results.study import steps
from cmm_jax.results.study.coefficients import Regression
from cmm_jax.results.study.groups import NO_TESTS, Comparison, group_place
from cmm_jax.results.study.outcomes import OutcomeMeans

Result = TypeVar("Result")


class Asked(NamedTuple):
    """The keywords of `report` and `export`, which are also flags and config keys."""

    regress: Any = None
    reference: Any = None
    outcomes: Any = None
    outcome_covariates: Any = None
    groups: Any = None


class GroupTables(NamedTuple):
    """Under a survey design there are no tests. `remarks` are on the p-values of "models" and "blocks"."""

    name: str
    proportions: pd.DataFrame
    remarks: Mapping[str, str]
    models: pd.DataFrame | None = None
    blocks: pd.DataFrame | None = None


class SecondSteps(NamedTuple):
    regression: Regression | None
    regression_notes: list[str]
    outcomes: list[OutcomeMeans]
    outcome_notes: list[str]
    groups: GroupTables | None
    group_notes: list[str]

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(self.regression_notes + self.outcome_notes + self.group_notes))


def named_columns(frame: pd.DataFrame, asked: Asked) -> list[str]:
    """The columns that the second steps read. A wrong name or formula is refused here, before any work."""
    if asked.outcomes is None and asked.outcome_covariates is not None:
        raise CmmError("`outcome_covariates` are what the `outcomes` are adjusted for, so name those too.")
    formulas = {"regress": asked.regress, "outcome_covariates": asked.outcome_covariates}
    names = [
        name
        for option, given in formulas.items()
        if given is not None
        for name in Request(frame, given, option).columns
    ]
    places = [] if asked.outcomes is None else list(outcome_tables.outcome_columns(frame, asked.outcomes))
    places += [] if asked.groups is None else [group_place(frame, asked.groups)]
    return list(dict.fromkeys([*names, *(column_names(frame)[place] for place in places)]))


def second_steps(
    record: Record,
    candidate: Candidate,
    table: Any,
    asked: Asked,
    *,
    weights: Any = None,
    n_replicates: int = 0,
    seed: int = 0,
    progress: bool | None = None,
    strict: bool = False,
) -> SecondSteps:
    """Unless `strict`, a step that this fit does not allow leaves a note, so that the others are not lost."""
    if strict:
        candidate.classes.order_from(asked.reference)
    if all(value is None for value in asked._replace(reference=None)):
        return SecondSteps(None, [], [], [], None, [])
    if table is None:
        raise CmmError(
            "`regress`, `outcomes` and `groups` name columns, so pass the `table` that holds them too."
        )
    frame = as_frame(table)
    named_columns(frame, asked)

    def attempt(
        step: Callable[..., Result], wanted: Any, what: str, **more: Any
    ) -> tuple[Result | None, list[str]]:
        notes: list[str] = []
        try:
            found = (
                None
                if wanted is None
                else step(record, candidate, wanted, frame, {"weights": weights}, notes, **more)
            )
        except CmmError as error:
            if strict:
                raise
            return None, [*notes, f"{what} left out. {error}"]
        return found, notes

    regression = attempt(steps.regress, asked.regress, "The regression is", reference=asked.reference)
    outcomes, notes = attempt(
        outcome_tables.outcomes, asked.outcomes, "The outcomes are", covariates=asked.outcome_covariates
    )
    groups = attempt(
        _group_tables, asked.groups, "The groups are", n_replicates=n_replicates, seed=seed, progress=progress
    )
    return SecondSteps(*regression, outcomes or [], notes, *groups)


def _group_tables(*given: Any, **effort: Any) -> GroupTables:
    found = Comparison(*given, **effort)
    if not found.has_tests:
        found.notes.append(NO_TESTS)
        return GroupTables(found.name, found.proportions(), {})
    proportions, models, blocks = found.proportions(), found.models(), found.blocks()
    return GroupTables(found.name, proportions, found.remarks, models, blocks)
