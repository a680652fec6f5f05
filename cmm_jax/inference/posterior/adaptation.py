"""How often each kernel runs. The warm-up sets that by what the kernels achieve, never by a clock."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from cmm_jax.inference.posterior.clusterings.landmarks import landmark_slots
from cmm_jax.inference.posterior.kernels.state import Accepted, Effort, Scalar
from cmm_jax.inference.posterior.target import Target

_FEW_VARIABLES = 4  # with no more than these, blind moves try every partition often
_FEW_ROWS = 500  # on fewer, sweeps and regrouping save less time than it takes to compile them
# The successes for each try, or each round of exchanges, that earn a kernel its full effort.
_USEFUL = {"moves": 0.004, "exchanges": 0.1, "jumps": 0.15, "regroupings": 0.02}
_STUCK = 0.1  # changes of the blocks in a step, below which they need regrouping
_CORRELATION = 0.1  # between a step's class sizes and the next's, which the sweeps aim at
_FEWEST_SWEEPS, _MOST_SWEEPS = 4, (12, 48)  # in the warm-up, whose draws are not used, and after it

Sizes = Float[np.ndarray, "chains draws classes"]


def lists_blocks(target: Target) -> bool:
    return bool(target.shape.move_slots) and target.data.n_variables > _FEW_VARIABLES


def first_effort(target: Target) -> Effort:
    is_large = target.exact and target.rows.weights.sum() >= _FEW_ROWS
    return Effort(
        moves=np.array(target.shape.move_slots / (2 if lists_blocks(target) else 1)),
        exchanges=np.array(1 / 3),
        jumps=np.array(0.5) if landmark_slots(target) else None,
        regroupings=np.array(0.5) if is_large and target.shape.move_slots else None,
        sweeps=np.array(4.0) if is_large else None,
    )


def adapted(
    target: Target, effort: Effort, accepted: Accepted, sizes: Sizes, thin: int, is_last: bool
) -> Effort:
    """After a window of the warm-up. No kernel that could free a stuck chain is ever stopped."""
    most, n_steps = first_effort(target), sizes[..., 0].size * thin

    def worth(name: str) -> float:
        """Its successes over the useful number. Few tries say little against a kernel."""
        return (getattr(accepted, name) + 0.5) / (
            n_steps * (getattr(effort, name) or 0) * _USEFUL[name] + 0.5
        )

    def scaled(name: str, full: Scalar | float, least: float) -> np.ndarray:
        return np.array(min(full, max(full * worth(name), least)), float)

    if is_last and lists_blocks(target):
        # Jumps change the blocks too, so where they often succeed the other moves can be few.
        is_jumping = most.jumps and worth("jumps") > 1
        most = most._replace(moves=most.moves / 2) if is_jumping else most._replace(exchanges=np.ones(()))
    # Where nothing else changes the blocks, regrouping is the warm-up's search for the best ones.
    is_stuck, searching = accepted.moves + accepted.exchanges < _STUCK * n_steps, target.data.n_variables / 10
    regroupings = scaled("regroupings", 2, 1 / 8) if is_last else np.array(min(searching, 4.0))
    return Effort(
        moves=scaled("moves", min(most.moves, 2 * effort.moves), 1 / 4),
        exchanges=scaled("exchanges", most.exchanges, 1 / 32),
        jumps=most.jumps and np.minimum(scaled("jumps", 3, 1 / 8), 3 if is_last else most.jumps),
        regroupings=most.regroupings and np.where(is_stuck, regroupings, 1 / 8),
        sweeps=effort.sweeps
        and np.clip(effort.sweeps * _slowness(sizes), _FEWEST_SWEEPS, _MOST_SWEEPS[is_last]),
    )


def _slowness(sizes: Sizes) -> float:
    """The factor on the sweeps that would bring the correlation to its aim. Sorted sizes need no labels."""
    if sizes.shape[1] < 8:
        return 1.0
    sizes = np.sort(sizes, axis=2)
    change, spread = (np.diff(sizes, axis=1) ** 2).mean(axis=(0, 1)), sizes.var(axis=1).mean(axis=0)
    correlation = np.max(1 - change[spread > 0] / spread[spread > 0] / 2, initial=_CORRELATION**2)
    return float(np.log(_CORRELATION) / np.log(min(correlation, _CORRELATION**0.25)))
