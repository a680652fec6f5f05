"""The prior of ordered items: independent normal terms, and loadings whose trait has no sign of its own."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cmm_jax.model.charts import Normal, Placed, Position
from cmm_jax.model.measurement.scales.layout import LOADING
from cmm_jax.model.measurement.scales.scale_model import ScaleModel
from cmm_jax.model.priors import Hyperparameters


class ScaleChart(NamedTuple):
    """The likelihood does not mind a trait's sign, so each is turned to agree with the `fitted` loadings.

    A pair has one coordinate c and the loadings |c| and c, so its items may agree or disagree.
    """

    terms: Normal
    leads_pair: Bool[Array | np.ndarray, " items"]
    block: Int[Array | np.ndarray, " items"]
    fitted: Float[Array | np.ndarray, " items"]

    @classmethod
    def of(cls, model: ScaleModel, priors: Hyperparameters) -> ScaleChart:
        """A term's deviation is set by how far it moves the log odds of neighbouring levels."""
        layout, n_items = model.layout, len(model.structure.n_levels)
        steps = np.diff(layout.basis[:n_items], axis=1)
        sizes = np.sqrt(np.mean(steps**2, axis=1, where=np.asarray(layout.is_level)[:n_items, 1:, None]))
        deviations = priors.terms / np.where(sizes > 0, sizes, 1)
        deviations[:, LOADING] = priors.loadings
        # Under a prior nothing is on the boundary.
        numbers = model.with_params(0 * model.params).free(np.ones(len(model.params)), 0).numbers
        partner, terms = np.asarray(layout.partner[:n_items]), model.terms.copy()
        leads_pair = partner > np.arange(n_items)
        terms[:, leads_pair, LOADING] = (np.sign(model.loadings) * model.loadings[partner])[leads_pair]
        normal = Normal.of(terms.reshape(numbers.shape), numbers, deviations.ravel())
        return cls(normal, leads_pair, model.structure.labels, model.loadings)

    @property
    def start(self) -> Position:
        return self.terms.start

    def draw(self, key: PRNGKeyArray) -> Position:
        return self.terms.draw(key)

    def at(self, position: Position) -> Placed:
        params, log_prior = self.terms.at(position)
        terms = params.reshape(len(params), len(self.block), -1)
        loadings = jnp.where(self.leads_pair, abs(terms[0, :, LOADING]), terms[0, :, LOADING])
        # A pair's first item decides, since its two products with the fit can cancel.
        agreement = loadings * self.fitted * (1 + self.leads_pair)
        turned = jax.ops.segment_sum(agreement, self.block, len(self.block))[self.block] < 0
        terms = terms.at[..., LOADING].set(jnp.where(turned, -loadings, loadings))
        return terms.reshape(params.shape), log_prior
