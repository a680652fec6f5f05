"""`Fit.compare_groups`: whether the classes are the same in several groups, and how large in each."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cmm_jax.arguments import whole_number
from cmm_jax.data.encode import column_options
from cmm_jax.data.frames import column_names, find_column, is_column_name
from cmm_jax.data.labels import listing
from cmm_jax.data.limits import MAX_TEST_STARTS
from cmm_jax.data.study.columns import SideColumn
from cmm_jax.data.study.reading import has_answers
from cmm_jax.data.study.review import ASKED, side_doubts
from cmm_jax.errors import CmmError
from cmm_jax.inference.errors.information import FirstStep
from cmm_jax.inference.errors.shares import class_shares
from cmm_jax.inference.study.groups import SeveralGroups, group_predictors, ratio_test
from cmm_jax.inference.study.inflation import is_in_doubt
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.rows import Rows
from cmm_jax.results.checks.resampling import replicate_count
from cmm_jax.results.modes import block_names
from cmm_jax.results.paper.intervals import share_columns
from cmm_jax.results.record import Candidate, Record
from cmm_jax.results.study.steps import (
    Options,
    reading_options,
    refuse_items,
    require_room_for_errors,
    with_design,
)
from cmm_jax.results.tables import mismatch, read_sample
from cmm_jax.runtime.memory import require_memory
from cmm_jax.runtime.progress import progress_bar

N_STARTS = 32
NO_TESTS = (
    "The tests between groups are likelihood ratios, which take the rows for independent and equally likely "
    "draws, so they are not valid under a survey design. by='group' gives the proportions with design-based "
    "intervals, and fit.regress tests whether they differ."
)
_UNCONVERGED = "EM did not converge in a model by group, so a statistic may be too small. Try fewer classes."
_REMEDY = (
    "For permutation p-values, pass n_replicates=199 to compare_groups or export (cmm export --replicates "
    "199). Or merge groups, or go by BIC."
)
_FEW_ROWS = 5  # of one class in one group
_OTHER_PROFILE = 0.25


class Comparison:
    """The models of one fit in the groups of one column. `notes` gets the sentences to warn of.

    `remarks` gets what the notes under the tables of "models" and "blocks" must say of their p-values.
    """

    def __init__(
        self,
        record: Record,
        candidate: Candidate,
        column: Any,
        frame: pd.DataFrame,
        options: Options,
        notes: list[str],
        *,
        n_starts: int = N_STARTS,
        n_replicates: int = 0,
        seed: int = 0,
        progress: bool | None = None,
    ) -> None:
        n_starts, seed = whole_number(n_starts, "n_starts", 0, MAX_TEST_STARTS), whole_number(seed, "seed", 0)
        self._n_replicates = whole_number(n_replicates, "n_replicates", 0) and replicate_count(n_replicates)
        self.remarks: dict[str, str] = {}
        self._record, self._candidate, self.notes, self._progress = record, candidate, notes, progress
        place, given = group_place(frame, column), reading_options(record, frame, options)
        self.name = column_names(frame)[place]
        refuse_items(record, [self.name], "the groups")
        as_labels = replace(column_options(frame, given)[place], categorical=True)
        side = SideColumn(self.name, frame.iloc[:, place], as_labels)
        sample = self._read(frame, options)
        used = sample.weights > 0
        notes += (doubt.text for doubt in side_doubts(frame, {side: ASKED}, sample.weights, given))
        self._labels = side.levels(used)
        if len(self._labels) < 2:
            found = f"only the group {listing(self._labels)}" if self._labels else "no value"
            raise CmmError(f"Column {self.name!r} has {found}. Name a column with two or more groups.")
        if n_gaps := int(side.gaps[used].sum()):
            notes.append(
                f"{n_gaps:,} of {used.sum():,} rows lack {self.name!r} and are left out of all its models."
            )
        groups, kept = side.codes(self._labels), used & ~side.gaps
        self._groups = groups[kept]
        self._sample = sample.take(kept)._replace(
            predictors=group_predictors(self._groups, len(self._labels))
        )
        # Where EM stops depends a little on the order, and renaming the classes must change no number.
        fitted = candidate.outcome.estimate.by_size(record.background.n_known)
        self._models = SeveralGroups(fitted, self._sample, self._groups, n_starts, seed)

    @property
    def has_tests(self) -> bool:
        return self._sample.design is None

    def models(self) -> pd.DataFrame:
        """Each test is of the model in the row above."""
        self._before_tests()
        with progress_bar("Fitting the groups", self._progress) as advance:
            table = pd.DataFrame(self._models.models(advance))
        self.notes += [_UNCONVERGED] * (not table.pop("converged").all())
        table.index = pd.Index(["pooled", "invariant", "free"], name="model")
        deviance, extra = -2 * table["loglik"], table["n_params"].diff()
        tests = map(ratio_test, table["loglik"].iloc[:-1], table["loglik"].iloc[1:], extra.iloc[1:])
        statistics, p_values = zip((np.nan, np.nan), *tests, strict=True)
        if self._n_replicates:
            with progress_bar("Permuting the rows", self._progress) as advance:
                permuted = [np.nan, *self._models.model_p_values(self._n_replicates, advance)]
            p_values = tuple(np.where(extra > 0, permuted, np.nan))
        else:
            sparse, misfit = self._models.sparse_excess.sum(), self._models.misfit_excess
            doubt = is_in_doubt(statistics[2], extra.iloc[2], sparse + misfit)
            self._remark("models", "the free model" * doubt, misfit > sparse)
        return table.assign(
            bic=deviance + table["n_params"] * np.log(self._sample.weights.sum()),
            statistic=statistics,
            df=extra,
            p_value=p_values,
            aic=deviance + 2 * table["n_params"],
        )

    def blocks(self) -> pd.DataFrame:
        self._before_tests()
        with progress_bar("Testing the blocks", self._progress) as advance:
            table = pd.DataFrame(self._models.block_tests(self._n_replicates, advance))
        self.notes += [_UNCONVERGED] * (not table.pop("converged").all())
        names = block_names(self._record.codebook, self._candidate.outcome.estimate.structure)
        table.insert(1, "variables", [names[block] for block in table["block"]])
        table["p_holm"] = table.pop("p_family").cummax().clip(upper=1)
        if not self._n_replicates:
            excess = self._models.sparse_excess[table["block"]]
            # Holm's rule looks far into the tail, where small shifts of many blocks add up.
            excess = np.maximum(excess, excess.sum() * np.sqrt(table["df"] / max(table["df"].sum(), 1)))
            doubts = list(map(is_in_doubt, table["statistic"], table["df"], excess))
            doubtful = listing(", ".join(own) for own in table["variables"][doubts])
            self._remark("blocks", f"the block(s) {doubtful}" * any(doubts))
        return table.set_index("block").sort_index()

    def proportions(self) -> pd.DataFrame:
        """Under the invariant model, with its classes matched to the fit's."""
        count, classes = len(self._labels), self._candidate.classes
        n_coefficients = count * classes.count
        require_room_for_errors(self._invariant.n_params, len(self._groups), n_coefficients)
        first = FirstStep(self._invariant, self._sample)
        shares = class_shares(first, self._groups[:, None] == np.arange(count))
        columns = share_columns(shares, shares.values, self._sample.degrees_of_freedom(), self.notes)
        return pd.DataFrame(
            {
                "group": np.array(self._labels, object).repeat(classes.count),
                "class": classes.column(np.tile(np.arange(classes.count), count)),
                **{name: own.T.ravel() for name, own in (columns | {"n": shares.sizes}).items()},
            }
        )

    @cached_property
    def _invariant(self) -> Estimate:
        fitted, found = self._candidate.outcome.estimate, self._models.invariant
        found = found.matched_to(fitted, self._record.background.n_known)
        self.notes += [_UNCONVERGED] * (not found.converged)
        if (
            moved := np.abs(found.measurement.profiles() - fitted.measurement.profiles()).max()
        ) > _OTHER_PROFILE:
            self.notes.append(
                f"With proportions by {self.name!r} the classes are not quite the fit's: a probability "
                f"{'or a standard score ' * bool(fitted.measured)}moves by {moved:.2f}. Fit with "
                f"{self.name!r} among the `covariates` to see them, or hold the classes with fit.regress."
            )
        return found

    def _read(self, frame: pd.DataFrame, options: Options) -> Rows:
        record, weights = self._record, options.get("weights")
        sample = read_sample(record, frame, weights, "missing", design=False, notices=[])
        is_own = mismatch(record, self._candidate.outcome.estimate, sample) is None
        if not is_own:
            sample = read_sample(record, frame, weights, "error", design=False, notices=self.notes)
            self.notes.append(
                "These are not the fitted rows and weights, so the pooled model is fitted anew."
            )
            if n_blank := np.count_nonzero(~has_answers(sample.codes, sample.known) & (sample.weights == 0)):
                self.notes.append(
                    f"{n_blank:,} of {len(frame):,} rows have no answer at all, and are left out."
                )
        if record.covariates is not None or self._candidate.solution.held:
            self.notes.append(
                "The groups are compared at the maximum of the items alone, which this fit is not."
            )
        return with_design(record, frame, sample, options, self.notes, is_checked=is_own and weights is None)

    def _before_tests(self) -> None:
        if not self.has_tests:
            raise CmmError(NO_TESTS)
        if self._n_replicates:
            n_rows = self._sample.weights.sum()
            if n_rows < 2:
                raise CmmError(f"The weights add up to {n_rows:g}, so there are no rows to permute.")
            n_bytes = 8 * n_rows * (self._sample.codes.shape[1] + self._candidate.classes.count + 8)
            require_memory(n_bytes, f"Permuting {n_rows:,.0f} rows", "Leave `n_replicates` out.")
            text = f"The p-values are from {self._n_replicates:,} permutations of the rows, not from χ²."
            self.remarks = dict.fromkeys(("models", "blocks"), text)

    def _remark(self, table: str, doubtful: str, is_misfit: bool = False) -> None:
        """`doubtful` names the tests whose χ² rejects too often, if any."""
        sizes, found = self._models.class_sizes, []
        if doubtful:
            cause = (
                "the model leaves dependence between its blocks out"
                if is_misfit
                else f"the {len(sizes)} groups of {self.name!r} have too few rows for their parameters"
            )
            found.append(
                f"The χ² p-value of {doubtful} cannot be trusted, and may be far too small: {cause}."
            )
        if small := [label for label, own in zip(self._labels, sizes, strict=True) if own.min() < _FEW_ROWS]:
            found.append(
                f"In the group(s) {listing(small)} of {self.name!r} a class has fewer than {_FEW_ROWS} "
                "rows, so the χ² p-values are rough."
            )
        if found:
            self.remarks[table] = " ".join(found)
            self.notes.append(f"{self.remarks[table]} {_REMEDY}")


def group_place(frame: pd.DataFrame, column: Any) -> int:
    if not is_column_name(column):
        raise CmmError(f"Name one column of the table as the groups; got {type(column).__name__}.")
    return find_column(column_names(frame), column, "groups")
