"""Summaries of the blocks and the classes. Each takes the result of `cmm.sample`, or one read from a file."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.arguments import whole_number
from cmm_jax.results.posterior.container import codebook_of, profiles_of, variable_of
from cmm_jax.results.posterior.uses.stored import Stored
from cmm_jax.results.tables import read_rows

_TELLING = 3  # variables named for each clustering


def block_probabilities(idata: Any) -> pd.DataFrame:
    """The posterior probability that two variables share a block, as a square table."""
    labels, names = _block_draws(idata)
    return pd.DataFrame(sharing(labels), names, names)


def top_partitions(idata: Any, *, top: int = 5) -> pd.DataFrame:
    """The `top` most probable partitions: their `blocks`, as in `Fit.blocks`, and their `probability`."""
    labels, names = _block_draws(idata)
    partitions, counts = np.unique(labels, axis=0, return_counts=True)
    best = np.argsort(-counts, kind="stable")[: whole_number(top, "top", 1)]
    blocks = [tuple(tuple(names[row == block]) for block in range(row.max() + 1)) for row in partitions[best]]
    return pd.DataFrame({"blocks": blocks, "probability": counts[best] / len(labels)})


def variable_probabilities(idata: Any) -> pd.Series:
    """For each variable, the posterior probability that its block differs between the classes."""
    shared = variable_of(idata, "posterior", "shared", "Pass the result of `cmm.sample(..., share=True)`.")
    names = pd.Index(shared.coords["variable"].values.tolist(), name="variable")
    return pd.Series(1 - shared.values.mean(axis=(0, 1)), names, name="probability")


def clusterings(idata: Any) -> pd.DataFrame:
    """The distinct clusterings in the draws, by falling share. `sample_stats["clustering"]` has each draw's.

    A line has the `share` of the draws and its Monte Carlo standard error `se`, the mean `proportions` of the
    classes, and the `variables` on which they differ most.
    """
    import arviz

    remedy = "Pass the result of `cmm.sample`. Draws stored by an earlier release lack it: sample again."
    labels = variable_of(idata, "sample_stats", "clustering", remedy).values
    codebook, lines = codebook_of(idata), {}
    for number in np.unique(labels):
        own = labels == number
        sizes, probs = (
            one[own].mean(axis=0) for one in (idata.posterior["proportions"].values, profiles_of(idata))
        )
        by_level = sizes @ np.abs(probs - sizes @ probs)
        apart = np.add.reduceat(by_level, np.cumsum(codebook.n_levels) - codebook.n_levels)
        telling = [place for place in np.argsort(-apart, kind="stable") if apart[place] > apart.max() / 2]
        error = own.std() and own.std() / np.sqrt(float(arviz.ess(own.astype(float), method="mean")))
        names = tuple(codebook.names[place] for place in telling[:_TELLING])
        lines[int(number)] = (own.mean(), error, tuple(sizes.round(3).tolist()), names)
    columns = ["share", "se", "proportions", "variables"]
    return pd.DataFrame.from_dict(lines, "index", columns=columns).rename_axis("clustering")


def class_probabilities(idata: Any, rows: Any = None, *, unknown: str = "error") -> pd.DataFrame:
    """The posterior probability of each class, for each of the `rows`; by default those that were sampled.

    New rows are read as by `Fit.predict_proba`: columns match by name, and unknown="missing" treats absent
    columns and unseen levels as gaps.
    """
    if rows is not None:
        stored = Stored.of(idata)
        read, index = read_rows(stored.record, rows, unknown, stacklevel=3)
        return pd.DataFrame(stored.class_probs(read), index, list(stored.classes.labels))
    stored_by_release_0_1 = "class_probs" not in getattr(idata, "constant_data", ())
    probs = variable_of(idata, "memberships" if stored_by_release_0_1 else "constant_data", "class_probs")
    return pd.DataFrame(probs.values, *(probs[name].values.tolist() for name in ("table_row", "class")))


def sharing(labels: Int[np.ndarray, "draws variables"]) -> Float[np.ndarray, "variables variables"]:
    return np.array([(labels == column[:, None]).mean(axis=0) for column in labels.T])


def _block_draws(idata: Any) -> tuple[Int[np.ndarray, "draws variables"], pd.Index]:
    block = variable_of(idata, "posterior", "block")
    names = pd.Index(block.coords["variable"].values.tolist())
    return block.values.reshape(-1, len(names)), names
