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

        `occ` is the odds of `avepp` over those of the proportion. intervals=True adds the proportion's `se`,
        `lower` and `upper`. given="assigned" gives instead the matrix of the true classes' probabilities
        (columns) for each assigned one (rows), and given="true" the reverse.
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

        `bayes_factor` and `model_probability` come from the criterion that chose the number of classes.
        `lmr_p` is Lo, Mendell and Rubin's, as Mplus computes it. It rejects a true model too often, so prefer
        the bootstrap test `blrt_p`, which `n_replicates` adds: it is `likelihood_ratio_test` of the row
        above. `note` says why a test is empty, or why the log-likelihood falls.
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
        the estimate. `differs` marks where the two differ beyond chance.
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
        Each is tested against the one above. by="group" gives the invariant model's proportions, and
        by="block" tests whether each block works differently between groups; `p_holm` allows for their
        number. Each model also tries `n_starts` random starts. `options` are those of `regress`.

        The p-values are from χ², with a warning where that cannot be trusted. With `n_replicates` they are
        from so many permutations, which allow for small groups and for dependence that the model misses.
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
