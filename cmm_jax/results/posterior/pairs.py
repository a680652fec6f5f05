"""Each pair of variables, judged as a whole against its replicates.

Along `tables` the observed one comes first. It is treated exactly as the replicates are, so its rank among
them is a fair p-value however sparse the cells.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from cmm_jax.data.codebook import Codebook
from cmm_jax.results.text.cautions import counted

_LEVEL = 0.05
_ROOT_SPREAD = math.sqrt(0.5)  # the most that the root of a χ² has, whatever its degrees of freedom

ByTable = Float[np.ndarray, " tables"]
Crossed = Float[np.ndarray, "tables levels other_levels"]


def judge_pairs(
    codebook: Codebook, singles: Float[np.ndarray, "tables levels"], pairs: Float[np.ndarray, "tables cells"]
) -> pd.DataFrame:
    """The lines of `predictive_check(by="pair")`, from the counts of the one-way and two-way tables.

    The levels are judged apart from the dependence. A model fits them closely, so in one sum their noise in
    the replicates would hide a misfit of the dependence.
    """
    own_levels = np.split(singles, np.cumsum(codebook.n_levels)[:-1], axis=1)
    of_levels = [_misfit(_shares(own) * own[0].sum()) for own in own_levels]
    lines, largest = [], np.full(len(pairs), -np.inf)
    for first, second, counts in _crossed(codebook.n_levels, pairs):
        if not counts[0].any():
            continue
        shares = _shares(counts)
        independent = shares.sum(axis=2, keepdims=True) * shares.sum(axis=1, keepdims=True)
        of_dependence = _misfit((shares - independent) * counts[0].sum())
        z = np.max([of_dependence, of_levels[first], of_levels[second]], axis=0)
        largest, v = np.maximum(largest, z), _cramers_v(shares, independent)
        cause = "levels" if z[0] > of_dependence[0] else "dependence"
        names, band = (codebook.names[first], codebook.names[second]), np.quantile(v[1:], [0.025, 0.975])
        lines.append((*names, z[0], cause, (z >= z[0]).mean(), v[0], v[1:].mean(), *band, of_dependence[0]))
    columns = ["variable", "variable_2", "z", "cause", "p_value", "observed", "expected", "lower", "upper"]
    table = pd.DataFrame(lines, columns=[*columns, "tie"])
    table = table.sort_values(["z", "tie"], ascending=False, ignore_index=True)[columns]
    # Each table's worst pair allows for the number of pairs, and for how they hang together.
    adjusted = (largest >= table["z"].to_numpy()[:, None]).mean(axis=1)
    table.insert(5, "p_adjusted", adjusted)
    table.insert(6, "flagged", adjusted <= _LEVEL)
    return table


def about_the_pairs(pairs: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """Three sentences, which lead with the worst pair. Its two `names` are as they should be shown."""
    worst, n_flagged = pairs.iloc[0], pairs["flagged"].sum()
    band = f"{worst['lower']:.2f} to {worst['upper']:.2f}"
    reason = f"Cramér's V is {worst['observed']:.2f}, against {band} in the replicates."
    if worst["flagged"] and worst["cause"] == "levels":
        reason = "The model misses the shares of the levels of one of them."
    elif worst["flagged"] and worst["lower"] <= worst["observed"] <= worst["upper"]:
        reason = "The model misses the pattern of their dependence, not its strength."
    return [
        f"Worst pair: {names[0]} and {names[1]}.",
        reason,
        f"Beyond chance: {n_flagged or 'none'} of {counted(len(pairs), 'pair')}, allowing for their number.",
    ]


def _crossed(
    n_levels: Sequence[int], pairs: Float[np.ndarray, "tables cells"]
) -> Iterator[tuple[int, int, Crossed]]:
    """The cells run through the levels, and for each through those of all later variables."""
    start = 0
    for first, count in enumerate(n_levels[:-1]):
        later = n_levels[first + 1 :]
        own = pairs[:, start : (start := start + count * sum(later))].reshape(len(pairs), count, -1)
        for second, counts in enumerate(np.split(own, np.cumsum(later)[:-1], axis=2), start=first + 1):
            yield first, second, counts


def _shares(counts: Float[np.ndarray, "tables ..."]) -> Float[np.ndarray, "tables ..."]:
    """Behind a gate, the tables differ in their numbers of rows."""
    return counts / counts.sum(axis=tuple(range(1, counts.ndim)), keepdims=True).clip(1)


def _misfit(counts: Float[np.ndarray, "tables ..."]) -> ByTable:
    """The root of a χ² about the mean of the tables, in standard deviations above its own mean."""
    free = math.prod(1 - 1 / size for size in counts.shape[1:])
    # The 1, and the floor of the spread, keep cells that are nearly always empty from drowning the others.
    squares = (counts - counts.mean(axis=0)) ** 2 / (counts.var(axis=0) + 1)
    root = np.sqrt(free * squares.reshape(len(counts), -1).sum(axis=1))
    return (root - root.mean()) / max(root.std(), _ROOT_SPREAD)


def _cramers_v(shares: Crossed, independent: Crossed) -> ByTable:
    """It is 0 where a variable shows one level only."""
    phi2 = ((shares - independent) ** 2 / np.where(independent > 0, independent, 1)).sum(axis=(1, 2))
    n_shown = np.minimum(*(shares.any(axis=axis).sum(axis=1) for axis in (1, 2)))
    return np.sqrt(phi2 / (n_shown - 1).clip(1))
