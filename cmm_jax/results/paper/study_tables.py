"""The printed tables of covariates, outcomes and groups."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from cmm_jax.results.classes import Classes
from cmm_jax.results.paper.printed import (
    Printed,
    by_class_header,
    digits_for,
    in_runs,
    interval,
    number,
    p_value,
    ratio,
    sentences,
    with_interval,
)
from cmm_jax.results.study.coefficients import Regression
from cmm_jax.results.study.outcomes import OutcomeMeans
from cmm_jax.results.study.second_steps import GroupTables

_MODELS = {"pooled": "Pooled", "invariant": "Invariant", "free": "Free"}


def _titles(classes: Classes) -> dict[Any, str]:
    return dict(zip(classes.labels, classes.titles, strict=True))


def regression_table(regression: Regression, *, held: bool) -> Printed:
    table, titles, rows = regression.table(), _titles(regression.classes), []
    for run in in_runs(table, len(regression.covariates.names)):
        for place, row in enumerate(run):
            digits = digits_for([row["se"]])
            # The odds of a covariate in small units differ from 1 only in the later digits.
            low, odds, high = (
                number(row[name], digits) if digits > 2 and abs(row["estimate"]) < 1 else ratio(row[name])
                for name in ("odds_lower", "odds_ratio", "odds_upper")
            )
            labels = [titles[row["class"]] * (place == 0), row["term"]]
            estimates = [
                number(row["estimate"], digits),
                number(row["se"], digits),
                odds,
                interval(low, high),
            ]
            rows.append([*labels, *estimates, p_value(row["p_value"]), p_value(row["term_p_value"])])
    reference = regression.classes.titles[regression.order[0]]
    note = sentences(
        f"Multinomial logit against {reference}.",
        "The classes were fitted first and then held, and the errors carry both steps."
        if held
        else "The covariates were fitted together with the classes.",
        "B = log odds; OR = odds ratio.",
        *regression.key(),
    )
    header = ["Class", "Term", "B", "SE", "OR", "95% CI", "p", "p of term"]
    caption = f"Class membership on covariates, in {'two steps' if held else 'one step'}"
    return Printed("Regression" if held else "Covariates", caption, header, rows, note, 2)


def outcome_tables(found: Sequence[OutcomeMeans]) -> Iterator[Printed]:
    classes, estimates, contrasts, tests = found[0].classes, [], [], []
    titles = _titles(classes)
    for one in found:
        table = one.estimates()
        digits = digits_for(table["se"]) if one.is_numeric else 2
        for place, run in enumerate(in_runs(table, classes.count)):
            cells = (cell for row in run for cell in with_interval(row, digits))
            estimates.append([one.name * (place == 0), str(run[0]["level"]) or "Mean", *cells])
        if test := one.test.text():
            tests.append(f"{one.name}, {test}")
        for place, row in enumerate(one.contrasts().to_dict("records")):
            pair = f"{titles[row['class']]} vs {titles[row['versus']]}"
            labels = [one.name * (place == 0), str(row["level"]) or "Mean", pair]
            contrasts.append(
                [*labels, *with_interval(row, digits), p_value(row["p_value"]), p_value(row["p_holm"])]
            )
    method = f"{found[0].method} (method of Bolck, Croon and Hagenaars)."
    note = sentences(method, f"Tests of no difference: {'; '.join(tests)}." * bool(tests))
    header = ["Outcome", "Level", *by_class_header(classes.titles, "95% CI")]
    yield Printed("Outcomes", "Means and shares of the outcomes by class", header, estimates, note, 2, 2)
    if contrasts:
        header = ["Outcome", "Level", "Classes", "Difference", "95% CI", "p", "Holm's p"]
        note = (
            f"The first class less the second. {method} Holm's p allows for all of an outcome's differences."
        )
        yield Printed(
            "Contrasts", "Differences between the classes in the outcomes", header, contrasts, note, 3
        )


def group_tables(found: GroupTables, classes: Classes) -> Iterator[Printed]:
    def test(row: dict[str, Any]) -> list[str]:
        return [number(row["statistic"]), number(row["df"], 0), p_value(row["p_value"])]

    if found.models is not None:
        rows = [
            [
                _MODELS[model],
                number(row["n_params"], 0),
                *(number(row[one]) for one in ("loglik", "aic", "bic")),
                *test(row),
            ]
            for model, row in found.models.to_dict("index").items()
        ]
        note = sentences(
            "Pooled: nothing differs between the groups. Invariant: only the class proportions do. Free: all "
            "probabilities do. LL = log-likelihood; LR = likelihood ratio against the model above.",
            found.remarks.get("models", ""),
        )
        header = ["Model", "Parameters", "LL", "AIC", "BIC", "LR", "df", "p"]
        yield Printed("Group models", f"Measurement invariance by {found.name}", header, rows, note)
    rows = [
        [str(run[0]["group"]), *(cell for row in run for cell in with_interval(row))]
        for run in in_runs(found.proportions, classes.count)
    ]
    header = [found.name, *by_class_header(classes.titles, "95% CI")]
    note = "From the invariant model, in which the classes are the same in all groups."
    yield Printed("Group proportions", f"Class proportions by {found.name}", header, rows, note, 1, 2)
    if found.blocks is not None:
        rows = [
            [", ".join(row["variables"]), *test(row), p_value(row["p_holm"])]
            for row in found.blocks.to_dict("records")
        ]
        note = sentences(
            "LR = likelihood ratio of the block differing by group against the invariant model. The clearest "
            "differences are allowed for before the other blocks are tested. Holm's p allows for the "
            "number of blocks.",
            found.remarks.get("blocks", ""),
        )
        header = ["Variables", "LR", "df", "p", "Holm's p"]
        yield Printed(
            "Group blocks", f"Tests that each block works alike by {found.name}", header, rows, note
        )
