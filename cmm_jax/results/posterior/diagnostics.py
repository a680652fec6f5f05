"""Whether the chains can be trusted, in plain sentences."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cmm_jax.data.labels import listing
from cmm_jax.inference.posterior.draws import Draws
from cmm_jax.results.posterior.nested import ess_of_short_chains, nested_rhat
from cmm_jax.results.posterior.summaries import sharing

# Among dozens of level probabilities, some pass 1.01 by chance in chains that mix well.
MAX_RHAT = {"proportions": 1.01, "level_probs": 1.02, "coefficients": 1.01, "loadings": 1.02}
MAX_RHAT |= {"means": 1.02, "deviations": 1.02}
MIN_ESS = 400
MAX_BLOCK_DISAGREEMENT = 0.5
_SETTLED_RHAT, _SETTLED_BLOCKS = 1.01, 0.25
_LEAST_DRAWS = 8
_MOST_DIVERGENT = 0.002  # of the transitions
_LONGER = "Run longer: set or raise `max_seconds`, or raise `thin`."
_PARTS = {"group": "groups of chains", "chain": "chains", "half": "chain's halves"}
_ENDINGS = {
    "max_seconds": "The time set by `max_seconds` was up before the diagnostics passed.",
    "work limit": "The run reached its limit of work before the diagnostics passed.",
}


def has_converged(draws: Draws, least_ess: float, n_groups: int) -> bool:
    """Whether a run may stop. This is stricter than the warnings, which allow for chance."""
    import xarray

    proportions, level_probs, block, _, coefficients, loadings = draws.quantities
    dims = ("chain", "draw", "class", "level")
    posterior = xarray.Dataset({"proportions": (dims[:3], proportions), "level_probs": (dims, level_probs)})
    posterior.attrs["superchains"] = n_groups
    if _is_too_short(posterior):
        return False
    if coefficients is not None:
        posterior["coefficients"] = ((*dims[:3], "term"), coefficients)
    if loadings is not None:
        posterior["loadings"] = ((*dims[:2], "ordered_item"), loadings)
    if (_by_quantity(posterior, "ess") < least_ess).any():
        return False
    spread = np.ptp([sharing(labels) for labels in _compared(np.asarray(block), n_groups)], axis=0)
    return spread.max() <= _SETTLED_BLOCKS and not (_by_quantity(posterior, "rhat") > _SETTLED_RHAT).any()


def unresolved(doubts: Mapping[str, Any], n_steps: int) -> str | None:
    """Why chains of so many steps in all have not converged, although they agree."""
    if doubts.get("unsettled"):
        return "unsettled"
    return "divergent" if doubts.get("divergences", 0) > _MOST_DIVERGENT * n_steps else None


def worst_nested_rhat(posterior: Any) -> float:
    return float(_by_quantity(posterior, "nested_rhat").max())


def mixing(posterior: Any) -> pd.DataFrame | None:
    """The `rhat` and `ess` of each quantity that is `watched` and varies, unless the draws are too few."""
    if _is_too_short(posterior):
        return None
    rhat = _by_quantity(posterior, "nested_rhat" if _is_grouped(posterior) else "rhat")
    return pd.DataFrame({"rhat": rhat, "ess": _by_quantity(posterior, "ess")}).dropna(subset="rhat")


def watched(posterior: Any) -> dict[tuple[str, str], tuple[int, ...]]:
    """The quantities that judge the chains, by variable and name in words. Each has its place in a draw."""
    classes = list(enumerate(posterior["class"].values))
    places: dict[tuple[str, str], tuple[int, ...]] = {
        ("level_probs", f"the probability of {level} in class {label}"): (class_, at)
        for class_, label in classes
        for at, level in enumerate(posterior["level"].values if "level_probs" in posterior else ())
    }
    for name in ("means", "deviations") if "deviations" in posterior else ():
        items = posterior[name][posterior[name].dims[-1]].values
        places |= {
            (name, f"the {name[:-1]} of {items[at]} in class {label}"): (class_, at)
            for class_, label in classes
            for at in np.flatnonzero(np.isin(items, posterior["measured_item"].values)).tolist()
        }
    if len(classes) > 1:
        places |= {
            ("proportions", f"the proportion of class {label}"): (class_,) for class_, label in classes
        }
    if "coefficients" in posterior:
        places |= {
            ("coefficients", f"the coefficient of {term} in class {label}"): (class_, at)
            for class_, label in classes[1:]
            for at, term in enumerate(posterior["term"].values)
        }
    if "loadings" in posterior:
        has_trait = np.flatnonzero(posterior["loadings"].values.any(axis=(0, 1))).tolist()
        items = posterior["ordered_item"].values
        places |= {("loadings", f"the loading of {items[at]}"): (at,) for at in has_trait}
    return places


def count_groups(posterior: Any) -> int:
    """Of the chains, for R-hat to compare. Each is one chain, unless there are many."""
    return int(min(posterior.attrs.get("superchains", np.inf), posterior.sizes["chain"]))


def _is_grouped(posterior: Any) -> bool:
    return count_groups(posterior) < posterior.sizes["chain"]


def _is_too_short(posterior: Any) -> bool:
    return posterior.sizes["draw"] < _LEAST_DRAWS and not _is_grouped(posterior)


def _compared(draws: np.ndarray, n_groups: int) -> Sequence[np.ndarray]:
    """The draws of each group of chains, or the halves of a single chain."""
    if len(draws) > 1:
        return [np.concatenate(draws[group::n_groups]) for group in range(n_groups)]
    half = draws.shape[1] // 2
    return draws[0, :half], draws[0, -half:]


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
    if _is_too_short(posterior):
        yield f"There are too few draws to tell whether the chains have converged. {ending or _LONGER}"
        return
    ess, rhat = _by_quantity(posterior, "ess"), _by_quantity(posterior, "rhat")
    too_high = rhat > rhat.index.get_level_values(0).map(MAX_RHAT)
    failing = (ess < least_ess) | too_high
    part = "group" if _is_grouped(posterior) else "chain" if posterior.sizes["chain"] > 1 else "half"
    parts, nested = _PARTS[part], "nested " * _is_grouped(posterior)
    if len(high := rhat[too_high]):
        yield (
            f"The {parts} do not agree yet: {nested}R-hat is too high for {len(high)} of {len(rhat)} "
            f"quantities, and reaches {high.max():.3f} for {high.idxmax()[1]}. {_LONGER} "
            "If that does not help, the data may support several clusterings, or fewer classes."
        )
    yield from (about_blocks := list(_about_the_blocks(posterior, part)))
    if ess.min() < least_ess:
        yield (
            f"The draws are worth only {ess.min():.0f} independent ones (bulk ESS) for {ess.idxmin()[1]}, "
            f"where {least_ess:.0f} are wanted. {_LONGER}"
        )
    if ending or about_blocks:
        yield " ".join(filter(None, (ending, *_what_holds(posterior, failing, bool(about_blocks)))))


def _what_holds(posterior: Any, failing: pd.Series, blocks_differ: bool) -> Iterator[str]:
    counts = [
        f"{(~own).sum()} of {len(own)} {name.replace('_probs', ' probabilities')}"
        for name, own in failing.groupby(level=0)
    ]
    yield f"{' and '.join(counts)} have a good R-hat and ESS, and can be used."
    names, levels = posterior["variable"].values.tolist(), list[str]()
    if "level_probs" in posterior:
        by_level = failing["level_probs"].to_numpy().reshape(posterior.sizes["class"], -1).any(axis=0)
        levels = posterior["level"].values[by_level]
    unmixed = [name for name in names if any(level.startswith(f"{name}=") for level in levels)]
    if 0 < len(unmixed) < len(names):
        yield f"The level probabilities that cannot are those of {listing(unmixed)}."
    longer = "To get further, raise `max_seconds` (a `checkpoint` goes on where it stopped)"
    if "cell_probs" in posterior or posterior.attrs.get("sampler") == "nuts":  # the blocks are held
        yield f"{longer}, or ask for fewer classes."
        return
    yield (
        f"The blocks drawn fit well, but their probabilities are {'unknown' if blocks_differ else 'rough'}, "
        f"so do not report `block_probabilities` or `top_partitions`. {longer}, or hold the blocks, with "
        f"your other options, by `cmm.sample(table, model=cmm.fit(table, {posterior.sizes['class']}))`."
    )


def _by_quantity(posterior: Any, diagnostic: str) -> pd.Series:
    """A diagnostic of each quantity that is watched, by its variable and its name in words."""
    import arviz
    import xarray

    draws, n_groups = (
        xarray.Dataset({name: posterior[name] for name in MAX_RHAT if name in posterior}),
        count_groups(posterior),
    )

    def own(values: np.ndarray) -> np.ndarray:
        if diagnostic == "ess":
            return ess_of_short_chains(values)
        rhat, by_chance = nested_rhat(values, n_groups)
        # Few draws raise it by chance alone, and ESS tells of those.
        return rhat if diagnostic == "nested_rhat" else np.where(rhat > by_chance, rhat, 1.0)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # for the constants: class 0's coefficients, say
        if _is_grouped(posterior) and (diagnostic != "ess" or draws.sizes["draw"] < draws.sizes["chain"]):
            found = draws.map(lambda one: one.isel(chain=0, draw=0, drop=True).copy(data=own(one.values)))
        elif diagnostic == "rhat" and n_groups == 1:
            coords = {name: values for name, values in draws.coords.items() if name not in ("chain", "draw")}
            halves = {name: (one.dims, np.array(_compared(one.values, 1))) for name, one in draws.items()}
            found = arviz.rhat(xarray.Dataset(halves, coords))
        else:
            found = getattr(arviz, diagnostic)(draws)
    values = {name: found[name].values for name in draws}
    return pd.Series({key: values[key[0]][place] for key, place in watched(posterior).items()})


def _about_the_blocks(posterior: Any, part: str) -> Iterator[str]:
    block = posterior["block"]
    by_chain = np.array([sharing(labels) for labels in _compared(block.values, count_groups(posterior))])
    spread = np.ptp(by_chain, axis=0)
    first, second = np.unravel_index(spread.argmax(), spread.shape)
    if spread[first, second] > MAX_BLOCK_DISAGREEMENT:
        names, shares = block.coords["variable"].values.tolist(), by_chain[:, first, second]
        yield (
            f"The {_PARTS[part]} disagree on the blocks: {names[first]!r} and {names[second]!r} share one in "
            f"{shares.max():.0%} of one {part}'s draws and {shares.min():.0%} of another's, so the "
            f"probabilities of blocks are unreliable."
        )
