"""How often each kernel runs. The warm-up sets that by what the kernels achieve, never by a clock."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from cmm_jax.inference.posterior.clusterings.landmarks import landmark_slots
from cmm_jax.inference.posterior.kernels.state import Accepted, Effort, Scalar
from cmm_jax.inference.posterior.target import Target

_FEW_VARIABLES = 4  # with no more than these, blind moves try every partition often
_FEW_ROWS = 500  # on fewer, sweeps and regrouping save less time than it takes to compile them
_OFTEN = 0.15  # the share of jumps accepted that earns them their most effort
_USEFUL_MOVES, _USEFUL_EXCHANGES, _USEFUL_REGROUPINGS = 0.004, 0.1, 0.02  # the same, for a try or a round
_STUCK = 0.1  # changes of the blocks in a step, below which they need regrouping
_CORRELATION = 0.15  # between a step's class sizes and the next's, which the sweeps aim at
_FEWEST_SWEEPS, _MOST_SWEEPS = 2, 32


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
    target: Target,
    effort: Effort,
    accepted: Accepted,
    n_steps: int,
    sizes: Float[np.ndarray, "chains draws classes"],
    *,
    is_last: bool,
) -> Effort:
    """After so many steps in all. No kernel that could free a stuck chain is ever stopped."""
    full = first_effort(target)

    def worth(name: str, useful: float) -> float:
        """The kernel's successes over those that earn it its full effort. Few tries say little against it."""
        tries = n_steps * float(getattr(effort, name) or 0)
        return (getattr(accepted, name) + 0.5) / (tries * useful + 0.5)

    def scaled(most: Scalar | float, share: float, least: float) -> np.ndarray:
        return np.array(min(most, max(most * share, least)), float)

    moves, exchanges, jumps = (
        worth("moves", _USEFUL_MOVES),
        worth("exchanges", _USEFUL_EXCHANGES),
        worth("jumps", _OFTEN),
    )
    if is_last and lists_blocks(
        target
    ):  # jumps change the blocks too, so where they often succeed the rest can be few
        full = full._replace(moves=full.moves / 2) if jumps > 1 else full._replace(exchanges=np.ones(()))
    is_stuck = accepted.moves + accepted.exchanges < _STUCK * n_steps
    regroupings = scaled(
        2 if is_stuck else 1 / 8, worth("regroupings", _USEFUL_REGROUPINGS), 1 / 8 if is_last else 1 / 2
    )
    return Effort(
        moves=scaled(min(full.moves, 2 * effort.moves), moves, 1 / 4),
        exchanges=scaled(full.exchanges, exchanges, 1 / 32),
        jumps=full.jumps and np.minimum(scaled(3, jumps, 1 / 8), 3 if is_last else full.jumps),
        regroupings=full.regroupings and regroupings,
        sweeps=effort.sweeps
        and np.array(np.clip(effort.sweeps * _slowness(sizes), _FEWEST_SWEEPS, _MOST_SWEEPS)),
    )


def _slowness(sizes: Float[np.ndarray, "chains draws classes"]) -> float:
    """The factor on the sweeps that would bring the correlation to its aim. Sorted sizes need no labels."""
    if sizes.shape[1] < 8:
        return 1.0
    sizes = np.sort(sizes, axis=2)
    change, spread = (np.diff(sizes, axis=1) ** 2).mean(axis=(0, 1)), sizes.var(axis=1).mean(axis=0)
    correlation = np.max(1 - change[spread > 0] / spread[spread > 0] / 2, initial=_CORRELATION**2)
    return float(np.log(_CORRELATION) / np.log(min(correlation, _CORRELATION**0.25)))
