"""One block with modes, and the mixture of blocks with the class summed out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.distributions import CategoricalProbs, Distribution, constraints
from numpyro.distributions.util import validate_sample

from cmm_jax.errors import CmmError
from cmm_jax.model.measurement.modes.likelihood import log_density
from cmm_jax.model.measurement.modes.patterns import find_patterns
from cmm_jax.model.measurement.modes.simulate import simulate_given_classes
from cmm_jax.model.structure import MISSING, Structure
from cmm_jax.numpyro.truncated import TruncatedSimplex, check_block_size


class ModalCategorical(CategoricalProbs):
    """The cell of one block: each mode has its own probability, and the other cells share the rest.

    Args:
        masses: the probability of each mode and, last, the total of the other cells.
        locations: the cell number of each mode. The level of the block's last variable varies fastest.
        n_cells: the number of cells in the block.

    >>> ModalCategorical(jnp.array([0.625, 0.375]), locations=[2], n_cells=4).probs.tolist()
    [0.125, 0.125, 0.625, 0.125]
    """

    arg_constraints: ClassVar = {"masses": constraints.dependent, "locations": constraints.dependent}

    def __init__(
        self,
        masses: Float[ArrayLike, "*#batch modes_and_rest"],
        locations: Int[ArrayLike, "*#batch modes"] | Sequence[int],
        n_cells: int,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.masses = jnp.atleast_1d(jnp.asarray(masses))
        self.locations = jnp.atleast_1d(jnp.asarray(locations))
        n_masses, n_modes = self.masses.shape[-1], self.locations.shape[-1]
        n_cells = check_block_size(n_masses, n_cells)
        if n_masses != n_modes + 1:
            raise CmmError(f"{n_modes} mode locations need {n_modes + 1} masses; got {n_masses}.")
        at_cell = self.locations[..., None] == jnp.arange(n_cells)
        on_modes = (at_cell * self.masses[..., :-1, None]).sum(axis=-2)
        probs = jnp.where(at_cell.any(axis=-2), on_modes, self.masses[..., -1:] / (n_cells - n_modes))
        super().__init__(probs, validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        n_cells, n_modes = self.probs.shape[-1], self.locations.shape[-1]
        covered = (self.locations[..., None] == jnp.arange(n_cells)).any(axis=-2).sum(axis=-1)
        checks = {
            f"`locations` must be distinct cells from 0 to {n_cells - 1}": covered == n_modes,
            "`masses` must sum to 1, with no mode below the floor": TruncatedSimplex(n_cells)(self.masses),
        }
        for rule, holds in checks.items():
            if isinstance(holds, jax.core.Tracer):
                if strict:
                    raise RuntimeError("Arguments cannot be validated while they are traced.")
            elif not np.all(holds):
                raise CmmError(f"ModalCategorical: {rule}.")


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


class ConditionalModes(Distribution):
    """A row of level codes, with its class summed out. The code -1 or a mask marks a gap, summed out too.

    Args:
        proportions: class probabilities. A batch of them, one for each row, gives covariates a way in.
        cell_probs: for each block, the probability of each cell in each class.
        n_levels: the number of levels of each variable.
        blocks: the variable numbers of each block.

    >>> block = jnp.array([[0.7, 0.1, 0.1, 0.1]])
    >>> rows = ConditionalModes(jnp.ones(1), [block], n_levels=[2, 2], blocks=[[0, 1]])
    >>> round(float(jnp.exp(rows.log_prob(jnp.array([0, -1])))), 4)
    0.8
    """

    arg_constraints: ClassVar = {"proportions": constraints.simplex, "cell_probs": constraints.dependent}
    pytree_aux_fields = ("_structure",)

    def __init__(
        self,
        proportions: Float[ArrayLike, "*#batch classes"],
        cell_probs: Sequence[Float[ArrayLike, "*#batch classes _cells"]],
        *,
        n_levels: Sequence[int],
        blocks: Sequence[Sequence[int]],
        validate_args: bool | None = None,
    ) -> None:
        self._structure = checked_structure(n_levels, blocks)
        self.proportions = jnp.atleast_1d(jnp.asarray(proportions, float))
        self.cell_probs = tuple(jnp.asarray(block, float) for block in cell_probs)
        needed = [(self.proportions.shape[-1], n_cells) for n_cells in self._structure.n_cells]
        if (given := [block.shape[-2:] for block in self.cell_probs]) != needed:
            raise CmmError(
                f"`cell_probs` must hold one array for each block, ending in {needed}; got {given}."
            )
        batch_shape = jnp.broadcast_shapes(self.proportions.shape[:-1], self._cell_batch)
        super().__init__(batch_shape, (len(n_levels),), validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        highest = np.array(self._structure.n_levels, np.int32) - 1
        return constraints.independent(constraints.integer_interval(MISSING, highest), 1)

    def validate_args(self, strict: bool = True) -> None:
        super().validate_args(strict)
        for block in self.cell_probs:
            CategoricalProbs(block, validate_args=False).validate_args(strict)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Int[Array, "... variables"]:
        class_key, cell_key = jax.random.split(key)
        groups = _Groups(sample_shape + self.batch_shape, self._cell_batch)
        classes = jax.random.categorical(class_key, jnp.log(groups.gather(self.proportions)))
        codes = jax.vmap(simulate_given_classes, (0, None, 0, 0))(
            jax.random.split(cell_key, len(classes)), self._structure, self._flat_cell_probs(), classes
        )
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
        groups = _Groups(jnp.broadcast_shapes(value.shape[:-1], self.batch_shape), self._cell_batch)
        if 0 in groups.shape:
            return jnp.zeros((*groups.shape, self.proportions.shape[-1]))
        codes = groups.gather(value, xp)
        known = (codes >= MISSING) & (codes < np.array(self._structure.n_levels, np.int32)) & (codes % 1 == 0)
        flat_codes = xp.where(known, codes, MISSING).astype(np.int32).reshape(-1, codes.shape[-1])
        patterns = find_patterns(self._structure, flat_codes)
        densities = jax.vmap(lambda seen, at: log_density(at, patterns._replace(row_pattern=seen)), (1, 0))(
            patterns.row_pattern.reshape(-1, *codes.shape[:2]), self._flat_cell_probs()
        )
        joint = densities + jnp.log(groups.gather(self.proportions))
        return groups.scatter(jnp.where(known.all(axis=-1, keepdims=True), joint, -jnp.inf))

    @property
    def _cell_batch(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(block.shape[:-2] for block in self.cell_probs))

    def _flat_cell_probs(self) -> Float[Array, "groups classes cells"]:
        blocks = [jnp.broadcast_to(block, self._cell_batch + block.shape[-2:]) for block in self.cell_probs]
        shape = (-1, self.proportions.shape[-1], self._structure.total_cells)
        return jnp.concatenate(blocks, axis=-1).reshape(shape)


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
    """A batch of rows as (groups, rows), where the rows of a group share their cell probabilities."""

    def __init__(self, shape: tuple[int, ...], cell_batch: tuple[int, ...]) -> None:
        self.shape, self.n_groups = shape, math.prod(cell_batch)
        shared = np.array((1,) * (len(shape) - len(cell_batch)) + cell_batch) == 1
        self.order = [*np.argsort(shared, kind="stable").tolist(), len(shape)]

    def gather(self, array: Any, xp: Any = jnp) -> Any:
        ordered = xp.broadcast_to(array, self.shape + array.shape[-1:]).transpose(self.order)
        return ordered.reshape(self.n_groups, -1, array.shape[-1])

    def scatter(self, array: Array) -> Array:
        ordered = array.reshape(*(self.shape[axis] for axis in self.order[:-1]), array.shape[-1])
        return ordered.transpose(np.argsort(self.order).tolist())
