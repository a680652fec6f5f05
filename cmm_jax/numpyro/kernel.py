"""The package's sampler as a NumPyro kernel."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.mcmc import MCMC, MCMCKernel
from numpyro.util import is_prng_key

from cmm_jax.api.posterior_options import plan_row_groups, pose, require_nominal
from cmm_jax.api.sample import conclude
from cmm_jax.errors import CmmError, warn
from cmm_jax.inference.gibbs.blocks import flat_blocks
from cmm_jax.inference.posterior.clusterings.grouping import memberships_of
from cmm_jax.inference.posterior.clusterings.landmarks import matching_orders
from cmm_jax.inference.posterior.clusterings.unsettled import unsettled_odds
from cmm_jax.inference.posterior.draws import Recorder
from cmm_jax.inference.posterior.kernels.compose import step
from cmm_jax.inference.posterior.kernels.state import Info, State
from cmm_jax.inference.posterior.protocol import Lengths
from cmm_jax.inference.posterior.quantities import is_shared
from cmm_jax.inference.posterior.recording import describe
from cmm_jax.inference.posterior.stages import GibbsChains, Sampler
from cmm_jax.inference.posterior.target import Target
from cmm_jax.inference.posterior.walkers import Trace, Walker, trace_of
from cmm_jax.model.structure import Parameters
from cmm_jax.numpyro.sites import quantities_of
from cmm_jax.runtime.fast_keys import fast_key
from cmm_jax.runtime.shapes import stack

_N_STARTS = 8
_LEARNING = Lengths(warmup=250, draws=0, thin=1)
_DRAWS_AT_ONCE = 256
_MOST_BLUR = 0.2


class GibbsState(NamedTuple):
    z: dict[str, Array]
    visit: Trace
    state: State
    n_steps: Array
    rng_key: PRNGKeyArray


class CollapsedGibbs(MCMCKernel):
    """The sampler of `cmm.sample`, for `numpyro.infer.MCMC`. It needs `numpyro.enable_x64()`.

    The kernel holds the table, so `MCMC.run` takes a key and nothing else. Its sites are `proportions`,
    `level_probs`, `block`, `n_modes`, with covariates `coefficients`, and with shared blocks `shared`.
    Eight unrelated runs are warmed up here, and given matching class numbers. Each chain starts at a point of
    its own near one of them; vectorised chains take them in turn. Labels may still switch later, which
    `to_arviz` undoes.

    Args:
        table: As for `cmm.sample`.
        n_classes: The number of classes, unless `model` is given.
        **options: The options of `cmm.sample` that describe the table and the model, such as `evidence`,
            `model`, `blocks`, `share` and `exclude`. `seed` decides the starts and the predictive draws.
    """

    model = None  # ArviZ asks every kernel for its NumPyro model
    sample_field = "z"
    default_fields = ("z", "visit")

    def __init__(self, table: Any, n_classes: int | None = None, **options: Any) -> None:
        _require_float64()
        self._problem = pose(table, n_classes, chains=_N_STARTS, checkpoint=None, **options)
        remedy = "Use `cmm.sample`, or `OrderedScales` in a model of your own."
        require_nominal(self._problem.encoded, "CollapsedGibbs", remedy)
        warn(self._problem.encoded.notices + self._problem.notices)
        target = self._problem.target
        assert isinstance(target, Target)
        self._target = target
        chains = GibbsChains(target)
        *_, sampler = chains.warm_up(chains.start(_LEARNING.warmup, lambda: False), _LEARNING, lambda: False)
        self._setting, self._starts = (
            jax.device_get(chains.setting(sampler)),
            stack(_aligned(target, sampler)),
        )
        self._clusterings = sampler.clusterings

    def init(
        self, rng_key: PRNGKeyArray, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> GibbsState:
        _require_float64()
        if init_params is not None or model_args or model_kwargs:
            raise CmmError(
                "CollapsedGibbs holds its table and finds its own starts: call mcmc.run(key) alone."
            )
        if is_prng_key(rng_key):  # NumPyro does not tell which chain this is
            return self._start(rng_key, jax.random.randint(jax.random.fold_in(rng_key, 0), (), 0, _N_STARTS))
        return jax.vmap(self._start)(rng_key, jnp.arange(len(rng_key)) % _N_STARTS)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        if is_prng_key(state.rng_key):
            return self._step(state)
        # Under vmap every chain takes every branch, which only pays on an accelerator.
        on_cpu = jax.default_backend() == "cpu"
        return jax.lax.map(self._step, state) if on_cpu else jax.vmap(self._step)(state)

    def to_arviz(self, mcmc: MCMC, *, row_draws: int | None = None) -> Any:
        """The draws of `mcmc` in the container that `cmm.sample` returns, with label switching undone."""
        if mcmc.sampler is not self or mcmc.last_state is None:
            raise CmmError("`mcmc` must have been made with this kernel, and run.")
        visits = jax.device_get(mcmc.get_extra_fields(group_by_chain=True)["visit"])
        n_chains, n_draws = visits.score.shape
        row_groups = plan_row_groups(self._problem, n_chains, n_draws, row_draws)
        recorder = Recorder(self._target, n_draws, row_groups.kept)
        for first in range(0, n_draws, _DRAWS_AT_ONCE):
            recorder.add(describe(self._target, _part(visits, np.s_[:, first : first + _DRAWS_AT_ONCE])))
        run: dict[str, Any] = {
            "warmup": mcmc.num_warmup,
            "thin": mcmc.thinning,
            "stopped": "draws",
            "sweeps": mcmc.num_samples,
            "superchains": _N_STARTS
            if mcmc.chain_method == "vectorized" and n_chains >= 2 * _N_STARTS
            else n_chains,
        }
        draws, ends = recorder.result(), jax.device_get(mcmc.last_state.state)
        states = (
            [_part(ends, chain) for chain in range(run["superchains"])]
            if np.ndim(ends.next_landmark)
            else [ends]
        )
        rng = np.random.default_rng(self._target.plan.seed)
        chains = [Walker.at(state, rng) for state in states]
        odds = unsettled_odds(self._target, self._clusterings, chains, self._setting, draws.memberships)
        idata, cautions = conclude(self._problem, draws, row_groups, run | {"unsettled": len(odds)})
        warn([*row_groups.notices, *cautions])
        return idata

    def _start(self, key: PRNGKeyArray, number: Array) -> GibbsState:
        """Mixing in some of the uniform law blurs the classes, and keeps each block's modes."""
        (blur_key, key), state = jax.random.split(key), _part(jax.tree.map(jnp.asarray, self._starts), number)
        blocks = flat_blocks(
            jax.tree.map(jnp.asarray, self._setting.data), state.partition, self._target.shape.cell_slots
        )
        blur, (proportions, cell_probs) = _MOST_BLUR * jax.random.uniform(blur_key), state.parameters
        uniform = jnp.where(cell_probs > 0, 1 / blocks.block_cells[blocks.cell_block], 0.0)
        parameters = Parameters(
            (1 - blur) * proportions + blur / len(proportions), (1 - blur) * cell_probs + blur * uniform
        )
        state = state._replace(parameters=parameters)
        return self._state(
            key, state, trace_of(state, jax.tree.map(jnp.asarray, Info()), jnp.int32(0)), jnp.int64(0)
        )

    def _step(self, now: GibbsState) -> GibbsState:
        key, step_key = jax.random.split(now.rng_key)
        words, setting = (
            jax.random.bits(step_key, (2,), jnp.uint32),
            self._setting._replace(number=now.n_steps),
        )
        state, info = step(fast_key(words), now.state, setting, self._target.shape)
        return self._state(
            key, state, trace_of(state, info, now.visit.n_jumps + info.accepted.jumps), now.n_steps + 1
        )

    def _state(self, key: PRNGKeyArray, state: State, seen: Trace, n_steps: Array) -> GibbsState:
        target = self._target
        sites = quantities_of(seen, state.partition, target.plan.n_levels, target.shape.widths[-1])
        named = {name: value for name, value in sites._asdict().items() if value is not None}
        if target.shares:
            named["shared"] = is_shared(sites.level_probs, target.plan.n_levels)
        if sites.coefficients is not None:
            named["coefficients"] = (sites.coefficients - sites.coefficients[0]) @ target.whitening.T
        return GibbsState(named, seen, state, n_steps, key)


def _aligned(target: Target, sampler: Sampler) -> list[State]:
    """The chains, with the class numbers of the landmarks."""
    states = [walker.state for walker in sampler.walkers]
    if target.fitted is not None:
        return states
    memberships = memberships_of(target, stack([trace_of(one, Info(), np.zeros(())) for one in states]))
    orders = matching_orders(target, sampler.landmarks, list(memberships))
    return [
        one._replace(
            parameters=_part(one.parameters, order),
            n_modes=one.n_modes[:, order],
            coefficients=_part(one.coefficients, order),
        )
        for one, order in zip(states, orders[-len(states) :], strict=True)
    ]


def _part(arrays: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], arrays)


def _require_float64() -> None:
    if not jax.enable_x64.value:
        raise CmmError(
            "CollapsedGibbs compares scores that float32 cannot tell apart. Call numpyro.enable_x64() first, "
            "or use cmm.sample, which needs no setting."
        )
