"""Rows as indicators of their levels, whose products count the two-way tables.

A measured variable of standard score z counts in its two entries as (1 + z)/2 and (1 - z)/2. Cramér's V
of such a table is the correlation ratio, or for two measured variables their absolute correlation.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from cmm_jax.model.measurement.protocol import Codes
from cmm_jax.model.rows import Rows
from cmm_jax.model.structure import MISSING
from cmm_jax.value_codes import as_values

Standards = Mapping[int, tuple[float, float]]


def standards_of(rows: Rows, measured: Sequence[int]) -> Standards:
    """The mean and the deviation in these rows. A variable that does not vary in them is left out."""
    found = {}
    for variable in measured:
        values = as_values(rows.codes[:, variable])
        if (is_used := ~np.isnan(values) & (rows.weights > 0)).any() and np.ptp(values[is_used]):
            values, weights = values[is_used], rows.weights[is_used]
            centre = np.average(values, weights=weights)
            found[variable] = centre, np.sqrt(np.average((values - centre) ** 2, weights=weights))
    return dict.fromkeys(measured, (0.0, np.nan)) | found


def indicators_of(
    n_levels: Sequence[int], codes: Codes, standards: Standards
) -> Float[np.ndarray, "rows levels"]:
    """`standards` has those of the measured variables. One without a scale counts as a gap."""
    ends, measured = np.cumsum(n_levels), list(standards)
    indicators = np.zeros((len(codes), ends[-1] + 1))
    is_level = (codes != MISSING) & ~np.isin(range(len(ends)), measured)
    np.put_along_axis(indicators, np.where(is_level, codes + (ends - n_levels), ends[-1]), 1, axis=1)
    for variable, (centre, scale) in standards.items():
        scores = (as_values(codes[:, [variable]]) - centre) / scale
        indicators[:, ends[variable] - 2 : ends[variable]] = np.nan_to_num(1 + scores * [1, -1]) / 2
    return indicators[:, :-1]
