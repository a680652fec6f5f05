"""A posterior as the plots of a fit need it."""

from __future__ import annotations

from typing import Any

import numpy as np

from cmm_jax.data.labels import listing
from cmm_jax.errors import CmmError
from cmm_jax.results.classes import Classes
from cmm_jax.results.posterior.container import codebook_of, profiles_of
from cmm_jax.results.posterior.intervals import pooled
from cmm_jax.results.views.fit_view import FitView

_RIVAL_SHARE = 0.05


class Drawn:
    """The result of `cmm.sample`, under the names that a fit has for the same things."""

    def __init__(self, idata: Any) -> None:
        self.idata = idata
        self.proportions = pooled(idata, "proportions").mean(axis=0)
        self.level_probs = np.concatenate(profiles_of(idata))
        self.n_classes = len(self.proportions)
        labels = idata.posterior["class"].values.tolist()
        are_numbers = labels == list(range(self.n_classes))
        names = (label if isinstance(label, str) else f"Class {label}" for label in labels)
        self._codebook = codebook_of(idata)
        self._classes = Classes(self.n_classes, () if are_numbers else tuple(names))

    @property
    def is_mixed(self) -> bool:
        if "clustering" not in getattr(self.idata, "sample_stats", ()):
            return False
        labels = self.idata.sample_stats["clustering"].values.ravel()
        return bool(np.bincount(labels).max() <= (1 - _RIVAL_SHARE) * len(labels))

    @property
    def mixing_note(self) -> str:
        return "The draws hold rival clusterings, which this mixes" * self.is_mixed


Shown = FitView | Drawn


def fit_or_draws(given: Any, **for_a_fit: Any) -> Shown:
    """Draws refuse the arguments that only a fit can use."""
    if isinstance(given, FitView):
        return given
    if not hasattr(given, "posterior"):
        kind = type(given).__name__
        raise CmmError(f"This plot needs the result of `cmm.fit`, `cmm.load` or `cmm.sample`; got {kind}.")
    if unused := [name for name, value in for_a_fit.items() if value is not None]:
        raise CmmError(f"This plot takes {listing(unused)} with a fit only. With draws, leave that out.")
    return Drawn(given)
