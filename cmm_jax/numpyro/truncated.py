"""The truncated Dirichlet distribution, its support, and the bijection that NUTS and SVI need."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.util import validate_sample

from cmm_jax.errors import CmmError
from cmm_jax.model.evidence.truncation import draw_masses, log_chance_inside
from cmm_jax.model.priors import log_prior_masses, masses_from_weights, weights_from_masses

_ROUNDING = 1e-6
_draw_each = jax.jit(jax.vmap(draw_masses, (0, 0, None)), static_argnums=2)
_inside_each = jax.jit(jax.vmap(log_chance_inside, (0, None)), static_argnums=1)


class _OfBlockSize:
    """Equality and flattening for a constraint or transform whose one setting is the number of cells."""

    def __init__(self, n_cells: int) -> None:
        self.n_cells = n_cells

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, int]]]:
        return (), ((), {"n_cells": self.n_cells})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, type(self)) and other.n_cells == self.n_cells


class TruncatedSimplex(_OfBlockSize, constraints.Constraint):
    event_dim = 1

    def __call__(self, masses: Float[Array, "*batch modes_and_rest"]) -> Bool[Array, " *batch"]:
        above_floor = (weights_from_masses(masses, self.n_cells) >= -_ROUNDING).all(axis=-1)
        return constraints.simplex(masses) & above_floor

    def feasible_like(self, prototype: Float[Array, "*batch modes_and_rest"]) -> Array:
        return masses_from_weights(constraints.simplex.feasible_like(prototype), self.n_cells)


class _WeightsToMasses(_OfBlockSize, transforms.Transform):
    domain = constraints.simplex

    @property
    def codomain(self) -> TruncatedSimplex:
        return TruncatedSimplex(self.n_cells)

    def __call__(self, weights: Array) -> Array:
        return masses_from_weights(weights, self.n_cells)

    def _inverse(self, masses: Array) -> Array:
        weights = weights_from_masses(masses, self.n_cells)
        return jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)

    def log_abs_det_jacobian(self, weights: Array, masses: Array, intermediates: Any = None) -> Array:
        return jnp.full(weights.shape[:-1], math.log1p(-(weights.shape[-1] - 1) / self.n_cells))


@transforms.biject_to.register(TruncatedSimplex)
def _onto_truncated_simplex(support: TruncatedSimplex) -> transforms.Transform:
    steps = [transforms.StickBreakingTransform(), _WeightsToMasses(support.n_cells)]
    return transforms.ComposeTransform(steps)


def check_block_size(n_masses: int, n_cells: Any) -> int:
    """`n_cells` as an int, if a block of that size can have `n_masses - 1` modes."""
    if not isinstance(n_cells, int | np.integer) or not 2 <= n_masses <= n_cells:
        raise CmmError(
            "A block needs one mass for each of 1 to n_cells - 1 modes and one for the other cells, and "
            f"`n_cells` must be a plain integer; got {n_masses} masses and n_cells={n_cells!r}."
        )
    return int(n_cells)


class TruncatedDirichlet(Distribution):
    """A Dirichlet distribution on the masses of a block, cut to where no mode is below the floor.

    A value holds the probability of each mode and, last, the mass that the other cells share equally.

    Concentrations above a few hundred need float64. One of 0 or less raises `CmmError`, or gives NaN if it is
    traced.

    Args:
        concentration: one entry for each mode and one for the rest, on the last axis. Ones give the
            model's flat prior, and ones plus counts its posterior. Any numbers above 0 serve, and the density
            is differentiable in them.
        n_cells: the number of cells in the block.

    >>> round(float(TruncatedDirichlet(np.ones(2), n_cells=4).log_prob(jnp.array([0.7, 0.3]))), 4)
    0.2877
    """

    arg_constraints: ClassVar = {"concentration": constraints.independent(constraints.positive, 1)}
    pytree_aux_fields = ("n_cells", "_is_flat")

    def __init__(
        self,
        concentration: Float[ArrayLike, "*batch modes_and_rest"],
        n_cells: int,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.concentration = jnp.asarray(concentration, float)
        shape = self.concentration.shape
        self.n_cells = check_block_size(shape[-1] if shape else 0, n_cells)
        known = not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(concentration))
        self._is_flat = known and bool((np.asarray(concentration) == 1).all())
        if known and not ((given := np.asarray(concentration)) > 0).all() & np.isfinite(given).all():
            raise CmmError(f"TruncatedDirichlet needs finite concentrations above 0; got {given.tolist()}.")
        super().__init__(shape[:-1], shape[-1:], validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return TruncatedSimplex(self.n_cells)

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "... modes_and_rest"]:
        shape = self.shape(sample_shape)
        if self._is_flat:
            weights = jax.random.exponential(key, shape)
            return masses_from_weights(weights / weights.sum(axis=-1, keepdims=True), self.n_cells)
        each = jnp.broadcast_to(self.concentration, shape).reshape(-1, shape[-1])
        masses = _draw_each(jax.random.split(key, len(each)), jax.lax.stop_gradient(each), self.n_cells)
        return masses.reshape(shape)

    @validate_sample
    def log_prob(self, value: Float[Array, "... modes_and_rest"]) -> Float[Array, "..."]:
        if self._is_flat:
            found = log_prior_masses(self.event_shape[0] - 1, self.n_cells) + jnp.zeros(self.batch_shape)
        else:
            own = self.concentration
            whole = (xlogy(own - 1, value) - gammaln(own)).sum(axis=-1) + gammaln(own.sum(axis=-1))
            inside = _inside_each(own.reshape(-1, own.shape[-1]), self.n_cells).reshape(self.batch_shape)
            found = jnp.where((own > 0).all(axis=-1), whole - inside, jnp.nan)
        return jnp.where(self.support(value), found, -jnp.inf)
