"""`sensitivity`: runs side by side, to show how far other priors or another model move the results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cmm_jax.errors import CmmError
from cmm_jax.results.posterior.container import PROFILE_DIMS, bundle, datasets_of
from cmm_jax.results.posterior.uses.matching import match_runs
from cmm_jax.results.posterior.uses.stored import Stored, named_runs


def sensitivity(runs: dict[str, Any]) -> pd.DataFrame:
    """Every proportion and level probability in each run, with the classes matched to those of the first.

    A line is a `class` and a `quantity`: "proportion", or a level such as "crime=y"; with measured
    columns also "mean of bmi" or "deviation of bmi". Each run has the columns
    `mean`, `lower` and `upper`, a central 95% interval. Each but the first also has a `shift`: how far its
    mean lies from the first run's, in that run's posterior standard deviations. The largest come first.
    """
    stored = {name: Stored.of(run) for name, run in named_runs(runs, "sensitivity").items()}
    first, *others = runs
    classes, levels = stored[first].classes, _quantities(runs[first].posterior)
    for name in others:
        if stored[name].classes.count != classes.count:
            raise CmmError(
                f"{first!r} has {classes.count} classes and {name!r} has {stored[name].classes.count}, so "
                "they cannot be matched. To choose a number of classes, use `cmm.compare`."
            )
        if (own := _quantities(runs[name].posterior)) != levels:
            pair = next(
                pair
                for pair in zip([*levels, "no more"], [*own, "no more"], strict=False)
                if pair[0] != pair[1]
            )
            raise CmmError(
                f"Where {first!r} has the level {pair[0]!r}, {name!r} has {pair[1]!r}. Read both tables with "
                "the same columns and levels, in the same order."
            )
    exchangeable = np.ones((classes.count,) * 2, bool)
    if classes.names and all(set(own.classes.names) == set(classes.names) for own in stored.values()):
        exchangeable[:], runs = False, dict(runs)  # a name then holds its place
        for name, one in stored.items():
            order = [one.classes.names.index(label) for label in classes.names]
            exchangeable |= np.array(one.model["exchangeable"])[np.ix_(order, order)]
            groups = datasets_of(runs[name]).items()
            runs[name] = bundle(
                {key: own.isel({"class": order}, missing_dims="ignore") for key, own in groups}
            )
        stored = {name: Stored.of(run) for name, run in runs.items()}
    matches, draws = match_runs(list(runs.values()), list(stored.values()), exchangeable), {}
    for (name, run), match in zip(runs.items(), matches, strict=True):
        posterior = datasets_of(run)["posterior"][["proportions", *(names := _profile_names(run.posterior))]]
        matched = match.renumbered(posterior, run.sample_stats["clustering"].values)
        values = np.concatenate(
            [matched["proportions"].values[..., None], *(matched[one].values for one in names)], axis=-1
        )
        draws[name] = values.reshape(-1, classes.count * (1 + len(levels)))
    columns, spread = {}, draws[first].std(axis=0)
    for name, values in draws.items():
        columns[name, "mean"] = values.mean(axis=0)
        columns[name, "lower"], columns[name, "upper"] = np.quantile(values, [0.025, 0.975], axis=0)
        if name != first:  # a lone class's proportion has no spread
            columns[name, "shift"] = (columns[name, "mean"] - columns[first, "mean"]) / np.where(
                spread > 1e-12, spread, np.inf
            )
    index = pd.MultiIndex.from_product([classes.labels, ["proportion", *levels]], names=["class", "quantity"])
    largest = np.abs([columns[name, "shift"] for name in others]).max(axis=0)
    return pd.DataFrame(columns, index).iloc[np.argsort(-largest, kind="stable")]


def _profile_names(posterior: Any) -> list[str]:
    """Without a measured variable the levels say all."""
    return [name for name in PROFILE_DIMS if name in posterior][: None if "deviations" in posterior else 1]


def _quantities(posterior: Any) -> list[str]:
    return [
        label if name == "level_probs" else f"{name[:-1]} of {label}"
        for name in _profile_names(posterior)
        for label in posterior[PROFILE_DIMS[name]].values.tolist()
    ]
