"""The printed tables that describe the model itself: its choice, its classes and their profiles."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Container, Iterator
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.survey.skips.follow_ups import skip_labels
from cmm_jax.data.variable import Kind
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.items import DEVIATION
from cmm_jax.model.measurement.measured.normals import Normals
from cmm_jax.model.measurement.modes.items import Modes
from cmm_jax.results.classes import Classes
from cmm_jax.results.modes import block_names
from cmm_jax.results.paper.classification import Classification
from cmm_jax.results.paper.enumeration import NO_SMALLER
from cmm_jax.results.paper.printed import (
    Printed,
    by_class_header,
    in_runs,
    interval,
    number,
    p_value,
    ratio,
    sentences,
    with_interval,
)
from cmm_jax.results.record import Candidate, Record
from cmm_jax.results.selection import CRITERION_NAMES
from cmm_jax.results.text.document import Table
from cmm_jax.results.text.marks import about_the_means, digits, scale_range
from cmm_jax.results.variables import loadings, scales

Columns = dict[str, tuple[str, Callable[[float], str]]]

_SHARED = "A shared variable is constrained to be equal in all classes."
_DIFFERS = "†"
_DIFFERS_NOTE = f"{_DIFFERS} The model and the cases differ beyond chance."
_CI = "CI = confidence interval, from robust standard errors."
_whole, _fine = partial(number, digits=0), partial(number, digits=3)
_CRITERIA: Columns = {
    "n_params": ("Parameters", _whole),
    "loglik": ("LL", number),
    "aic": ("AIC", number),
    "bic": ("BIC", number),
    "sabic": ("SABIC", number),
    "caic": ("CAIC", number),
    "awe": ("AWE", number),
    "ebic": ("EBIC", number),
    "cv": ("Held-out LL", partial(number, digits=4)),
}
_TESTS: Columns = {
    "entropy": ("Entropy", _fine),
    "smallest_class": ("Smallest class", _fine),
    "bayes_factor": ("BF", ratio),
    "model_probability": ("cmP", p_value),
    "lmr": ("LMR", number),
    "lr_df": ("df", _whole),
    "lmr_p": ("LMR p", p_value),
    "blrt_p": ("BLRT p", p_value),
}


def sample_size(record: Record) -> str:
    if record.sampling is not None:
        return f"N = {record.n_rows:,}, of effective size {record.total_weight:,.0f} under the survey design."
    return f"N = {record.total_weight:,.10g}."


def _by_size(table: pd.DataFrame, columns: Columns) -> tuple[list[str], list[list[str]]]:
    """A column with no value at all is left out."""
    shown = {name: column for name, column in columns.items() if name in table and table[name].notna().any()}
    rows = [
        [_whole(size), *(form(row[name]) for name, (_, form) in shown.items())]
        for size, row in table.iterrows()
    ]
    return ["Classes", *(title for title, _ in shown.values())], rows


def enumeration_tables(record: Record, n_classes: int, table: pd.DataFrame) -> Iterator[Printed]:
    if is_plain := bool((table["ebic"] - table["bic"]).abs().max() < 1e-6):
        table = table.drop(columns="ebic")
    note = sentences(
        sample_size(record),
        "LL = log-likelihood; SABIC = sample-size adjusted BIC; CAIC = consistent AIC; AWE = approximate "
        "weight of evidence.",
        "EBIC = extended BIC, which also charges for choosing the modes." * (not is_plain),
        f"A smaller criterion is better. The other tables are those of the {n_classes}-class model.",
    )
    yield Printed("Fit", "Fit by number of classes", *_by_size(table, _CRITERIA), note)
    if len(table) == 1:
        return
    reasons = defaultdict(list)
    for size, reason in table["note"].items():
        reasons[reason.removeprefix(NO_SMALLER).strip()].append(str(size))
    note = sentences(
        "BF = approximate Bayes factor against one more class; cmP = approximate probability of the model "
        f"among these. Both come from the {CRITERION_NAMES[record.criterion]}, which chose the model.",
        "LMR = Lo–Mendell–Rubin adjusted likelihood ratio against one class fewer; its p-value is from "
        "Vuong's distribution with robust errors, as in Mplus, and tends to be too small."
        * bool(table["lmr"].notna().any()),
        "BLRT = bootstrap likelihood ratio test against one class fewer." * ("blrt_p" in table),
        *(f"With {', '.join(sizes)} classes: {reason}" for reason, sizes in reasons.items() if reason),
    )
    table = table.assign(entropy=table["entropy"].where(table.index > 1))
    yield Printed("Enumeration", "Evidence on the number of classes", *_by_size(table, _TESTS), note)


def classification_tables(
    record: Record, found: Classification, limits: pd.DataFrame | None
) -> Iterator[Printed]:
    titles, table = found.classes.titles, found.table().to_dict("records")
    bounds = (
        [[]] * len(titles)
        if limits is None
        else [with_interval(row, 3)[1:] for row in limits.to_dict("records")]
    )
    rows = [
        [
            title,
            _fine(row["proportion"]),
            *own,
            _whole(row["n_assigned"]),
            _fine(row["avepp"]),
            ratio(row["occ"]),
        ]
        for title, row, own in zip(titles, table, bounds, strict=True)
    ]
    header = ["Class", "Proportion", *["95% CI"] * (limits is not None), "Assigned", "AvePP", "OCC"]
    note = sentences(
        sample_size(record),
        "Each case is assigned to its likeliest class. AvePP = average posterior probability of that "
        "class; OCC = odds of correct classification.",
    )
    yield Printed("Classification", "Class sizes and quality of the classification", header, rows, note)
    for given, other in (("assigned", "true"), ("true", "assigned")):
        matrix = found.matrix(given).to_numpy()
        yield Printed(
            f"By {given} class",
            f"Probability of each {other} class, by {given} class",
            [f"{given.capitalize()} class", *titles],
            [[title, *map(_fine, row)] for title, row in zip(titles, matrix, strict=True)],
            "Each row adds up to 1.",
        )


def block_tables(record: Record, candidate: Candidate) -> Iterator[Printed]:
    """The latent class model has nothing to say here."""
    estimate = candidate.outcome.estimate
    if (part := estimate.part(Modes)) is None:
        return
    structure, n_modes = part.items.structure, part.items.n_modes
    if len(structure.blocks) == len(structure.n_levels) and (n_modes + 1 == structure.n_cells).all():
        return
    rows = [
        [", ".join(names) + " (shared)" * bool(shared), _whole(n_cells), *map(_whole, own)]
        for names, shared, n_cells, own in zip(
            block_names(record.codebook.of_variables(part.variables), structure),
            structure.is_shared,
            structure.n_cells,
            n_modes.T,
            strict=True,
        )
    ]
    note = sentences(
        "The variables of a block depend on each other within a class. A mode is a cell, or combination of "
        "levels, with a probability of its own; the other cells share the rest equally.",
        _SHARED * bool(structure.shared),
    )
    header = ["Block", "Cells", *candidate.classes.titles]
    yield Printed("Blocks", "Blocks, and their numbers of modes by class", header, rows, note)


def scale_tables(codebook: Codebook, estimate: Estimate) -> Iterator[Printed]:
    values = loadings(estimate)
    rows = [
        [str(block) * (one == members[0]), codebook.names[one], number(values[one])]
        for block, members in scales(estimate).items()
        for one in members
    ]
    note = (
        "Within a class, the items of a block share one standard normal trait. A loading is the rise in the "
        "log odds of each level against the one before it, for one standard deviation of the trait."
    )
    if rows:
        yield Printed("Scales", "Scales and their loadings", ["Block", "Variable", "Loading"], rows, note, 2)


def mean_table(codebook: Codebook, classes: Classes, table: pd.DataFrame) -> Printed:
    """`table` is that of `mean_intervals`, and may lack what `profile_table`'s may."""
    has_limits, both, differing = "lower" in table, _shows_both(table), _differing(table)
    variables = codebook.of_variables(codebook.numeric).variables
    ranges = ["" if one.is_measured else scale_range(one) for one in variables]
    vary = len(set(ranges)) > 1
    rows = [
        [
            _marked(run[0], differing),
            *[own] * vary,
            *(
                cell
                for row in run
                for cell in _cells(row, "estimate", partial(number, digits=digits(one)), both)
            ),
        ]
        for one, own, run in zip(variables, ranges, in_runs(table, classes.count), strict=True)
    ]
    note = sentences(
        *about_the_means(codebook),
        _CI * has_limits,
        "Under a class stands the model's mean. Observed = the mean among the class's cases, each weighted "
        "by its probability of the class." * both,
        "The interval is that of the observed mean." * (both and has_limits),
        _DIFFERS_NOTE * bool(differing),
        _SHARED * bool(table["shared"].any()),
        _among_the_asked(codebook, set(table["variable"])),
    )
    others = [*["Observed"] * both, *["95% CI"] * has_limits]
    header = ["Variable", *["Range"] * vary, *by_class_header(classes.titles, *others)]
    return Printed(
        "Means",
        f"Mean of each {'ordered ' * (not codebook.measured)}item by class",
        header,
        rows,
        note,
        1 + vary,
        1 + len(others),
    )


