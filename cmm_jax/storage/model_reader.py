"""Reading model.json. A file is accepted only if it describes a valid model in full."""

from __future__ import annotations

import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cmm_jax.data.codebook import Codebook
from cmm_jax.data.labels import listing
from cmm_jax.data.limits import MAX_CLASSES
from cmm_jax.data.study.reading import Background
from cmm_jax.data.study.stored import read_covariates, read_known
from cmm_jax.errors import CmmError
from cmm_jax.inference.search.outcome import Outcome, Solution
from cmm_jax.json_node import LARGEST, SUM_TOLERANCE, Node
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.membership.proportions import Proportions
from cmm_jax.results.classes import names_fault
from cmm_jax.results.record import Candidate, Record, with_solutions
from cmm_jax.results.selection import CRITERIA
from cmm_jax.runtime.atomic import PathLike
from cmm_jax.runtime.memory import require_memory
from cmm_jax.storage.covariates_json import read_design, with_coefficients
from cmm_jax.storage.items_json import read_items
from cmm_jax.storage.model_writer import FORMAT, FORMAT_VERSION

_MOST_SOLUTIONS = 100
_BYTES_PER_FILE_BYTE = 8


def read_model(path: PathLike) -> tuple[Record, int]:
    """The record, and the number of classes of the fit that was saved."""
    if not isinstance(path, str | os.PathLike):
        raise CmmError(f"Expected the path of a model.json; got {type(path).__name__}.")
    document = _read(path)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise CmmError(f"{path} is not a cmm_jax model. Give a model.json from fit.save or `cmm fit --out`.")
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise CmmError(
            f"{path} has format version {version}, which is newer than this cmm_jax can read "
            f"({FORMAT_VERSION}). Upgrade cmm_jax."
        )
    try:
        return _record(Node(document, ""))
    except CmmError as error:
        raise CmmError(f"Cannot load {path}: {error}") from None


def _read(path: PathLike) -> Any:
    def finite(text: str) -> float:
        if not math.isfinite(number := float(text)):
            raise ValueError(f"{text} is not a finite number")
        return number

    try:
        source = Path(path).expanduser()
        if source.is_dir():
            raise CmmError(f"{path} is a folder. Give the path of the model.json in it.")
        require_memory(_BYTES_PER_FILE_BYTE * source.stat().st_size, f"Reading {path}", "Is it a model.json?")
        return json.loads(source.read_bytes(), parse_float=finite, parse_constant=finite)
    except CmmError:
        raise
    except OSError as error:
        raise CmmError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (ValueError, RecursionError) as error:
        raise CmmError(
            f"{path} is cut off, damaged or not a model.json: it is not valid JSON ({error})."
        ) from None


def _record(root: Node) -> tuple[Record, int]:
    version, total_weight = root["format_version"].whole(1), root["total_weight"].number(1 / LARGEST)
    codebook = Codebook.from_json(root["columns"].value)
    optional = {name for name, value in root.value.items() if value is not None and version > 1}
    covariates = read_covariates(root["covariates"]) if "covariates" in optional else None
    sampling = read_design(root["design"], version) if "design" in optional else None
    known = read_known(root["known"]) if "known" in optional else None
    counts_unanswered = version < 3 or root["counts_unanswered"].of(bool)
    background = Background(covariates, sampling=sampling, counts_unanswered=counts_unanswered, known=known)
    candidates = [
        _candidate(node, codebook, background, version, total_weight)
        for node in root["candidates"].entries(1, MAX_CLASSES)
    ]
    sizes = [candidate.outcome.estimate.n_classes for candidate in candidates]
    root["candidates"].require(sizes == sorted(set(sizes)), "have rising numbers of classes")
    root["n_classes"].require(root["n_classes"].of(int) in sizes, "be that of a candidate")
    criterion = root["criterion"].of(str)
    root["criterion"].require(criterion in CRITERIA, f"be one of {listing(CRITERIA)}")
    validated = {candidate.cv is not None for candidate in candidates} | (
        {True} if criterion == "cv" else set()
    )
    root["candidates"].require(len(validated) == 1, "all have 'cv' if one has, or if it is the criterion")
    n_rows = root["n_rows"].whole(1)
    record = Record(
        codebook=codebook,
        n_rows=n_rows,
        total_weight=total_weight,
        n_missing=root["n_missing"].whole(0, n_rows * len(codebook.names)),
        notices=root["notices"].texts(),
        criterion=criterion,
        settings=root["settings"].of(dict),
        candidates=dict(zip(sizes, candidates, strict=True)),
        training=None,
        background=background,
    )
    if "bound" in optional:
        record = replace(
            record, bound=tuple(_variable_set(node, codebook) for node in root["bound"].entries())
        )
    return record, root["n_classes"].value


