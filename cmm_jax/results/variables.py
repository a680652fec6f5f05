"""What each variable and block adds to the classes, and the few answers that set each class apart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import entr

from cmm_jax.data.labels import Label
from cmm_jax.model.estimate import Estimate
from cmm_jax.results.modes import distinguishing_modes, elsewhere
from cmm_jax.results.record import Record

_LEAST_DIFFERENCE = 0.05  # in probability, for an answer to be named at all
_WORTH_A_MODE = 0.15  # a combination is harder to read, so it must beat its own answers by this much


class Trait(NamedTuple):
    """Answers that have this `probability` in one class, and that of `elsewhere` in the others."""

    variables: tuple[str, ...]
    levels: tuple[Label, ...]
    probability: float
    elsewhere: float


def importance(estimate: Estimate) -> Float[np.ndarray, " variables"]:
    """The share of the class's entropy that a variable removes: alone, or beside its block if more."""
    found = estimate.measurement.information(estimate.proportions)[1]
    entropy = entr(estimate.proportions).sum()
    return (found / entropy).clip(max=1) if entropy > 1e-9 else 0 * found


def variables_table(record: Record, estimate: Estimate) -> pd.DataFrame:
    labels = estimate.structure.labels.astype(np.int64)
    columns = {
        "block": labels,
        "shared": estimate.structure.is_shared[labels],
        "bound": np.isin(np.arange(len(labels)), [variable for one in record.bound for variable in one]),
        "importance": importance(estimate),
    }
    return pd.DataFrame(columns, pd.Index(record.codebook.names, name="variable"))


def supporting_blocks(estimate: Estimate, total_weight: float) -> list[int]:
    """The blocks that differ between the classes by more than BIC charges for the difference."""
    gains = total_weight * estimate.measurement.information(estimate.proportions)[0]
    n_params = estimate.measurement.class_params
    extra = np.maximum(n_params.sum(axis=0) - n_params.max(axis=0), 1)
    return np.flatnonzero(gains > extra * np.log(total_weight) / 2).tolist()


def traits(record: Record, estimate: Estimate, top: int) -> list[list[Trait]]:
    """For each class, the answers or modes most above the other classes'. No variable comes twice."""
    codebook, probs = record.codebook, estimate.measurement.profiles()
    modes = distinguishing_modes(codebook, estimate, len(estimate.structure.blocks))
    repeats = {
        codebook.names[variable]: [codebook.names[other] for other in one]
        for one in record.bound
        for variable in one
    }
    found = []
    for class_, (here, there) in enumerate(zip(probs, elsewhere(estimate.proportions, probs), strict=True)):
        answers = {}
        for variable, first in zip(codebook.variables, estimate.structure.first_levels, strict=True):
            code = int((here - there)[first : first + len(variable.levels)].argmax())
            answers[variable.name] = Trait(
                (variable.name,), (variable.levels[code],), here[first + code], there[first + code]
            )
        combinations = [
            Trait(mode.variables, mode.levels, mode.probability, mode.elsewhere)
            for mode in modes[modes["class"] == class_].itertuples()
            if mode.difference > _WORTH_A_MODE + max(_difference(answers[name]) for name in mode.variables)
        ]
        chosen: list[Trait] = []
        told: set[str] = set()
        for trait in sorted([*answers.values(), *combinations], key=_difference, reverse=True):
            if (
                len(chosen) < top
                and _difference(trait) >= _LEAST_DIFFERENCE
                and told.isdisjoint(trait.variables)
            ):
                chosen.append(trait)
                told.update(other for name in trait.variables for other in repeats.get(name, [name]))
        found.append(chosen)
    return found


def _difference(trait: Trait) -> float:
    return trait.probability - trait.elsewhere
