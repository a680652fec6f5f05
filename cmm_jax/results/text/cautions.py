"""What a reader should know before trusting a candidate, in plain sentences."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cmm_jax.results.record import NEAR_BEST_BIC, Record, n_near_best
from cmm_jax.results.selection import CRITERION_NAMES, best_n_classes

_EMPTY_CLASS_ROWS = 0.5
_TINY_CLASS_ROWS = 5


def counted(count: float, noun: str) -> str:
    """A count with its noun, such as "1 class" or "3 classes"."""
    plural = "" if count == 1 else "es" if noun.endswith("s") else "s"
    return f"{count:,.10g} {noun}{plural}"


def cautions(record: Record, n_classes: int) -> Iterator[str]:
    yield from _about_the_estimate(record, n_classes)
    yield from _about_the_search(record, n_classes)
    if len(record.candidates) > 1 and n_classes == best_n_classes(record):
        yield from _about_the_choice(record, n_classes)


def _about_the_estimate(record: Record, n_classes: int) -> Iterator[str]:
    estimate = record.candidates[n_classes].outcome.estimate
    if not estimate.converged:
        yield (
            f"EM did not converge with {counted(n_classes, 'class')}, so the log-likelihood may be short of "
            "its maximum. This is common with more classes than the data support."
        )
    sizes = np.asarray(estimate.parameters.proportions) * record.total_weight
    for class_ in np.flatnonzero(sizes < _TINY_CLASS_ROWS) if n_classes > 1 else ():
        state = "empty" if sizes[class_] < _EMPTY_CLASS_ROWS else "nearly empty"
        yield f"Class {class_} is {state}: its expected size is {sizes[class_]:.1f}. Try fewer classes."
    if estimate.n_params >= record.total_weight:
        yield (
            f"The model has {counted(estimate.n_params, 'parameter')} for a sample of "
            f"{record.total_weight:,.6g}. Its estimates and criteria are not reliable."
        )


def _about_the_search(record: Record, n_classes: int) -> Iterator[str]:
    outcome = record.candidates[n_classes].outcome
    for limit in outcome.limits_hit:
        value = f"={record.settings[limit]}" if record.settings.get(limit) is not None else ""
        yield (
            f"The limit {limit}{value} was hit: it kept variables apart that the data would put in one "
            "block, so some dependence between blocks may remain."
        )
    n_agreeing = n_near_best(outcome, record.total_weight)
    if len(outcome.chain_bics) > 1 and n_agreeing <= 1:
        how_many = "Only one" if n_agreeing else "None"  # the latent class model can beat every chain
        runs, remedy = ("chains", "more chains") if outcome.searched else ("final EM starts", "another seed")
        yield (
            f"{how_many} of {len(outcome.chain_bics)} {runs} came within {NEAR_BEST_BIC:g} of the best BIC, "
            f"so a better model may exist. Fit again with {remedy}."
        )


def _about_the_choice(record: Record, n_classes: int) -> Iterator[str]:
    preference = f"The best {CRITERION_NAMES[record.criterion]} is at {counted(n_classes, 'class')}"
    if n_classes == max(record.candidates):
        yield f"{preference}, the most that were tried. Try more."
    elif n_classes == min(record.candidates) and n_classes > 1:
        yield f"{preference}, the fewest that were tried. Try fewer."
    stalled = [size for size, other in record.candidates.items() if not other.outcome.estimate.converged]
    if others := [str(size) for size in stalled if size != n_classes]:
        yield f"EM did not converge with {', '.join(others)} classes, which may have affected the choice."
