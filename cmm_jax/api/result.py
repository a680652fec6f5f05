"""`Fit`: a model's results, joined to the files that it is saved in and reported by."""

from __future__ import annotations

from typing import Any

from cmm_jax.results.fit_view import FitView
from cmm_jax.runtime.atomic import PathLike, write_text
from cmm_jax.storage.model_reader import read_model
from cmm_jax.storage.model_writer import model_json


class Fit(FitView):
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
        outcomes: Any = None,
        overwrite: bool = False,
    ) -> None:
        """Write one self-contained HTML page with the warnings, the model, its tables and its plots.

        `regress` and `outcomes` add what the methods of those names find in `table`.
        """
        from cmm_jax.report.page import write_report  # Matplotlib is slow to import

        write_report(self, path, table=table, regress=regress, outcomes=outcomes, overwrite=overwrite)


def load(path: PathLike) -> Fit:
    """The fit that `Fit.save` wrote. It predicts and summarises exactly as the saved one."""
    return Fit(*read_model(path))
