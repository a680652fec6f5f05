"""What a plot shows: the caller's choice, checked, or else the most telling part that fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.data.frames import find_column
from cmm_jax.errors import CmmError
from cmm_jax.results.views.fit_view import FitView


def check_fit(fit: object) -> None:
    if not isinstance(fit, FitView):
        raise CmmError(f"This plot needs the result of `cmm.fit` or `cmm.load`; got {type(fit).__name__}.")


def listed(values: Any, option: str) -> list[Any]:
    """One value or several, each once."""
    found = list(values) if pd.api.types.is_list_like(values) else [values]
    if not found:
        raise CmmError(f"`{option}` is empty. Name at least one, or leave the option out.")
    return [value for place, value in enumerate(found) if value not in found[:place]]


def named_variables(names: Sequence[str], variables: Any) -> list[int]:
    return list(
        dict.fromkeys(find_column(names, name, "variables") for name in listed(variables, "variables"))
    )


def levels_shown(margin: Float[np.ndarray, "classes levels"], most: int) -> Int[np.ndarray, " shown"]:
    """The second of two, or else those that are likeliest in some class."""
    if margin.shape[1] == 2:
        return np.array([1])
    return np.sort(np.argsort(-margin.max(axis=0), kind="stable")[:most])


def separation(
    proportions: Float[np.ndarray, " classes"], probs: Float[np.ndarray, "classes cells"]
) -> float:
    """How far the classes lie from the whole population, in mean total variation distance."""
    return float(proportions @ np.abs(probs - proportions @ probs).sum(axis=1)) / 2


def most_telling(scores: Sequence[float], heights: Sequence[float], room: float) -> list[int]:
    """The best items that fit in `room` together, and at least one, in their own order."""
    order = np.argsort(-np.round(scores, 12), kind="stable")
    n_fitting = np.count_nonzero(np.cumsum(np.asarray(heights)[order]) <= room)
    return sorted(order[: max(n_fitting, 1)].tolist())


def left_out_note(fit: FitView, n_shown: int, n_all: int, noun: str) -> str:
    if n_shown == n_all:
        return ""
    if fit.n_classes == 1:
        return f"The first {n_shown} of {n_all} {noun}"
    return f"{n_shown} of {n_all} {noun}: those that best separate the classes"
