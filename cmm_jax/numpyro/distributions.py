"""One block with modes, and the mixture of blocks with the class summed out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.distributions import CategoricalProbs, constraints

from cmm_jax.errors import CmmError
from cmm_jax.model.measurement.modes.likelihood import log_density
from cmm_jax.model.measurement.modes.patterns import find_patterns
from cmm_jax.model.measurement.modes.simulate import simulate_given_classes
from cmm_jax.numpyro.mixture import RowMixture, checked_structure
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


class ConditionalModes(RowMixture):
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
        batch_shape = jnp.broadcast_shapes(self.proportions.shape[:-1], self._class_batch)
        super().__init__(batch_shape, (len(n_levels),), validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        super().validate_args(strict)
        for block in self.cell_probs:
            CategoricalProbs(block, validate_args=False).validate_args(strict)

    @property
    def _class_batch(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(block.shape[:-2] for block in self.cell_probs))

    def _params(self) -> Float[Array, "groups classes cells"]:
        blocks = [jnp.broadcast_to(block, self._class_batch + block.shape[-2:]) for block in self.cell_probs]
        shape = (-1, self.proportions.shape[-1], self._structure.total_cells)
        return jnp.concatenate(blocks, axis=-1).reshape(shape)

    def _log_densities(
        self, codes: Int[Array, "groups rows variables"]
    ) -> Float[Array, "groups rows classes"]:
        patterns = find_patterns(self._structure, codes.reshape(-1, codes.shape[-1]))
        return jax.vmap(lambda seen, at: log_density(at, patterns._replace(row_pattern=seen)), (1, 0))(
            patterns.row_pattern.reshape(-1, *codes.shape[:2]), self._params()
        )

    def _simulate(self, key: PRNGKeyArray, params: Array, classes: Int[Array, " rows"]) -> Array:
        return simulate_given_classes(key, self._structure, params, classes)
