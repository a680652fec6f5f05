"""Draws in ArviZ's own container: `InferenceData` up to ArviZ 0.23, `xarray.DataTree` from 1.0."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.encode import Encoded
from cmm_jax.data.study.reading import Background
from cmm_jax.errors import CmmError
from cmm_jax.inference.posterior.draws import Draws
from cmm_jax.inference.posterior.protocol import Posterior
from cmm_jax.inference.posterior.quantities import is_shared
from cmm_jax.inference.posterior.row_draws import code_type, replicate_rows, score_rows
from cmm_jax.model.structure import Structure
from cmm_jax.results.means import mean_sums
from cmm_jax.results.modes import block_names, cell_labels
from cmm_jax.results.posterior.whole_draws import Group, model_attrs, rest_of_rows, whole_draws
from cmm_jax.results.tables import as_sample

_DRAW = ("chain", "draw")


def to_container(
    encoded: Encoded,
    background: Background,
    target: Posterior,
    draws: Draws,
    *,
    by_row: bool,
    attrs: Mapping[str, Any],
) -> Any:
    """`by_row` asks for the groups that grow as draws times rows, and needs whole weights."""
    codebook, (n_chains, n_draws) = encoded.codebook, draws.clustering.shape
    source = _table_rows(encoded, repeated=by_row)
    rows = as_sample(encoded, background)
    scores = score_rows(target, draws, rows, source if by_row else source[:0])
    observed = encoded.codes[source].astype(code_type(codebook.n_levels))
    groups: dict[str, Group] = {
        "posterior": _posterior(draws),
        "sample_stats": {
            **{name: (_DRAW, values) for name, values in draws.stats.items()},
            "n_blocks": (_DRAW, draws.quantities.block.max(axis=-1) + 1),
            "clustering": (_DRAW, draws.clustering),
        },
        "observed_data": {"answers": (("row", "item"), observed)},
        "constant_data": {
            "weight": (("table_row",), encoded.weights),
            "position": (("row",), source),
            "class_probs": (("table_row", "class"), scores.class_probs),
            **rest_of_rows(rows, source),
            **whole_draws(target, draws),
        },
    }
    labels = _row_labels(encoded.index)
    one_to_one = np.array_equal(source, np.arange(len(labels))) and pd.Index(labels).is_unique
    coords = {
        "chain": np.arange(n_chains),
        "class": list(background.class_names(target.n_classes) or range(target.n_classes)),
        "item": list(codebook.names),
        "level": [f"{variable.name}={level}" for variable in codebook.variables for level in variable.levels],
        "table_row": labels,
        "row": labels if one_to_one else np.arange(len(source)),
    }
    if target.plan.blocks is not None and draws.cell_probs is not None:
        groups["posterior"]["cell_probs"] = ((*_DRAW, "class", "cell"), draws.cell_probs)
        coords["cell"] = _cell_names(codebook, target.plan.blocks)
    if draws.quantities.loadings is not None:
        loadings = np.asarray(draws.quantities.loadings)[..., list(codebook.ordered)]
        groups["posterior"]["loadings"] = ((*_DRAW, "ordered_item"), loadings)
        means = mean_sums(codebook).values(np.asarray(draws.quantities.level_probs))
        groups["posterior"]["means"] = ((*_DRAW, "class", "ordered_item"), means)
        coords["ordered_item"] = [codebook.names[one] for one in codebook.ordered]
    if target.shares:
        groups["posterior"]["shared"] = (
            (*_DRAW, "item"),
            np.asarray(is_shared(draws.quantities.level_probs, codebook.n_levels)),
        )
    if background.covariates is not None:
        groups["posterior"]["coefficients"] = (
            (*_DRAW, "class", "term"),
            np.asarray(draws.quantities.coefficients),
        )
        coords["term"] = list(background.covariates.names)
    datasets = {
        name: _dataset(group, coords | {"draw": np.arange(n_draws)}) for name, group in groups.items()
    }
    if by_row:
        kept = coords | {"draw": draws.kept}
        replicates = replicate_rows(target, draws, rows.take(source))
        datasets["log_likelihood"] = _dataset({"answers": ((*_DRAW, "row"), scores.loglik)}, kept)
        datasets["posterior_predictive"] = _dataset({"answers": ((*_DRAW, "row", "item"), replicates)}, kept)
    datasets["posterior"].attrs.update(attrs, inference_library="cmm_jax")
    datasets["observed_data"].attrs["codebook"] = json.dumps(codebook.to_json())
    datasets["constant_data"].attrs.update(model_attrs(target, background))
    return bundle(datasets)


def variable_of(idata: Any, group: str, name: str, remedy: str = "Pass the result of `cmm.sample`.") -> Any:
    """One labelled array of a container."""
    try:
        return getattr(idata, group)[name]
    except (AttributeError, KeyError):
        raise CmmError(
            f"This {type(idata).__name__} has no {name!r} in a group {group!r}. {remedy}"
        ) from None


def codebook_of(idata: Any) -> Codebook:
    return Codebook.from_json(json.loads(idata.observed_data.attrs["codebook"]))


def datasets_of(idata: Any) -> dict[str, Any]:
    """The inverse of `bundle`."""
    if not hasattr(idata, "children"):
        return {name: idata[name] for name in idata.groups()}
    return {name: node.to_dataset() for name, node in idata.children.items() if name != "memberships"}


def _posterior(draws: Draws) -> Group:
    proportions, level_probs, block, n_modes = map(np.asarray, draws.quantities[:4])
    return {
        "proportions": ((*_DRAW, "class"), proportions),
        "level_probs": ((*_DRAW, "class", "level"), level_probs),
        "block": ((*_DRAW, "item"), block),
        "n_modes": ((*_DRAW, "class", "item"), n_modes),
    }


def _table_rows(encoded: Encoded, *, repeated: bool) -> Int[np.ndarray, " rows"]:
    """A row of weight 3 is three observations, which leave-one-out has to leave out one at a time."""
    return np.repeat(np.arange(len(encoded.weights)), encoded.weights.astype(np.int64) if repeated else 1)


def _row_labels(index: pd.Index) -> np.ndarray:
    """Numbers or text, which is what netCDF can hold."""
    labels = index.to_numpy()
    return labels if labels.dtype.kind in "iuf" else np.array([str(label) for label in index], object)


def _cell_names(codebook: Codebook, structure: Structure) -> list[str]:
    """Ordered variables have no cells."""
    nominal = [one for one in range(len(codebook.names)) if one not in codebook.ordered]
    codebook, structure = (
        Codebook(tuple(codebook.variables[one] for one in nominal)),
        structure.of_variables(nominal),
    )
    names = [
        block
        for block, size in zip(block_names(codebook, structure), structure.n_cells, strict=True)
        for _ in range(size)
    ]
    return [
        " & ".join(f"{name}={level}" for name, level in zip(block, levels, strict=True))
        for block, levels in zip(names, cell_labels(codebook, structure), strict=True)
    ]


def _dataset(group: Group, coords: Mapping[str, Any]) -> Any:
    import xarray

    labelled = {dim: coords[dim] for dims, _ in group.values() for dim in dims if dim in coords}
    dataset = xarray.Dataset(group, labelled)
    # A dimension named "variable" breaks `summary` in ArviZ 1.x; a coordinate of that name does not.
    return dataset.assign_coords(variable=("item", coords["item"])) if "item" in dataset.dims else dataset


def bundle(datasets: Mapping[str, Any]) -> Any:
    import arviz
    import xarray

    memberships = datasets["constant_data"][["class_probs"]]  # where release 0.1 had them
    if not arviz.__version__.startswith("0."):
        return xarray.DataTree.from_dict({**datasets, "memberships": memberships})
    # Here a group without chains and draws would break `concat` and `to_dataframe`, so it is an attribute.
    idata: Any = arviz.InferenceData(**datasets)
    idata.memberships = memberships
    return idata
