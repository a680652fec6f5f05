"""Draws in ArviZ's own container: `InferenceData` up to ArviZ 0.23, `xarray.DataTree` from 1.0."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.encode import Encoded
from cmm_jax.data.study.reading import Background
from cmm_jax.errors import CmmError
from cmm_jax.inference.posterior.draws import Draws
from cmm_jax.inference.posterior.protocol import Posterior
from cmm_jax.inference.posterior.quantities import is_shared
from cmm_jax.inference.posterior.row_draws import replicate_rows, score_rows
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.results.means import all_sums
from cmm_jax.results.modes import block_names, cell_labels
from cmm_jax.results.posterior.whole_draws import Group, model_attrs, rest_of_rows, whole_draws
from cmm_jax.results.tables import as_sample
from cmm_jax.value_codes import as_codes, as_values

_DRAW = ("chain", "draw")
PROFILE_DIMS = {"level_probs": "level", "means": "numeric_item", "deviations": "measured_item"}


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
    source, rows = _table_rows(encoded, repeated=by_row), as_sample(encoded, background)
    scores = score_rows(target, draws, rows, source if by_row else source[:0])
    coords = _coords(encoded, background, target, draws, source)
    stats: Group = {
        **{name: (_DRAW, values) for name, values in draws.stats.items()},
        "n_blocks": (_DRAW, np.asarray(draws.quantities.block).max(axis=-1) + 1),
        "clustering": (_DRAW, draws.clustering),
    }
    constants: Group = {
        "weight": (("table_row",), encoded.weights),
        "position": (("row",), source),
        "class_probs": (("table_row", "class"), scores.class_probs),
        **rest_of_rows(rows, source),
        **whole_draws(target, draws),
    }
    datasets = {
        "posterior": _parameters(encoded.codebook, target, draws, coords, attrs),
        "sample_stats": _dataset(stats, coords),
        "observed_data": _observed(encoded, target, source, coords),
        "constant_data": _dataset(constants, coords).assign_attrs(model_attrs(target, background)),
    }
    if by_row:
        loglik: Group = {"answers": ((*_DRAW, "row"), scores.loglik)}
        datasets["log_likelihood"] = _dataset(loglik, coords | {"draw": draws.kept})
        datasets["posterior_predictive"] = _replicates(target, draws, rows.take(source), coords)
    return bundle(datasets)


def to_prior_container(
    encoded: Encoded,
    background: Background,
    target: Posterior,
    draws: Draws,
    *,
    by_row: bool,
    attrs: Mapping[str, Any],
) -> Any:
    """The simulated rows have no gaps and no known classes."""
    source = _table_rows(encoded, repeated=by_row)
    coords = _coords(encoded, background, target, draws, source)
    datasets = {
        "prior": _parameters(encoded.codebook, target, draws, coords, attrs),
        "observed_data": _observed(encoded, target, source, coords),
    }
    if by_row:
        blank = Rows(np.zeros_like(encoded.codes), encoded.weights, background.predictors)
        datasets["prior_predictive"] = _replicates(target, draws, blank.take(source), coords)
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


def codes_of(group: Any) -> Int[np.ndarray, "*rows variables"]:
    """Those of a group with `answers`, the measured variables' included."""
    codes = group["answers"].transpose(..., "row", "item").values
    if "measurements" not in group:
        return codes
    codes, values = codes.astype(np.int64), group["measurements"].transpose(..., "row", "measured_item")
    codes[..., np.isin(group["item"].values, values["measured_item"].values)] = as_codes(values.values)
    return codes


def profiles_of(idata: Any) -> Float[np.ndarray, "chains draws classes levels"]:
    """The draws of the levels' probabilities, with a measured variable's moments in standard units."""
    if "deviations" not in idata.posterior:
        return variable_of(idata, "posterior", "level_probs").values
    codebook = codebook_of(idata)
    profiles = np.empty((*idata.posterior["proportions"].shape, sum(codebook.n_levels)))
    for name, sums in all_sums(codebook).items():
        assert sums.weights is not None
        is_entry, entries = (
            ~np.isin(sums.variable, codebook.ordered) | (name == "level_probs"),
            sums.weights.argmax(axis=0),
        )
        profiles[..., entries[is_entry]] = ((idata.posterior[name].values - sums.lowest) / sums.span)[
            ..., is_entry
        ]
    return profiles


def datasets_of(idata: Any) -> dict[str, Any]:
    """The inverse of `bundle`."""
    if not hasattr(idata, "children"):
        return {name: idata[name] for name in idata.groups()}
    return {name: node.to_dataset() for name, node in idata.children.items() if name != "memberships"}


