"""Summaries of the blocks and the classes. Each takes the result of `cmm.sample`, or one read from a file."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.arguments import whole_number
from cmm_jax.results.posterior.container import variable_of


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


def class_probabilities(idata: Any) -> pd.DataFrame:
    """The posterior probability of each class for each row of the sampled table."""
    stored_by_release_0_1 = "class_probs" not in getattr(idata, "constant_data", ())
    probs = variable_of(idata, "memberships" if stored_by_release_0_1 else "constant_data", "class_probs")
    return pd.DataFrame(probs.values, index=probs.coords["table_row"].values.tolist())


def sharing(labels: Int[np.ndarray, "draws variables"]) -> Float[np.ndarray, "variables variables"]:
    return np.array([(labels == column[:, None]).mean(axis=0) for column in labels.T])


def _block_draws(idata: Any) -> tuple[Int[np.ndarray, "draws variables"], pd.Index]:
    block = variable_of(idata, "posterior", "block")
    names = pd.Index(block.coords["variable"].values.tolist())
    return block.values.reshape(-1, len(names)), names
