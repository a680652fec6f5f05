"""Rows of ordered items, with the class and each block's trait summed out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.distributions import constraints

from cmm_jax.arguments import whole_number
from cmm_jax.errors import CmmError
from cmm_jax.model.measurement.scales import likelihood
from cmm_jax.model.measurement.scales.layout import LOADING, LOCATION, Layout, lay_out
from cmm_jax.numpyro.mixture import RowMixture, checked_structure


class OrderedScales(RowMixture):
    """A row of ordered level codes, in which -1 or a mask marks a gap.

    The items of a block share a standard normal trait t. In class k, item j with L levels takes level l with
    a probability in proportion to exp(logits[j][k, l] + loadings[j] * t * (l - (L - 1) / 2)).

    Args:
        proportions: class probabilities. A batch of them, one for each row, gives covariates a way in.
        logits: for each item, those of its levels in each class where the trait is 0.
        loadings: one for each item. That of an item alone in its block is not used.
        blocks: the item numbers of each block.
        n_nodes: the odd number of points on which a trait is summed out. Long or steep scales need more.

    >>> even = jnp.zeros((1, 2))
    >>> rows = OrderedScales(jnp.ones(1), [even, even], jnp.array([2.0, 2.0]), blocks=[[0, 1]])
    >>> round(float(jnp.exp(rows.log_prob(jnp.array([1, 1])))), 2)
    0.35
    """

    arg_constraints: ClassVar = {
        "proportions": constraints.simplex,
        "logits": constraints.dependent,
        "loadings": constraints.real_vector,
    }
    pytree_aux_fields = ("_n_nodes",)

    def __init__(
        self,
        proportions: Float[ArrayLike, "*#batch classes"],
        logits: Sequence[Float[ArrayLike, "*#batch classes _levels"]],
        loadings: Float[ArrayLike, "*#batch items"],
        *,
        blocks: Sequence[Sequence[int]],
        n_nodes: int = 33,
        validate_args: bool | None = None,
    ) -> None:
        self.proportions = jnp.atleast_1d(jnp.asarray(proportions, float))
        self.logits = tuple(jnp.atleast_2d(jnp.asarray(item, float)) for item in logits)
        self.loadings = jnp.atleast_1d(jnp.asarray(loadings, float))
        self._structure = checked_structure([item.shape[-1] for item in self.logits], blocks)
        self._n_nodes, n_classes = whole_number(n_nodes, "n_nodes", 3), self.proportions.shape[-1]
        if n_nodes % 2 == 0:
            raise CmmError(f"`n_nodes` must be odd; got {n_nodes}.")
        if self.loadings.shape[-1] != len(logits) or any(one.shape[-2] != n_classes for one in self.logits):
            raise CmmError(
                f"Each item needs a loading, and logits for {n_classes} classes. `loadings` has the shape "
                f"{self.loadings.shape}, and `logits` end in {[item.shape[-2:] for item in self.logits]}."
            )
        batch_shape = jnp.broadcast_shapes(self.proportions.shape[:-1], self._class_batch)
        super().__init__(batch_shape, (len(logits),), validate_args=validate_args)

    @property
    def _class_batch(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.loadings.shape[:-1], *(item.shape[:-2] for item in self.logits))

    @property
    def _layout(self) -> Layout:
        n_classes = self.proportions.shape[-1]
        return lay_out(self._structure, (), True, self._n_nodes, n_classes, n_classes, 1)

    def _params(self) -> Float[Array, "groups classes columns"]:
        layout, n_items = self._layout, len(self.logits)
        terms = jnp.zeros((*self._class_batch, len(layout.is_class), *layout.is_own.shape))
        for item, own in enumerate(self.logits):
            polynomials = layout.basis[item, : own.shape[-1], LOCATION:]
            terms = terms.at[..., item, LOCATION:].set(own @ polynomials / own.shape[-1])
        loadings = self.loadings * layout.is_common[:n_items, LOADING]
        terms = terms.at[..., :n_items, LOADING].set(loadings[..., None, :])
        return terms.reshape(-1, len(layout.is_class), layout.is_own.size)

    def _log_densities(self, codes: Int[Array, "groups rows items"]) -> Float[Array, "groups rows classes"]:
        layout = jax.tree.map(jnp.asarray, self._layout)
        levels = jnp.pad(codes + 1, ((0, 0), (0, 0), (0, len(layout.block) - len(self.logits))))
        return jax.vmap(lambda at, own: likelihood.log_density(at, likelihood.Answers(own.T, layout)))(
            self._params(), levels
        )

    def _simulate(self, key: PRNGKeyArray, params: Array, classes: Int[Array, " rows"]) -> Array:
        layout = jax.tree.map(jnp.asarray, self._layout)
        return likelihood.simulate(params, layout, key, classes)[:, : len(self.logits)]