def _coords(
    encoded: Encoded,
    background: Background,
    target: Posterior,
    draws: Draws,
    source: Int[np.ndarray, " rows"],
) -> dict[str, Any]:
    codebook, labels = encoded.codebook, _row_labels(encoded.index)
    one_to_one = np.array_equal(source, np.arange(len(labels))) and pd.Index(labels).is_unique
    return {
        **dict(zip(_DRAW, map(np.arange, draws.clustering.shape), strict=True)),
        "class": list(background.class_names(target.n_classes) or range(target.n_classes)),
        "item": list(codebook.names),
        "ordered_item": [codebook.names[one] for one in codebook.ordered],
        "numeric_item": [codebook.names[one] for one in codebook.numeric],
        "measured_item": [codebook.names[one] for one in codebook.measured],
        "level": [
            f"{one.name}={level}" for one in codebook.variables if not one.is_measured for level in one.levels
        ],
        "term": list(background.covariates.names if background.covariates else ()),
        "table_row": labels,
        "row": labels if one_to_one else np.arange(len(source)),
    }


def _parameters(
    codebook: Codebook, target: Posterior, draws: Draws, coords: dict[str, Any], attrs: Mapping[str, Any]
) -> Any:
    proportions, level_probs, block, n_modes = map(np.asarray, draws.quantities[:4])
    group: Group = {
        "proportions": ((*_DRAW, "class"), proportions),
        **{
            name: ((*_DRAW, "class", PROFILE_DIMS[name]), sums.values(level_probs))
            for name, sums in all_sums(codebook).items()
        },
        "block": ((*_DRAW, "item"), block),
        "n_modes": ((*_DRAW, "class", "item"), n_modes),
    }
    if target.plan.blocks is not None and draws.cell_probs is not None:
        group["cell_probs"] = ((*_DRAW, "class", "cell"), draws.cell_probs)
        coords = coords | {"cell": _cell_names(codebook, target.plan.blocks)}
    if draws.quantities.loadings is not None and codebook.ordered:
        loadings = np.asarray(draws.quantities.loadings)[..., list(codebook.ordered)]
        group["loadings"] = ((*_DRAW, "ordered_item"), loadings)
    if target.shares:
        group["shared"] = ((*_DRAW, "item"), np.asarray(is_shared(level_probs, codebook.n_levels)))
    if coords["term"]:
        group["coefficients"] = ((*_DRAW, "class", "term"), np.asarray(draws.quantities.coefficients))
    return _dataset(group, coords).assign_attrs(attrs, inference_library="cmm_jax")


def _observed(
    encoded: Encoded, target: Posterior, source: Int[np.ndarray, " rows"], coords: Mapping[str, Any]
) -> Any:
    dataset = _dataset(_answers(target, encoded.codes[source], ("row",)), coords)
    return dataset.assign_attrs(codebook=json.dumps(encoded.codebook.to_json()))


def _replicates(target: Posterior, draws: Draws, rows: Rows, coords: dict[str, Any]) -> Any:
    codes = replicate_rows(target, draws, rows)
    return _dataset(_answers(target, codes, (*_DRAW, "row")), coords | {"draw": draws.kept})


def _answers(target: Posterior, codes: Int[np.ndarray, "*rows variables"], dims: tuple[str, ...]) -> Group:
    """A measured variable's answer is 0, unless it is a gap, and its number is among the `measurements`."""
    measured, answers = (
        list(target.plan.measured),
        codes.astype(np.min_scalar_type(-max(target.plan.n_levels)), copy=False),
    )
    if not measured:
        return {"answers": ((*dims, "item"), answers)}
    answers[..., measured] = MISSING * (codes[..., measured] == MISSING)
    return {
        "answers": ((*dims, "item"), answers),
        "measurements": ((*dims, "measured_item"), as_values(codes[..., measured])),
    }


def _table_rows(encoded: Encoded, *, repeated: bool) -> Int[np.ndarray, " rows"]:
    """A row of weight 3 is three observations, which leave-one-out has to leave out one at a time."""
    return np.repeat(np.arange(len(encoded.weights)), encoded.weights.astype(np.int64) if repeated else 1)


def _row_labels(index: pd.Index) -> np.ndarray:
    """Numbers or text, which is what netCDF can hold."""
    labels = index.to_numpy()
    return labels if labels.dtype.kind in "iuf" else np.array([str(label) for label in index], object)


def _cell_names(codebook: Codebook, structure: Structure) -> list[str]:
    """Only nominal variables have cells."""
    nominal = codebook.of_kind("nominal")
    codebook, structure = codebook.of_variables(nominal), structure.of_variables(nominal)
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

    constants = datasets.get("constant_data")
    old = {} if constants is None else {"memberships": constants[["class_probs"]]}  # as release 0.1 had them
    if not arviz.__version__.startswith("0."):
        return xarray.DataTree.from_dict({**datasets, **old})
    # Here a group without chains and draws would break `concat` and `to_dataframe`, so it is an attribute.
    idata = arviz.InferenceData(**datasets)
    vars(idata).update(old)
    return idata
