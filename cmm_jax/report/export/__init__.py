"""`Fit.export`: a paper's tables in the file that its suffix asks for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from cmm_jax.data.files.formats import optional_module
from cmm_jax.data.labels import listing
from cmm_jax.errors import CmmError
from cmm_jax.options import among
from cmm_jax.results.paper.collection import Effort, own_rows, paper_tables
from cmm_jax.results.paper.printed import Number, Printed
from cmm_jax.results.study.second_steps import Asked, second_steps
from cmm_jax.results.text.document import printable
from cmm_jax.results.views.fit_view import FitView
from cmm_jax.runtime.atomic import PathLike, atomic_path, check_output

# From the tables and the sentences for their author to the file's bytes. A writer may add a sentence.
Writer = Callable[[Sequence[Printed], list[str]], bytes]

_FORMATS = {
    ".xlsx": ("excel", "openpyxl"),
    ".docx": ("word", "python-docx"),
    ".tex": ("latex", None),
    ".md": ("markdown", "tabulate"),
}


def writer_for(path: PathLike) -> Writer:
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise CmmError(
            f"Cannot tell the format of {path} from its name. End it in one of {listing(_FORMATS)}."
        )
    module, package = _FORMATS[suffix]
    return optional_module(f"{__name__}.{module}", package, suffix).as_bytes


def write_tables(
    fit: FitView, path: PathLike, table: Any, weights: Any, asked: Asked, effort: Effort, overwrite: bool
) -> list[str]:
    """Returns the sentences to warn of. The file lists them too, after the fit's own warnings."""
    as_bytes = writer_for(check_output(path, overwrite=overwrite))
    if table is None and weights is not None:
        raise CmmError("`weights` goes with `table`. The fitted rows already have theirs.")
    sample = own_rows(fit, table, weights)
    work = among(effort._asdict(), "n_replicates", "seed", "progress")
    steps = second_steps(fit._record, fit._candidate, table, asked, weights=weights, strict=True, **work)
    notes = steps.notes
    tables = list(map(_printable, paper_tables(fit, sample, steps, asked.reference, effort, notes)))
    notes = list(map(printable, dict.fromkeys([*fit.warnings, *notes])))
    content = as_bytes(tables, notes)
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_bytes(content)
    return notes[len(set(fit.warnings)) :]


def _printable(table: Printed) -> Printed:
    """None of the formats can hold a control character."""
    return table._replace(
        caption=printable(table.caption),
        header=list(map(printable, table.header)),
        rows=[[cell if isinstance(cell, Number) else printable(cell) for cell in row] for row in table.rows],
        note=printable(table.note),
    )