def spread_tables(codebook: Codebook, candidate: Candidate, means: pd.DataFrame) -> Iterator[Printed]:
    """The deviations and the correlations of the continuous items. `means` may hold intervals."""
    if (part := candidate.outcome.estimate.part(Normals)) is None:
        return
    items, titles, variables = (
        part.items,
        candidate.classes.titles,
        codebook.of_variables(part.variables).variables,
    )
    columns = [items.moments[..., DEVIATION].T * items.standards[:, 1:]]
    if has_limits := "deviation_lower" in means:
        own = means[means["variable"].isin([one.name for one in variables])]
        columns += [
            own[f"deviation_{end}"].to_numpy().reshape(columns[0].shape) for end in ("lower", "upper")
        ]
    rows = []
    for one, is_equal, by_class in zip(
        variables, items.is_equal[items.structure.labels], np.dstack(columns), strict=True
    ):
        figures = ([number(value, digits(one)) for value in own] for own in by_class)
        cells = (cell for first, *ends in figures for cell in ([first, interval(*ends)] if ends else [first]))
        rows.append([one.name, "equal" if is_equal else "free", *cells])
    header = ["Variable", "Variances", *by_class_header(titles, *["95% CI"] * has_limits)]
    note = sentences(_CI * has_limits, "Equal variances are constrained to be the same in all classes.")
    yield Printed(
        "Deviations",
        "Standard deviation of each continuous item by class",
        header,
        rows,
        note,
        2,
        1 + has_limits,
    )
    correlations, pairs = (
        items.correlations,
        (pair for block in items.structure.blocks for pair in combinations(block, 2)),
    )
    if rows := [
        [variables[a].name, variables[b].name, *map(number, correlations[:, a, b])] for a, b in pairs
    ]:
        note = "Items of different blocks are independent within a class."
        yield Printed(
            "Correlations", "Correlations within the classes", ["Variable", "With", *titles], rows, note, 2
        )


