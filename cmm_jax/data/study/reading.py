"""A table's covariates, known classes and design, read beside its items."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from cmm_jax.data import frames
from cmm_jax.data.encode import IS_SAMPLED, Encoded
from cmm_jax.data.frames import column_name, column_names, find_columns, is_column_name, match_column
from cmm_jax.data.labels import EVERY_COLUMN, MISSING, Weights, as_labels, as_list
from cmm_jax.data.study import design
from cmm_jax.data.study.columns import SideColumn
from cmm_jax.data.study.covariates import Covariates, Predictors, Request
from cmm_jax.data.study.known import KnownClasses, known_column, negative_labels
from cmm_jax.data.study.review import ASKED, side_doubts
from cmm_jax.data.survey.doubts import Doubt, merged
from cmm_jax.errors import CmmError
from cmm_jax.options import DESIGN_OPTIONS

# A table option that no user gives: a checkpoint began when rows with no answer still counted in n.
COUNT_UNANSWERED = "_count_unanswered"


@dataclass(frozen=True)
class Background:
    """What the fitted rows hold beside their items. `columns` are the covariates as the user gave them.

    `counts_unanswered` marks a fit of an earlier release, in whose n the rows with no answer count.
    Draws keep their `reading_settings` in `reading`.
    """

    covariates: Covariates | None = None
    predictors: Predictors | None = None
    columns: pd.DataFrame | None = None
    sampling: design.Sampling | None = None
    units: design.Units | None = None
    counts_unanswered: bool = False
    reading: Mapping[str, Any] | None = None
    known: KnownClasses | None = None
    classes: Int[np.ndarray, " rows"] | None = None
    names: tuple[str, ...] = ()  # of a posterior's classes, from its `model` or its priors

    @property
    def n_known(self) -> int:
        return len(self.known.labels) if self.known else 0

    def class_names(self, n_classes: int) -> tuple[str, ...]:
        return self.names or (self.known.names(n_classes) if self.known else ())

    def settings(self) -> dict[str, Any]:
        """What a checkpoint must find again."""
        return {"known": self.known.fingerprint(self.classes)} if self.known else {}


def has_answers(
    codes: Int[np.ndarray, "rows variables"], classes: Int[np.ndarray, " rows"] | None
) -> Bool[np.ndarray, " rows"]:
    """A known class counts as one."""
    return (codes != MISSING).any(axis=1) | (classes is not None and classes != MISSING)


def lost_items(names: Sequence[str], given: Mapping[str, Any], uses: Mapping[str, str]) -> list[str]:
    """The sentence, if any, on the `columns` that are not clustered because they have other `uses`."""
    wanted, left_out = (find_columns(names, given.get(option), option) for option in ("columns", "exclude"))
    lost = [names[place] for place in wanted if names[place] in uses and place not in left_out]
    text = (
        f"`columns` names {', '.join(f'{name!r} ({uses[name]})' for name in lost)}, but a column has one use "
        "only, so that was not clustered. Take it out of `columns` or, to cluster it, out of its other use."
    )
    return [text] * bool(lost)


class StudyReader:
    """Encode the items with `table_options`, which leave out the study's columns, and then call `read`."""

    def __init__(
        self, table: Any, table_options: Mapping[str, Any], covariates: Any, weight_type: Any = None
    ) -> None:
        """The options of a design may stand among the `table_options`."""
        self.table_options = {"weight_type": weight_type, **table_options}
        self._design = {name: self.table_options.pop(name, None) for name in DESIGN_OPTIONS}
        self._counts_unanswered = bool(self.table_options.pop(COUNT_UNANSWERED, False))
        self._request: Request | None = None
        self._known: SideColumn | None = None
        self._is_sampled = design.is_sampling(**self._design)
        self.table_options[IS_SAMPLED] = self._is_sampled
        self.roles: dict[str, str] = {}
        self._lost_items: list[str] = []
        weights, columns = table_options.get("weights"), table_options.get("columns")
        known = self.table_options.pop("known", None)
        may_lose_items = columns is not None and is_column_name(weights)
        if covariates is None and known is None and not self._is_sampled and not may_lose_items:
            return
        self._frame = frames.as_frame(table, [])
        if self._frame.empty:
            return  # the encoder says so
        self.roles = {name: use for use, name in design.design_columns(self._frame, self._design).items()}
        if covariates is not None:
            self._request = Request(self._frame, covariates, "covariates", **self.table_options)
            self.roles |= dict.fromkeys(self._request.columns, "covariate")
            self._refuse_item_options(self.covariate_columns)
        names, uses = column_names(self._frame), dict(self.roles)
        if is_column_name(weights):
            uses[names[frames.find_column(names, weights, "weights")]] = "weights"
        if known is not None:
            self._known = known_column(self._frame, known, self.table_options)
            if (name := self._known.name) in uses:
                raise CmmError(
                    f"The column {name!r} is in `known` and has another use ({uses[name]}). Give it one."
                )
            uses[name] = self.roles[name] = "known"
        self._lost_items = lost_items(names, table_options, uses)
        if self.roles:
            self.table_options["exclude"] = [*as_list(table_options.get("exclude")), *self.roles]

    @property
    def covariate_columns(self) -> list[str]:
        return [] if self._request is None else list(self._request.columns)

    def read(self, encoded: Encoded) -> tuple[Encoded, Background]:
        doubts: list[Doubt] = []
        weights, background = self.weigh(encoded.codes, encoded.weights, encoded.codebook.n_levels, doubts)
        notices = tuple(dict.fromkeys([*encoded.notices, *(doubt.text for doubt in doubts)]))
        return encoded._replace(weights=weights, notices=notices), background

    def weigh(
        self,
        codes: Int[np.ndarray, "rows variables"],
        weights: Weights,
        n_levels: Sequence[int],
        doubts: list[Doubt],
    ) -> tuple[Weights, Background]:
        """A row with no answer or no covariate gets weight 0, and sampling weights their effective total."""
        request, known = self._request, self._known
        answered = has_answers(codes, None if known is None else MISSING * known.gaps)
        doubts += map(Doubt, self._lost_items)
        if request is not None:
            doubts += request.doubts(weights)
        if n_blank := np.count_nonzero(weights[~answered]):
            fate = (
                "The checkpoint was begun with them in n, so they stay there. Start afresh to leave them out."
                if self._counts_unanswered
                else "They are left out of n, the criteria and the class sizes. Prediction still lists them."
            )
            total = weights[~answered].sum()
            weighted = f" (of weight {total:,.8g})" * bool(total != n_blank and not self._is_sampled)
            text = f"{n_blank:,} of {len(codes):,} rows{weighted} have no answer at all. {fate}"
            doubts.append(Doubt(text))
        if not self._counts_unanswered:
            weights = weights * answered
        if request is not None and not request.complete.all():
            weights = weights * request.complete
            if not weights.any():
                raise CmmError(f"{request.gaps_text()}, so none is left to fit. Leave that covariate out.")
            text = (
                f"{request.gaps_text()} and are left out of the fit. Prediction classifies them by their "
                "items alone. To keep them in the model, fit without covariates and use fit.regress."
            )
            doubts.append(Doubt(text))
        background = Background(counts_unanswered=self._counts_unanswered)
        if known is not None:
            if not (labels := known.levels(weights > 0)):
                raise CmmError(
                    f"The column {known.name!r} in `known` has no label. Fill some in, or leave it out."
                )
            doubts += side_doubts(self._frame, {known: ASKED}, weights, self.table_options)
            doubts += negative_labels(known.name, labels)
            classes = known.codes(labels).clip(MISSING)
            background = replace(background, known=KnownClasses(known.name, labels), classes=classes)
        if self._is_sampled:
            options, notices = self.table_options | self._design, list[str]()
            sampling, units = design.read_design(self._frame, weights, options, notices)
            weights = design.effective_weights(weights)
            background = replace(background, sampling=sampling, units=units)
            doubts += map(Doubt, notices)
        elif self._design["weight_type"] is None:
            texts = design.sampling_weights_notice(codes, weights, math.prod(n_levels))
            doubts += (Doubt(text, {"weight_type": "sampling"}) for text in texts)
        if request is None:
            return weights, background
        names, (covariates, predictors) = column_names(self._frame), request.learn(weights)
        columns = self._frame.iloc[:, [names.index(name) for name in request.columns]].copy()
        return weights, replace(background, covariates=covariates, predictors=predictors, columns=columns)

    def _refuse_item_options(self, covariates: list[str]) -> None:
        remedies = {
            "bins": "Add a binned column to the table, or write a term such as I(age > 50).",
            "levels": "Order a covariate in the formula, as in C(region, levels=['north', 'south']).",
            **dict.fromkeys(("ordered", "continuous", "poisson"), "Leave it out of that list."),
            "multiple_choice": "Add a yes/no column for each choice to the table, and use those.",
        }
        for option, remedy in remedies.items():
            given = self.table_options.get(option)
            is_by_column = isinstance(given, Mapping) or option not in ("bins", "levels")
            for name in (list(given) if isinstance(given, Mapping) else as_list(given)) * is_by_column:
                if match_column(covariates, name) is not None:
                    raise CmmError(
                        f"`{option}` names the covariate {name!r}, and is for items only. {remedy}"
                    )


