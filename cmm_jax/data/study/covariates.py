"""From a table's columns to the predictors of class membership, alike for fitted and for new rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cmm_jax.data.encode import column_options
from cmm_jax.data.frames import column_names, column_places, find_column, match_column
from cmm_jax.data.labels import Label, Weights, listing
from cmm_jax.data.levels import ColumnOptions
from cmm_jax.data.markers import Markers, beside_blanks
from cmm_jax.data.matching import AS_MISSING, Matching
from cmm_jax.data.study.columns import UNSEEN, SideColumn
from cmm_jax.data.study.expressions import Categories, Expression, Learned
from cmm_jax.data.study.formula import Product, full_rank_products, read_formula
from cmm_jax.data.study.review import ASKED, LEVELS, NUMBERS, side_doubts
from cmm_jax.data.survey.doubts import Doubt
from cmm_jax.data.survey.notes import NO_NOTE, ColumnNote, read_notes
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
    merge_case: bool = False
    blank: Label | None = None

    def read(self, column: pd.Series, note: ColumnNote) -> SideColumn:
        markers, is_box = Markers(self.missing, self.not_missing), self.blank is not None
        apart = tuple(beside_blanks([(column, markers)])) if is_box else ()
        options = ColumnOptions(
            markers, merge_case=self.merge_case, blank_as_no=is_box, note=note, not_blank=apart
        )
        return SideColumn(self.name, column, options, self.blank)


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

    @cached_property
    def reference_levels(self) -> tuple[str, ...]:
        """For each predictor, the levels that it is measured against. Empty text if there are none."""
        found = [""]
        for product in itertools.chain(*self.terms):
            levels = (self.factors[number].levels[:1] * reduced for number, reduced in product)
            size = math.prod(len(self._parts(*one)) for one in product)
            found += [":".join(map(str, itertools.chain(*levels)))] * size
        return tuple(found)

    @property
    def n_predictors(self) -> int:
        products = itertools.chain(*self.terms)
        return 1 + sum(math.prod(len(self._parts(*one)) for one in product) for product in products)

    def levels_of(self, name: str) -> tuple[Label, ...]:
        """The levels of a column, or none if every term reads it as numbers."""
        names = [source.name for source in self.sources]
        pairs = zip(self.factors, self.expressions, strict=True)
        own = (one.levels for one, read in pairs if match_column(names, read.columns[0]) == names.index(name))
        return next(filter(None, own), ())

    def typical_rows(self, n_rows: int) -> pd.DataFrame:
        return pd.DataFrame({source.name: [source.typical] * n_rows for source in self.sources})

    def on_grid(self, frame: pd.DataFrame) -> Predictors:
        """For made-up rows, in which a marker is just a value. A term that is undefined there is NaN."""
        columns = {one.name: one._replace(missing=()).read(frame[one.name], NO_NOTE) for one in self.sources}
        return self._products(columns, np.ones(len(frame), bool), None)

    def encode(
        self, frame: pd.DataFrame, unknown: str = "error", notices: list[str] | None = None
    ) -> Predictors:
        """A row is all NaN if it lacks a covariate. unknown="missing" extends that to unseen levels.

        What the user should hear of goes to `notices`, or without that list into warnings.
        """
        names, notes, columns, matching = column_names(frame), read_notes(frame), {}, Matching()
        for source in self.sources:
            if (place := match_column(names, source.name)) is not None:
                columns[source.name] = source.read(frame.iloc[:, place], notes[names[place]])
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
                column.respell(factor.levels, matching)
                unseen = complete & (column.codes(factor.levels) == UNSEEN)
                labels = column.levels(unseen, most=None)
                if labels and unknown == "error":
                    raise CmmError(
                        f"The covariate {column.name!r} holds {listing(labels)}, which the model has not "
                        f"seen; its levels are {listing(factor.levels, 12)}. Rename the labels that stand "
                        f"for these. To treat unseen levels as missing, {AS_MISSING}."
                    )
                matching.lose(column.name, labels, int(unseen.sum()), int(complete.sum()))
                complete &= ~unseen
        matching.tell(notices)
        return self._products(columns, complete, frame.index)

    def _products(
        self, columns: Mapping[str, SideColumn], complete: Bool[np.ndarray, " rows"], index: pd.Index | None
    ) -> Predictors:
        pairs = zip(self.factors, self.expressions, strict=True)
        values = [_values(factor, expression, columns, complete, index) for factor, expression in pairs]
        predictors = np.full((len(complete), len(self.names)), np.nan)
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

    def __init__(self, frame: pd.DataFrame, given: Any, option: str, **table_options: Any) -> None:
        names = column_names(frame)
        self._frame, self._table_options = frame, table_options
        self._formula, texts, self._terms = read_formula(given, names, option)
        self._expressions = {label: Expression(text) for label, text in texts.items()}
        wanted = [name for one in self._expressions.values() for name in one.columns]
        places, options = (
            dict.fromkeys(column_places(names, wanted, option)),
            column_options(frame, table_options),
        )
        self.columns = {names[at]: SideColumn(names[at], frame.iloc[:, at], options[at]) for at in places}
        gaps = [one.gaps for one in self.columns.values()]
        self.complete: Bool[np.ndarray, " rows"] = ~np.any(gaps, axis=0)

    def doubts(self, weights: Weights) -> Iterator[Doubt]:
        uses = dict.fromkeys(self.columns.values(), NUMBERS)
        for label, expression in self._expressions.items():
            column = _named(self.columns, expression.columns[0])
            if expression.categories:
                uses[column] = ASKED
            elif expression.is_column and not column.is_numeric(f"write C({label})"):
                uses[column] = LEVELS
        return side_doubts(self._frame, uses, weights, self._table_options)

    def gaps_text(self) -> str:
        """Such as "4 of 319 rows lack a covariate ('GPA': 4)"."""
        counts = (f"{name!r}: {one.gaps.sum():,}" for name, one in self.columns.items() if one.gaps.any())
        share = f"{np.sum(~self.complete):,} of {len(self.complete):,} rows"
        return f"{share} lack a covariate ({', '.join(counts)})"

    def learn(self, weights: Weights) -> tuple[Covariates, Predictors]:
        """Rows that lack a covariate must have weight 0."""
        used = weights > 0
        factors = [self._factor(label, one, weights) for label, one in self._expressions.items()]
        pairs = zip(factors, self._expressions.values(), strict=True)
        levels = {_named(self.columns, read.columns[0]): one.levels for one, read in pairs if one.levels}
        sources = [_source(column, levels.get(column, ()), weights) for column in self.columns.values()]
        products = full_rank_products(self._terms, [bool(factor.levels) for factor in factors])
        covariates = Covariates(self._formula, tuple(sources), tuple(factors), tuple(map(tuple, products)))
        if covariates.n_predictors > min(MOST_PREDICTORS, used.sum()):
            raise CmmError(
                f"The formula {self._formula!r} makes {covariates.n_predictors:,} predictors for "
                f"{used.sum():,} rows, and the limit is one a row or {MOST_PREDICTORS}. Use fewer terms."
            )
        predictors = covariates.encode(self._frame, "missing", [])
        _refuse_collinear(predictors[used], covariates.names)
        return covariates, predictors

    def _factor(self, label: str, expression: Expression, weights: Weights) -> Factor:
        column, used = _named(self.columns, expression.columns[0]), weights > 0
        wanted = expression.categories
        if expression.is_column and not column.is_numeric(f"write C({label})"):
            wanted = Categories(column.name)
        if wanted is None:
            factor = Factor(label, expression.text, (), {})
            _values(factor, expression, self.columns, used, self._frame.index, weights[used])
            return factor
        found = {column.key(level): level for level in column.levels(used)}
        first = [*([] if wanted.reference is None else [wanted.reference]), *wanted.order]
        if absent := [level for level in first if column.key(level) not in found]:
            raise CmmError(
                f"The term {label!r} names {listing(absent)}, which no fitted row has. The levels are "
                f"{listing(found.values(), 12)}."
            )
        if len(found) < 2:
            box = " If it is a tick box, name it in `blank_as_no` (--blank-as-no)." * bool(column.gaps.any())
            raise CmmError(
                f"The covariate {column.name!r} is always {listing(found.values())}. Leave it out.{box}"
            )
        order = dict.fromkeys([*map(column.key, first), *found])
        return Factor(label, expression.text, tuple(found[key] for key in order), {})


def _source(column: SideColumn, levels: tuple[Label, ...], weights: Weights) -> Source:
    used, markers, limits = weights > 0, column.markers, list[float]()
    if levels:
        typical = levels[int(np.bincount(column.codes(levels)[used], weights[used]).argmax())]
    else:
        values, own = column.numbers()[used], weights[used]
        typical, *limits = np.quantile(values, [0.5, 0, 1], weights=own, method="inverted_cdf").tolist()
    reading = column.options.merge_case, column.blank
    return Source(column.name, markers.named, markers.kept, typical, tuple(limits), *reading)


def _named(columns: Mapping[str, SideColumn], name: str) -> SideColumn:
    return list(columns.values())[find_column(list(columns), name, "covariates")]


def _values(
    factor: Factor,
    expression: Expression,
    columns: Mapping[str, SideColumn],
    rows: Bool[np.ndarray, " all_rows"],
    index: pd.Index | None,
    weights: Weights | None = None,
) -> np.ndarray:
    """A column for each level or part. Without an `index` to name its row by, an undefined value is NaN."""
    if factor.levels:
        codes = _named(columns, expression.columns[0]).codes(factor.levels)
        return codes[rows, None] == np.arange(len(factor.levels))
    values = expression.evaluate(lambda name: _named(columns, name).numbers()[rows], factor.learned, weights)
    bad = ~(np.abs(values) < 1e100).all(axis=1)
    if index is None:
        return np.where(bad[:, None], np.nan, values)
    if bad.any():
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
