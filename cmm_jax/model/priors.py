"""The priors: Dirichlet proportions, uniform numbers and places of modes, truncated Dirichlet masses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from cmm_jax.model.variates import draw_any_gamma


class Hyperparameters(NamedTuple):
    """The numbers of `cmm.Priors`, with classes and variables by their places."""

    proportions: float | Float[np.ndarray, " classes"] = 0.5
    masses: float = 1.0
    coefficients: float = 2.5
    shared: float = 0.5
    blocks: float = 1.0
    terms: float = 2.5
    loadings: float = 2.5
    means: float = 2.5
    deviations: float = 1.0
    slopes: float = 1.0
    levels: Mapping[int, Float[np.ndarray, "classes levels"]] = {}

    def of_classes(self, n_classes: int) -> Float[np.ndarray, "classes numbers"]:
        """A line for each class, which begins with its proportion's. Equal lines mark exchangeable ones."""
        return np.column_stack([np.broadcast_to(self.proportions, n_classes), *self.levels.values()])

    def of_variables(self, variables: Sequence[int]) -> Hyperparameters:
        """For these variables, which are numbered anew."""
        kept = {place: self.levels[one] for place, one in enumerate(variables) if one in self.levels}
        return self._replace(levels=kept)


def log_prior_classes(sizes: Float[Array, " slots"], prior: Float[ArrayLike, " slots"]) -> Float[Array, ""]:
    """log p(class of every row), with the proportions integrated out. Spare slots hold 0 in both."""
    total, each = jnp.sum(prior), jnp.where(jnp.asarray(prior) > 0, prior, 1.0)
    return (gammaln(sizes + each) - gammaln(each)).sum() + gammaln(total) - gammaln(sizes.sum() + total)


def draw_proportions(
    key: PRNGKeyArray, sizes: Float[Array, " slots"], prior: Float[ArrayLike, " slots"]
) -> Float[Array, " slots"]:
    """Proportions given the class sizes, with 0 in spare slots."""
    gammas = draw_any_gamma(key, sizes + prior, jnp.asarray(prior) > 0)
    return gammas / gammas.sum()


def log_prior_n_modes(n_cells: Int[ArrayLike, " *batch"]) -> Float[Array, " *batch"]:
    """log p(number of modes), which is uniform on 1 to cells - 1."""
    return -jnp.log(jnp.asarray(n_cells) - 1.0)


def log_prior_masses(
    n_modes: Int[ArrayLike, " *batch"], n_cells: Int[ArrayLike, " *batch"]
) -> Float[Array, " *batch"]:
    """The log density of the flat distribution on the truncated simplex."""
    modes, cells = jnp.asarray(n_modes, float), jnp.asarray(n_cells, float)
    return gammaln(modes + 1) + jnp.log(cells) - jnp.log(cells - modes)


def masses_from_weights(
    weights: Float[Array, "*batch modes_and_rest"], n_cells: Int[ArrayLike, " *batch"]
) -> Float[Array, "*batch modes_and_rest"]:
    """Map the simplex onto the truncated simplex. The last weight is that of the uniform part."""
    cells = jnp.asarray(n_cells)[..., None]
    floor = weights[..., -1:] / cells
    return jnp.concatenate([weights[..., :-1] + floor, floor * (cells - weights.shape[-1] + 1)], axis=-1)


def weights_from_masses(
    masses: Float[Array, "*batch modes_and_rest"], n_cells: Int[ArrayLike, " *batch"]
) -> Float[Array, "*batch modes_and_rest"]:
    """The inverse of `masses_from_weights`. The last mass is shared by the cells that are no mode."""
    cells = jnp.asarray(n_cells)[..., None]
    floor = masses[..., -1:] / (cells - masses.shape[-1] + 1)
    return jnp.concatenate([masses[..., :-1] - floor, floor * cells], axis=-1)
