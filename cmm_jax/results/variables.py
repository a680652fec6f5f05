"""What each variable and block adds to the classes, and how closely an ordered item follows its trait."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import entr

from cmm_jax.data.codebook import Codebook
from cmm_jax.errors import CmmError
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.measurement.measured.normals import Normals
from cmm_jax.model.measurement.scales.items import Scales
from cmm_jax.results.record import Record


def importance(estimate: Estimate) -> Float[np.ndarray, " variables"]:
    """The share of the class's entropy that a variable removes: alone, or beside its block if more."""
    found = estimate.measurement.information(estimate.proportions)[1]
    entropy = entr(estimate.proportions).sum()
    return (found / entropy).clip(max=1) if entropy > 1e-9 else 0 * found


def loadings(estimate: Estimate) -> Float[np.ndarray, " variables"]:
    """NaN for a variable that is not ordered, and 0 for one that has no trait."""
    found = np.full(len(estimate.structure.n_levels), np.nan)
    if part := estimate.part(Scales):
        found[part.variables] = part.items.loadings
    return found


def scales(estimate: Estimate) -> dict[int, list[int]]:
    """The items that share each trait, by the number of their block."""
    if (part := estimate.part(Scales)) is None:
        return {}
    return {int(part.blocks[one]): part.variables[own].tolist() for one, own in part.items.traits.items()}


def variables_table(record: Record, estimate: Estimate) -> pd.DataFrame:
    labels = estimate.structure.labels.astype(np.int64)
    columns = {
        "block": labels,
        "shared": estimate.structure.is_shared[labels],
        "bound": np.isin(np.arange(len(labels)), [variable for one in record.bound for variable in one]),
        "importance": importance(estimate),
        "kind": [variable.kind for variable in record.codebook.variables],
        "loading": loadings(estimate),
    }
    if part := estimate.part(Normals):
        forms = np.where(part.items.is_equal, "equal", "free")[part.items.structure.labels]
        by_variable = dict(zip(part.variables, forms.tolist(), strict=True))
        columns["variances"] = [by_variable.get(one, "") for one in range(len(labels))]
    return pd.DataFrame(columns, pd.Index(record.codebook.names, name="variable"))


def correlations(codebook: Codebook, estimate: Estimate, labels: Sequence[int | str]) -> pd.DataFrame:
    if (part := estimate.part(Normals)) is None:
        raise CmmError("This fit has no continuous columns. Name them in `continuous` (--continuous).")
    names = pd.Index([codebook.names[one] for one in part.variables], name="variable")
    squares = (pd.DataFrame(own, names, list(names)) for own in part.items.correlations)
    return pd.concat(dict(zip(labels, squares, strict=True)), names=["class"])


def supporting_blocks(estimate: Estimate, total_weight: float) -> list[int]:
    """The blocks that differ between the classes by more than BIC charges for the difference."""
    gains = total_weight * estimate.measurement.information(estimate.proportions)[0]
    n_params = estimate.measurement.class_params
    extra = np.maximum(n_params.sum(axis=0) - n_params.max(axis=0), 1)
    # What a block can say of the class is bounded, so a covariance's many parameters cannot all be charged.
    extra[estimate.structure.labels[estimate.measured]] = max(estimate.n_classes - 1, 1)
    return np.flatnonzero(gains > extra * np.log(total_weight) / 2).tolist()
