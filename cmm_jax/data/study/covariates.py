"""From a table's columns to the predictors of class membership, alike for fitted and for new rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cmm_jax.data.frames import column_names, find_column, match_column
from cmm_jax.data.labels import Label, level_key, listing
from cmm_jax.data.markers import Markers, column_markers
from cmm_jax.data.study.columns import UNSEEN, SideColumn
from cmm_jax.data.study.expressions import Categories, Expression, Learned
from cmm_jax.data.study.formula import Product, full_rank_products, read_formula
from cmm_jax.data.survey.notes import NO_NOTE, read_notes
from cmm_jax.errors import CmmError

INTERCEPT = "Intercept"
MOST_PREDICTORS = 500
_COLLINEAR = 1e-7  # the share of a predictor's spread that the earlier ones must leave

Predictors = Float[np.ndarray, "rows predictors"]


class Source(NamedTuple):
    """A column that the formula reads, its markers, its median or commonest level, and its range."""

    name: str
    missing: tuple[Label, ...]
    not_missing: tuple[Label, ...]
    typical: Label
    limits: tuple[float, ...]  # empty for a column of levels


class Factor(NamedTuple):
    """It is numeric if it has no `levels`. The first level is the reference."""

    label: str
    expression: str
    levels: tuple[Label, ...]
    learned: Learned


@dataclass(frozen=True)
class Covariates:
    """A formula, with all that it took from the fitted rows. `formula` is only a record."""

    formula: str
    sources: tuple[Source, ...]
    factors: tuple[Factor, ...]
    terms: tuple[tuple[Product, ...], ...]

    @cached_property
    def expressions(self) -> tuple[Expression, ...]:
        return tuple(Expression(factor.expression) for factor in self.factors)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """One for each predictor."""
        return (INTERCEPT, *(":".join(name for *_, name in parts) for _, parts in self._predictors()))

    @cached_property
    def term_numbers(self) -> tuple[int, ...]:
        """Which term each predictor belongs to. The intercept is term 0."""
        return (0, *(number for number, _ in self._predictors()))

    @property
    def n_predictors(self) -> int:
        sizes = (
            math.prod(len(self._parts(*one)) for one in product) for term in self.terms for product in term
        )
        return 1 + sum(sizes)

    def levels_of(self, name: str) -> tuple[Label, ...]:
        """The levels of a column, or none if every term reads it as numbers."""
        names = [source.name for source in self.sources]
        pairs = zip(self.factors, self.expressions, strict=True)
        own = (one.levels for one, read in pairs if match_column(names, read.columns[0]) == names.index(name))
        return next(filter(None, own), ())

    def typical_rows(self, n_rows: int) -> pd.DataFrame:
        return pd.DataFrame({source.name: [source.typical] * n_rows for source in self.sources})

    def without_markers(self) -> Covariates:
        """For made-up rows, in which a value that marks a gap is just a value."""
        return replace(self, sources=tuple(source._replace(missing=()) for source in self.sources))

    def encode(self, frame: pd.DataFrame, unknown: str = "error") -> Predictors:
        """A row is all NaN if it lacks a covariate. unknown="missing" extends that to unseen levels."""
        names, notes, columns = column_names(frame), read_notes(frame), {}
        for source in self.sources:
            if (place := match_column(names, source.name)) is not None:
                markers, note = Markers(source.missing, source.not_missing), notes.get(names[place], NO_NOTE)
                columns[source.name] = SideColumn(source.name, frame.iloc[:, place], markers, note)
        if absent := [source.name for source in self.sources if source.name not in columns]:
            if unknown == "error":
                raise CmmError(
                    f"The rows lack the covariate(s) {listing(absent, 20)}. To classify them by their items "
                    "alone, pass unknown='missing' (--unknown missing)."
                )
            return np.full((len(frame), len(self.names)), np.nan)
        complete = ~np.any([column.gaps for column in columns.values()], axis=0)
        for factor, expression in zip(self.factors, self.expressions, strict=True):
            if factor.levels:
                column = _named(columns, expression.columns[0])
                unseen = complete & (column.codes(factor.levels) == UNSEEN)
                if unseen.any() and unknown == "error":
                    raise CmmError(
                        f"The covariate {column.name!r} holds {column.labels_at(unseen)}, which the model "
                        f"has not seen; its levels are {listing(factor.levels, 12)}. To treat unseen levels "
                        "as missing, pass unknown='missing' (--unknown missing)."
                    )
                complete &= ~unseen
        values = [
            _values(factor, expression, columns, complete, frame.index)
            for factor, expression in zip(self.factors, self.expressions, strict=True)
        ]
        predictors = np.full((len(frame), len(self.names)), np.nan)
        predictors[complete, 0] = 1.0
        for place, (_, parts) in enumerate(self._predictors(), start=1):
            predictors[complete, place] = math.prod(values[factor][:, part] for factor, part, _ in parts)
        return predictors

    def _parts(self, number: int, reduced: bool) -> list[tuple[int, int, str]]:
        factor, count = self.factors[number], self.expressions[number].n_parts
        if factor.levels:
            named = [f"{factor.label}[{'T.' * reduced}{level}]" for level in factor.levels]
            return [(number, part, name) for part, name in enumerate(named)][reduced:]
        return [(number, part, factor.label + f"[{part + 1}]" * (count > 1)) for part in range(count)]

    def _predictors(self) -> Iterator[tuple[int, tuple[tuple[int, int, str], ...]]]:
        for number, term in enumerate(self.terms, start=1):
            for product in term:
                for parts in itertools.product(*(self._parts(*one) for one in product)):
                    yield number, parts


class Request:
    """A formula and its columns in one table, before anything is learned from the rows."""

    def __init__(
        self, frame: pd.DataFrame, given: Any, option: str, missing: Any = None, not_missing: Any = None
    ) -> None:
        names, notes = column_names(frame), read_notes(frame)
        self._frame = frame
        self._formula, texts, self._terms = read_formula(given, names, option)
        self._expressions = {label: Expression(text) for label, text in texts.items()}
        places = (
            find_column(names, name, option) for one in self._expressions.values() for name in one.columns
        )
        markers = column_markers(names, missing, not_missing)
        self._markers = {names[place]: markers[place] for place in dict.fromkeys(places)}
        self.columns = {
            name: SideColumn(name, frame.iloc[:, names.index(name)], own, notes.get(name, NO_NOTE))
            for name, own in self._markers.items()
        }
        self.complete: Bool[np.ndarray, " rows"] = ~np.any(
            [one.gaps for one in self.columns.values()], axis=0
        )

    def gaps_text(self) -> str:
        """Such as "4 of 319 rows lack a covariate ('GPA': 4)"."""
        counts = (f"{name!r}: {one.gaps.sum():,}" for name, one in self.columns.items() if one.gaps.any())
        share = f"{np.sum(~self.complete):,} of {len(self.complete):,} rows"
        return f"{share} lack a covariate ({', '.join(counts)})"

    def learn(self, weights: Float[np.ndarray, " rows"]) -> tuple[Covariates, Predictors]:
        """Rows that lack a covariate must have weight 0."""
        used = weights > 0
        factors = [self._factor(label, one, weights) for label, one in self._expressions.items()]
        levels = {
            _named(self.columns, one.columns[0]).name: factor.levels
            for factor, one in zip(factors, self._expressions.values(), strict=True)
            if factor.levels
        }
        sources = []
        for name, column in self.columns.items():
            typical: Label
            if name in levels:
                typical, limits = (
                    levels[name][np.bincount(column.codes(levels[name])[used], weights[used]).argmax()],
                    [],
                )
            else:
                shares = np.quantile(
                    column.numbers()[used], [0.5, 0, 1], weights=weights[used], method="inverted_cdf"
                )
                typical, *limits = shares.tolist()
            sources.append(
                Source(name, self._markers[name].named, self._markers[name].kept, typical, tuple(limits))
            )
        products = full_rank_products(self._terms, [bool(factor.levels) for factor in factors])
        covariates = Covariates(self._formula, tuple(sources), tuple(factors), tuple(map(tuple, products)))
        if covariates.n_predictors > min(MOST_PREDICTORS, used.sum()):
            raise CmmError(
                f"The formula {self._formula!r} makes {covariates.n_predictors:,} predictors for "
                f"{used.sum():,} rows, and the limit is one a row or {MOST_PREDICTORS}. Use fewer terms."
            )
        predictors = covariates.encode(self._frame, "missing")
        _refuse_collinear(predictors[used], covariates.names)
        return covariates, predictors

    def _factor(self, label: str, expression: Expression, weights: Float[np.ndarray, " rows"]) -> Factor:
        column, used = _named(self.columns, expression.columns[0]), weights > 0
        wanted = expression.categories
        if expression.is_column and not column.is_numeric(f"write C({label})"):
            wanted = Categories(column.name)
        if wanted is None:
            factor = Factor(label, expression.text, (), {})
            _values(factor, expression, self.columns, used, self._frame.index, weights[used])
            return factor
        found = {level_key(level): level for level in column.levels(used)}
        first = [*([] if wanted.reference is None else [wanted.reference]), *wanted.order]
        if absent := [level for level in first if level_key(level) not in found]:
            raise CmmError(
                f"The term {label!r} names {listing(absent)}, which no fitted row has. The levels are "
                f"{listing(found.values(), 12)}."
            )
        if len(found) < 2:
            raise CmmError(
                f"The covariate {column.name!r} is always {listing(found.values())}. Leave it out."
            )
        order = dict.fromkeys([*map(level_key, first), *found])
        return Factor(label, expression.text, tuple(found[key] for key in order), {})


def _named(columns: Mapping[str, SideColumn], name: str) -> SideColumn:
    return list(columns.values())[find_column(list(columns), name, "covariates")]


def _values(
    factor: Factor,
    expression: Expression,
    columns: Mapping[str, SideColumn],
    rows: Bool[np.ndarray, " all_rows"],
    index: pd.Index,
    weights: Float[np.ndarray, " rows"] | None = None,
) -> np.ndarray:
    """A column for each level or part."""
    if factor.levels:
        return _named(columns, expression.columns[0]).codes(factor.levels)[rows, None] == np.arange(
            len(factor.levels)
        )
    values = expression.evaluate(lambda name: _named(columns, name).numbers()[rows], factor.learned, weights)
    if (bad := ~(np.abs(values) < 1e100).all(axis=1)).any():
        row = np.flatnonzero(rows)[bad.argmax()]
        held = ", ".join(f"{name} is {_named(columns, name).numbers()[row]:g}" for name in expression.columns)
        raise CmmError(
            f"The term {factor.label!r} is undefined or too large in {bad.sum():,} row(s), such as row "
            f"{index[row]}, where {held}. Change the term, or name the value in `missing` (--missing)."
        )
    return values


def _refuse_collinear(predictors: Predictors, names: Sequence[str]) -> None:
    centred = predictors[:, 1:] - predictors[:, 1:].mean(axis=0)
    if (constant := np.ptp(predictors[:, 1:], axis=0) == 0).any():
        raise CmmError(
            f"The term {names[1 + constant.argmax()]!r} is the same in all fitted rows, so it is collinear "
            "with the intercept. Leave it out, or merge levels that never occur together."
        )
    triangle = np.asarray(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r"))
    if (repeated := np.abs(np.diag(triangle)) < _COLLINEAR).any():
        place = int(repeated.argmax())
        loadings = np.abs(np.linalg.solve(triangle[:place, :place], triangle[:place, place]))
        others = [names[1 + other] for other in np.flatnonzero(loadings > 1e-4 * loadings.max()).tolist()]
        raise CmmError(
            f"The term {names[1 + place]!r} is collinear with {listing(others)}: it follows from them, so "
            "their effects cannot be told apart. Leave one out."
        )
