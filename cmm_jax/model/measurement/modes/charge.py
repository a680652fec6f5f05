"""What the extended BIC charges for choosing the modes.

Plain BIC gets the modes' places for free, and a search then finds places in noise that predict nothing.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln

# Lighter charges predicted new rows worse, and heavier ones lost true blocks in small samples.
PLACES_WEIGHT, NUMBER_WEIGHT = 0.6, 0.75


def choice_charge(
    n_cells: Int[np.ndarray, "..."], n_modes: Int[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    """In nats, for how many cells are modes and which. A block with every cell free chooses nothing."""
    places = gammaln(n_cells + 1) - gammaln(n_modes + 1) - gammaln(n_cells - n_modes + 1)
    charge = PLACES_WEIGHT * places + NUMBER_WEIGHT * np.log(n_cells - 1.0)
    return np.where(n_modes < n_cells - 1, charge, 0.0)
