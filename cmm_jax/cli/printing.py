"""What the commands print on standard output."""

from __future__ import annotations

import json
from typing import Any

import pandas as pd

import cmm_jax as cmm
from cmm_jax.cli.output import records
from cmm_jax.data.stored_fields import if_set
from cmm_jax.results.paper.study_tables import group_tables
from cmm_jax.results.posterior.intervals import interval_table
from cmm_jax.results.study.coefficients import fitted_regression
from cmm_jax.results.study.second_steps import SecondSteps
from cmm_jax.results.text.document import Section, Table, as_text


def fit_summary(result: cmm.Fit, found: SecondSteps, reference: Any = None, *, full: bool = False) -> str:
    sections = [Section(f"Outcome {one.name}", one.text()) for one in found.outcomes]
    if found.regression is not None:
        sections.insert(0, Section("Regression with the classes held", found.regression.section().parts))
    if result._record.covariates is not None and result._classes.order_from(reference)[0]:
        against = fitted_regression(result._record, result.n_classes, reference).section()
        sections.insert(0, Section("Covariates against the reference class", against.parts))
    for one in group_tables(found.groups, result._classes) if found.groups else ():
        sections.append(Section(one.caption, [Table(one.header, one.align, one.rows), one.note]))
    return "\n\n".join(filter(None, [result.summary(full=full), as_text(sections)]))


def fit_object(result: cmm.Fit, found: SecondSteps, reference: Any = None) -> dict[str, Any]:
    study: dict[str, Any] = {}
    if result._record.covariates is not None:
        study["coefficients"] = records(result.coefficients_against(reference))
    if found.groups is not None:
        tests = {"models": found.groups.models, "blocks": found.groups.blocks}
        tested = {name: None if one is None else records(one.reset_index()) for name, one in tests.items()}
        study["groups"] = {"proportions": records(found.groups.proportions), **tested}
    if found.regression is not None:
        study["regress"] = records(found.regression.table())
    if found.outcomes:
        study["outcomes"] = [row for one in found.outcomes for row in records(one.estimates())]
        study["contrasts"] = [row for one in found.outcomes for row in records(one.contrasts())]
    if result._codebook.numeric:
        study["means"] = dict(zip((means := result.means()).index, means.to_numpy().tolist(), strict=True))
    if result._codebook.measured:
        study["deviations"] = dict(
            zip((own := result.deviations()).index, own.to_numpy().tolist(), strict=True)
        )
    modes = result.modes
    plain = ("n_rows", "total_weight", "n_classes", "loglik", "n_params", "bic", "identifiable", "blocks")
    return {
        **{name: getattr(result, name) for name in plain},
        "ebic": result.ebic,
        "solutions": records(result.solutions.reset_index()),
        "criterion": result.criterion,
        "n_missing": result._record.n_missing,
        "classes": result.classes,
        "proportions": result.proportions.tolist(),
        "n_modes": None if modes.empty else result.n_modes.tolist(),
        "variables": records(result.variables.reset_index()),
        "modes": records(modes),
        "selection": records(result.selection.reset_index()),
        **study,
        "warnings": [*result.notices, *result.warnings, *found.notes],
    }


def sample_object(idata: Any, n_rows: int) -> dict[str, Any]:
    posterior, partitions = idata.posterior, cmm.top_partitions(idata)
    coefficients = records(interval_table(idata, "coefficients")) if "coefficients" in posterior else None
    variables = records(cmm.variable_probabilities(idata).reset_index()) if "shared" in posterior else None
    return {
        "n_rows": n_rows,
        "n_classes": posterior.sizes["class"],
        "chains": posterior.sizes["chain"],
        "draws": posterior.sizes["draw"],
        "sampler": posterior.attrs["sampler"],
        "stopped": posterior.attrs["stopped"],
        "proportions": records(interval_table(idata, "proportions")),
        **if_set(coefficients=coefficients),
        "blocks": partitions["blocks"].iloc[0],
        "partitions": records(partitions),
        "bound": json.loads(posterior.attrs["bound"]),
        "clusterings": records(cmm.clusterings(idata).reset_index()),
        **if_set(variables=variables),
        "warnings": posterior.attrs["warnings"].splitlines(),
    }


def sample_summary(idata: Any) -> str:
    sizes, attrs = idata.posterior.sizes, idata.posterior.attrs
    lines = [
        f"{sizes['chain']:,} chain(s) of {sizes['draw']:,} draws",
        f"Sampler: {attrs['sampler']}. Sweeps a chain: {attrs['sweeps']:,}. Stopped: {attrs['stopped']}.",
        "",
        "Class proportions, with central 95% intervals",
        as_lines(interval_table(idata, "proportions")),
    ]
    if "coefficients" in idata.posterior:
        first = idata.posterior["class"].values[0]
        lines += ["", f"Log odds against class {first}", as_lines(interval_table(idata, "coefficients"))]
    if len(found := cmm.clusterings(idata)) > 1:
        lines += ["", "The draws hold several clusterings, and the figures above mix them"]
        for one in found.itertuples():
            shares = ", ".join(f"{size:.2f}" for size in one.proportions)
            lines.append(f"{one.share:.3f}  classes of {shares}, told apart by {', '.join(one.variables)}")
    if "shared" in idata.posterior:
        differing = cmm.variable_probabilities(idata).sort_values(ascending=False, kind="stable")
        lines += ["", "Probability of differing between the classes", as_lines(differing.reset_index())]
    if bound := json.loads(attrs["bound"]):
        lines += ["", f"Never parted: {' | '.join(map(', '.join, bound))}"]
    lines += ["", "Most probable blocks"]
    for partition in cmm.top_partitions(idata).itertuples():
        lines.append(f"{partition.probability:.3f}  {' | '.join(map(', '.join, partition.blocks))}")
    return "\n".join(lines)


def marginal_object(result: pd.DataFrame) -> dict[str, Any]:
    return {"marginal_likelihood": records(result.reset_index()), "warnings": result.attrs["warnings"]}


def as_lines(frame: pd.DataFrame) -> str:
    return frame.to_string(index=False, float_format="{:.3f}".format)
