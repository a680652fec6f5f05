"""Polynomials and splines. Formulaic evaluates them; what they take from the rows is weighted here."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, " rows"]

_DEGREE = 3


def learn_basis(basis: str, size: int, values: Values, weights: Values) -> list[float]:
    """A polynomial's recurrence or a spline's knots, the same for a table of counts as for its rows."""
    if basis == "poly":
        return _recurrence(values, weights, size)
    if basis == "cr":  # the knots lie evenly among the distinct values
        return np.percentile(np.unique(values), np.linspace(0, 100, size + 1)).tolist()
    knots = _quantiles(values, weights, np.linspace(0, 1, size - _DEGREE + 2))
    return np.pad(knots, _DEGREE, mode="edge").tolist()


def expand(basis: str, size: int, learned: list[float], values: Values) -> Float[np.ndarray, "rows parts"]:
    from formulaic.transforms import TRANSFORMS  # slow to import

    state: dict[str, Any]
    if basis == "poly":
        state = {"alpha": dict(enumerate(learned[:size])), "norms2": dict(enumerate(learned[size:]))}
        return np.asarray(TRANSFORMS["poly"](values, degree=size, _state=state))
    state = {"lower_bound": learned[0], "upper_bound": learned[-1], "knots": learned}
    if basis == "bs":
        columns = TRANSFORMS["bs"](values, df=size, extrapolation="extend", _state=state)
    else:  # a natural spline spans the intercept, so one part is left out
        columns = TRANSFORMS["cr"](values, df=size + 1, _state=state | {"constraints": None, "cyclic": False})
    return np.column_stack(list(columns.values())[-size:])


def _recurrence(values: Values, weights: Values, degree: int) -> list[float]:
    """Stieltjes' procedure: the centres, then the squared norms, of the monic orthogonal polynomials."""
    centres, norms = [], [float(weights.sum())]
    before, last = np.zeros_like(values), np.ones_like(values)
    for step in range(degree):
        centres.append(float(np.sum(weights * values * last**2) / np.float64(norms[-1])))
        ratio = np.float64(norms[-1]) / norms[-2] if step else 0.0
        before, last = last, (values - centres[-1]) * last - ratio * before
        norms.append(float(np.sum(weights * last**2)))
    return centres + norms


def _quantiles(values: Values, weights: Values, shares: Float[np.ndarray, " shares"]) -> list[float]:
    """NumPy's usual quantiles of the values, each repeated as its weight says."""
    if (weights % 1).any():
        weights = weights * (len(weights) / weights.sum())
    order = np.argsort(values)
    ends = np.cumsum(weights[order])
    fractions, ranks = np.modf((ends[-1] - 1) * shares[1:-1])
    places = np.searchsorted(ends, np.column_stack([ranks, ranks + 1]), side="right").clip(max=len(ends) - 1)
    inner = map(float, map(np.quantile, values[order[places]], fractions))
    return [float(values.min()), *inner, float(values.max())]