def reading_settings(table_options: Mapping[str, Any]) -> dict[str, Any]:
    """As plain data, the options that apply to the covariates and outcomes that come later too."""
    settings: dict[str, Any] = {}
    for option in ("missing", "not_missing"):
        if (given := table_options.get(option)) is not None:
            by_name = given if isinstance(given, Mapping) else {EVERY_COLUMN: given}
            settings[option] = {column_name(name): list(as_labels(own)) for name, own in by_name.items()}
    others = {
        "merge_case": bool(table_options.get("merge_case")),
        "blank_as_no": list(map(column_name, as_list(table_options.get("blank_as_no")))),
        "weight_type": table_options.get("weight_type"),
    }
    settings |= {option: value for option, value in others.items() if value}
    weights = table_options.get("weights")
    return settings | ({"weights": str(weights)} if is_column_name(weights) else {})


def stored_reading(
    settings: Mapping[str, Any], frame: pd.DataFrame, added: Mapping[str, Any]
) -> dict[str, Any]:
    """The options that `reading_settings` kept, for the columns that `frame` has, and the `added` ones."""
    names = [*column_names(frame), EVERY_COLUMN]
    merge_case = settings.get("merge_case") is True or bool(added.get("merge_case"))
    stored: dict[str, Any] = {"merge_case": merge_case}
    for option in ("missing", "not_missing"):
        if isinstance(own := settings.get(option), dict):
            stored[option] = {name: one for name, one in own.items() if match_column(names, name) is not None}
    all_boxes = as_list(settings.get("blank_as_no"))
    if boxes := [name for name in all_boxes if match_column(names, name) is not None]:
        stored["blank_as_no"] = boxes
    listed = ("missing", "not_missing", "blank_as_no")
    return stored | merged(stored, {name: added[name] for name in listed if added.get(name) is not None})
