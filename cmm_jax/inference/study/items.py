"""The items of some rows under one structure, as sparse matrices on the host."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from cmm_jax.model.measurement.modes.patterns import NOTHING_SEEN, find_patterns
from cmm_jax.model.membership.logit import TINY, ByClass
from cmm_jax.model.structure import Structure

Cells = Float[np.ndarray, "classes cells"]
Places = Bool[np.ndarray, "classes cells"]


class Items:
    """`seen` takes rows to their patterns, and `links` takes patterns to the cells that agree with them.

    If `places` mark the modes, these stay where they are, whatever the counts.
    """

    def __init__(
        self, structure: Structure, codes: Int[np.ndarray, "rows variables"], places: Places | None = None
    ) -> None:
        self.structure, self._held = structure, places
        self.row_pattern, link_pattern, link_cell = map(np.asarray, find_patterns(structure, codes))
        n_patterns, flat = int(link_pattern.max(initial=0)) + 1, self.row_pattern.T.ravel()
        ends = np.arange(0, len(flat) + 1, len(structure.blocks))
        self.seen = sparse.csr_array((np.ones(len(flat)), flat, ends), (len(codes), n_patterns))
        self.links = sparse.csr_array(
            (np.ones(len(link_cell)), (link_pattern, link_cell)), (n_patterns, structure.total_cells)
        )
        self._seen_by, self._linked_by = self.seen.T, self.links.T
        self.cell_block = np.repeat(np.arange(len(structure.blocks)), structure.n_cells)
        self.is_shared = structure.is_shared[self.cell_block]
        self._starts = np.array([span.start for span in structure.spans])
        self._places = np.arange(structure.total_cells) - self._starts[self.cell_block]

    def pattern_probs(self, cell_probs: Cells) -> Float[np.ndarray, "patterns classes"]:
        probs = np.maximum(self.links @ cell_probs.T, TINY)
        probs[NOTHING_SEEN] = 1.0
        return probs

    def log_probs(self, pattern_probs: Float[np.ndarray, "patterns classes"]) -> ByClass:
        """log p(items | class)."""
        return np.ascontiguousarray((self.seen @ np.log(pattern_probs)).T)

    def given_patterns(
        self,
        sets: sparse.csc_array,
        cell_probs: Float[np.ndarray, " cells"],
        pattern_probs: Float[np.ndarray, " patterns"],
    ) -> sparse.csr_array:
        """In one class, the chance of each set of cells (columns) given each pattern of its block (rows)."""
        joint = self.links @ sets.multiply(cell_probs[:, None])
        return sparse.csr_array(joint.multiply(1 / pattern_probs[:, None]))

    def cell_counts(
        self, cell_probs: Cells, pattern_probs: Float[np.ndarray, "patterns classes"], counts: ByClass
    ) -> Cells:
        """Each row's `counts`, spread over the cells that agree with it."""
        return cell_probs * (self._linked_by @ (self._seen_by @ counts.T / pattern_probs)).T

    def are_modes(self, shares: Cells, n_modes: Int[np.ndarray, "classes blocks"]) -> Places:
        if self._held is not None:
            return self._held
        order = np.lexsort((-shares, np.broadcast_to(self.cell_block, shares.shape)))
        is_mode = np.empty(shares.shape, bool)
        is_mode[np.arange(len(shares))[:, None], order] = self._places < n_modes[:, self.cell_block]
        return is_mode

    def maximise(self, counts: Cells, n_modes: Int[np.ndarray, "classes blocks"]) -> Cells:
        """A block's largest counts are its modes, and the other cells share what is left."""
        counts = np.where(self.is_shared, counts.sum(axis=0), counts) + TINY
        shares = counts / np.add.reduceat(counts, self._starts, axis=1)[:, self.cell_block]
        n_others = np.array(self.structure.n_cells) - n_modes
        if n_others.max() == 1:
            return shares
        is_mode = self.are_modes(shares, n_modes)
        floors = np.add.reduceat(shares * ~is_mode, self._starts, axis=1) / n_others
        return np.where(is_mode, shares, floors[:, self.cell_block])
