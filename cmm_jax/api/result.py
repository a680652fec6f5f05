"""`Fit`: a model's results, joined to the files that it is saved in and reported by."""

from __future__ import annotations

from typing import Any

from cmm_jax.arguments import whole_number
from cmm_jax.report.export import write_tables
from cmm_jax.results.paper.collection import Effort
from cmm_jax.results.study.second_steps import Asked
from cmm_jax.results.views.fit_view import warning_of_notes
from cmm_jax.results.views.paper_view import PaperView
from cmm_jax.runtime.atomic import PathLike, write_text
from cmm_jax.storage.model_reader import read_model
from cmm_jax.storage.model_writer import model_json


class Fit(PaperView):
    """A fitted Conditional Modes Model. `cmm.fit` and `cmm.load` make one.

    Methods that take `table` use the fitted rows by default. A loaded model holds none, so pass them,
    with `weights` (a column's name, or one number a row) if the fit had any.
    """

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write this fit and the other candidates as plain JSON, atomically. No row is stored."""
        write_text(path, model_json(self._record, self.n_classes), overwrite=overwrite)

    def report(
        self,
        path: PathLike,
        *,
        table: Any = None,
        regress: Any = None,
        reference: int | str | None = None,
        outcomes: Any = None,
        outcome_covariates: Any = None,
        groups: Any = None,
        overwrite: bool = False,
    ) -> None:
        """Write one self-contained HTML page with the warnings, the model, its tables and its plots.

        The keywords from `regress` to `groups` add what they add to `export`.
        """
        from cmm_jax.report.page import write_report  # Matplotlib is slow to import

        asked = Asked(regress, reference, outcomes, outcome_covariates, groups)
        write_report(self, path, table, asked, overwrite=overwrite)

    def export(
        self,
        path: PathLike,
        *,
        table: Any = None,
        weights: Any = None,
        regress: Any = None,
        reference: int | str | None = None,
        outcomes: Any = None,
        outcome_covariates: Any = None,
        groups: Any = None,
        n_replicates: int = 0,
        seed: int = 0,
        progress: bool | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write a paper's tables, captioned and rounded, to a .xlsx, .docx, .tex or .md file.

        They are those of `enumeration`, `classification`, `profile_intervals`, `odds_ratios` and any
        loadings, `mean_intervals` and `coefficients`. Odds are against `reference`, by default class 0.

        Args:
            table: It holds the items and the columns that are named below. A loaded model needs it for all
                but its criteria and plain profiles.
            regress: A formula, to add the table of `regress`.
            outcomes: Columns, to add the tables of `outcomes`, adjusted for any `outcome_covariates`.
            groups: A column, to add the tables of `compare_groups`.
            n_replicates: If above 0, `enumeration` includes the bootstrap test, and the tests between
                `groups` have permutation p-values.
        """
        asked = Asked(regress, reference, outcomes, outcome_covariates, groups)
        effort = Effort(
            whole_number(n_replicates, "n_replicates", 0), whole_number(seed, "seed", 0), progress
        )
        with warning_of_notes(stacklevel=2) as notes:
            notes += write_tables(self, path, table, weights, asked, effort, overwrite)


def load(path: PathLike) -> Fit:
    """The fit that `Fit.save` wrote. It predicts and summarises exactly as the saved one."""
    return Fit(*read_model(path))
