"""The part of `Fit` that reads rows. Each method is a thin call into the file that holds its statistics."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from cmm_jax.arguments import whole_number
from cmm_jax.data.frames import as_frame
from cmm_jax.errors import CmmError, CmmWarning
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.prediction import score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.results import modes, profiles
from cmm_jax.results.checks import association, goodness, hypotheses, resampling, uncertainty
from cmm_jax.results.checks.observed import observed_profiles
from cmm_jax.results.checks.stability import stability
from cmm_jax.results.means import LevelSums, deviation_sums, each_level, mean_sums
from cmm_jax.results.study import outcomes, steps
from cmm_jax.results.tables import (
    fitted_sample,
    known_labels,
    read_sample,
    training_rows,
    weighted_rows,
)
from cmm_jax.results.variables import correlations
from cmm_jax.results.views.model_view import ModelView

Result = TypeVar("Result")

_MOST_REFITS = 10_000


@contextmanager
def warning_of_notes(stacklevel: int) -> Iterator[list[str]]:
    """Yields a list, and warns of each sentence that is put in it, unless an error comes first."""
    notes: list[str] = []
    yield notes
    for note in dict.fromkeys(notes):
        warnings.warn(note, CmmWarning, stacklevel=stacklevel + 2)


class FitView(ModelView):
    """A model with its tables and checks, which is all that plots and the report read."""

    def profiles(self, table: Any = None, *, observed: bool = False, weights: Any = None) -> pd.DataFrame:
        """The probability of each variable's levels (rows) in each class (columns).

        observed=True gives the rows' own shares instead, among those that answered, with each row weighted by
        its `predict_proba`. Neither a floor nor sharing evens those out.
        """
        return self._summed(each_level(self._codebook), table, observed, weights)

    def means(self, table: Any = None, *, observed: bool = False, weights: Any = None) -> pd.DataFrame:
        """The mean of each ordered, continuous or count variable (rows) in each class (columns).

        Levels that are all numbers count as those numbers, and others as 1, 2, ... in their order.
        The options are those of `profiles`.
        """
        return self._summed(mean_sums(self._codebook), table, observed, weights)

    def deviations(self, table: Any = None, *, observed: bool = False, weights: Any = None) -> pd.DataFrame:
        """The standard deviation of each continuous or count variable in each class, laid out as `means`."""
        return self._summed(deviation_sums(self._codebook), table, observed, weights)

    def correlations(self) -> pd.DataFrame:
        """Those of the continuous variables within each class; `.loc[k]` is class k's square."""
        return correlations(self._codebook, self._estimate, self.classes)

    def distinguishing_modes(self, *, top: int = 5) -> pd.DataFrame:
        """Each class's `top` modes by the `difference` between their `probability` there and `elsewhere`."""
        found = modes.distinguishing_modes(self._codebook, self._estimate, whole_number(top, "top", 1))
        return self._classes.named(found)

    def crosstab(
        self, labels: Any, table: Any = None, *, weights: Any = None, unknown: str = "error"
    ) -> pd.DataFrame:
        """Counts of predicted classes against known `labels`: one for each row, or a column of `table`."""
        known = known_labels(self._record, labels, table)
        rows = read_sample(self._record, table, weights, unknown, design=False)
        if (given := self._record.background.known) and given.column == known.name:
            rows = rows._replace(known=None)  # or the table would agree with itself
        classes = score_rows(self._smoothed, rows).class_probs.argmax(axis=1)
        return profiles.crosstab(classes, self._classes.index(), known, rows.weights)

    def regress(
        self,
        formula: Any,
        table: Any,
        *,
        reference: int | str | None = None,
        weights: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The table of `coefficients` for these covariates, with the classes held as fitted (two steps).

        `formula` is a right side such as `"age + C(region)"`, or a list of `table`'s columns. The odds are
        against the class `reference`, by default the first. The standard errors carry the uncertainty of the
        fit too. `options` add to the fit's own: `weight_type`, `strata`, `clusters`, `lonely_psu`, `missing`,
        `not_missing`, `merge_case` and `blank_as_no`.
        """
        step = partial(steps.regress, reference=reference)
        return self._second_step(step, formula, table, weights, options).table()

    def outcomes(
        self,
        columns: Any,
        table: Any,
        *,
        covariates: Any = None,
        weights: Any = None,
        contrasts: bool = False,
        **options: Any,
    ) -> pd.DataFrame:
        """Each class's mean of numeric `columns` or shares of others, corrected for classification error.

        `"C(vote)"` reads numbers as levels. A row has the `estimate` with its `se`, `lower` and `upper`, and
        the class's size `n` among the rows that show the outcome. `statistic`, `df` and `p_value` are Wald's
        test that the classes do not differ; under a design the p-value is from `f_statistic` on `df` and
        `f_df`. A gap in the outcome may depend on the class. A corrected share below 0 is shown as 0, with a
        warning, and near 0 and 1 a share has Wilson's interval.

        With `covariates`, a formula as for `regress`, the same BCH weights fit a linear model or a
        multinomial logit with common slopes, whose predictions are averaged over the rows. If the logit has
        no maximum, the shares are adjusted linearly, with a warning. contrasts=True gives the difference of
        each `class` from each earlier one, `versus`, and `p_holm` allows for their number. `options` are
        those of `regress`.
        """
        found = self._second_step(
            partial(outcomes.outcomes, covariates=covariates), columns, table, weights, options
        )
        return pd.concat(
            [one.contrasts() if contrasts else one.estimates() for one in found], ignore_index=True
        )

    def pattern_counts(
        self, table: Any = None, *, weights: Any = None, unknown: str = "error"
    ) -> pd.DataFrame:
        """Observed and expected counts, and Pearson's residual, of each distinct row without gaps."""
        rows = weighted_rows(self._record, table, weights, unknown).distinct()
        return goodness.pattern_counts(self._codebook, self._estimate, rows)

    def goodness_of_fit(
        self, table: Any = None, *, weights: Any = None, n_replicates: int = 0, seed: int = 0
    ) -> pd.DataFrame:
        """G² and Pearson's χ² over the rows without gaps; `n_left_out` counts the others.

        `df` is the number of possible patterns, less 1, less `n_params`. The p-values are from χ², and NaN
        where the patterns outnumber the rows or `df` is not positive; `p_values_from` says so. With
        `n_replicates` they come from a parametric bootstrap, which sparse tables need. So do tables with
        follow-up questions, which are left out of the patterns.
        """
        estimate, rows = self._tested("goodness_of_fit", table, weights, refits=False)
        return goodness.goodness_of_fit(self._codebook, estimate, rows, n_replicates, seed)

    def cramers_v(
        self, table: Any = None, *, weights: Any = None, unknown: str = "error", by_class: bool = True
    ) -> pd.DataFrame:
        """Cramér's V of each pair of variables within each predicted class; `.loc[k]` is class k's square.

        by_class=False gives one square over all rows. V is NaN where a variable shows one level only.
        With one continuous or count variable it is the correlation ratio, and with two the absolute r.
        """
        rows = weighted_rows(self._record, table, weights, unknown).distinct()
        smoothed = self._smoothed if by_class else None
        return association.cramers_v(self._codebook, self._estimate, smoothed, rows, self.classes)

    def bivariate_residuals(self, table: Any = None, *, weights: Any = None) -> pd.DataFrame:
        """Each pair of variables: χ² against the model's two-way table and `bvr` = χ²/df, largest first.

        Each pair uses the rows that show both. The model's table is first scaled to the observed margins, so
        that a margin which few modes fit poorly does not pass for dependence. With a continuous or count
        variable, χ² is n times the squared correlation that the model leaves, summed over any levels.
        """
        return association.bivariate_residuals(self._codebook, self._estimate, self._fitted(table, weights))

    def dependence_test(
        self, table: Any = None, *, weights: Any = None, n_replicates: int = 199, seed: int = 0
    ) -> pd.DataFrame:
        """Parametric bootstrap test that, within classes, Cramér's V is 0 between blocks.

        A small p-value means that dependence remains. The paper names no statistic, so there are two.
        `statistic`, with `p_value`, is the root mean square of V, with each row shared among the classes by
        its probabilities; it suits many weak pairs. `largest_v`, with `largest_v_p_value`, is the largest in
        `cramers_v()`; it suits one strong pair.
        """
        return hypotheses.dependence_test(
            *self._tested("dependence_test", table, weights), n_replicates, seed
        )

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
        estimate, rows = self._tested("likelihood_ratio_test", table, weights)
        return hypotheses.likelihood_ratio_test(estimate, rows, n_replicates, n_starts, seed)

    def bootstrap(
        self,
        table: Any = None,
        *,
        weights: Any = None,
        n_replicates: int = 499,
        confidence: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Standard errors and percentile intervals of proportions, probabilities, coefficients and means.

        Rows are resampled, or under a design clusters within strata. Replicates hold the blocks and numbers
        of modes, and their classes are matched to the fit's by Hellinger distance. A warning says if EM did
        not converge in over 5% of them.
        """
        self._warn_if_held(stacklevel=3)
        sample = fitted_sample(self._record, self._estimate, table, weights)
        found = uncertainty.bootstrap(self._record, self._estimate, sample, n_replicates, confidence, seed)
        return self._classes.named(found)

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

        Each replicate takes a random 63% of the rows. That is a bootstrap sample without its repeats, which
        would count as evidence for modes. By class there are its `size` in rows, and the mean `jaccard` index
        with its error `jaccard_se`. An index above 0.75 marks a stable class and one below 0.6 a doubtful
        one. `recovered` and `dissolved` are the shares of replicates with an index above 0.75 and of at most
        0.5. by="row" gives each row's `class` and the share of replicates in which it `stays` there.
        """
        if not (isinstance(by, str) and by in ("class", "row")):
            raise CmmError(f"`by` must be 'class' or 'row'; got {by!r}.")
        n_replicates, seed = whole_number(n_replicates, "n_replicates", 2), whole_number(seed, "seed", 0)
        if n_replicates > _MOST_REFITS:
            raise CmmError(
                f"`n_replicates` is {n_replicates:,}; each is a search, and the limit is {_MOST_REFITS:,}."
            )
        self._refuse_design("stability")
        if self._record.covariates is not None:
            raise CmmError(
                "`stability` repeats the search, which reads the items alone. Call it on a fit without "
                "`covariates`; bootstrap shows how firm this fit's estimates are."
            )
        rows = fitted_sample(self._record, self._estimate, table, weights)
        index = training_rows(self._record).index if table is None else as_frame(table).index
        found = stability(self._record, self._candidate, rows, index, n_replicates, seed)
        return found.by_class if by == "class" else found.by_row

    def _summed(self, sums: LevelSums, table: Any, observed: bool, weights: Any) -> pd.DataFrame:
        values = sums.values(self._profiles(table, observed, weights))
        return pd.DataFrame(values.T, sums.index, self._classes.index())

    def _profiles(self, table: Any, observed: bool, weights: Any) -> Float[np.ndarray, "classes levels"]:
        if not isinstance(observed, bool | np.bool_):
            raise CmmError(f"`observed` must be True or False; got {observed!r}.")
        if observed:
            rows = read_sample(self._record, table, weights, "error", design=False)
            return observed_profiles(self._smoothed, rows).shares
        if table is not None or weights is not None:
            raise CmmError("The model's profiles need no rows. For the rows' own, add observed=True.")
        return self._estimate.measurement.profiles()

    def _second_step(
        self, step: Callable[..., Result], wanted: Any, table: Any, weights: Any, options: dict[str, Any]
    ) -> Result:
        if table is None:
            raise CmmError("Pass the `table` that holds the items and these columns.")
        with warning_of_notes(stacklevel=3) as notes:
            given = {"weights": weights, **options}
            return step(self._record, self._candidate, wanted, as_frame(table), given, notes)

    def _tested(self, test: str, table: Any, weights: Any, *, refits: bool = True) -> tuple[Estimate, Rows]:
        """With covariates the items alone still follow a model of this structure, and that one is tested."""
        self._refuse_design(test)
        if refits:
            self._warn_if_held(stacklevel=4)
        rows = self._fitted(table, weights)
        if self._record.covariates is None:
            return self._estimate, rows
        return resampling.nearest_maximum(self._estimate, rows), rows

    def _refuse_design(self, check: str) -> None:
        if self._record.sampling is not None:
            raise CmmError(
                f"`{check}` takes the rows for independent and equally likely draws, so it is not valid "
                "under a survey design (weight_type='sampling'). Compare models by their criteria or `cv`, "
                "look for dependence with bivariate_residuals, and get design-based errors from bootstrap."
            )

    def _warn_if_held(self, stacklevel: int) -> None:
        """For a check that runs EM on replicates, where nothing holds the classes."""
        if self._candidate.solution.held:
            warnings.warn(
                "This fit's classes were held, and its replicates are fitted freely. The result describes "
                "the nearest maximum of the likelihood, whose classes differ somewhat.",
                CmmWarning,
                stacklevel=stacklevel,
            )

    def _fitted(self, table: Any, weights: Any) -> Rows:
        return fitted_sample(self._record, self._estimate, table, weights).distinct()
