"""The models that the experiments compare, with the package's default search."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

import pandas as pd

import cmm_jax as cmm

CMM, PAPER, LATENT_CLASS, ORDERED = "CMM", "paper's CMM", "latent class", "ordered"
MODEL_OPTIONS: dict[str, dict[str, Any]] = {
    CMM: {},
    PAPER: {"share": False, "bind": False},
    LATENT_CLASS: {"blocks": "independent", "n_modes": "all"},
    ORDERED: {"ordered": True},
}


def fit_model(
    model: str, table: pd.DataFrame, n_classes: int | Iterable[int], seed: int, **options: Any
) -> cmm.Fit:
    """Levels that the table declares but does not show are kept, since new rows may show them."""
    with warnings.catch_warnings(action="ignore", category=cmm.CmmWarning):
        return cmm.fit(
            table, n_classes, seed=seed, keep_unused=True, progress=False, **MODEL_OPTIONS[model], **options
        )