def _variable_set(node: Node, codebook: Codebook) -> tuple[int, ...]:
    names = node.texts()
    node.require(
        len(set(names)) == len(names) > 1 and set(names) <= set(codebook.names), "name several variables"
    )
    return tuple(map(codebook.names.index, names))


def _candidate(
    node: Node, codebook: Codebook, background: Background, version: int, total_weight: float
) -> Candidate:
    outcome = Outcome(
        estimate=_estimate(node, codebook, background, version),
        chain_bics=tuple(entry.number() for entry in node["chain_bics"].entries()),
        searched=node["searched"].of(bool),
        limits_hit=node["limits_hit"].texts(),
        latent_class_bic=math.inf
        if codebook.measured and node["latent_class_bic"].value is None
        else node["latent_class_bic"].number(),
        n_collapsed=node["n_collapsed"].whole(0) if "n_collapsed" in node.value else 0,
    )
    cv = None
    if node["cv"].value is not None:
        mean, error = node["cv"].entries(2, 2)
        cv = mean.number(), error.number(0)
    entropy, warnings = node["entropy"].number(0), node["warnings"].texts()
    if version == 1:
        return Candidate(with_solutions(outcome, total_weight), (entropy,), ((1.0,),), cv, warnings)

    entries = node["solutions"].entries(1, _MOST_SOLUTIONS)
    shown = [number for number, entry in enumerate(entries) if entry["model"].value is None]
    node["solutions"].require(len(shown) == 1, "have one entry without a model, which is the candidate's own")
    models = [node if entry["model"].value is None else entry["model"] for entry in entries]
    solutions = tuple(
        Solution(
            outcome.estimate if model is node else _estimate(model, codebook, background, version),
            entry["n_starts"].whole(0),
            entry["classes_first"].of(bool),
            entry["held"].of(bool),
        )
        for entry, model in zip(entries, models, strict=True)
    )
    node["solutions"].require(
        len({one.estimate.n_classes for one in solutions}) == 1, "have one number of classes"
    )
    outcome = replace(
        outcome,
        solutions=solutions,
        shortfalls=tuple(entry.number() for entry in node["shortfalls"].entries()),
        out_of_time=node["out_of_time"].of(bool),
        blockless_ebic=None if node.value.get("blockless_ebic") is None else node["blockless_ebic"].number(),
    )
    agreements = tuple(tuple(entry["agreements"].numbers(len(entries), -1, 1)) for entry in entries)
    entropies = tuple(model["entropy"].number(0) for model in models)
    names = {number: own for number, model in enumerate(models) if (own := _class_names(model, version))}
    misfits = {
        number: tuple(codebook.names[variable] for variable in _variable_set(model["misfit"], codebook))
        for number, model in enumerate(models)
        if version > 3 and model["misfit"].value is not None
    }
    return Candidate(outcome, entropies, agreements, cv, warnings, shown[0], names, misfits)


def _class_names(node: Node, version: int) -> tuple[str, ...]:
    if version < 3 or node.value.get("class_names") is None:
        return ()
    names = node["class_names"].texts()
    node["class_names"].require(len(names) == len(node["classes"].value), "have one name for each class")
    fault = names_fault(names)
    node["class_names"].require(fault is None, str(fault))
    return names


def _estimate(node: Node, codebook: Codebook, background: Background, version: int) -> Estimate:
    classes = node["classes"].entries(max(background.n_known, 1), MAX_CLASSES)
    proportions = np.array([entry["proportion"].number(0, 1) for entry in classes])
    node["classes"].require_total(proportions.sum())
    is_in_order = _class_names(node, version) or (np.diff(proportions[background.n_known :]) <= 0).all()
    node["classes"].require(is_in_order, "have falling proportions")
    items, loglik = (
        read_items(node, codebook, version),
        node["loglik"].number(most=LARGEST if codebook.of_kind("continuous") else SUM_TOLERANCE),
    )
    estimate = Estimate(items, Proportions(proportions), loglik, node["converged"].of(bool))
    if (covariates := background.covariates) is None:
        node.require("coefficients" not in node.value, "have coefficients only if the model has covariates")
        return estimate
    return with_coefficients(estimate, node, len(covariates.names))
