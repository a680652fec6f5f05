"""StepMix's latent class model, smoothed and scored as ours is."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from stepmix import StepMix

# Its defaults, one start and 1e-10, find poor maxima slowly.
_STARTS, _TOLERANCE = 5, 1e-6


class StepMixFit:
    """The part of `cmm_jax.Fit` that the comparison uses, for a table of categoricals."""

    def __init__(self, table: pd.DataFrame, n_classes: int, seed: int) -> None:
        n_levels = np.array([len(table[name].cat.categories) for name in table])
        self.n_classes, self._width = n_classes, int(n_levels.max())
        model = StepMix(
            n_classes,
            measurement="categorical_nan" if table.isna().any(axis=None) else "categorical",
            measurement_params={
                "integer_codes": False,
                "max_n_outcomes": self._width,
                "total_outcomes": int(n_levels.sum()),
            },
            n_init=_STARTS if n_classes > 1 else 1,
            abs_tol=_TOLERANCE,
            random_state=seed,
            progress_bar=0,
        )
        rows = self._one_hot(table)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            self.bic = float(model.fit(rows).bic(rows))
        parameters = model.get_parameters()
        self._proportions = parameters["weights"]
        # As in cmm_jax, each level gets one more row in each class.
        sizes = len(table) * self._proportions[:, None]
        self._probs = (sizes * parameters["measurement"]["pis"] + 1) / (sizes + n_levels.repeat(self._width))

    def score_samples(self, rows: pd.DataFrame) -> pd.Series:
        return pd.Series(logsumexp(self._log_joint(rows), axis=1), rows.index)

    def predict(self, rows: pd.DataFrame) -> pd.Series:
        return pd.Series(self._log_joint(rows).argmax(axis=1), rows.index)

    def _log_joint(self, rows: pd.DataFrame) -> Float[np.ndarray, "rows classes"]:
        return np.nan_to_num(self._one_hot(rows)) @ np.log(self._probs).T + np.log(self._proportions)

    def _one_hot(self, table: pd.DataFrame) -> Float[np.ndarray, "rows indicators"]:
        """Encoded once here; given codes, StepMix would encode them again at every step."""
        codes = np.column_stack([table[name].cat.codes for name in table])[..., None]
        return np.where(codes < 0, np.nan, codes == np.arange(self._width)).reshape(len(table), -1)


def fit_stepmix(table: pd.DataFrame, n_classes: Iterable[int], seed: int) -> dict[int, StepMixFit]:
    return {count: StepMixFit(table, count, seed) for count in n_classes}
