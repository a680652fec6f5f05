"""`log_evidence`: how well each number of modes explains one block's counts."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from cmm_jax.data.limits import MAX_BLOCK_CELLS
from cmm_jax.errors import CmmError
from cmm_jax.model.evidence.approximate import approximate_log_evidence
from cmm_jax.model.evidence.exact import exact_log_evidence
from cmm_jax.runtime.gpus import explained_memory_errors

_METHODS = {"approximate": jax.jit(approximate_log_evidence), "exact": jax.jit(exact_log_evidence)}
_EXACT_CELLS_AT_ONCE = 4096  # its work arrays hold every cell at many quadrature nodes
_MAX_TOTAL = 1e12  # beyond this, float64 log factorials are off by more than 0.01


@explained_memory_errors()
def log_evidence(counts: Any, method: str = "approximate") -> Float[np.ndarray, "*batch modes"]:
    """log p(observations | number of modes) for 1 to cells - 1 modes, with no prior on that number.

    Args:
        counts: The count of each cell of one block in one class. Leading axes are a batch.
        method: `"approximate"` puts the modes at the largest counts, as the search does. `"exact"` sums
            over all their locations, and needs whole counts.
    """
    if not isinstance(method, str) or method not in _METHODS:
        raise CmmError(f"`method` must be 'approximate' or 'exact'; got {method!r}.")
    values = _checked(counts, whole=method == "exact")
    n_cells = values.shape[-1]
    flat = values.reshape(-1, n_cells)
    step = max(1, _EXACT_CELLS_AT_ONCE // n_cells if method == "exact" else len(flat))
    evidence = np.empty(flat.shape)
    with jax.enable_x64(True):
        for first in range(0, len(flat), step):
            evidence[first : first + step] = _METHODS[method](flat[first : first + step], n_cells)
    return evidence[:, 1:].reshape(*values.shape[:-1], n_cells - 1)


def _checked(counts: Any, *, whole: bool) -> Float[np.ndarray, "*batch cells"]:
    try:
        values = np.atleast_1d(np.asarray(counts, float))
    except (TypeError, ValueError) as error:
        raise CmmError(f"`counts` must be an array of numbers, one for each cell: {error}.") from error
    if not 2 <= values.shape[-1] <= MAX_BLOCK_CELLS:
        raise CmmError(f"`counts` must have 2 to {MAX_BLOCK_CELLS:,} cells; it has {values.shape[-1]:,}.")
    if (bad := values[~(np.isfinite(values) & (values >= 0))]).size:
        raise CmmError(f"`counts` must be finite and at least 0; one is {bad[0]:g}.")
    if (total := values.sum(axis=-1).max(initial=0)) > _MAX_TOTAL:
        raise CmmError(f"`counts` add up to {total:g}, and the limit is {_MAX_TOTAL:g}. Scale them down.")
    if whole and (fractional := values[values % 1 != 0]).size:
        raise CmmError(
            f"The exact evidence needs whole counts; one is {fractional[0]:g}. Use method='approximate'."
        )
    return values
