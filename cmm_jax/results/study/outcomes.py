"""`Fit.outcomes`: means and shares by class, with their tests and contrasts."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cmm_jax.data.encode import column_options
from cmm_jax.data.frames import column_names, find_column, match_column
from cmm_jax.data.labels import Label, as_list, listing
from cmm_jax.data.study.columns import SideColumn
from cmm_jax.data.study.covariates import Predictors, Request
from cmm_jax.data.study.review import ASKED, LEVELS, NUMBERS, side_doubts
from cmm_jax.errors import CmmError
from cmm_jax.inference.errors.shares import Shares
from cmm_jax.inference.study.class_means import Classified, Means
from cmm_jax.results.classes import Classes
from cmm_jax.results.record import Candidate, Record
from cmm_jax.results.study import wald
from cmm_jax.results.study.steps import (
    Options,
    both_steps,
    learn_covariates,
    reading_options,
    refuse_items,
    require_room_for_errors,
)
from cmm_jax.results.text.document import Table

NO_LEVEL = ""  # of a numeric outcome; no label is empty
_FEW_ROWS, _FEW_ERRORS = 10, 3  # between a share and 0 or 1, within which it is far from normal


class Outcome(NamedTuple):
    """A column's numbers, or an indicator of each of its levels. A gap is a row of NaN."""

    name: str
    levels: tuple[Label, ...]
    values: Float[np.ndarray, "rows values"]
    classes: Classes
    are_shares: bool


class OutcomeMeans(NamedTuple):
    """One outcome. A numeric one has the single level NO_LEVEL. `adjusted_for` is a formula, or empty."""

    name: str
    levels: tuple[Label, ...]
    found: Means
    design_df: int | None
    classes: Classes
    are_shares: bool  # of its levels, or of the ones among zeros and ones
    adjusted_for: str = ""

    @property
    def method(self) -> str:
        adjusted = f", and adjusted for {self.adjusted_for}" * bool(self.adjusted_for)
        return f"Corrected for classification error{adjusted}"

    @property
    def is_numeric(self) -> bool:
        return self.levels == (NO_LEVEL,)

    @property
    def test(self) -> wald.JointTest:
        """That the classes do not differ."""
        means, covariance, _ = self.found
        n_classes, n_levels = means.shape
        # Shares add up to 1, so the last level adds nothing to the test.
        against_first = np.kron(
            np.eye(n_classes)[1:] - np.eye(n_classes)[0], np.eye(n_levels)[: max(n_levels - 1, 1)]
        )
        return wald.joint_test(
            against_first @ means.ravel(), against_first @ covariance @ against_first.T, self.design_df
        )

    def estimates(self) -> pd.DataFrame:
        means, covariance, sizes = self.found
        columns = wald.interval_columns(means.ravel(), np.diag(covariance), self.design_df)
        columns["n"] = np.repeat(sizes, len(self.levels))
        if self.are_shares:
            shares = (
                means.clip(0, 1) if self.is_numeric else means.clip(0) / means.clip(0).sum(axis=1)[:, None]
            )
            columns |= _share_limits(shares.ravel(), columns, self.design_df)
        return labelled(self, {"class": np.arange(len(means))}, columns | self.test.columns())

    def contrasts(self) -> pd.DataFrame:
        means, covariance, _ = self.found
        versus, classes = np.triu_indices(len(means), 1)
        pairs = np.kron(np.eye(len(means))[classes] - np.eye(len(means))[versus], np.eye(len(self.levels)))
        columns = wald.interval_columns(
            pairs @ means.ravel(), np.sum(pairs @ covariance * pairs, axis=1), self.design_df
        )
        if self.are_shares:
            reach = np.maximum(np.abs(columns["estimate"]), 1)
            columns |= {side: columns[side].clip(-reach, reach) for side in ("lower", "upper")}
        columns["p_value"] = wald.p_values(columns, self.design_df)
        columns["p_holm"] = wald.holm(columns["p_value"])
        return labelled(self, {"class": classes, "versus": versus}, columns)

    def cautions(self) -> Iterator[str]:
        means = self.found.means
        if len(absent := np.flatnonzero(np.isnan(means[:, 0]))):
            labels = listing(self.classes.labels[number] for number in absent)
            yield f"Class {labels} hardly shows {self.name!r}, so its estimates are NaN."
        if not self.is_numeric and (means < -1e-6).any():
            yield (
                f"The correction put a share of {self.name!r} below 0 (down to {np.nanmin(means):.2g}). "
                "The estimates show 0 and scale the class's others; tests and contrasts use the raw shares."
            )
        elif self.are_shares and (np.abs(means - 0.5) > 0.5 + 1e-6).any():
            yield (
                f"The correction put a mean of {self.name!r}, which holds only 0 and 1, outside that range. "
                "The estimates stop at 0 and 1; tests and contrasts use the raw means."
            )
        if self.design_df == 0:
            yield wald.NO_FREEDOM
        elif self.design_df is not None and not len(absent) and np.isnan(self.test.p_value):
            yield wald.untestable(repr(self.name), self.design_df)

    def text(self) -> list[str | Table]:
        table, form = self.estimates(), ",.5g" if self.is_numeric else ".1%"
        rows = [
            [
                str(row["level"]) or "mean",
                str(row["class"]),
                *(format(row[name], form) for name in ("estimate", "se")),
                f"{row['lower']:{form}} to {row['upper']:{form}}",
            ]
            for row in table.to_dict("records")
        ]
        test = self.test.text()
        return [
            Table([self.name, "class", "estimate", "error", "95% interval"], "<>>>>", rows),
            *[f"Test of no difference in {self.name}: {test}."] * bool(test),
            *[f"{self.method}."] * bool(self.adjusted_for),
        ]


