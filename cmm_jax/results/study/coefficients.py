"""The table of a logit's coefficients, and the class probabilities that they give."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy import special

from cmm_jax.data.frames import take_labels
from cmm_jax.data.labels import listing
from cmm_jax.data.study.covariates import Covariates, Predictors
from cmm_jax.errors import CmmError
from cmm_jax.inference.study.covariates import with_errors
from cmm_jax.model.estimate import Estimate
from cmm_jax.results.classes import Classes
from cmm_jax.results.record import Candidate, Record
from cmm_jax.results.study import wald
from cmm_jax.results.tables import as_sample
from cmm_jax.results.text.document import Section, Table

_GRID = 60


class NoCovariates(CmmError, AttributeError):
    """Also an AttributeError, so that `hasattr` and tools that list a fit's members work."""


class Regression(NamedTuple):
    """The `estimate` has the `classes` in this `order`, which starts with the reference."""

    covariates: Covariates
    estimate: Estimate
    design_df: int | None
    classes: Classes
    order: tuple[int, ...]

    @property
    def covariance(self) -> np.ndarray:
        assert self.estimate.membership.covariance is not None
        return self.estimate.membership.covariance

    @property
    def _terms(self) -> Int[np.ndarray, " coefficients"]:
        return np.tile(self.covariates.term_numbers, self.estimate.n_classes - 1)

    def _term_tests(self) -> dict[int, wald.JointTest]:
        estimates, tests = self.estimate.membership.coefficients[1:].ravel(), {}
        for term in np.unique(self._terms).tolist():
            own = self._terms == term
            tests[term] = wald.joint_test(estimates[own], self.covariance[own][:, own], self.design_df)
        return tests

    def table(self) -> pd.DataFrame:
        """A row for each other class and each predictor. A term's test spans its levels and the classes."""
        n_others, names = self.estimate.n_classes - 1, self.covariates.names
        estimates = self.estimate.membership.coefficients[1:].ravel()
        columns = wald.interval_columns(estimates, np.diag(self.covariance), self.design_df)
        by_term = {term: test.columns() for term, test in self._term_tests().items()}
        names_of_tests = wald.JointTest(0.0, 0, self.design_df).columns()
        with np.errstate(over="ignore"):
            odds = {
                title: np.exp(columns[name])
                for title, name in (
                    ("odds_ratio", "estimate"),
                    ("odds_lower", "lower"),
                    ("odds_upper", "upper"),
                )
            }
        return pd.DataFrame(
            {
                "class": self.classes.column(np.repeat(np.array(self.order[1:], int), len(names))),
                "term": list(names) * n_others,
                **columns,
                "p_value": wald.p_values(columns, self.design_df),
                **odds,
                **{f"term_{name}": [by_term[term][name] for term in self._terms] for name in names_of_tests},
                "versus": self.classes.column(np.full(len(estimates), self.order[0])),
                "reference_level": list(self.covariates.reference_levels) * n_others,
            }
        )

    def cautions(self) -> Iterator[str]:
        table = self.table()
        loose = table[np.isinf(table["se"])]
        if len(loose):
            classes = listing(dict.fromkeys(loose["class"].tolist()), 12)
            yield (
                f"The coefficients of {listing(loose['term'].unique())} in class {classes} are not "
                "determined. Either a class all but vanishes at some values of the covariates (separation), "
                "or the classes cannot be told apart. Their errors are infinite and they have no test. Merge "
                "rare levels, leave the term out, or use fewer classes."
            )
        tested = table.groupby(self._terms)["se"]
        wide = table[table["term_p_value"].isna() & np.isfinite(tested.transform("max"))]
        if self.design_df == 0:
            yield wald.NO_FREEDOM
        elif self.design_df is not None and len(wide):
            yield wald.untestable(listing(wide["term"].unique()), self.design_df)

    def section(self) -> Section:
        def p_text(p_value: float) -> str:
            return "none" if np.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"

        rows = [
            [
                str(row["class"]),
                row["term"],
                f"{row['estimate']:.4g}",
                f"{row['se']:.3g}",
                f"{row['odds_ratio']:.4g}",
                f"{row['odds_lower']:.4g} to {row['odds_upper']:.4g}",
                p_text(row["p_value"]),
                p_text(row["term_p_value"]),
            ]
            for row in self.table().to_dict("records")
        ]
        header = ["class", "term", "estimate", "error", "odds ratio", "95% interval", "p", "p of term"]
        key = (
            f"Membership on {self.covariates.formula}. An estimate is the change in the log odds of that "
            f"class against {self.classes.mentions[self.order[0]]}."
        )
        return Section("Covariates", [Table(header, "><>>>>>>", rows), " ".join([key, *self.key()])])

    def key(self) -> Iterator[str]:
        """The sentences that say what the p-values and the levels' terms are."""
        if self.design_df is None:
            yield "The p of a term is the Wald test over all its levels and classes."
        else:
            names = list(zip(self.covariates.term_numbers, self.covariates.names, strict=True))
            tests = [
                f"{', '.join(name for own, name in names if own == term)}, {text}"
                for term, test in self._term_tests().items()
                if test.df > 1 and (text := test.text())
            ]
            yield f"Intervals and p are from t on the design's {self.design_df} degrees of freedom."
            if tests:
                yield f"The p of a term is over all its levels and classes: {'; '.join(tests)}."
        if bases := [f"{one.label} = {one.levels[0]}" for one in self.covariates.factors if one.levels]:
            yield f"Reference levels: {'; '.join(bases)}."

    def curves(self, name: str) -> pd.DataFrame:
        """Class probabilities along one covariate, with the others at their median or commonest level."""
        values, predictors = along(self.covariates, name)
        probs = special.softmax(self.estimate.membership.coefficients @ predictors.T, axis=0).clip(
            1e-12, 1 - 1e-12
        )
        frames = []
        for class_, own in enumerate(probs):
            # The interval is made on the logit of the probability, so that it stays within 0 and 1.
            slopes = ((np.arange(len(probs)) == class_)[:, None] - probs)[1:] / (1 - own)
            gradient = (slopes[:, None] * predictors.T).reshape(-1, len(values))
            loose = np.isinf(np.diag(self.covariance))
            variances = np.sum(gradient * (np.nan_to_num(self.covariance, posinf=0.0) @ gradient), axis=0)
            variances[gradient[loose].any(axis=0)] = np.inf
            bounds = wald.interval_columns(special.logit(own), variances, self.design_df)
            limits = {side: special.expit(bounds[side]) for side in ("lower", "upper")}
            number = self.order[class_]
            frames.append(pd.DataFrame({"class": number, "value": values, "probability": own, **limits}))
        return pd.concat([frames[place] for place in np.argsort(self.order)], ignore_index=True)


