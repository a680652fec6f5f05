"""`combine`: runs of one posterior as the chains of one run."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Int

from cmm_jax.data.labels import listing
from cmm_jax.errors import CmmError, warn
from cmm_jax.results.posterior.container import bundle, datasets_of, profiles_of
from cmm_jax.results.posterior.diagnostics import convergence_warnings, worst_nested_rhat
from cmm_jax.results.posterior.uses.matching import Match, match_runs
from cmm_jax.results.posterior.uses.stored import Stored, are_equal
from cmm_jax.results.posterior.whole_draws import evenly, room_for_whole

_BY_DRAW, _BY_ROW = ("posterior", "sample_stats", "log_prior"), ("log_likelihood", "posterior_predictive")


def combine(runs: Sequence[Any]) -> Any:
    """Several runs of the same table, model and priors as one, with their classes and clusterings matched.

    The classes keep the first run's numbers and names. The chains are judged together, with the warnings of
    `sample`. Longer runs are thinned to the length of the shortest, with a warning.
    """
    if not isinstance(runs, list | tuple) or len(runs) < 2:
        got = f"{len(runs)} run(s)" if isinstance(runs, list | tuple) else type(runs).__name__
        raise CmmError(f"`combine` takes a list of two or more results of `cmm.sample`; got {got}.")
    stored = list(map(Stored.of, runs))
    for number in range(1, len(runs)):
        if fault := _difference(runs[0], runs[number], stored[0], stored[number]):
            raise CmmError(
                f"Runs 0 and {number} are not of one posterior, so they cannot be combined. {fault}"
            )
    _refuse_copies(runs)
    chains, n_groups = _chain_order(runs)
    matches, notes = match_runs(runs, stored, np.array(stored[0].model["exchangeable"])), list[str]()
    parts = list(map(datasets_of, runs))
    joined = {name: own for name, own in parts[0].items() if name not in (*_BY_DRAW, *_BY_ROW)}
    for name, own in _alike_in_length(parts, matches, notes).items():
        joined[name] = _joined(own, "chain").isel(chain=chains).assign_coords(chain=np.arange(len(chains)))
    joined["constant_data"] = _constant_data(stored, matches, [run.posterior.sizes["chain"] for run in runs])
    idata = bundle(joined)
    idata.posterior.attrs.update(_counts(runs), superchains=n_groups, stopped="draws")
    if n_groups < len(chains):
        idata.posterior.attrs["nested_rhat"] = worst_nested_rhat(idata.posterior)
    cautions = list(convergence_warnings(idata))
    idata.posterior.attrs["warnings"] = "\n".join(cautions)
    if not cautions and all(run.posterior.attrs["stopped"] == "converged" for run in runs):
        idata.posterior.attrs["stopped"] = "converged"
    warn(notes + cautions)
    return idata


def _difference(first: Any, second: Any, own: Stored, theirs: Stored) -> str | None:
    variables = (
        [(one.name, one.levels, one.kind) for one in run.record.codebook.variables] for run in (own, theirs)
    )
    if next(variables) != next(variables):
        return "Their columns or levels differ, if only in order. Read the same table with the same options."
    if options := [name for name, value in own.model.items() if value != theirs.model.get(name)]:
        named = listing(name for name in options if name != "exchangeable") or "'known' or named classes"
        return f"Their models differ in {named}. To choose between models, use `cmm.compare`."
    parts = "answers", "weights", "covariates", "known classes"
    rows: list[Sequence[Any]] = [own.sampled_rows(), theirs.sampled_rows()]
    for name, one, other in zip(parts, *rows, strict=False):
        if not are_equal(one, other):
            return f"Their rows differ in the {name}. Sample the same rows in the same order."
    priors = [json.loads(run.posterior.attrs.get("priors", "{}")) for run in (first, second)]
    if priors[0] != priors[1]:
        return "Their priors differ. To see how much that matters, use `cmm.sensitivity`."
    places = {name: place for place, name in enumerate(own.classes.names)}
    for place, name in enumerate(theirs.classes.names):
        if not own.model["exchangeable"][place][places.get(name, place)]:
            return f"The class {name!r} has another place in each. Name the classes in the same order."
    return None


def _refuse_copies(runs: Sequence[Any]) -> None:
    """The sorted probabilities of a draw are the same however its classes are numbered."""
    seen: dict[bytes, int] = {}
    for number, run in enumerate(runs):
        for draw in np.sort(profiles_of(run)[0], axis=1):
            if (earlier := seen.setdefault(draw.tobytes(), number)) != number:
                raise CmmError(
                    f"Runs {earlier} and {number} have draws in common, which would count twice. Give each "
                    "run its own `seed`."
                )


def _chain_order(runs: Sequence[Any]) -> tuple[Int[np.ndarray, " chains"], int]:
    """Nested R-hat takes a chain's group to be its number modulo their count, and no two runs share one."""
    sizes = [(run.posterior.sizes["chain"], int(run.posterior.attrs["superchains"])) for run in runs]
    if len({n_chains / n_groups for n_chains, n_groups in sizes}) > 1 or sizes[0][0] % sizes[0][1]:
        raise CmmError(
            f"The runs have {listing(count for count, _ in sizes)} chains. From 16 on they start in 8 "
            "groups, which must be equally large. Give all the same `chains`, a multiple of 8."
        )
    rounds = np.concatenate([np.arange(n_chains) // n_groups for n_chains, n_groups in sizes])
    return np.argsort(rounds, kind="stable"), sum(n_groups for _, n_groups in sizes)


def _alike_in_length(
    parts: list[dict[str, Any]], matches: list[Match], notes: list[str]
) -> dict[str, list[Any]]:
    """Each group of each run, matched, and with the draws that the groups of rows hold at the same places."""
    names = [name for name in (*_BY_DRAW, *_BY_ROW) if all(name in own for own in parts)]
    if lost := [name for name in _BY_ROW if name not in names and any(name in own for own in parts)]:
        notes.append(f"A run lacks {listing(lost)}, so the result does too. Give all the same `row_draws`.")
    lengths = [own["posterior"].sizes["draw"] for own in parts]
    kept = [own[_BY_ROW[0]]["draw"].values if _BY_ROW[0] in names else np.empty(0, int) for own in parts]
    n_draws, n_kept = min(lengths), min(map(len, kept))
    if max(lengths) > n_draws or max(map(len, kept)) > n_kept:
        notes.append(
            "The runs differ in `draws` or `row_draws`, and each chain is thinned to the fewest: "
            f"{n_draws:,} and {n_kept:,}. To lose none, give all the same."
        )
    places, found = evenly(n_draws, n_kept), {name: list[Any]() for name in names}
    for own, match, own_kept in zip(parts, matches, kept, strict=True):
        own_kept = own_kept[evenly(len(own_kept), n_kept)]
        rest = np.setdiff1d(own["posterior"]["draw"], own_kept)
        draws = np.insert(rest[evenly(len(rest), n_draws - n_kept)], places - np.arange(n_kept), own_kept)
        clustering = own["sample_stats"]["clustering"].sel(draw=draws).values
        for name in names:
            if name in _BY_ROW:
                found[name].append(own[name].sel(draw=own_kept).assign_coords(draw=places))
            else:
                matched = match.renumbered(own[name].sel(draw=draws), clustering)
                found[name].append(matched.assign_coords(draw=np.arange(n_draws)))
    return found


def _constant_data(stored: list[Stored], matches: list[Match], n_chains: list[int]) -> Any:
    """Each chain has an equal share of the whole draws."""
    width, wholes, probs = max(own.data.sizes["param"] for own in stored), [], []
    room = room_for_whole(stored[0].classes.count * width) / sum(n_chains)
    by_chain = min(room, *(len(own) / count for own, count in zip(stored, n_chains, strict=True)))
    names = [name for name in stored[0].data if name.startswith("whole_")]
    for own, match, count in zip(stored, matches, n_chains, strict=True):
        whole = match.renumbered(own.data[names], own.clustering)
        if (match.orders == match.orders[0]).all():
            probs.append(own.data["class_probs"].values[:, match.orders[0]])
        else:  # a mean over several clusterings cannot be renumbered
            probs.append(replace(own, data=whole).class_probs(own.sampled_rows()))
        whole = whole.isel(whole=evenly(len(own), max(round(by_chain * count), 1)))
        params = whole["whole_params"].pad(param=(0, width - whole.sizes["param"]), constant_values=0)
        wholes.append(whole.drop_vars("whole_params").assign(whole_params=params))
    data = stored[0].data.drop_vars(names).assign(_joined(wholes, "whole").data_vars)
    return data.assign(class_probs=data["class_probs"].copy(data=np.average(probs, axis=0, weights=n_chains)))


def _joined(datasets: list[Any], dim: str) -> Any:
    """With the first's labels, and the variables that all have."""
    import xarray

    names = [name for name in datasets[0] if all(name in own for own in datasets)]
    return xarray.concat([own[names] for own in datasets], dim, "all", "minimal", "override", join="override")


def _counts(runs: Sequence[Any]) -> dict[str, Any]:
    attrs, n_chains = [run.posterior.attrs for run in runs], [run.posterior.sizes["chain"] for run in runs]
    counts = {"sweeps": round(np.average([own["sweeps"] for own in attrs], weights=n_chains))}
    for name, join in (("divergences", sum), ("unsettled", max), ("warmup", min)):
        counts |= {name: join(int(own.get(name, 0)) for own in attrs)} if name in attrs[0] else {}
    return counts
