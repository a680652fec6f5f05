"""What the kernels read, change and report."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from cmm_jax.inference.gibbs.blocks import Partition
from cmm_jax.inference.gibbs.counts import Given, Latent
from cmm_jax.inference.gibbs.exchanges import Exchanges
from cmm_jax.inference.gibbs.model_draw import Drawn
from cmm_jax.inference.gibbs.sweep_data import SweepData
from cmm_jax.inference.gibbs.sweep_settings import Rules
from cmm_jax.inference.posterior.membership import Coefficients
from cmm_jax.model.structure import Parameters

if TYPE_CHECKING:
    from cmm_jax.inference.posterior.kernels.jump import JumpProposal

Scalar = Shaped[Array | np.ndarray, ""]
Draw = Callable[[Given], Drawn]
_NONE = np.zeros((), np.int32)


class State(NamedTuple):
    """`parameters` lay the cells out as `Structure` does, with zeros after them. `n_modes` has a row for
    each block's first variable. `latent` lives only within a step, since the next one draws it afresh.
    """

    partition: Partition
    parameters: Parameters
    n_modes: Int[Array | np.ndarray, "variable_slots class_slots"]
    coefficients: Coefficients | None = None
    next_landmark: Scalar = _NONE  # to be scored
    latent: Latent | None = None

    def at(self, drawn: Drawn) -> State:
        partition, scores = drawn.scored[:2]
        return self._replace(partition=partition, parameters=drawn.parameters, n_modes=scores.n_modes)


class Effort(NamedTuple):
    """How often each kernel runs in a step, on average. One that is None is not even compiled."""

    moves: Scalar  # blind ones, within `blocks`
    exchanges: Scalar = np.zeros(())  # rounds of them, within `blocks`
    jumps: Scalar | None = None
    regroupings: Scalar | None = None
    sweeps: Scalar | None = None
    scorings: Scalar = np.zeros(())
    blocks: Scalar = np.ones(())

    def alone(self, **rates: Any) -> Effort:
        """These kernels and no others, in the same program."""
        return Effort._make(rate if rate is None else np.zeros(()) for rate in self)._replace(**rates)

    def due(self, number: Scalar) -> Effort:
        """The whole numbers for one step. They are the same in all chains, which can then run as one."""
        return jax.tree.map(
            lambda rate: (jnp.floor((number + 1) * rate) - jnp.floor(number * rate)).astype(jnp.int32), self
        )


class Setting(NamedTuple):
    """What all chains read and none changes. `number` is that of the step."""

    data: SweepData
    rules: Rules
    effort: Effort
    exchanges: Exchanges | None = None
    jumps: JumpProposal | None = None
    powers: Float[Array | np.ndarray, " steps"] | None = None  # of an annealed run
    number: Scalar = np.zeros((), np.int64)


class Accepted(NamedTuple):
    moves: Scalar = _NONE
    exchanges: Scalar = _NONE
    jumps: Scalar = _NONE
    regroupings: Scalar = _NONE


class Info(NamedTuple):
    """A kernel leaves at 0 what is not its business, so a step's report is the sum of its kernels'."""

    accepted: Accepted = Accepted()
    score: Scalar = np.zeros(())  # log p(filled rows, classes | blocks)
    log_mass: Scalar = np.zeros(())  # the same with classes and gaps summed out, by Chib's identity
    log_ratios: Float[Array | np.ndarray, " 2"] = np.zeros(2)  # of the target to a proposal, here and there
