"""The design and the coefficients in model.json, both ways."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cmm_jax.data.labels import listing
from cmm_jax.data.study.design import LONELY_RULES, Sampling
from cmm_jax.json_node import Node
from cmm_jax.model.estimate import Estimate
from cmm_jax.model.membership.logit import Logit

_LARGEST_COEFFICIENT = 1e150


def coefficients_json(estimate: Estimate) -> dict[str, Any]:
    if (membership := estimate.membership).covariance is None:
        return {}
    covariance = np.where(np.isinf(membership.covariance), None, membership.covariance)  # type: ignore[call-overload]
    return {"coefficients": membership.coefficients.tolist(), "covariance": covariance.tolist()}


def read_design(node: Node, version: int) -> Sampling:
    strata, clusters = (
        None if node[name].value is None else node[name].of(str) for name in ("strata", "clusters")
    )
    n_strata = node["n_strata"].whole(1)
    if version < 3:
        return Sampling(strata, clusters, n_strata, node["n_clusters"].whole(2 * n_strata))
    rule = node["lonely_psu"]
    rule.require(rule.of(str) in LONELY_RULES, f"be one of {listing(LONELY_RULES)}")
    return Sampling(strata, clusters, n_strata, node["n_clusters"].whole(n_strata), rule.value)


def with_coefficients(estimate: Estimate, node: Node, n_predictors: int) -> Estimate:
    n_classes, n_free = estimate.n_classes, (estimate.n_classes - 1) * n_predictors
    coefficients = np.array(
        [
            [
                cell.number(-_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT)
                for cell in row.entries(n_predictors, n_predictors)
            ]
            for row in node["coefficients"].entries(n_classes, n_classes)
        ]
    )
    node["coefficients"].require(not coefficients[0].any(), "be 0 in class 0")
    rows = [row.entries(n_free, n_free) for row in node["covariance"].entries(n_free, n_free)]
    covariance = np.empty((n_free, n_free))
    for place, row in enumerate(rows):
        own = row[place]
        covariance[place] = [0.0 if cell is own else cell.number() for cell in row]
        covariance[place, place] = np.inf if own.value is None else own.number(0)
    node["covariance"].require((covariance == covariance.T).all(), "be symmetric")
    return replace(estimate, membership=Logit(coefficients, estimate.proportions, covariance))
