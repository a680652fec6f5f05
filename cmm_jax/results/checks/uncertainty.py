"""Standard errors and intervals from resampling the rows."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from cmm_jax.errors import CmmError
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.rows import Rows
from cmm_jax.results.checks import resampling
from cmm_jax.results.means import LevelSums, all_sums, scores
from cmm_jax.results.record import Record
from cmm_jax.runtime.memory import require_memory


def _values(
    record: Record, sums: Mapping[str, LevelSums], found: Estimate
) -> Float[np.ndarray, " quantities"]:
    profiles = found.measurement.profiles()
    values = [found.proportions, *(own.values(profiles) for own in sums.values())]
    values.insert(
        1 + ("level_probs" in sums), found.membership.coefficients[1:] if record.covariates else np.empty(0)
    )
    return np.concatenate(values, axis=None)


def bootstrap(
    record: Record, estimate: Estimate, sample: Rows, n_replicates: int, confidence: float, seed: int
) -> pd.DataFrame:
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise CmmError(f"`confidence` must lie between 0 and 1, as 0.95 does; got {confidence!r}.")
    n_values = (
        resampling.replicate_count(n_replicates) * estimate.n_classes * (1 + sum(record.codebook.n_levels))
    )
    require_memory(3 * 8 * n_values, "This bootstrap", "Lower `n_replicates`.")
    sample, n_known = sample.merged(), record.background.n_known
    sums = all_sums(record.codebook)

    def measure(replicates: Sequence[resampling.Replicate]) -> list[tuple[np.ndarray, bool]]:
        refits = resampling.refit_replicates(estimate, replicates, 0)
        return [(_values(record, sums, one.matched_to(estimate, n_known)), one.converged) for one in refits]

    results = resampling.over_replicates(
        measure, resampling.from_the_sample(sample), sample, n_replicates, seed
    )
    values, converged = zip(*results, strict=True)
    resampling.warn_if_unconverged(converged)
    quantities, fitted = (_quantities(record, estimate.n_classes), _values(record, sums, estimate))
    # Weibull's positions, i / (replicates + 1), do not narrow the interval when replicates are few.
    lower, upper = np.quantile(values, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0, method="weibull")
    errors = np.std(values, axis=0, ddof=1)
    if sample.design is not None and (wider := np.sqrt(sample.design.inflation(sample.weights > 0))) > 1:
        errors, bounds = wider * errors, fitted + wider * (np.stack([lower, upper]) - fitted)
        lower, upper = bounds.clip(quantities["least"].to_numpy(), quantities["most"].to_numpy())
    found = quantities.drop(columns=["least", "most"])
    return found.assign(estimate=fitted, std_error=errors, lower=lower, upper=upper)


def _quantities(record: Record, n_classes: int) -> pd.DataFrame:
    """Empty text, which no name or label can be, stands where a proportion has no variable or level."""
    codebook, terms = record.codebook, () if record.covariates is None else record.covariates.names
    limits = {
        variable.name: np.quantile(scores(variable), [0, 1])
        for variable in codebook.of_variables(codebook.ordered).variables
    }
    of_class: dict[str, list[tuple]] = {
        "proportion": [("", "", 0, 1)],
        "probability": [
            (one.name, level, 0, 1)
            for one in codebook.variables
            if not one.is_measured
            for level in one.levels
        ],
        "coefficient": [(term, "", -np.inf, np.inf) for term in terms],
        "mean": [
            (name, "", *limits.get(name, (-np.inf, np.inf)))
            for name in codebook.of_variables(codebook.numeric).names
        ],
        "deviation": [(name, "", 0, np.inf) for name in codebook.of_variables(codebook.measured).names],
    }
    rows = [
        (parameter, class_, *own)
        for parameter, listed in of_class.items()
        for class_ in range(parameter == "coefficient", n_classes)
        for own in listed
    ]
    return pd.DataFrame(rows, columns=["parameter", "class", "variable", "level", "least", "most"])