def _among_the_asked(codebook: Codebook, names: Container[str]) -> str:
    follow_ups = [name for name in skip_labels(codebook.follow_ups) if name in names]
    return f"Among those who were asked: {', '.join(follow_ups)}." * bool(follow_ups)


def profile_table(codebook: Codebook, classes: Classes, table: pd.DataFrame) -> Printed:
    """`table` is that of `profile_intervals`, and may lack the intervals, or all that needs the rows."""
    variables = codebook.of_variables(codebook.categorical).variables
    has_limits, both, differing = "lower" in table, _shows_both(table), _differing(table)
    rows = [
        [
            _marked(run[0], differing) * (code == 0),
            str(level),
            *(cell for row in run for cell in _cells(row, "estimate", number, both)),
        ]
        for (code, level), run in zip(
            (pair for variable in variables for pair in enumerate(variable.levels)),
            in_runs(table, classes.count),
            strict=True,
        )
    ]
    limits = {
        "nominal": "which the model makes equal for cells that are no modes",
        "ordered": "which on a scale follows the class's location and spread",
    }
    why = " and ".join(limits[kind] for kind in sorted({one.kind for one in variables}))
    note = sentences(
        _CI * has_limits,
        f"Under a class stands the model's probability, {why}. Observed = the level's share among the "
        "class's cases, each weighted by its probability of the class." * both,
        "The interval is that of the observed share." * (both and has_limits),
        f"{_DIFFERS} The model and the cases differ beyond chance, so describe the classes by the observed "
        "shares." * bool(differing),
        _SHARED * bool(table["shared"].any()),
        _among_the_asked(codebook, codebook.names),
    )
    others = [*["Observed"] * both, *["95% CI"] * has_limits]
    header = ["Variable", "Level", *by_class_header(classes.titles, *others)]
    return Printed("Profiles", "Probability of each level by class", header, rows, note, 2, 1 + len(others))


