"""Bootstrap replicates: drawing them, refitting them in batches, and the p-value they give."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from cmm_jax.arguments import whole_number
from cmm_jax.data.limits import MAX_REPLICATES
from cmm_jax.errors import CmmError, CmmWarning
from cmm_jax.inference.em.climb import refit
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.prediction import simulate_rows
from cmm_jax.model.rows import Rows, round_weights
from cmm_jax.model.structure import MISSING
from cmm_jax.runtime.memory import require_memory
from cmm_jax.runtime.progress import progress_bar
from cmm_jax.runtime.threads import in_threads, n_cores, raise_if_interrupted

Result = TypeVar("Result")
Draw = Callable[[np.random.Generator], Rows]

_BATCH_ENTRIES = 1 << 22
_CPU_BATCH, _ACCELERATOR_BATCH = 20, 200
_BYTES_PER_SIMULATED_CELL = 24
_NEGLIGIBLE_UNCONVERGED = 0.05


class Replicate(NamedTuple):
    """Each has a generator of its own, so results do not depend on how they are batched."""

    rows: Rows
    rng: np.random.Generator


def require_room_to_simulate(n_rows: int, n_variables: int) -> None:
    n_bytes = _BYTES_PER_SIMULATED_CELL * n_rows * n_variables
    require_memory(n_bytes, f"Simulating {n_rows:,} rows", "Use fewer rows, or smaller weights.")


def _sample_size(rows: Rows) -> int:
    size = int(round_weights(rows.weights).sum())
    if not 2 <= size < 2**53:
        raise CmmError(
            f"A bootstrap draws as many rows as the weights add up to, here {rows.weights.sum():g}. "
            "Scale the weights to the size of the sample."
        )
    return size


def from_the_model(estimate: Estimate, rows: Rows) -> Draw:
    """Samples of the model, as large as `rows` and with the same gaps and known classes."""
    require_room_to_simulate(size := _sample_size(rows), rows.codes.shape[1])
    each = rows.take(np.repeat(np.arange(len(rows.weights)), round_weights(rows.weights)), np.ones(size))

    def draw(rng: np.random.Generator) -> Rows:
        codes, _ = simulate_rows(estimate, size, int(rng.integers(2**63)), each.known)
        return each._replace(codes=np.where(each.codes == MISSING, MISSING, codes)).distinct()

    return draw


def from_the_sample(sample: Rows) -> Draw:
    """Samples with replacement, which only change the weights: of rows, or of clusters within strata."""
    if (design := sample.design) is None:
        size, shares = _sample_size(sample), sample.weights / sample.weights.sum()
        return lambda rng: sample._replace(weights=rng.multinomial(size, shares).astype(float))

    def draw(rng: np.random.Generator) -> Rows:
        while not (weights := sample.weights * design.resample(rng)).any():
            pass  # a subgroup lay wholly in the clusters that were left out
        return sample._replace(weights=weights)

    return draw


def replicate_count(n_replicates: object) -> int:
    return whole_number(n_replicates, "n_replicates", 2, MAX_REPLICATES)


def over_replicates(
    measure: Callable[[Sequence[Replicate]], Sequence[Result]],
    draw: Draw,
    rows: Rows,
    n_replicates: int,
    seed: int,
    advance: Callable[[float], None] | None = None,
) -> list[Result]:
    """`measure` of every replicate, in batches of one size so that they share a compilation.

    `advance` takes the share that is done, for a caller with a progress bar of its own.
    """
    n_replicates, seed = replicate_count(n_replicates), whole_number(seed, "seed", 0)
    largest = _CPU_BATCH if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH
    largest = min(largest, 1 + _BATCH_ENTRIES // rows.codes.size, -(-n_replicates // n_cores()))
    size = -(-n_replicates // -(-n_replicates // largest))

    def run(first: int) -> Sequence[Result]:
        raise_if_interrupted()
        generators = [np.random.default_rng([seed, number]) for number in range(first, first + size)]
        results = measure([Replicate(draw(rng), rng) for rng in generators])[: n_replicates - first]
        done.append(len(results))
        (advance or own_bar)(sum(done) / n_replicates)
        return results

    done: list[int] = []
    with progress_bar("Bootstrap", False if advance else None, delay=2) as own_bar:
        return [result for batch in in_threads(run, range(0, n_replicates, size)) for result in batch]


def refit_replicates(
    estimate: Estimate, replicates: Sequence[Replicate], n_random_starts: int
) -> list[Estimate]:
    """EM with the blocks and numbers of modes held, from the estimate and from random starts."""
    # Smoothed, because EM cannot leave a probability of 0.
    home = estimate.smoothed(replicates[0].rows.weights.sum())
    starts = [[home, *estimate.random_starts(replicate.rng, n_random_starts)] for replicate in replicates]
    return refit([replicate.rows for replicate in replicates], starts)


def nearest_maximum(estimate: Estimate, rows: Rows) -> Estimate:
    """That of the items alone, for an estimate that had covariates."""
    return refit([rows], [[estimate.smoothed(rows.weights.sum())]])[0]


def warn_if_unconverged(converged: Sequence[bool]) -> None:
    n_stalled = len(converged) - sum(converged)
    if n_stalled > _NEGLIGIBLE_UNCONVERGED * len(converged):
        warnings.warn(
            f"EM did not converge in {n_stalled} of {len(converged)} replicates. They are kept, but the "
            "result is less exact. The model may have more classes than the data support.",
            CmmWarning,
            stacklevel=4,
        )


def p_value(observed: float, replicated: Float[np.ndarray, " replicates"]) -> float:
    """The observed data count as one more replicate, so the test is valid for any number of them."""
    as_large = replicated >= observed - 1e-9 * max(abs(observed), 1.0)
    return (1 + int(as_large.sum())) / (1 + len(replicated))
