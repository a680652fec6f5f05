"""Standard errors and intervals from resampling the rows."""

from __future__ import annotations

import numbers
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.data.codebook import Codebook
from cmm_jax.errors import CmmError
from cmm_jax.inference.em.estimate import Estimate
from cmm_jax.inference.rows import Rows
from cmm_jax.model.structure import Parameters
from cmm_jax.results.checks import resampling
from cmm_jax.results.profiles import level_probs
from cmm_jax.runtime.memory import require_memory


def matching_classes(reference: Parameters, other: Parameters) -> Int[np.ndarray, " classes"]:
    """The order of `other`'s classes nearest to `reference`, by Hellinger distance over the blocks."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and a fit does not need it

    overlap = np.sqrt(reference.cell_probs) @ np.sqrt(other.cell_probs).T
    return linear_sum_assignment(overlap, maximize=True)[1]


def _aligned_values(reference: Estimate, found: Estimate) -> Float[np.ndarray, " quantities"]:
    order = matching_classes(reference.parameters, found.parameters)
    return np.concatenate([found.parameters.proportions[order], level_probs(found)[order].ravel()])


def bootstrap(
    codebook: Codebook, estimate: Estimate, rows: Rows, n_replicates: int, confidence: float, seed: int
) -> pd.DataFrame:
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise CmmError(f"`confidence` must lie between 0 and 1, as 0.95 does; got {confidence!r}.")
    n_values = resampling.replicate_count(n_replicates) * estimate.n_classes * (1 + sum(codebook.n_levels))
    require_memory(3 * 8 * n_values, "This bootstrap", "Lower `n_replicates`.")

    def measure(replicates: Sequence[resampling.Replicate]) -> list[tuple[np.ndarray, bool]]:
        refits = resampling.refit_replicates(estimate, replicates, 0)
        return [(_aligned_values(estimate, found), found.converged) for found in refits]

    results = resampling.over_replicates(measure, resampling.from_the_rows(rows), rows, n_replicates, seed)
    values, converged = zip(*results, strict=True)
    resampling.warn_if_unconverged(converged)
    # Weibull's positions, i / (replicates + 1), do not narrow the interval when replicates are few.
    lower, upper = np.quantile(values, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0, method="weibull")
    return _quantities(codebook, estimate.n_classes).assign(
        estimate=np.concatenate([estimate.parameters.proportions, level_probs(estimate).ravel()]),
        std_error=np.std(values, axis=0, ddof=1),
        lower=lower,
        upper=upper,
    )


def _quantities(codebook: Codebook, n_classes: int) -> pd.DataFrame:
    """Empty text, which no name or label can be, stands where a proportion has no variable or level."""
    rows: list[tuple] = [("proportion", class_, "", "") for class_ in range(n_classes)]
    rows += [
        ("probability", class_, variable.name, level)
        for class_ in range(n_classes)
        for variable in codebook.variables
        for level in variable.levels
    ]
    return pd.DataFrame(rows, columns=["parameter", "class", "variable", "level"])
