"""A NumPyro model for given blocks and mode locations, to run as it is or to build on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float, Int
from numpyro.distributions import Dirichlet

from cmm_jax.api.result import Fit
from cmm_jax.errors import CmmError
from cmm_jax.model.measurement.modes.smoothing import block_modes
from cmm_jax.model.priors import Hyperparameters, masses_from_weights, weights_from_masses
from cmm_jax.numpyro.distributions import ConditionalModes, ModalCategorical
from cmm_jax.numpyro.mixture import checked_structure
from cmm_jax.numpyro.truncated import TruncatedDirichlet

_INSIDE = 1e-3  # how far a start is moved off the edge of its support


class FixedModes:
    """The model with its blocks and mode locations held. An instance is a NumPyro model.

    Its sites are `proportions`, `masses_{class}_{block}` (the modes in the order of their locations, then
    the rest) and the observed `answers`. The priors are those of `cmm.sample`.

    Args:
        n_levels: The number of levels of each variable.
        blocks: The variable numbers of each block.
        locations: For each class and block, the cell numbers of the modes.
    """

    def __init__(
        self,
        *,
        n_levels: Sequence[int],
        blocks: Sequence[Sequence[int]],
        locations: Sequence[Sequence[Sequence[int]]],
    ) -> None:
        self._structure = checked_structure(n_levels, blocks)
        self._locations = [[np.asarray(cells) for cells in by_block] for by_block in locations]
        self._fit: Fit | None = None
        if {len(by_block) for by_block in self._locations} != {len(blocks)}:
            raise CmmError(
                f"`locations` must give each class a list of cells for each of the {len(blocks)} blocks."
            )
        for by_block in self._locations:
            for cells, n_cells in zip(by_block, self._structure.n_cells, strict=True):
                n_valid = len(np.intersect1d(cells, range(n_cells))) if cells.ndim == 1 else 0
                if not 0 < n_valid == len(cells) < n_cells:
                    raise CmmError(
                        f"The modes of a block of {n_cells} cells must be 1 to {n_cells - 1} distinct cell "
                        f"numbers from 0 to {n_cells - 1}; got {cells.tolist()}."
                    )

    @classmethod
    def from_fit(cls, fit: Fit) -> FixedModes:
        """The fit's blocks and mode locations. Each block's modes are in the order of `fit.modes`.

        A block that the classes share has one site, that of class 0.
        """
        if fit._codebook.numeric:
            raise CmmError(
                f"FixedModes serves nominal columns only, and this fit has {fit._codebook.other_kinds} "
                "ones. Use `cmm.sample(table, model=fit)`, or `OrderedScales` in a model of your own."
            )
        structure = fit._estimate.structure
        locations: list[list[Any]] = [[] for _ in range(fit.n_classes)]
        for modes in block_modes(fit._estimate.modes):
            locations[modes.class_].append(modes.cells - structure.spans[modes.block].start)
        model = cls(n_levels=structure.n_levels, blocks=structure.blocks, locations=locations)
        model._fit, model._structure = fit, structure
        return model

    def __call__(
        self, codes: Int[ArrayLike, "rows variables"] | None = None, *, n_rows: int | None = None
    ) -> None:
        """Observe `codes`, or without them draw `n_rows` rows."""
        if (codes is None) == (n_rows is None):
            raise CmmError(
                "Give the model either `codes`, to observe them, or `n_rows`, to draw that many rows."
            )
        n_classes = len(self._locations)
        prior = Dirichlet(np.full(n_classes, Hyperparameters().proportions))
        rows = self.mixture(numpyro.sample("proportions", prior) if n_classes > 1 else jnp.ones(1))
        with numpyro.plate("row", n_rows if codes is None else np.shape(codes)[0]):
            numpyro.sample("answers", rows, obs=codes)

    def mixture(self, proportions: Float[ArrayLike, "*batch classes"]) -> ConditionalModes:
        """Sample the masses, and return the distribution of a row. Call it outside the plate of rows."""
        structure = self._structure
        cell_probs = [self._sample_classes(block) for block in range(len(structure.blocks))]
        return ConditionalModes(proportions, cell_probs, n_levels=structure.n_levels, blocks=structure.blocks)

    def encode(self, table: Any) -> Int[np.ndarray, "rows variables"]:
        """The level codes of a table with the fit's columns; -1 is a missing value."""
        return self._fitted("encode")._codebook.encode(table)[0]

    def initial_values(self) -> dict[str, Array]:
        """The fit's estimates, for `numpyro.infer.init_to_value`."""
        fit = self._fitted("initial_values")
        values = {"proportions": _inside(fit.proportions)}
        for modes in block_modes(fit._estimate.modes):
            if modes.class_ and modes.block in self._structure.shared:
                continue
            n_cells = self._structure.n_cells[modes.block]
            weights = weights_from_masses(jnp.append(modes.probs, modes.floor * len(modes.others)), n_cells)
            values[_site(modes.class_, modes.block)] = masses_from_weights(_inside(weights), n_cells)
        return values

    def _sample_classes(self, block: int) -> Float[Array, "classes cells"]:
        classes = range(len(self._locations))
        if block in self._structure.shared:
            return jnp.stack([self._sample_block(0, block)] * len(classes), axis=-2)
        return jnp.stack([self._sample_block(class_, block) for class_ in classes], axis=-2)

    def _sample_block(self, class_: int, block: int) -> Float[Array, " cells"]:
        cells, n_cells = self._locations[class_][block], self._structure.n_cells[block]
        masses = numpyro.sample(_site(class_, block), TruncatedDirichlet(np.ones(len(cells) + 1), n_cells))
        return ModalCategorical(masses, cells, n_cells).probs

    def _fitted(self, method: str) -> Fit:
        if self._fit is None:
            raise CmmError(f"`{method}` needs a model made by FixedModes.from_fit.")
        return self._fit


def _site(class_: int, block: int) -> str:
    return f"masses_{class_}_{block}"


def _inside(point: Any) -> Array:
    return (1 - _INSIDE) * jnp.asarray(point) + _INSIDE / len(point)
