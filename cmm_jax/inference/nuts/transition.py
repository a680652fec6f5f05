"""One chain's transitions by NumPyro's NUTS, wholly on the device."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from cmm_jax.inference.nuts.density import Density, potential
from cmm_jax.inference.nuts.metric import Metric
from cmm_jax.model.prediction import Point
from cmm_jax.runtime.fast_keys import fast_key

SEGMENT_DRAWS = 32
DEEPEST_TREE = 8
_ACCEPTANCE = 0.8

Scalar = Float[Array | np.ndarray, ""]
Count = Int[Array | np.ndarray, ""]
Vector = Float[Array | np.ndarray, " coordinates"]


class Particle(NamedTuple):
    """A transition's randomness depends on `key` and `n_done` alone, so segments can be cut anywhere.

    `tuning` is the state of NumPyro's dual averaging, which begins with the log step size and its mean.
    """

    key: UInt32[Array | np.ndarray, " 2"]
    n_done: Count
    point: Vector
    potential: Scalar
    gradient: Vector
    tuning: tuple[Any, ...]
    n_divergent: Count  # after the warm-up


class Visit(NamedTuple):
    """What is recorded of a draw; with leading axes, of several. The `stats` have ArviZ's names."""

    point: Vector
    gradient: Vector
    params: Point
    stats: dict[str, Any]


class Course(NamedTuple):
    """What all chains read in one segment."""

    density: Density
    metric: Metric
    tunes: Bool[Array | np.ndarray, ""]
    n_draws: Count
    thin: Count


def new_tuning(log_step: Any) -> tuple[np.ndarray, ...]:
    own = np.array(log_step, float)
    return own, own, np.zeros(()), np.zeros((), np.int64), own


def walk(static: tuple[Any, str], particle: Particle, course: Course) -> tuple[Particle, Visit]:
    """A segment, whose length is traced. `static` has the membership's class and NumPyro's version."""
    from numpyro.infer.hmc import hmc  # slow to import, and the other samplers do not need it
    from numpyro.infer.hmc_util import dual_averaging
    from numpyro.infer.util import ParamInfo

    density, (centre, root) = course.density, course.metric
    begin, move = hmc(lambda point: potential(static[0], centre + root @ point, density), algo="NUTS")

    def transition(now: Particle) -> tuple[Particle, dict[str, Array]]:
        state = begin(
            ParamInfo(now.point, now.potential, now.gradient),
            num_warmup=0,
            step_size=jnp.exp(jnp.where(course.tunes, now.tuning[0], now.tuning[1])),
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=DEEPEST_TREE,
            rng_key=jax.random.fold_in(fast_key(now.key), now.n_done),
        )
        state = move(state)
        tuned = dual_averaging()[1](_ACCEPTANCE - state.accept_prob, now.tuning)
        tuning = jax.tree.map(lambda new, old: jnp.where(course.tunes, new, old), tuned, now.tuning)
        n_divergent = now.n_divergent + (state.diverging & ~course.tunes)
        stats = {
            "lp": -state.potential_energy,
            "energy": state.energy,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
            "n_steps": state.num_steps,
        }
        moved = state.z, state.potential_energy, state.z_grad
        return Particle(now.key, now.n_done + 1, *moved, tuning, n_divergent), stats

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(transition, particle)[1])

    def visit(before: Particle, after: Particle, stats: dict[str, Array]) -> Visit:
        params = Point(*density.chart.each_at(centre + root @ after.point)[0])
        diverged = after.n_divergent > before.n_divergent
        return Visit(after.point, after.gradient, params, stats | {"diverging": diverged})

    def draw(number: Array, carry: tuple[Particle, Visit]) -> tuple[Particle, Visit]:
        before, visits = carry
        after, stats = jax.lax.fori_loop(0, course.thin, lambda _, own: transition(own[0]), (before, blank))
        return after, jax.tree.map(
            lambda table, new: table.at[number].set(new), visits, visit(before, after, stats)
        )

    shapes = jax.eval_shape(visit, particle, particle, blank)
    visits = jax.tree.map(lambda leaf: jnp.zeros((SEGMENT_DRAWS, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, course.n_draws, draw, (particle, visits))
