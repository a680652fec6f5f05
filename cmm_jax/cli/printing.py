"""What the commands print on standard output."""

from __future__ import annotations

from typing import Any

import pandas as pd

import cmm_jax as cmm
from cmm_jax.cli.output import records
from cmm_jax.results.study.second_steps import SecondSteps
from cmm_jax.results.text.document import Section, as_text


def fit_summary(result: cmm.Fit, found: SecondSteps, *, full: bool = False) -> str:
    sections = [Section(f"Outcome {one.name}", one.text()) for one in found.outcomes]
    if found.regression is not None:
        sections.insert(0, Section("Regression with the classes held", found.regression.section().parts))
    return "\n\n".join(filter(None, [result.summary(full=full), as_text(sections)]))


def fit_object(result: cmm.Fit, found: SecondSteps) -> dict[str, Any]:
    study = {} if result._record.covariates is None else {"coefficients": records(result.coefficients)}
    if found.regression is not None:
        study["regress"] = records(found.regression.table())
    if found.outcomes:
        study["outcomes"] = [row for one in found.outcomes for row in records(one.estimates())]
        study["contrasts"] = [row for one in found.outcomes for row in records(one.contrasts())]
    plain = ("n_rows", "total_weight", "n_classes", "loglik", "n_params", "bic", "identifiable", "blocks")
    return {
        **{name: getattr(result, name) for name in plain},
        "ebic": result.ebic,
        "solutions": records(result.solutions.reset_index()),
        "criterion": result.criterion,
        "n_missing": result._record.n_missing,
        "proportions": result.proportions.tolist(),
        "n_modes": result.n_modes.tolist(),
        "variables": records(result.variables.reset_index()),
        "modes": records(result.modes),
        "selection": records(result.selection.reset_index()),
        **study,
        "warnings": [*result.notices, *result.warnings, *found.notes],
    }


def sample_object(idata: Any, n_rows: int) -> dict[str, Any]:
    posterior, partitions = idata.posterior, cmm.top_partitions(idata)
    return {
        "n_rows": n_rows,
        "n_classes": posterior.sizes["class"],
        "chains": posterior.sizes["chain"],
        "draws": posterior.sizes["draw"],
        "sampler": posterior.attrs["sampler"],
        "stopped": posterior.attrs["stopped"],
        "proportions": records(_intervals(idata, "proportions")),
        **(
            {"coefficients": records(_intervals(idata, "coefficients"))}
            if "coefficients" in posterior
            else {}
        ),
        "blocks": partitions["blocks"].iloc[0],
        "partitions": records(partitions),
        "warnings": posterior.attrs["warnings"].splitlines(),
    }


def sample_summary(idata: Any) -> str:
    sizes, attrs = idata.posterior.sizes, idata.posterior.attrs
    lines = [
        f"{sizes['chain']:,} chain(s) of {sizes['draw']:,} draws",
        f"Sampler: {attrs['sampler']}. Sweeps a chain: {attrs['sweeps']:,}. Stopped: {attrs['stopped']}.",
        "",
        "Class proportions, with central 95% intervals",
        _as_lines(_intervals(idata, "proportions")),
    ]
    if "coefficients" in idata.posterior:
        lines += ["", "Log odds against class 0", _as_lines(_intervals(idata, "coefficients"))]
    lines += ["", "Most probable blocks"]
    for partition in cmm.top_partitions(idata).itertuples():
        lines.append(f"{partition.probability:.3f}  {' | '.join(map(', '.join, partition.blocks))}")
    return "\n".join(lines)


def marginal_object(result: pd.DataFrame) -> dict[str, Any]:
    return {"marginal_likelihood": records(result.reset_index()), "warnings": result.attrs["warnings"]}


def marginal_summary(result: pd.DataFrame) -> str:
    return _as_lines(result.reset_index())


def _as_lines(frame: pd.DataFrame) -> str:
    return frame.to_string(index=False, float_format="{:.3f}".format)


def _intervals(idata: Any, name: str) -> pd.DataFrame:
    draws, over = idata.posterior[name], ("chain", "draw")
    columns = {
        "mean": draws.mean(over),
        "lower": draws.quantile(0.025, over),
        "upper": draws.quantile(0.975, over),
    }
    table = pd.DataFrame({column: values.to_series() for column, values in columns.items()}).reset_index()
    return table[table["class"] > 0] if name == "coefficients" else table
