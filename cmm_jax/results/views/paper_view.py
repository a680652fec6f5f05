"""The part of `Fit` that gives a paper's tables. Each method is a thin call into `paper/` or `study/`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cmm_jax.arguments import whole_number
from cmm_jax.errors import CmmError
from cmm_jax.model.rows import Rows
from cmm_jax.results.paper import enumeration
from cmm_jax.results.paper.classification import classification
from cmm_jax.results.paper.intervals import Intervals
from cmm_jax.results.study.groups import N_STARTS, Comparison
from cmm_jax.results.tables import fitted_sample
from cmm_jax.results.views.fit_view import FitView, warning_of_notes
from cmm_jax.runtime.progress import progress_bar

_SLOW = 2.0  # seconds, after which a bar shows unasked


class PaperView(FitView):
    def classification(
        self, table: Any = None, *, weights: Any = None, given: str | None = None, intervals: bool = False
    ) -> pd.DataFrame:
        """By class: its `proportion`, the rows assigned to it, their mean probability of it, and the odds.

        `n_assigned` and `share_assigned` count the rows that `predict` puts in it. `occ` is the odds of
        `avepp` over those of the proportion. intervals=True adds the proportion's `se`, `lower` and `upper`.
        given="assigned" gives instead the matrix of the true classes' probabilities (columns) for each
        assigned one (rows), and given="true" the reverse.
        """
        if given is not None:
            _one_of(given, "given", "assigned", "true")
        sample = self._sample(table, weights)
        with warning_of_notes(stacklevel=2) as notes:
            found = classification(self._record, self._candidate, sample, notes)
            if given is not None:
                return found.matrix(given)
            if not intervals:
                return found.table()
            limits = Intervals(self._record, self._candidate, sample, notes).proportions()
            return found.table().join(limits.drop(columns="estimate"))

    def enumeration(
        self,
        table: Any = None,
        *,
        weights: Any = None,
        n_replicates: int = 0,
        n_starts: int = enumeration.N_STARTS,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """`selection`, with CAIC, AWE, approximate Bayes factors and tests against one class fewer.

        With ν parameters, `caic` is -2 `loglik` + ν (log n + 1), and `awe` is -2 `loglik` + 2ν (log n + 1.5).
        `model_probability` is in proportion to exp(-C / 2), where C is the criterion that chose the number of
        classes, or -2n times `cv`. `bayes_factor` is its ratio to that with one more class.

        `lr` is twice the gain over one class fewer, `lr_df` the added parameters, and `lmr` Lo, Mendell and
        Rubin's `lr` / (1 + 1 / (`lr_df` log n)). `lmr_p` is from Vuong's weighted sum of χ², with the
        sandwich covariance as in Mplus. It rejects a true model too often, so prefer the bootstrap test,
        `blrt` with `blrt_p`, which `n_replicates` adds: it is `likelihood_ratio_test` of the row above.
        `note` says why a test is empty, or why the log-likelihood falls.
        """
        n_replicates = whole_number(n_replicates, "n_replicates", 0)
        if table is None and self._record.training is None and not n_replicates:
            return enumeration.enumeration(self._record, enumeration.NO_ROWS)
        sample = self._sample(table, weights)
        found = enumeration.enumeration(self._record, sample)
        if not n_replicates:
            return found
        return enumeration.with_bootstrap(found, self._record, sample, n_replicates, n_starts, seed, progress)

    def profile_intervals(
        self, table: Any = None, *, weights: Any = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """`profiles()` with errors and 95% intervals, in a row for each variable, level and class.

        They are made around `observed`, the level's share among the class's rows. That is the `estimate`
        unless cells share a floor, so they do not rest on the modes that the search chose, and need not hold
        the estimate. `differs` marks an estimate that lies outside, is more than 0.01 from `observed`, and
        fails a binomial test at 5% for the whole table.

        An interval is Wilson's, widened for the classes being unseen. At a probability of 0 or 1 it reaches
        to an approximate profile likelihood limit, unless there are over 500 parameters with fewer than two
        rows each. A shared variable has one for all classes, unless the rows contradict that. A follow-up's
        is among those who were asked. If the rows determine nothing, it runs from 0 to 1, with a warning.
        """
        return self._with_intervals(Intervals.profiles, table, weights, progress)

    def mean_intervals(
        self, table: Any = None, *, weights: Any = None, progress: bool | None = None
    ) -> pd.DataFrame:
        """`means()` with errors and 95% intervals, in a row for each variable and class.

        The columns are those of `profile_intervals`, and `observed` is the mean among the class's rows.
        Continuous and count variables add `deviation`, and continuous ones `deviation_lower` and `_upper`.
        """
        return self._with_intervals(Intervals.means, table, weights, progress)

    def odds_ratios(
        self,
        table: Any = None,
        *,
        weights: Any = None,
        reference: int | str | None = None,
        cumulative: bool = False,
    ) -> pd.DataFrame:
        """The odds of each level in a `class` over those in each earlier one, `versus`, or in `reference`.

        The interval and the test are those of `observed`, the ratio of the rows' own shares. A probability of
        0 or 1 gives a ratio of 0 or infinity and no test. A `shared` variable's ratio is held at 1.
        cumulative=True gives, for the ordered variables alone, the odds of each level or a later one.
        """
        if not isinstance(cumulative, bool | np.bool_):
            raise CmmError(f"`cumulative` must be True or False; got {cumulative!r}.")
        view = partial(Intervals.odds_ratios, reference=reference, cumulative=cumulative)
        return self._with_intervals(view, table, weights, None)

    def compare_groups(
        self,
        column: Any,
        table: Any,
        *,
        by: str = "model",
        weights: Any = None,
        n_starts: int = N_STARTS,
        n_replicates: int = 0,
        seed: int = 0,
        progress: bool | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Whether the classes are the same in the groups of `column`, with the blocks and modes held.

        by="model" fits three: `pooled`, `invariant` with proportions by group, and `free` with all by group.
        Each has its criteria and a likelihood ratio test against the one above: `statistic`, `df` and
        `p_value`. It also tries `n_starts` random starts. A shared block may differ between groups.
        by="group" gives the invariant model's proportions as `estimate`, `se`, `lower` and `upper`, and each
        group's size `n`. `options` are those of `regress`.

        by="block" tests whether each block works differently between groups; `p_holm` allows for their
        number. A block that differs distorts the classes, and makes other blocks seem to differ too. So the
        clearest is left free while the rest are tested again, as long as Holm's rule rejects at 5%, for at
        most five blocks and fewer than half. `round` counts those already free.

        The p-values are from χ². Their excess is estimated from Williams's correction and the sandwich
        covariance, with a warning where it could change the verdict. With `n_replicates` they are from
        permutations, and `p_holm` is Westfall and Young's. Shuffling the groups would equalise their
        proportions too, so each row instead draws a class and trades its answers with another row of it. That
        test uses no random starts.
        """
        views = {"model": Comparison.models, "group": Comparison.proportions, "block": Comparison.blocks}
        view = views[_one_of(by, "by", *views)]
        compare = partial(
            Comparison, n_starts=n_starts, n_replicates=n_replicates, seed=seed, progress=progress
        )
        return self._second_step(lambda *given: view(compare(*given)), column, table, weights, options)

    def _with_intervals(
        self, view: Callable[[Intervals], pd.DataFrame], table: Any, weights: Any, progress: bool | None
    ) -> pd.DataFrame:
        with warning_of_notes(stacklevel=3) as notes, progress_bar("Intervals", progress, _SLOW) as advance:
            return view(
                Intervals(self._record, self._candidate, self._sample(table, weights), notes, advance)
            )

    def _sample(self, table: Any, weights: Any) -> Rows:
        return fitted_sample(self._record, self._estimate, table, weights)


def _one_of(value: Any, option: str, *allowed: str) -> str:
    if not (isinstance(value, str) and value in allowed):
        raise CmmError(f"`{option}` must be {' or '.join(map(repr, allowed))}; got {value!r}.")
    return value
