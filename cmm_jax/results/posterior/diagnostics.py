"""Whether the chains can be trusted, in plain sentences."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cmm_jax.inference.posterior.draws import Draws
from cmm_jax.results.posterior.summaries import sharing

# Among dozens of level probabilities, some pass 1.01 by chance in chains that mix well.
MAX_RHAT = {"proportions": 1.01, "level_probs": 1.02, "coefficients": 1.01, "loadings": 1.02}
MIN_ESS = 400
MAX_BLOCK_DISAGREEMENT = 0.5
_SETTLED_RHAT, _SETTLED_BLOCKS = 1.01, 0.25
_LEAST_DRAWS = 8
_MOST_DIVERGENT = 0.002  # of the transitions
_LONGER = "Run longer: set or raise `max_seconds`, or raise `thin`."
_ENDINGS = {
    "max_seconds": "The time set by `max_seconds` was up before the diagnostics passed.",
    "work limit": "The run reached its limit of work before the diagnostics passed.",
}


def has_converged(draws: Draws, least_ess: float) -> bool:
    """Whether a run may stop. This is stricter than the warnings, which allow for chance."""
    import xarray

    if draws.clustering.shape[1] < _LEAST_DRAWS:
        return False
    proportions, level_probs, block, _, coefficients, loadings = draws.quantities
    dims = ("chain", "draw", "class", "level")
    posterior = xarray.Dataset({"proportions": (dims[:3], proportions), "level_probs": (dims, level_probs)})
    if coefficients is not None:
        posterior["coefficients"] = ((*dims[:3], "term"), coefficients)
    if loadings is not None:
        posterior["loadings"] = ((*dims[:2], "ordered_item"), loadings)
    if (_by_quantity(posterior, "ess") < least_ess).any():
        return False
    spread = np.ptp([sharing(labels) for labels in _compared(np.asarray(block))], axis=0)
    return spread.max() <= _SETTLED_BLOCKS and not (_by_quantity(posterior, "rhat") > _SETTLED_RHAT).any()


def unresolved(doubts: Mapping[str, Any], n_steps: int) -> str | None:
    """Why chains of so many steps in all have not converged, although they agree."""
    if doubts.get("unsettled"):
        return "unsettled"
    return "divergent" if doubts.get("divergences", 0) > _MOST_DIVERGENT * n_steps else None


def _compared(draws: np.ndarray) -> np.ndarray:
    """The chains, or the halves of a single one."""
    half = draws.shape[1] // 2
    return draws if len(draws) > 1 else np.concatenate([draws[:, :half], draws[:, -half:]])


def convergence_warnings(idata: Any, least_ess: float = MIN_ESS) -> Iterator[str]:
    posterior = idata.posterior
    ending = _ENDINGS.get(posterior.attrs.get("stopped"))
    if unsettled := posterior.attrs.get("unsettled"):
        yield (
            f"The weight of {unsettled} clustering(s) could not be settled: the chains could not pass "
            "between them and the others, and they are not clearly lighter. So the shares in "
            "`cmm.clusterings`, and all means over the draws, may be far off. Raise `warmup`, use fewer "
            "classes or variables, or choose a clustering with `cmm.fit` and sample it with `model=fit`."
        )
    n_steps = posterior.attrs.get("sweeps", 0) * posterior.sizes["chain"]
    if unresolved(posterior.attrs, n_steps) == "divergent":
        yield (
            f"{posterior.attrs['divergences']:,} of {n_steps:,} transitions diverged, so the draws may miss "
            "a part of the posterior, above all its tails. The usual cause is a class with few rows, or "
            "one that never gives some answers. Ask for fewer classes, merge rare levels, or raise `warmup`."
        )
    if posterior.sizes["draw"] < _LEAST_DRAWS:
        yield f"There are too few draws to tell whether the chains have converged. {ending or _LONGER}"
        return
    ess, rhat = _by_quantity(posterior, "ess"), _by_quantity(posterior, "rhat")
    too_high = rhat > rhat.index.get_level_values(0).map(MAX_RHAT)
    failing = (ess < least_ess) | too_high
    parts = "chains" if posterior.sizes["chain"] > 1 else "chain's halves"
    if len(high := rhat[too_high]):
        yield (
            f"The {parts} do not agree yet: R-hat is too high for {len(high)} of {len(rhat)} quantities, "
            f"and reaches {high.max():.3f} for {high.idxmax()[1]}. {_LONGER} "
            "If that does not help, the data may support several clusterings, or fewer classes."
        )
    yield from (about_blocks := list(_about_the_blocks(posterior["block"], parts)))
    if ess.min() < least_ess:
        yield (
            f"The draws are worth only {ess.min():.0f} independent ones (bulk ESS) for {ess.idxmin()[1]}, "
            f"where {least_ess:.0f} are wanted. {_LONGER}"
        )
    if ending:
        is_held = posterior.attrs.get("sampler") == "nuts"
        yield f"{ending} {_what_holds(failing, bool(about_blocks), is_held)}"


def _what_holds(failing: pd.Series, blocks_differ: bool, is_held: bool) -> str:
    counts = [
        f"{(~own).sum()} of {len(own)} {name.replace('_probs', ' probabilities')}"
        for name, own in failing.groupby(level=0)
    ]
    usable = f"{' and '.join(counts)} have a good R-hat and ESS, and can be used; `az.summary` shows which."
    longer = "To get further, raise `max_seconds` (a `checkpoint` goes on where it stopped)"
    if is_held:
        return f"{usable} {longer}, or ask for fewer classes."
    return (
        f"{usable} The blocks drawn fit well, but their probabilities are "
        f"{'unknown' if blocks_differ else 'rough'}. {longer}, hold the blocks with `model=fit`, or ask for "
        "fewer classes or a lower `max_block_cells`."
    )


def _by_quantity(posterior: Any, diagnostic: str) -> pd.Series:
    """An ArviZ diagnostic of each quantity that is watched, by its variable and its name in words."""
    import arviz
    import xarray

    draws = xarray.Dataset({name: posterior[name] for name in MAX_RHAT if name in posterior})
    if diagnostic == "rhat":
        coords = {name: values for name, values in draws.coords.items() if name not in ("chain", "draw")}
        draws = xarray.Dataset(
            {name: (one.dims, _compared(one.values)) for name, one in draws.items()}, coords
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # for the constants: class 0's coefficients, say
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
    if "coefficients" in found:
        values |= {
            ("coefficients", f"the coefficient of {term} in class {number}"): value
            for (number, term), value in found["coefficients"].to_series().items()
            if number != found["class"].values[0]
        }
    if "loadings" in found:
        has_trait = draws["loadings"].any(("chain", "draw")).values
        loadings = found["loadings"].to_series()[has_trait]
        values |= {("loadings", f"the loading of {item}"): value for item, value in loadings.items()}
    return pd.Series(values)


def _about_the_blocks(block: Any, parts: str) -> Iterator[str]:
    by_chain = np.array([sharing(labels) for labels in _compared(block.values)])
    spread = np.ptp(by_chain, axis=0)
    first, second = np.unravel_index(spread.argmax(), spread.shape)
    if spread[first, second] > MAX_BLOCK_DISAGREEMENT:
        part = "chain" if block.sizes["chain"] > 1 else "half"
        names, shares = block.coords["variable"].values.tolist(), by_chain[:, first, second]
        yield (
            f"The {parts} disagree on the blocks: {names[first]!r} and {names[second]!r} share one in "
            f"{shares.max():.0%} of one {part}'s draws and {shares.min():.0%} of another's, so the "
            f"probabilities of blocks are unreliable. {_LONGER} Or hold the blocks, with `model=fit`."
        )