def differing_rows(profiles: Printed) -> Table:
    """The part of `profile_table` in which the model and the cases differ beyond chance."""
    names = pd.Series([row[0] or None for row in profiles.rows]).ffill()
    rows = [row for name, row in zip(names, profiles.rows, strict=True) if name.endswith(f" {_DIFFERS}")]
    return Table(profiles.header, profiles.align, rows)


def _differing(profiles: pd.DataFrame) -> set[str]:
    return set(profiles["variable"][profiles["differs"]]) if "differs" in profiles else set()


def _shows_both(table: pd.DataFrame, name: str = "estimate") -> bool:
    """Even where chance may be the cause, no estimate stands alone beside an interval that excludes it."""
    if "lower" not in table:
        return bool(_differing(table))
    estimate, lower, upper = table[[name, "lower", "upper"]].round(2).to_numpy().T
    return bool(_differing(table) or ((estimate < lower) | (estimate > upper)).any())


def _marked(row: dict[str, Any], differing: set[str]) -> str:
    return row["variable"] + " (shared)" * row["shared"] + f" {_DIFFERS}" * (row["variable"] in differing)


def _cells(row: dict[str, Any], name: str, form: Callable[[float], str], both: bool) -> Iterator[str]:
    yield form(row[name])
    if both:
        yield form(row["observed"])
    if "lower" in row:
        yield interval(form(row["lower"]), form(row["upper"]))


def odds_tables(
    codebook: Codebook,
    classes: Classes,
    order: tuple[int, ...],
    table: pd.DataFrame,
    profiles: pd.DataFrame,
    kind: Kind,
) -> Iterator[Printed]:
    """`table` has the odds against the first class of the `order`: cumulative ones for the ordered `kind`."""
    n_levels = {one.name: len(one.levels) for one in codebook.variables if one.kind == kind}
    table, differing = table[table["variable"].isin(n_levels)], _differing(profiles) & n_levels.keys()
    runs, rows, is_cumulative = iter(in_runs(table, classes.count - 1)), [], kind == "ordered"
    both = bool(differing) or _shows_both(table, "odds_ratio")
    for name, count in n_levels.items():
        own = [next(runs) for _ in range(count - is_cumulative)][-1 if count == 2 else 0 :]
        for place, run in enumerate(own if name in differing or not own[0][0]["shared"] else ()):
            cells = (cell for row in run for cell in _cells(row, "odds_ratio", ratio, both))
            rows.append([_marked(run[0], differing) * (place == 0), str(run[0]["level"]), *cells])
    reference, *others = (classes.titles[class_] for class_ in order)
    event = "or a later one against the earlier ones" if is_cumulative else "against all others"
    note = sentences(
        f"The odds of the level {event}, in each class over those in {reference}. A probability "
        "of 0 or 1 gives a ratio of 0 or ∞, and none if both classes have it.",
        "Observed = the ratio of the cases' own shares, to which the interval belongs." * both,
        _DIFFERS_NOTE * bool(differing),
        "A variable with two levels shows its second." * (2 in n_levels.values() and not is_cumulative),
        "Shared variables are left out: their ratio is held at 1."
        * bool(set(table["variable"][table["shared"]]) - differing),
    )
    if rows:
        name = "Cumulative odds ratios" if is_cumulative else "Odds ratios"
        header = ["Variable", "Level", *by_class_header(others, *["Observed"] * both, "95% CI")]
        yield Printed(name, f"{name} of each level against {reference}", header, rows, note, 2, 2 + both)
