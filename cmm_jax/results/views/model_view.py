"""The part of `Fit` that needs no fitted rows: its attributes and prediction."""

from __future__ import annotations

import copy
import warnings
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.arguments import whole_number
from cmm_jax.data.frames import as_frame
from cmm_jax.errors import CmmError, CmmWarning
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.prediction import score_rows, simulate_rows
from cmm_jax.model.rows import Rows
from cmm_jax.results import modes
from cmm_jax.results.assemble import renamed, showing
from cmm_jax.results.checks import resampling
from cmm_jax.results.imputation import completed
from cmm_jax.results.record import Record
from cmm_jax.results.selection import best_n_classes, selection_table
from cmm_jax.results.skipping import as_answered
from cmm_jax.results.solutions import solutions_table
from cmm_jax.results.study.coefficients import Regression, fitted_regression
from cmm_jax.results.study.simulation import simulate_with_covariates
from cmm_jax.results.tables import as_sample, read_rows, training_rows
from cmm_jax.results.text.summary import Summary, summarise
from cmm_jax.results.variables import variables_table


class ModelView:
    """One candidate of a record; by default the one that its criterion prefers."""

    def __init__(self, record: Record, n_classes: int | None = None) -> None:
        self._record = record
        self._codebook = record.codebook
        self._candidate = record.candidates[n_classes or best_n_classes(record)]
        self._estimate, self._classes = self._candidate.outcome.estimate, self._candidate.classes

    def __repr__(self) -> str:
        return f"<Fit: n_classes={self.n_classes}, {len(self.blocks)} blocks, bic={self.bic:.2f}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def n_classes(self) -> int:
        """The number of classes. They are numbered from 0 by falling proportion, until they are renamed."""
        return self._estimate.n_classes

    @property
    def classes(self) -> tuple[int | str, ...]:
        """What each class is called, in the order of all arrays by class: its name, or else its number."""
        return self._classes.labels

    def rename_classes(self, names: Any) -> Self:
        """A new fit whose classes have these names, in tables, plots, predictions and files.

        `{2: "Wary", 0: "Keen", 1: "Mixed"}` also puts them in that order, and numbers them anew from 0.
        A list keeps the order. The first class is the reference of `coefficients`.
        """
        return type(self)(renamed(self._record, self.n_classes, names), self.n_classes)

    @property
    def n_rows(self) -> int:
        """The number of rows in the fitted table, less those with no answer or that lack a covariate."""
        return self._record.n_rows

    @property
    def total_weight(self) -> float:
        """The sample size n: the rows, the sum of their frequencies, or Kish's size of sampling weights."""
        return self._record.total_weight

    @property
    def loglik(self) -> float:
        """The maximum of the log-likelihood."""
        return self._estimate.loglik

    @property
    def n_params(self) -> int:
        """Free parameters: the proportions less one, or the coefficients, and one for each mode.

        The modes of a shared block count once. An ordered item adds its free terms and its loading, and
        a continuous one its means, variances and covariances.
        """
        return self._estimate.n_params

    @property
    def bic(self) -> float:
        """-2 loglik + n_params log n. Smaller is better."""
        return self._estimate.bic(self.total_weight)

    @property
    def ebic(self) -> float:
        """The extended BIC, which also charges for choosing the modes. The search makes it smallest."""
        return self._estimate.extended_bic(self.total_weight)

    @property
    def blocks(self) -> tuple[tuple[str, ...], ...]:
        """The column names in each block. A block's number is its place here."""
        return modes.block_names(self._codebook, self._estimate.structure)

    @property
    def variables(self) -> pd.DataFrame:
        """By variable: its `block`, whether it is `shared` by all classes or `bound`, and its `importance`.

        That is the share of the uncertainty about a row's class which the variable removes, from 0 to 1:
        alone, or beside the rest of its block if that is more. Its `kind` is "nominal", "ordered",
        "continuous" or "poisson". An ordered one has a `loading` on its block's trait, which is 0 if it is
        alone or a repeat. A continuous one's `variances` are "equal" in all classes, or "free".
        """
        return variables_table(self._record, self._estimate)

    @property
    def n_modes(self) -> Int[np.ndarray, "classes blocks"]:
        """The number of modes of each class in each block, and 0 in an ordered one."""
        return modes.n_modes(self._estimate)

    @property
    def proportions(self) -> Float[np.ndarray, " classes"]:
        """Each class's share of the population."""
        return np.array(self._estimate.proportions)

    @property
    def kappa(self) -> Float[np.ndarray, "classes blocks"]:
        """Complexity κ: modes / (cells - 1). It is NaN for an ordered block."""
        return modes.complexity(self._estimate)

    @property
    def rho(self) -> Float[np.ndarray, "classes blocks"]:
        """Strength ρ: the total probability of the modes. It is NaN for an ordered block."""
        return modes.strength(self._estimate)

    @property
    def modes(self) -> pd.DataFrame:
        """A row for each mode: `class`, `block`, the block's `variables`, their `levels`, `probability`."""
        return self._classes.named(modes.modes_table(self._codebook, self._estimate))

    @property
    def coefficients(self) -> pd.DataFrame:
        """The logit of class membership on the fit's `covariates`, against the first class, with tests.

        A row is a `class` and a `term`, with the reference class `versus` and a factor's `reference_level`.
        `estimate`, `se`, `lower`, `upper` and `p_value` are the log odds with Wald's 95% interval and test,
        and `odds_ratio`, `odds_lower` and `odds_upper` the same as odds. `term_statistic`, `term_df` and
        `term_p_value` test the whole term in all classes. Under a survey design that p-value is from
        `term_f_statistic` on `term_df` and `term_f_df` degrees of freedom, and NaN if the clusters are too
        few.
        """
        return self._regression.table()

    def coefficients_against(self, reference: int | str | None) -> pd.DataFrame:
        """`coefficients` against another class, given by its number or name."""
        return fitted_regression(self._record, self.n_classes, reference).table()

    @property
    def identifiable(self) -> bool:
        """Whether generic identifiability is established. False means unknown, not disproved."""
        return self._estimate.measurement.is_identifiable

    @property
    def selection(self) -> pd.DataFrame:
        """The criteria, with a row for each number of classes that was fitted.

        With ν parameters, and E the entropy of the class probabilities summed over the rows:

        - `bic`, `aic` and `sabic` are -2 `loglik` plus ν log n, 2ν and ν log((n + 2) / 24). `ebic` adds to
          `bic` a charge for choosing the modes, and `icl` adds 2E. Smaller is better.
        - `cv` and `cv_se` are the held-out log-likelihood a row and its standard error. Larger is better.
        - `entropy` is 1 - E / (n log classes), and `smallest_class` the smallest proportion.
        - `latent_class_bic` is the BIC of the ordinary latent class model with as many classes.
        - `n_near_best` counts the searches that tied with the best, or the final starts of EM. `n_blocks`
          counts the blocks, and `converged` says whether EM did.
        """
        return selection_table(self._record)

    @property
    def criterion(self) -> str:
        """The column of `selection` by which the number of classes was chosen."""
        return self._record.criterion

    @property
    def candidates(self) -> dict[int, Self]:
        """The fit for each number of classes."""
        sizes = self._record.candidates
        return {size: self if size == self.n_classes else type(self)(self._record, size) for size in sizes}

    @property
    def solutions(self) -> pd.DataFrame:
        """A row for each distinct clustering found at this number of classes. Row 0 is the chosen one.

        Beside the criteria of `selection`, a row has the expected `class_sizes`, and `n_starts`, the climbs
        that ended there. `agreement` is its adjusted Rand index with this fit; from 0.9 two clusterings count
        as one. It is `tied` if it groups the rows differently and fits about as well, and `classes_first` if
        it keeps the classes of the model without blocks.
        """
        return solutions_table(self._candidate, self.total_weight)

    def solution(self, number: int) -> Self:
        """The fit of one row of `solutions`."""
        count = len(self._candidate.outcome.solutions)
        if whole_number(number, "number", 0) >= count:
            raise CmmError(f"There is no solution {number}: `solutions` lists 0 to {count - 1}.")
        return type(self)(showing(self._record, self.n_classes, int(number)), self.n_classes)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt this fit, as sentences."""
        return self._candidate.warnings

    @property
    def notices(self) -> tuple[str, ...]:
        """How the table was read, where that needs a look, as sentences."""
        return self._record.notices

    @property
    def settings(self) -> dict[str, Any]:
        """The options of the search, for the record."""
        return copy.deepcopy(dict(self._record.settings))

    def summary(self, *, full: bool = False) -> Summary:
        """The fit in words and tables: text when printed, HTML in Jupyter. `full` adds means and modes."""
        return summarise(self._record, self.n_classes, full=full)

    def predict(self, rows: Any = None, *, unknown: str = "error") -> pd.Series:
        """The likeliest class of each row; of the fitted rows by default.

        Columns match by name. unknown="missing" treats absent columns and unseen levels as gaps.
        A row that lacks a covariate is classified by its items alone, with a warning. A row with a label in
        the fit's `known` column is in that class.
        """
        read, index = self._read(rows, unknown)
        classes = score_rows(self._smoothed, read).class_probs.argmax(axis=1)
        return pd.Series(self._classes.column(classes), index, name="class")

    def predict_proba(self, rows: Any = None, *, unknown: str = "error") -> pd.DataFrame:
        """The probability of each class, one column a class. The arguments are those of `predict`."""
        read, index = self._read(rows, unknown)
        return pd.DataFrame(
            score_rows(self._smoothed, read).class_probs, index, self._classes.index(), copy=False
        )

    def score_samples(self, rows: Any = None, *, unknown: str = "error") -> pd.Series:
        """The log-likelihood of each row under the smoothed estimate, which is never -inf."""
        read, index = self._read(rows, unknown)
        return pd.Series(score_rows(self._smoothed, read).loglik, index, name="loglik")

    def impute(self, rows: Any = None, *, unknown: str = "error") -> pd.DataFrame:
        """A copy of the rows with each block's gaps set to their likeliest levels. Other columns are kept.

        A continuous column gets the expected value, and a count that value rounded. A binned column holds its
        bins. Skipped follow-ups stay skipped, a gap behind a closed gate becomes a skip, and a gate is never
        closed above an answer.
        """
        frame = as_given = None if rows is None else as_frame(rows)
        read, index = self._read(rows, unknown)
        if frame is None:
            frame, as_given = self._codebook.decode(read.codes, index), training_rows(self._record).gated
        fill = partial(
            self._smoothed.measurement.fill, read.codes, score_rows(self._smoothed, read).class_probs
        )
        return completed(self._codebook, frame, read.codes, frame if as_given is None else as_given, fill)

    def simulate(
        self, n_rows: int, *, seed: int = 0, class_column: str | None = None, covariates: Any = None
    ) -> pd.DataFrame:
        """New rows from the maximum likelihood estimate. `class_column` names a column for their classes.

        A fit with covariates draws them from its fitted rows, or from the table `covariates`. A table of
        exactly `n_rows` rows is used as it stands.
        """
        n_rows, seed = whole_number(n_rows, "n_rows", 1), whole_number(seed, "seed", 0)
        record = self._record
        others = [gate.variable for gate in self._codebook.declared_gates]
        sources = record.covariates.sources if record.covariates else ()
        taken = [*self._codebook.names, *(one.name for one in others), *(one.name for one in sources)]
        if not isinstance(class_column, str | None) or class_column in taken:
            raise CmmError(f"`class_column` must be a name that no variable has; got {class_column!r}.")
        if record.covariates is None and covariates is not None:
            raise CmmError("This model has no covariates. Leave `covariates` out, or fit with them.")
        if record.covariates is not None and (covariates is not None or record.training is not None):
            table, classes = simulate_with_covariates(record, self._estimate, n_rows, seed, covariates)
        else:
            if record.covariates is not None:
                lack = "A loaded model holds no rows, so only items are drawn. Pass `covariates` for more."
                warnings.warn(lack, CmmWarning, stacklevel=2)
            resampling.require_room_to_simulate(n_rows, len(self._codebook.names))
            codes, classes = simulate_rows(self._estimate, n_rows, seed)
            table = as_answered(self._codebook, codes, seed)
        return (
            table if class_column is None else table.assign(**{class_column: self._classes.column(classes)})
        )

    @cached_property
    def _smoothed(self) -> Estimate:
        return self._estimate.smoothed(self.total_weight)

    @property
    def _regression(self) -> Regression:
        return fitted_regression(self._record, self.n_classes)

    def _read(self, table: Any, unknown: str) -> tuple[Rows, pd.Index]:
        record = self._record
        if table is None:
            return as_sample(training_rows(record), record.background), training_rows(record).index
        return read_rows(record, table, unknown, stacklevel=4)
