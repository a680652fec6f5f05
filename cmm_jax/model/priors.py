"""The priors: Dirichlet proportions, uniform numbers and places of modes, flat truncated masses."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from cmm_jax.model.variates import draw_gamma


class Priors(NamedTuple):
    """The scales of the priors. All but the first are deviations of normal log odds."""

    proportions: float = 0.5  # the Dirichlet's concentration
    coefficients: float = 2.5  # between two classes: at the mean, and for one deviation in any direction
    terms: float = 2.5  # between an ordered item's neighbouring levels, from each of its terms
    loadings: float = 2.5  # the same, from one deviation of its trait


CLASS_CONCENTRATION = Priors().proportions


def log_prior_classes(sizes: Float[Array, " slots"], n_classes: Int[ArrayLike, ""]) -> Float[Array, ""]:
    """log p(class of every row), with the proportions integrated out. Spare slots hold 0."""
    total = n_classes * CLASS_CONCENTRATION
    per_class = gammaln(sizes + CLASS_CONCENTRATION) - gammaln(CLASS_CONCENTRATION)
    return per_class.sum() + gammaln(total) - gammaln(sizes.sum() + total)


def draw_proportions(
    key: PRNGKeyArray, sizes: Float[Array, " slots"], n_classes: Int[ArrayLike, ""]
) -> Float[Array, " slots"]:
    """Proportions given the class sizes, with 0 in spare slots. Sizes of 0 give the prior."""
    gamma_key, uniform_key = jax.random.split(key)
    shapes = sizes + CLASS_CONCENTRATION
    # Gamma(a) = Gamma(a + 1) U^(1/a), which also holds for shapes below 1.
    gammas = draw_gamma(gamma_key, shapes + 1, jnp.arange(len(sizes)) < n_classes)
    gammas *= (1 - jax.random.uniform(uniform_key, sizes.shape, shapes.dtype)) ** (1 / shapes)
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
