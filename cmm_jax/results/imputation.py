"""Filling the gaps of a user's table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from cmm_jax.data.codebook import Codebook
from cmm_jax.model.structure import MISSING, Parameters, Structure
from cmm_jax.results.prediction import fill_gaps
from cmm_jax.results.skipping import fill_respecting_skips


def impute(
    codebook: Codebook,
    structure: Structure,
    parameters: Parameters,
    frame: pd.DataFrame,
    unknown: str,
    log_priors: Float[np.ndarray, "rows classes"] | None,
) -> pd.DataFrame:
    """A copy of `frame`. Binned columns hold their bins, and absent ones are added at the end."""
    asked = codebook.as_asked
    codes, _ = asked.encode(frame, unknown=unknown)
    filled = fill_respecting_skips(
        codebook, codes, lambda own, allowed: fill_gaps(structure, parameters, own, log_priors, allowed)
    )
    result = frame.copy()
    for number, (variable, place) in enumerate(zip(asked.variables, asked.locate(frame), strict=True)):
        if place is None:
            result[variable.name] = variable.decode(filled[:, number])
        elif variable.bins is not None or variable.blank is not None or (codes[:, number] == MISSING).any():
            result.isetitem(place, _like(frame.iloc[:, place], variable.decode(filled[:, number])))
    return result


def _like(column: pd.Series, labels: Any) -> Any:
    """A categorical column stays one if its categories cover the labels."""
    if isinstance(column.dtype, pd.CategoricalDtype) and set(labels.unique()) <= set(column.cat.categories):
        return pd.Categorical(labels, dtype=column.dtype)
    return labels
