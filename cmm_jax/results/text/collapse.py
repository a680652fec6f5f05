"""What to tell a user when every start of a search has collapsed."""

from __future__ import annotations

from collections.abc import Sequence

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import listing
from cmm_jax.errors import Collapsed


def about_collapses(codebook: Codebook, variances: str | None, collapses: Sequence[Collapsed]) -> list[str]:
    if not collapses:
        return []
    names = listing(dict.fromkeys(codebook.names[one.variable] for one in collapses))
    counts = listing(sorted({one.n_classes for one in collapses}), 12)
    equal = ' Or pass variances="equal" (--variances equal).' * (variances == "free")
    return [
        f"There is no model with {counts} classes: from every "
        f"start, a class's variance in {names} collapsed on to tied values or a handful of rows. Ask for "
        f"fewer classes or smaller blocks, or take such a column as `ordered` or cut it with `bins`.{equal}"
    ]