def along(covariates: Covariates, name: str) -> tuple[Any, Predictors]:
    """Values of one covariate, and their predictors with the others at their median or commonest level."""
    source = next(one for one in covariates.sources if one.name == name)
    levels = covariates.levels_of(name)
    values = take_labels(levels, np.arange(len(levels))) if levels else np.linspace(*source.limits, _GRID)  # type: ignore[call-overload]
    grid = covariates.typical_rows(len(values))
    grid[name] = values
    predictors = covariates.on_grid(grid)
    if not (defined := np.isfinite(predictors).all(axis=1)).any():
        raise CmmError(f"The formula is undefined along {name!r} at the other covariates' typical values.")
    return values[defined], predictors[defined]


def reordered(record: Record, candidate: Candidate, order: Sequence[int]) -> Estimate:
    """The estimate in view, with its classes in this order."""
    estimate = candidate.outcome.estimate.in_order(order)
    covariance = estimate.membership.covariance
    if order[0] and record.training is not None and covariance is not None and np.isinf(covariance).any():
        # Two classes may be well determined against each other, although neither is against the first.
        sample = as_sample(record.training, record.background).counted().in_order(order)
        return with_errors(replace(candidate.solution, estimate=estimate), sample)
    return estimate


def fitted_regression(record: Record, n_classes: int, reference: Any = None) -> Regression:
    candidate = record.candidates[n_classes]
    order = candidate.classes.order_from(reference)
    estimate = reordered(record, candidate, order)
    if record.covariates is None:
        raise NoCovariates(
            "This fit has no covariates. Pass `covariates` to cmm.fit, or use fit.regress(formula, table)."
        )
    return Regression(record.covariates, estimate, record.design_df, candidate.classes, order)
