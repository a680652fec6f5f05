"""The part of `Fit` that reads rows. Each method is a thin call into the file that holds its statistics."""

from __future__ import annotations

import warnings
from typing import Any

import pandas as pd

from cmm_jax.arguments import whole_number
from cmm_jax.data.frames import as_frame
from cmm_jax.errors import CmmError, CmmWarning
from cmm_jax.inference.rows import Rows, merge_equal_rows
from cmm_jax.results import profiles
from cmm_jax.results.checks import association, goodness, hypotheses, uncertainty
from cmm_jax.results.checks.stability import stability
from cmm_jax.results.model_view import ModelView
from cmm_jax.results.prediction import score_rows
from cmm_jax.results.tables import fitted_rows, known_labels, training_rows, weighted_rows

_MOST_REFITS = 10_000


class FitView(ModelView):
    """A model with its tables and checks, which is all that plots and the report read."""

    def profiles(self) -> pd.DataFrame:
        """The probability of each variable's levels (rows) in each class (columns)."""
        return profiles.profiles(self._codebook, self._estimate)

    def distinguishing_modes(self, *, top: int = 5) -> pd.DataFrame:
        """Each class's `top` modes by the `difference` between their `probability` there and `elsewhere`."""
        return profiles.distinguishing_modes(self._codebook, self._estimate, whole_number(top, "top", 1))

    def crosstab(
        self, labels: Any, table: Any = None, *, weights: Any = None, unknown: str = "error"
    ) -> pd.DataFrame:
        """Counts of predicted classes against known `labels`: one for each row, or a column of `table`."""
        known = known_labels(self._record, labels, table)
        rows = weighted_rows(self._record, table, weights, unknown)
        classes = score_rows(self._estimate.structure, self._smoothed, rows.codes).class_probs.argmax(axis=1)
        return profiles.crosstab(classes, self.n_classes, known, rows.weights)

    def pattern_counts(
        self, table: Any = None, *, weights: Any = None, unknown: str = "error"
    ) -> pd.DataFrame:
        """Observed and expected counts, and Pearson's residual, of each distinct row without gaps."""
        rows = merge_equal_rows(*weighted_rows(self._record, table, weights, unknown))
        return goodness.pattern_counts(self._codebook, self._estimate, rows)

    def goodness_of_fit(
        self, table: Any = None, *, weights: Any = None, n_replicates: int = 0, seed: int = 0
    ) -> pd.DataFrame:
        """G² and Pearson's χ² over the rows without gaps; `n_left_out` counts the others.

        With `n_replicates` the p-values come from a parametric bootstrap, which sparse tables need.
        """
        return goodness.goodness_of_fit(self._estimate, self._fitted(table, weights), n_replicates, seed)

    def cramers_v(
        self, table: Any = None, *, weights: Any = None, unknown: str = "error", by_class: bool = True
    ) -> pd.DataFrame:
        """Cramér's V of each pair of variables within each predicted class; `.loc[k]` is class k's square.

        by_class=False gives one square over all rows. V is NaN where a variable shows one level only.
        """
        rows = merge_equal_rows(*weighted_rows(self._record, table, weights, unknown))
        smoothed = self._smoothed if by_class else None
        return association.cramers_v(self._codebook, self._estimate.structure, smoothed, rows)

    def bivariate_residuals(self, table: Any = None, *, weights: Any = None) -> pd.DataFrame:
        """Each pair of variables: χ² against the model's two-way table and `bvr` = χ²/df, largest first."""
        return association.bivariate_residuals(self._codebook, self._estimate, self._fitted(table, weights))

    def dependence_test(
        self, table: Any = None, *, weights: Any = None, n_replicates: int = 199, seed: int = 0
    ) -> pd.DataFrame:
        """Parametric bootstrap test that, within classes, Cramér's V is 0 between blocks.

        A small `p_value` means that dependence remains. Replicates hold the blocks and numbers of modes.
        """
        return hypotheses.dependence_test(self._estimate, self._refitted(table, weights), n_replicates, seed)

    def likelihood_ratio_test(
        self,
        table: Any = None,
        *,
        weights: Any = None,
        n_replicates: int = 99,
        n_starts: int = 8,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Parametric bootstrap test of this model against the same with one more class.

        A small `p_value` asks for the extra class. Both models hold this fit's blocks and numbers of
        modes; the new class has the most modes of any class. It is fitted from `n_starts` starts.
        """
        rows = self._refitted(table, weights)
        return hypotheses.likelihood_ratio_test(self._estimate, rows, n_replicates, n_starts, seed)

    def bootstrap(
        self,
        table: Any = None,
        *,
        weights: Any = None,
        n_replicates: int = 499,
        confidence: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Standard errors and percentile intervals of the proportions and level probabilities.

        Rows are resampled. Replicates hold the blocks and numbers of modes, and their classes are aligned.
        """
        rows = self._refitted(table, weights)
        return uncertainty.bootstrap(self._codebook, self._estimate, rows, n_replicates, confidence, seed)

    def stability(
        self,
        table: Any = None,
        *,
        weights: Any = None,
        by: str = "class",
        n_replicates: int = 40,
        seed: int = 0,
    ) -> pd.DataFrame:
        """How well the classes come back when the whole search is repeated on resampled rows.

        By class, a mean `jaccard` above 0.75 marks a stable class and one below 0.6 a doubtful one.
        by="row" gives each row's `class` and the share of replicates in which it `stays` there.
        """
        if not (isinstance(by, str) and by in ("class", "row")):
            raise CmmError(f"`by` must be 'class' or 'row'; got {by!r}.")
        n_replicates, seed = whole_number(n_replicates, "n_replicates", 2), whole_number(seed, "seed", 0)
        if n_replicates > _MOST_REFITS:
            raise CmmError(
                f"`n_replicates` is {n_replicates:,}; each is a search, and the limit is {_MOST_REFITS:,}."
            )
        fitted_rows(self._record, self._estimate, table, weights)
        rows = weighted_rows(self._record, table, weights, "missing")
        index = training_rows(self._record).index if table is None else as_frame(table).index
        found = stability(self._record, self._candidate, rows, index, n_replicates, seed)
        return found.by_class if by == "class" else found.by_row

    def _refitted(self, table: Any, weights: Any) -> Rows:
        """The rows for a check that runs EM on replicates, where nothing holds the classes."""
        if self._candidate.solution.held:
            warnings.warn(
                "This fit's classes were held, and its replicates are fitted freely. The result describes "
                "the nearest maximum of the likelihood, whose classes differ somewhat.",
                CmmWarning,
                stacklevel=3,
            )
        return self._fitted(table, weights)

    def _fitted(self, table: Any, weights: Any) -> Rows:
        return fitted_rows(self._record, self._estimate, table, weights)
