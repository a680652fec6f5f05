"""A table's covariates and design, read beside its items."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmm_jax.data.encode import Encoded
from cmm_jax.data.frames import as_frame, column_name, column_names, match_column
from cmm_jax.data.labels import EVERY_COLUMN, Label, as_labels, as_list
from cmm_jax.data.study.covariates import Covariates, Predictors, Request
from cmm_jax.data.study.design import (
    Sampling,
    Units,
    effective_weights,
    is_sampling,
    read_design,
    sampling_weights_notice,
)
from cmm_jax.errors import CmmError


@dataclass(frozen=True)
class Background:
    """What the fitted rows hold beside their items. `columns` are the covariates as the user gave them."""

    covariates: Covariates | None = None
    predictors: Predictors | None = None
    columns: pd.DataFrame | None = None
    sampling: Sampling | None = None
    units: Units | None = None


class StudyReader:
    """Encode the items with `table_options`, which leave out the study's columns, and then call `read`."""

    def __init__(
        self,
        table: Any,
        table_options: Mapping[str, Any],
        covariates: Any,
        weight_type: Any = None,
        strata: Any = None,
        clusters: Any = None,
    ) -> None:
        self.table_options, self._weight_type = dict(table_options), weight_type
        self._request: Request | None = None
        self._sampling, self._units = None, None
        is_sampled = is_sampling(weight_type, strata, clusters)
        if covariates is None and not is_sampled:
            return
        self._frame, taken = as_frame(table, []), []
        if self._frame.empty:
            return  # the encoder says so
        if is_sampled:
            self._sampling, self._units = read_design(self._frame, strata, clusters)
            taken += [name for name in self._sampling[:2] if name is not None]
        if covariates is not None:
            markers = table_options.get("missing"), table_options.get("not_missing")
            self._request = Request(self._frame, covariates, "covariates", *markers)
            taken += self._request.columns
            self._refuse_item_options(self.covariate_columns)
        self.table_options["exclude"] = [*as_list(table_options.get("exclude")), *taken]

    @property
    def covariate_columns(self) -> list[str]:
        return [] if self._request is None else list(self._request.columns)

    def read(self, encoded: Encoded) -> tuple[Encoded, Background]:
        """A row that lacks a covariate gets weight 0, and sampling weights get their effective total."""
        weights, notices, request = encoded.weights, encoded.notices, self._request
        if request is not None and not request.complete.all():
            weights = weights * request.complete
            if not weights.any():
                raise CmmError(f"{request.gaps_text()}, so none is left to fit. Leave that covariate out.")
            notices += (
                f"{request.gaps_text()} and are left out of the fit. Prediction classifies them by their "
                "items alone. To keep them in the model, fit without covariates and use fit.regress.",
            )
        if self._sampling is not None:
            weights = effective_weights(weights)
        elif self._weight_type is None:
            n_patterns = math.prod(encoded.codebook.n_levels)
            notices += sampling_weights_notice(encoded.codes, weights, n_patterns)
        encoded = encoded._replace(weights=weights, notices=notices)
        if request is None:
            return encoded, Background(sampling=self._sampling, units=self._units)
        names = column_names(self._frame)
        columns = self._frame.iloc[:, [names.index(name) for name in request.columns]].copy()
        return encoded, Background(*request.learn(weights), columns, self._sampling, self._units)

    def _refuse_item_options(self, covariates: list[str]) -> None:
        remedies = {
            "bins": "Add a binned column to the table, or write a term such as I(age > 50).",
            "levels": "Order a covariate in the formula, as in C(region, levels=['north', 'south']).",
        }
        for option, remedy in remedies.items():
            given = self.table_options.get(option)
            for name in given if isinstance(given, Mapping) else ():
                if match_column(covariates, name) is not None:
                    raise CmmError(
                        f"`{option}` names the covariate {name!r}, and is for items only. {remedy}"
                    )


def marker_settings(table_options: Mapping[str, Any]) -> dict[str, dict[str, list[Label]]]:
    """The options on gaps as plain data, to apply to the covariates and outcomes that come later."""
    settings = {}
    for option in ("missing", "not_missing"):
        if (given := table_options.get(option)) is not None:
            by_name = given if isinstance(given, Mapping) else {EVERY_COLUMN: given}
            settings[option] = {column_name(name): list(as_labels(own)) for name, own in by_name.items()}
    return settings


def stored_markers(settings: Mapping[str, Any], frame: pd.DataFrame) -> list[dict[str, Any]]:
    """`missing` and `not_missing` as `marker_settings` kept them, for the columns that `frame` has."""
    names = [*column_names(frame), EVERY_COLUMN]
    stored = (settings.get(option) for option in ("missing", "not_missing"))
    return [
        {name: labels for name, labels in one.items() if match_column(names, name) is not None}
        if isinstance(one, dict)
        else {}
        for one in stored
    ]


def no_predictors(n_rows: int) -> Predictors:
    return np.ones((n_rows, 1))
