"""A truncated Dirichlet prior on the masses that is not flat, and the constants that normalise it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import gammaincc, gammaln, logsumexp

_SPACING = 1 / 16


class Concentration(NamedTuple):
    """For a block of each of some `sizes`, and each number of modes l, `log_weights` stand where the flat
    prior has log l!. They are log Γ((l + 1)γ) less the log of m times the integral without any counts.
    """

    value: Float[Array | np.ndarray, ""]
    sizes: Int[Array | np.ndarray, " sizes"]
    log_weights: Float[Array | np.ndarray, "sizes slots"]

    @classmethod
    def of(cls, value: float, n_levels: Sequence[int], n_slots: int) -> Concentration:
        """For every block that variables with these levels can form. A table of constants, made once."""
        sizes = {1}
        for levels in n_levels:
            sizes |= {size * levels for size in sizes if size * levels <= n_slots}
        log_weights = np.zeros((len(sizes), n_slots))
        for line, n_cells in zip(log_weights, sorted(sizes), strict=True):
            n_modes = np.arange(n_cells)
            log_integrals = _log_integrals(value, n_cells) + n_modes * gammaln(value)
            line[:n_cells] = gammaln((n_modes + 1) * value) - np.log(n_cells) - log_integrals
        return cls(np.array(value, float), np.array(sorted(sizes), np.int32), log_weights)

    def weights_for(self, n_cells: Int[Array, ""] | int, n_slots: int) -> Float[Array, " slots"]:
        return self.log_weights[(self.sizes < n_cells).sum(), :n_slots]  # type: ignore[return-value]


def _log_integrals(value: float, n_cells: int) -> Float[np.ndarray, " numbers_of_modes"]:
    """Of t^(γ - 1) e^(-(m - l)t) P(Gamma(γ) > t)^l, on a scale that is logarithmic near 0 and then a root."""
    even = np.arange(-np.log(16 / min(value, 1)), np.sqrt(n_cells * value) + 8, _SPACING)
    bent = even - np.exp(-even)
    root = np.logaddexp(bent, 0)
    t, n_modes = root**2 / n_cells, np.arange(n_cells)[:, None]
    log_steps = np.log(2 * _SPACING * (1 + np.exp(-even)) / root) + bent - root  # in log t
    log_above = np.log(gammaincc(value, t).clip(1e-300))
    return logsumexp(value * np.log(t) - (n_cells - n_modes) * t + n_modes * log_above + log_steps, axis=1)
