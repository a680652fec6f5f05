"""What the distributions of a row have in common: its class and its gaps are summed out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from cmm_jax.errors import CmmError
from cmm_jax.model.structure import MISSING, Structure


def checked_structure(n_levels: Sequence[int], blocks: Sequence[Sequence[int]]) -> Structure:
    """The blocks as the user ordered them, since their cells and parameters follow that order."""
    structure = Structure(tuple(map(int, n_levels)), tuple(tuple(map(int, block)) for block in blocks))
    members = sorted(variable for block in structure.blocks for variable in block)
    if members != list(range(len(n_levels))) or not all(structure.blocks) or min(n_levels, default=0) < 2:
        raise CmmError(
            f"`blocks` must hold each variable number from 0 to {len(n_levels) - 1} once, and every variable "
            f"needs at least 2 levels; got blocks={structure.blocks} and n_levels={structure.n_levels}."
        )
    return structure


class RowMixture(Distribution):
    """Rows that have the same parameters of their classes form a *group*."""

    pytree_aux_fields: tuple[str, ...] = ("_structure",)
    _structure: Structure
    proportions: Float[Array, "*#batch classes"]

    @property
    def support(self) -> constraints.Constraint:
        highest = np.array(self._structure.n_levels, np.int32) - 1
        return constraints.independent(constraints.integer_interval(MISSING, highest), 1)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Int[Array, "... variables"]:
        class_key, row_key = jax.random.split(key)
        groups = _Groups(sample_shape + self.batch_shape, self._class_batch)
        classes = jax.random.categorical(class_key, jnp.log(groups.gather(self.proportions)))
        codes = jax.vmap(self._simulate)(jax.random.split(row_key, len(classes)), self._params(), classes)
        return groups.scatter(codes).astype(int)

    def log_prob(self, value: Int[ArrayLike, "... variables"]) -> Float[Array, "..."]:
        codes = _signed_codes(value)
        # NumPyro's check of the support fails on no rows.
        return self._checked_log_prob(codes) if codes.size else self._log_joint(codes)[..., 0]

    @validate_sample
    def _checked_log_prob(self, value: Int[ArrayLike, "... variables"]) -> Float[Array, "..."]:
        return jax.nn.logsumexp(self._log_joint(value), axis=-1)

    def class_probs(self, value: Int[ArrayLike, "... variables"]) -> Float[Array, "... classes"]:
        """p(class | row)."""
        return jax.nn.softmax(self._log_joint(_signed_codes(value)), axis=-1)

    def _log_joint(self, value: Any) -> Float[Array, "... classes"]:
        # Rows that are not traced stay in NumPy, so that only the patterns they show are computed.
        xp: Any = jnp if isinstance(value, jax.core.Tracer) else np
        if value.shape[-1:] != self.event_shape:
            raise CmmError(f"Rows must have {self.event_shape[0]} codes each; got the shape {value.shape}.")
        groups = _Groups(jnp.broadcast_shapes(value.shape[:-1], self.batch_shape), self._class_batch)
        if 0 in groups.shape:
            return jnp.zeros((*groups.shape, self.proportions.shape[-1]))
        codes = groups.gather(value, xp)
        known = (codes >= MISSING) & (codes < np.array(self._structure.n_levels, np.int32)) & (codes % 1 == 0)
        densities = self._log_densities(xp.where(known, codes, MISSING).astype(np.int32))
        joint = densities + jnp.log(groups.gather(self.proportions))
        return groups.scatter(jnp.where(known.all(axis=-1, keepdims=True), joint, -jnp.inf))

    @property
    def _class_batch(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _params(self) -> Float[Array, "groups classes columns"]:
        raise NotImplementedError

    def _log_densities(
        self, codes: Int[Array, "groups rows variables"]
    ) -> Float[Array, "groups rows classes"]:
        raise NotImplementedError

    def _simulate(self, key: PRNGKeyArray, params: Array, classes: Int[Array, " rows"]) -> Array:
        raise NotImplementedError


def _signed_codes(value: Any) -> Any:
    """Codes in a type that can hold the code of a gap, which masked cells get."""
    codes: Any = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if codes.dtype.kind in "ub":
        # Through floats, so that a huge code stays impossible and does not wrap round to -1.
        codes = codes.astype(np.float32).clip(0, 2**30).astype(np.int32)
    elif not codes.dtype.isnative:
        codes = codes.astype(codes.dtype.newbyteorder("="))
    return np.where(np.ma.getmaskarray(value), MISSING, codes) if np.ma.isMaskedArray(value) else codes


class _Groups:
    """A batch of rows as (groups, rows), where the rows of a group share the classes' parameters."""

    def __init__(self, shape: tuple[int, ...], class_batch: tuple[int, ...]) -> None:
        self.shape, self.n_groups = shape, math.prod(class_batch)
        shared = np.array((1,) * (len(shape) - len(class_batch)) + class_batch) == 1
        self.order = [*np.argsort(shared, kind="stable").tolist(), len(shape)]

    def gather(self, array: Any, xp: Any = jnp) -> Any:
        ordered = xp.broadcast_to(array, self.shape + array.shape[-1:]).transpose(self.order)
        return ordered.reshape(self.n_groups, -1, array.shape[-1])

    def scatter(self, array: Array) -> Array:
        ordered = array.reshape(*(self.shape[axis] for axis in self.order[:-1]), array.shape[-1])
        return ordered.transpose(np.argsort(self.order).tolist())
