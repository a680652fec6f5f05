"""`impute`: multiple imputations, each from a draw of its own."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cmm_jax.arguments import whole_number
from cmm_jax.data.frames import as_frame
from cmm_jax.errors import CmmError
from cmm_jax.model.measurement.protocol import Codes, Items
from cmm_jax.model.structure import MISSING
from cmm_jax.results.imputation import completed
from cmm_jax.results.posterior.uses.stored import Stored
from cmm_jax.results.posterior.whole_draws import MOST_WHOLE, evenly
from cmm_jax.results.tables import read_rows
from cmm_jax.runtime.memory import require_memory
from cmm_jax.runtime.shapes import chunks

ClassProbs = Float[np.ndarray, "rows classes"]

_TRIES = (1, 4, 16, 64, 256, 1024)


def impute(
    idata: Any, table: Any, n: int = 20, *, unknown: str = "error", seed: int = 0
) -> list[pd.DataFrame]:
    """`n` copies of the table, each with its gaps drawn from the posterior predictive distribution.

    Each copy has its own draw of the blocks and parameters, and those lie far apart in the chains, so Rubin's
    rules apply. Follow-ups of a closed gate stay skipped, and other columns are kept as they are. The table
    is read as by `Fit.impute`, and need not be the sampled one.
    """
    stored, rng = Stored.of(idata), np.random.default_rng(whole_number(seed, "seed", 0))
    if whole_number(n, "n", 1) > len(stored):
        raise CmmError(
            f"`n` is {n:,}, and each imputation needs its own whole draw, of which there are {len(stored)}. "
            f"Lower it. A run with more `draws` and `row_draws` keeps up to {MOST_WHOLE}."
        )
    stored, frame = stored.take(evenly(len(stored), n)), as_frame(table)
    rows, _ = read_rows(stored.record, frame, unknown, stacklevel=3)
    if frame.empty:
        raise CmmError("The table has no rows, so there is nothing to impute.")
    require_memory(8 * n * frame.size, f"Making {n} imputations", "Lower `n`, or pass a part of the table.")
    fills = (
        partial(_draw_allowed, rng, stored.items(draw), rows.codes, probs.T)
        for draw, (probs, _) in enumerate(stored.memberships(rows))
    )
    return [completed(stored.record.codebook, frame, rows.codes, frame, fill) for fill in fills]


def _draw_allowed(
    rng: np.random.Generator,
    items: Items,
    codes: Codes,
    class_probs: ClassProbs,
    allowed: Bool[np.ndarray, "rows levels"] | None,
) -> Codes:
    """By rejection, since what the follow-ups say of a missing gate bears on the class and the other gaps."""
    filled, left = codes.copy(), np.flatnonzero((codes == MISSING).any(axis=1))
    for tries in _TRIES:
        is_done = np.zeros(len(codes), bool)
        for chunk in chunks(len(left), tries * max(codes.shape[1], 64)):
            rows = left[chunk].repeat(tries)
            drawn = _draw(rng, items, codes[rows], class_probs[rows])
            if allowed is not None:
                # Either entry of a measured variable is always allowed.
                levels = drawn % items.structure.n_levels + items.structure.first_levels
                is_allowed = allowed[rows[:, None], levels].all(axis=1)
                rows, drawn = rows[is_allowed], drawn[is_allowed]
            rows, first = np.unique(rows, return_index=True)
            filled[rows], is_done[rows] = drawn[first], True
        left = left[~is_done[left]]
    if allowed is not None and len(left):  # the model all but rules out what these rows' follow-ups show
        filled[left] = items.fill(codes[left], class_probs[left], allowed[left])
    return filled


def _draw(rng: np.random.Generator, items: Items, codes: Codes, class_probs: ClassProbs) -> Codes:
    """A class for each row, and then each block's gaps given the class and the block's answers."""
    classes = (rng.random((len(codes), 1)) > class_probs.cumsum(axis=1)[:, :-1]).sum(axis=1)
    drawn = codes.copy()
    for number, block in enumerate(items.structure.blocks):
        if len(rows := np.flatnonzero((codes[:, block] == MISSING).any(axis=1))):
            drawn[rows[:, None], block] = items.draw_gaps(number, codes[rows][:, block], classes[rows], rng)
    return drawn