def labelled(
    outcome: Outcome | OutcomeMeans, classes: dict[str, np.ndarray], columns: dict[str, Any]
) -> pd.DataFrame:
    """`columns` run through the levels within each of `classes`. The table runs the other way."""
    places = np.tile(np.arange(len(outcome.levels)), len(classes["class"]))
    keys = {name: np.repeat(numbers, len(outcome.levels)) for name, numbers in classes.items()}
    table = pd.DataFrame(
        {"outcome": outcome.name, "level": np.array(outcome.levels, object)[places], **keys, **columns}
    )
    return outcome.classes.named(table.iloc[np.argsort(places, kind="stable")].reset_index(drop=True))


def _share_limits(
    shares: Float[np.ndarray, " m"], columns: dict[str, Any], design_df: int | None
) -> dict[str, Float[np.ndarray, " m"]]:
    """Near 0 and 1 Wald's interval crosses the bound or shrinks to a point, so there it is Wilson's."""
    sizes, variances = columns["n"], columns["se"] ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        noise = (variances - shares * (1 - shares) / sizes).clip(0)
        found = Shares(shares[None], sizes[None], variances[:, None, None], noise[None])
        lower, upper = found.limits(wald.critical_value(design_df))
        is_near = np.minimum(shares, 1 - shares) < np.maximum(_FEW_ROWS / sizes, _FEW_ERRORS * columns["se"])
    return {
        "estimate": shares,
        "lower": np.where(is_near, lower[0], columns["lower"]).clip(0, shares),
        "upper": np.where(is_near, upper[0], columns["upper"]).clip(shares, 1),
    }


def outcome_columns(frame: pd.DataFrame, wanted: Any) -> dict[int, bool]:
    """Each outcome's place in `frame`, and whether it was written as `C(name)`."""
    names, places = column_names(frame), {}
    if isinstance(wanted, pd.DataFrame | pd.Series) or not as_list(wanted):
        raise CmmError("Name the outcomes as a list of the table's columns, as in ['income', 'C(vote)'].")
    for name in as_list(wanted):
        marked = None if match_column(names, name) is not None else re.fullmatch(r"C\(`?(.*?)`?\)", str(name))
        places[find_column(names, marked[1] if marked else name, "outcomes")] = marked is not None
    return places


