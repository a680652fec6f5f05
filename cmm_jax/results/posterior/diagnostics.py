"""Whether the chains can be trusted, in plain sentences."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cmm_jax.results.posterior.summaries import sharing

# Among dozens of level probabilities, some pass 1.01 by chance in chains that mix well.
MAX_RHAT = {"proportions": 1.01, "level_probs": 1.02}
MIN_ESS = 400
MAX_BLOCK_DISAGREEMENT = 0.5
_LEAST_DRAWS = 4
_LONGER = "Run longer chains: raise `thin`, `draws` or `warmup`."


def convergence_warnings(idata: Any) -> Iterator[str]:
    posterior = idata.posterior
    if posterior.sizes["draw"] < _LEAST_DRAWS:
        yield f"There are too few draws to tell whether the chains have converged. {_LONGER}"
        return
    if posterior.sizes["chain"] > 1:
        rhat = _by_quantity(posterior, "rhat")
        high = rhat[rhat > rhat.index.get_level_values(0).map(MAX_RHAT)]
        if len(high):
            yield (
                f"The chains do not agree yet: R-hat is too high for {len(high)} of {len(rhat)} quantities, "
                f"and reaches {high.max():.3f} for {high.idxmax()[1]}. {_LONGER} "
                "If that does not help, the data may support several clusterings, or fewer classes."
            )
        yield from _about_the_blocks(posterior["block"])
    ess = _by_quantity(posterior, "ess")
    if ess.min() < MIN_ESS:
        yield (
            f"The draws are worth only {ess.min():.0f} independent ones (bulk ESS) for {ess.idxmin()[1]}; "
            f"means and intervals need about {MIN_ESS}. {_LONGER}"
        )


def _by_quantity(posterior: Any, diagnostic: str) -> pd.Series:
    """An ArviZ diagnostic of each proportion and level probability, by its variable and its name in words."""
    import arviz
    import xarray

    draws = xarray.Dataset({name: posterior[name] for name in MAX_RHAT})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # one class has a constant proportion
        found = getattr(arviz, diagnostic)(draws)
    values = {
        ("level_probs", f"the probability of {level} in class {number}"): value
        for (number, level), value in found["level_probs"].to_series().items()
    }
    if posterior.sizes["class"] > 1:
        values |= {
            ("proportions", f"the proportion of class {number}"): value
            for number, value in found["proportions"].to_series().items()
        }
    return pd.Series(values)


def _about_the_blocks(block: Any) -> Iterator[str]:
    by_chain = np.array([sharing(labels) for labels in block.values])
    spread = np.ptp(by_chain, axis=0)
    first, second = np.unravel_index(spread.argmax(), spread.shape)
    if spread[first, second] > MAX_BLOCK_DISAGREEMENT:
        names, shares = block.coords["variable"].values.tolist(), by_chain[:, first, second]
        yield (
            f"The chains disagree on the blocks: {names[first]!r} and {names[second]!r} share one in "
            f"{shares.max():.0%} of one chain's draws and {shares.min():.0%} of another's, so the "
            f"probabilities of blocks are unreliable. {_LONGER} Or hold the blocks, with `model=fit`."
        )
