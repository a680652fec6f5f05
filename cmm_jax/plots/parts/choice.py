"""What a plot shows: the caller's choice, checked, or else the most telling part that fits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.frames import column_places
from cmm_jax.errors import CmmError
from cmm_jax.plots.parts.drawn import Drawn, Shown
from cmm_jax.results.views.fit_view import FitView

_MOST_LEVELS = 12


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
    return list(dict.fromkeys(column_places(names, listed(variables, "variables"), "variables")))


def margins(fit: Shown) -> list[Float[np.ndarray, "classes _levels"]]:
    probs = fit.level_probs.mean(axis=0) if isinstance(fit, Drawn) else fit._estimate.measurement.profiles()
    return by_variable(fit._codebook, probs)


def by_variable(
    codebook: Codebook, values: Float[np.ndarray, "*shape levels"]
) -> list[Float[np.ndarray, "*shape _levels"]]:
    return np.split(values, np.cumsum(codebook.n_levels)[:-1], axis=-1)


def levels_shown(margin: Float[np.ndarray, "classes levels"]) -> Int[np.ndarray, " shown"]:
    """The second of two, or else those that are likeliest in some class."""
    if margin.shape[1] == 2:
        return np.array([1])
    return np.sort(np.argsort(-margin.max(axis=0), kind="stable")[:_MOST_LEVELS])


def cut_note(codebook: Codebook, shown: Sequence[int]) -> str:
    is_cut = any(codebook.n_levels[one] > _MOST_LEVELS for one in shown)
    return f"At most {_MOST_LEVELS} levels a variable: the likeliest" * is_cut


def most_telling(fit: Shown, probs: list[np.ndarray], heights: Sequence[float], room: float) -> list[int]:
    """The best items that fit in `room` together, and at least one, in their own order.

    Each has `probs` by class. Best is where the classes lie farthest from the whole, in total variation.
    """
    scores = [fit.proportions @ np.abs(own - fit.proportions @ own).sum(axis=1) / 2 for own in probs]
    order = np.argsort(-np.round(scores, 12), kind="stable")
    n_fitting = np.count_nonzero(np.cumsum(np.asarray(heights)[order]) <= room)
    return sorted(order[: max(n_fitting, 1)].tolist())


def telling_among(
    fit: Shown, variables: Sequence[int], room: float, heights: Sequence[float] = ()
) -> list[int]:
    """The most telling of these. `heights` are those of all variables, and by default 1."""
    found, sizes = margins(fit), [heights[one] if heights else 1 for one in variables]
    return [variables[place] for place in most_telling(fit, [found[one] for one in variables], sizes, room)]


def left_out_note(fit: Shown, n_shown: int, n_all: int, noun: str) -> str:
    if n_shown == n_all:
        return ""
    if fit.n_classes == 1:
        return f"The first {n_shown} of {n_all} {noun}"
    return f"{n_shown} of {n_all} {noun}: those that best separate the classes"