def outcome_uses(
    record: Record, frame: pd.DataFrame, wanted: Any, options: Options
) -> tuple[dict[SideColumn, str], dict[str, Any]]:
    """How each outcome is to be read, and the table options that apply."""
    names, places = column_names(frame), outcome_columns(frame, wanted)
    refuse_items(record, (names[place] for place in places), "an outcome")
    given, uses = reading_options(record, frame, options), {}
    own_options = column_options(frame, given)
    for place, as_levels in places.items():
        column = SideColumn(names[place], frame.iloc[:, place], own_options[place])
        is_numeric = not as_levels and column.is_numeric(f"name it as 'C({column.name})'")
        uses[column] = NUMBERS if is_numeric else ASKED if as_levels else LEVELS
    return uses, given


def read_outcome(
    column: SideColumn, use: str, used: Bool[np.ndarray, " rows"], classes: Classes, notes: list[str]
) -> Outcome:
    name = column.name
    if column.gaps[used].all():
        raise CmmError(f"The outcome {name!r} is missing in every row. Leave it out.")
    if n_gaps := int(column.gaps[used].sum()):
        notes.append(f"{n_gaps:,} of {used.sum():,} rows lack the outcome {name!r} and are left out of it.")
    levels, values = _values(column, used, use != NUMBERS)
    return Outcome(name, levels, values, classes, bool(np.isin(values[used & ~column.gaps], (0, 1)).all()))


def outcomes(
    record: Record,
    candidate: Candidate,
    wanted: Any,
    frame: pd.DataFrame,
    options: Options,
    notes: list[str],
    covariates: Any = None,
) -> list[OutcomeMeans]:
    """`notes` gets the sentences to warn of."""
    uses, given = outcome_uses(record, frame, wanted, options)
    request = None if covariates is None else Request(frame, covariates, "covariates", **given)
    if request is not None:
        refuse_items(record, request.columns, "a covariate")
        if both := [column.name for column in uses if column.name in request.columns]:
            raise CmmError(f"{listing(both)} is both an outcome and its covariate. Leave it out of one.")
    found = both_steps(record, candidate, frame, options, notes)
    notes += (doubt.text for doubt in side_doubts(frame, uses, found.second.weights, given))
    classified = Classified(
        found.first, found.other, paired=found.paired, mentions=candidate.classes.mentions
    )
    used, results, formula = found.second.weights > 0, [], ""
    if request is not None:
        terms, predictors, kept = learn_covariates(request, found.second.weights, "the outcomes", notes)
        used, formula = kept > 0, terms.formula
    for column, use in uses.items():
        name, levels, values, _, are_shares = read_outcome(column, use, used, candidate.classes, notes)
        if request is None:
            means = classified.means(values)
        else:
            n_coefficients = len(levels) * (candidate.classes.count + predictors.shape[1])
            require_room_for_errors(n_coefficients, len(frame), n_coefficients)
            means = _adjusted(classified, name, values, predictors, use != NUMBERS, notes)
        design_df = found.second.degrees_of_freedom(used & ~column.gaps)
        results.append(OutcomeMeans(name, levels, means, design_df, candidate.classes, are_shares, formula))
        notes += results[-1].cautions()
    return results


def _adjusted(
    classified: Classified,
    name: str,
    values: Float[np.ndarray, "rows values"],
    predictors: Predictors,
    as_levels: bool,
    notes: list[str],
) -> Means:
    means = classified.adjusted_means(values, predictors, logistic=as_levels)
    if means is None and as_levels:
        means = classified.adjusted_means(values, predictors, logistic=False)
        notes.append(
            f"The corrected logit of {name!r} has no maximum, as happens with rare levels, so its shares are "
            "adjusted linearly. Merge rare levels to get the logit."
        )
    if means is None:
        raise CmmError(
            f"{name!r} cannot be adjusted: a class hardly shows it, or the covariates all but decide the "
            "class, so that no rows of different classes have equal covariates. Use fewer covariates or "
            "classes."
        )
    return means


def _values(
    column: SideColumn, used: Bool[np.ndarray, " rows"], as_levels: bool
) -> tuple[tuple[Label, ...], Float[np.ndarray, "rows values"]]:
    if not as_levels:
        return (NO_LEVEL,), column.numbers()[:, None]
    levels = column.levels(used)
    return levels, np.where(
        column.gaps[:, None], np.nan, column.codes(levels)[:, None] == np.arange(len(levels))
    )
