"""Standard errors and intervals from resampling the rows."""

from __future__ import annotations

import numbers
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.errors import CmmError
from cmm_jax.inference.em.climb import Estimate
from cmm_jax.inference.study.joint import Joint
from cmm_jax.model.design import Sample
from cmm_jax.model.membership.logit import Regressed
from cmm_jax.model.rows import Rows, merge_equal_rows
from cmm_jax.model.structure import Parameters
from cmm_jax.results.checks import resampling
from cmm_jax.results.profiles import level_probs
from cmm_jax.results.record import Record
from cmm_jax.runtime.memory import require_memory

_MAX_STEPS = 3000


def matching_classes(reference: Parameters, other: Parameters) -> Int[np.ndarray, " classes"]:
    """The order of `other`'s classes nearest to `reference`, by Hellinger distance over the blocks."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and a fit does not need it

    overlap = np.sqrt(reference.cell_probs) @ np.sqrt(other.cell_probs).T
    return linear_sum_assignment(overlap, maximize=True)[1]


def _values(found: Estimate, order: Int[np.ndarray, " classes"]) -> Float[np.ndarray, " quantities"]:
    values = [found.parameters.proportions[order], level_probs(found)[order].ravel()]
    if isinstance(found, Regressed):
        values.append((found.coefficients[order[1:]] - found.coefficients[order[0]]).ravel())
    return np.concatenate(values)


def _refit_with_covariates(estimate: Estimate, sample: Sample) -> Estimate:
    return Joint(estimate.structure, sample.counted()).maximise(estimate, _MAX_STEPS)


def bootstrap(
    record: Record, estimate: Estimate, sample: Sample, n_replicates: int, confidence: float, seed: int
) -> pd.DataFrame:
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise CmmError(f"`confidence` must lie between 0 and 1, as 0.95 does; got {confidence!r}.")
    n_values = (
        resampling.replicate_count(n_replicates) * estimate.n_classes * (1 + sum(record.codebook.n_levels))
    )
    require_memory(3 * 8 * n_values, "This bootstrap", "Lower `n_replicates`.")
    sample = sample.counted()
    rows = Rows(sample.codes, sample.weights)
    draw = resampling.from_the_sample(sample)
    if record.covariates is None and sample.design is None:
        rows = merge_equal_rows(*rows)
        draw = resampling.from_the_rows(rows)

    def measure(replicates: Sequence[resampling.Replicate]) -> list[tuple[np.ndarray, bool]]:
        if record.covariates is None:
            refits = resampling.refit_replicates(estimate, replicates, 0)
        else:
            refits = [
                _refit_with_covariates(estimate, sample._replace(weights=one.rows.weights))
                for one in replicates
            ]
        return [
            (_values(one, matching_classes(estimate.parameters, one.parameters)), one.converged)
            for one in refits
        ]

    results = resampling.over_replicates(measure, draw, rows, n_replicates, seed)
    values, converged = zip(*results, strict=True)
    resampling.warn_if_unconverged(converged)
    quantities, fitted = (
        _quantities(record, estimate.n_classes),
        _values(estimate, np.arange(estimate.n_classes)),
    )
    # Weibull's positions, i / (replicates + 1), do not narrow the interval when replicates are few.
    lower, upper = np.quantile(values, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0, method="weibull")
    errors = np.std(values, axis=0, ddof=1)
    if sample.design is not None and (wider := np.sqrt(sample.design.inflation(sample.weights > 0))) > 1:
        errors, bounds = wider * errors, fitted + wider * (np.stack([lower, upper]) - fitted)
        lower, upper = np.where(quantities["parameter"] == "coefficient", bounds, bounds.clip(0, 1))
    return quantities.assign(estimate=fitted, std_error=errors, lower=lower, upper=upper)


def _quantities(record: Record, n_classes: int) -> pd.DataFrame:
    """Empty text, which no name or label can be, stands where a proportion has no variable or level."""
    rows: list[tuple] = [("proportion", class_, "", "") for class_ in range(n_classes)]
    rows += [
        ("probability", class_, variable.name, level)
        for class_ in range(n_classes)
        for variable in record.codebook.variables
        for level in variable.levels
    ]
    terms = () if record.covariates is None else record.covariates.names
    rows += [("coefficient", class_, term, "") for class_ in range(1, n_classes) for term in terms]
    return pd.DataFrame(rows, columns=["parameter", "class", "variable", "level"])
