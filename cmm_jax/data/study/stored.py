"""Covariates and known classes as plain JSON, both ways, for model files and for draws."""

from __future__ import annotations

from typing import Any

from cmm_jax.data.labels import Label, as_label, level_key
from cmm_jax.data.study.columns import MOST_LEVELS
from cmm_jax.data.study.covariates import MOST_PREDICTORS, Covariates, Factor, Source
from cmm_jax.data.study.formula import Product
from cmm_jax.data.study.known import KnownClasses
from cmm_jax.errors import CmmError
from cmm_jax.json_node import Node


def covariates_json(covariates: Covariates) -> dict[str, Any]:
    return {
        "formula": covariates.formula,
        "columns": [source._asdict() for source in covariates.sources],
        "factors": [factor._asdict() for factor in covariates.factors],
        "terms": covariates.terms,
        "predictors": covariates.names,
    }


def read_covariates(node: Node) -> Covariates:
    sources = tuple(map(_source, node["columns"].entries(1, MOST_PREDICTORS)))
    factors = tuple(map(_factor, node["factors"].entries(1, MOST_PREDICTORS)))
    terms = tuple(
        tuple(_product(product, len(factors)) for product in term.entries(0, MOST_PREDICTORS))
        for term in node["terms"].entries(1, MOST_PREDICTORS)
    )
    covariates = Covariates(node["formula"].of(str), sources, factors, terms)
    node.require(covariates.n_predictors <= MOST_PREDICTORS, f"make at most {MOST_PREDICTORS} predictors")
    node["predictors"].require(node["predictors"].texts() == covariates.names, "be those that the terms make")
    try:
        covariates.on_grid(covariates.typical_rows(1))  # a term may well be undefined at the medians
        is_sound = all(
            one.is_sound(factor.learned) for factor, one in zip(factors, covariates.expressions, strict=True)
        )
        is_sound &= all(bool(one.limits) != bool(covariates.levels_of(one.name)) for one in sources)
    except (CmmError, ArithmeticError, LookupError, TypeError, ValueError):
        is_sound = False
    node.require(is_sound, "have factors that can be computed from its columns")
    return covariates


def read_known(node: Node) -> KnownClasses:
    labels = tuple(map(_label, node["labels"].entries(1, MOST_LEVELS)))
    node["labels"].require(len(set(map(level_key, labels))) == len(labels), "differ from each other")
    return KnownClasses(node["column"].of(str), labels)


def _label(node: Node) -> Label:
    node.require(isinstance(node.value, Label) and as_label(node.value) == node.value, "be a label")
    return node.value


def _source(node: Node) -> Source:
    missing, not_missing = (tuple(map(_label, node[name].entries())) for name in ("missing", "not_missing"))
    limits = tuple(entry.number() for entry in node["limits"].entries(0, 2))
    node["limits"].require(len(limits) != 1, "be empty, or the lowest and the highest value")
    merge_case = "merge_case" in node.value and node["merge_case"].of(bool)
    blank = None if node.value.get("blank") is None else _label(node["blank"])
    return Source(
        node["name"].of(str), missing, not_missing, _label(node["typical"]), limits, merge_case, blank
    )


def _factor(node: Node) -> Factor:
    levels = tuple(map(_label, node["levels"].entries(0, MOST_LEVELS)))
    node["levels"].require(
        len(set(map(level_key, levels))) == len(levels) != 1, "be none, or two or more that differ"
    )
    learned = {
        call: [entry.number() for entry in node["learned"][call].entries(2, 100)]
        for call in node["learned"].of(dict)
    }
    return Factor(node["label"].of(str), node["expression"].of(str), levels, learned)


def _product(node: Node, n_factors: int) -> Product:
    pairs = (entry.entries(2, 2) for entry in node.entries(1, n_factors))
    return tuple((number.whole(0, n_factors - 1), reduced.of(bool)) for number, reduced in pairs)
