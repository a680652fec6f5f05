"""Posterior means with their central 95% intervals."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import softmax

from cmm_jax.data.study.covariates import Covariates
from cmm_jax.errors import CmmError
from cmm_jax.results.classes import Classes
from cmm_jax.results.posterior.container import variable_of
from cmm_jax.results.posterior.uses.stored import Stored
from cmm_jax.results.study.coefficients import along


def mean_and_limits(draws: Float[np.ndarray, "draws ..."]) -> Float[np.ndarray, "3 ..."]:
    return np.array([draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)])


def pooled(idata: Any, name: str) -> Float[np.ndarray, "draws ..."]:
    """The draws of all chains."""
    values = variable_of(idata, "posterior", name).values
    return values.reshape(-1, *values.shape[2:])


def interval_table(idata: Any, name: str) -> pd.DataFrame:
    """A line for each quantity. The first class's coefficients, which are 0, have none."""
    draws = variable_of(idata, "posterior", name)
    index = pd.MultiIndex.from_product([draws[dim].values for dim in draws.dims[2:]], names=draws.dims[2:])
    values = mean_and_limits(pooled(idata, name)).reshape(3, -1).T
    table = pd.DataFrame(values, index, ["mean", "lower", "upper"]).reset_index()
    return table[table["class"] != table["class"][0]] if name == "coefficients" else table


class DrawnRegression(NamedTuple):
    """The counterpart of a fit's `Regression`, as far as the plots need it."""

    covariates: Covariates
    classes: Classes
    coefficients: Float[np.ndarray, "draws classes predictors"]

    @classmethod
    def of(cls, idata: Any) -> DrawnRegression:
        if "coefficients" not in idata.posterior:
            raise CmmError("These draws have no covariates. Pass `covariates` to cmm.sample.")
        stored = Stored.of(idata)
        assert stored.record.covariates is not None
        return cls(stored.record.covariates, stored.classes, pooled(idata, "coefficients"))

    def curves(self, name: str) -> pd.DataFrame:
        values, predictors = along(self.covariates, name)
        found = np.array([mean_and_limits(softmax(self.coefficients @ own, axis=1)) for own in predictors])
        frames = (
            pd.DataFrame(own, columns=["probability", "lower", "upper"]).assign(
                value=values, **{"class": class_}
            )
            for class_, own in enumerate(found.transpose(2, 0, 1))
        )
        return pd.concat(frames, ignore_index=True)
