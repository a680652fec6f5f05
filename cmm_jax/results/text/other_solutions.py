"""Other ways of grouping the rows, in plain words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cmm_jax.inference.agreement import SAME_CLUSTERING
from cmm_jax.results.record import Candidate
from cmm_jax.results.solutions import reads_differently, solutions_table
from cmm_jax.results.text.document import Section, Table

_HEADER = ["solution", "extended BIC", "BIC", "entropy", "agreement", "starts", "class sizes", "note"]


def tie_warning(candidate: Candidate, total_weight: float) -> Iterator[str]:
    tied = solutions_table(candidate, total_weight).query("tied")
    tied = tied[np.array([reads_differently(candidate, number) for number in tied.index], bool)]
    if len(tied):
        numbers = ", ".join(map(str, tied.index))
        rivals = (
            f"solution {numbers}, which groups" if len(tied) == 1 else f"solutions {numbers}, which group"
        )
        yield (
            f"This fit is tied with {rivals} the rows differently (adjusted Rand index down to "
            f"{tied['agreement'].min():.2f}, where 1 means the same classes). The data do not say which is "
            "right: compare them in fit.solutions before you interpret the classes."
        )


def solutions_section(candidate: Candidate, total_weight: float) -> Section:
    table = solutions_table(candidate, total_weight)
    rows = [
        [
            f"{'* ' * (row.Index == candidate.shown)}{row.Index}",
            f"{row.ebic:,.2f}",
            f"{row.bic:,.2f}",
            f"{row.entropy:.2f}",
            f"{row.agreement:.2f}",
            f"{row.n_starts:,}",
            " / ".join(f"{size:,.0f}" for size in row.class_sizes),
            ", ".join(["tied"] * row.tied + ["classes first"] * row.classes_first),
        ]
        for row in table.itertuples()
    ]
    key = (
        "* This fit. Agreement is the adjusted Rand index with it: 1 for the same classes, near 0 by chance."
    )
    return Section("Solutions", [Table(_HEADER, ">>>>>><<", rows), key, *_verdict(candidate, table)])


def has_notable_rival(candidate: Candidate, total_weight: float) -> bool:
    """A tied solution, classes first or the best density, which tells another story than the one shown."""
    table = solutions_table(candidate, total_weight)
    notable = table["tied"] | table["classes_first"] | (table["ebic"] == table["ebic"].min())
    return any(reads_differently(candidate, number) for number in table.index[notable])


def _verdict(candidate: Candidate, table: pd.DataFrame) -> Iterator[str]:
    best, first = table["ebic"].idxmin(), table["classes_first"].idxmax()
    if table["tied"].any():
        yield "Tied solutions fit about equally well and group the rows differently."
    if not table["classes_first"].any():
        return
    agreement = candidate.agreements[best][first]
    if agreement >= SAME_CLUSTERING:
        yield "The solution that fits best and the one that keeps the latent class model's classes agree."
    else:
        yield (
            f"Solution {best} fits best, and solution {first} (classes first) keeps the latent class model's "
            f"classes. They disagree: their agreement is {agreement:.2f}. In solution {best}, blocks take "
            "over some of what separates those classes. If the variables go together "
            f'because they mark the groups that you seek, take fit.solution({first}) or prefer="classes".'
        )
    if candidate.solution.held:
        yield "This fit's classes were held fixed, so its likelihood is short of the nearest maximum."
