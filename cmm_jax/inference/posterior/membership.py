"""Class membership as a multinomial logit, whose coefficients are drawn given the classes.

Chains work on predictors that are centred and whitened, with a vector of coefficients for every class. So the
prior depends on no unit, reference level or reference class.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import softmax

_LEAPS = 10
_STEP_RANGE = (0.15, 1.2)  # in deviations; drawn afresh each time, which needs no tuning
_COLLINEAR = 1e-7

Coefficients = Float[Array | np.ndarray, "classes predictors"]
Predictors = Float[Array | np.ndarray, "units predictors"]
Variance = Float[Array | np.ndarray, ""]  # of each coefficient in the prior


def whitening(
    predictors: Float[np.ndarray, "rows predictors"], weights: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "predictors predictors"] | None:
    """What the predictors are multiplied by, or None if they are collinear. The first is 1, and stays so."""
    triangle = np.asarray(np.linalg.qr(predictors * np.sqrt(weights / weights.sum())[:, None], mode="r"))
    pivots = np.diag(triangle)
    if (
        len(pivots) < predictors.shape[1]
        or (abs(pivots) <= _COLLINEAR * abs(triangle[1:]).max(0, initial=0)).any()
    ):
        return None
    return np.linalg.inv(triangle * np.sign(pivots)[:, None])


def log_class_priors(predictors: Predictors, coefficients: Coefficients) -> Float[Array, "units classes"]:
    return jax.nn.log_softmax(jnp.asarray(predictors) @ coefficients.T)


def log_prior_of_contrasts(coefficients: Coefficients, variance: Variance) -> Float[Array, ""]:
    """The density of the coefficients less their mean over the classes, but for its powers of 2 pi."""
    n_free = coefficients.size - coefficients.shape[1]
    return (
        -(jnp.sum((coefficients - coefficients.mean(axis=0)) ** 2) / variance + n_free * jnp.log(variance))
        / 2
    )


def log_occam_factor(
    coefficients: Coefficients, sizes: Float[Array, " classes"], variance: Variance
) -> Float[Array, ""]:
    """Roughly the log of their prior over their posterior density, given classes of these sizes."""
    precisions = sizes + 1 / variance
    log_determinant = jnp.log(precisions).sum() + jnp.log((sizes / precisions).sum() / sizes.sum())
    return log_prior_of_contrasts(coefficients, variance) - coefficients.shape[1] / 2 * log_determinant


def normal_near(
    coefficients: Float[np.ndarray, "classes predictors"],
    predictors: Float[np.ndarray, "rows predictors"],
    memberships: Float[np.ndarray, "classes rows"],
    weights: Float[np.ndarray, " rows"],
    variance: float,
) -> tuple[Float[np.ndarray, "classes predictors"], Float[np.ndarray, "predictors predictors"]]:
    """A normal law for the contrasts given the memberships: a Newton step, and one covariance for all."""
    n_classes, n_terms = coefficients.shape
    contrasts = coefficients - coefficients.mean(axis=0)
    priors = softmax(contrasts @ predictors.T, axis=0)
    gradient = ((memberships - priors) * weights) @ predictors - contrasts / variance
    scaled = (priors[:, None] * predictors.T).reshape(-1, len(weights))
    precision = np.eye(contrasts.size) / variance - (scaled * weights) @ scaled.T
    by_class = precision.reshape(n_classes, n_terms, n_classes, n_terms)
    by_class[range(n_classes), :, range(n_classes)] += ((scaled * weights) @ predictors).reshape(
        -1, n_terms, n_terms
    )
    covariance = np.linalg.inv(precision)
    # The common part keeps its prior variance, and is no contrast.
    total = np.einsum("kakb->ab", covariance.reshape(by_class.shape)) - variance * np.eye(n_terms)
    return contrasts + (covariance @ gradient.ravel()).reshape(contrasts.shape), total / (n_classes - 1)


def draw_coefficients(
    key: PRNGKeyArray,
    coefficients: Coefficients,
    predictors: Predictors,
    classes: Int[Array | np.ndarray, " units"],
    weights: Float[Array | np.ndarray, " units"],
    variance: Variance,
) -> Float[Array, "classes predictors"]:
    """One Hamiltonian step, and an exact draw of the classes' common part, which no row sees."""
    step_key, momentum_key, accept_key, shift_key = jax.random.split(key, 4)
    counts = jax.nn.one_hot(classes, len(coefficients)) * weights[:, None]
    sizes = counts.sum(axis=0)
    # The step may depend on the classes, which are given, but not on the coefficients.
    deviation = (sizes * (1 - sizes / sizes.sum()) + 1 / variance)[:, None] ** -0.5
    least, most = np.log(_STEP_RANGE)
    step = jnp.exp(jax.random.uniform(step_key, minval=least, maxval=most)) * deviation

    @jax.value_and_grad
    def log_density(place: Array) -> Array:
        return jnp.sum(counts * log_class_priors(predictors, place)) - jnp.sum(place**2) / (2 * variance)

    def leap(state: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        place, momentum = state
        value, gradient = log_density(place)
        momentum += share * step * gradient
        return (place + step * momentum, momentum), (place, value)

    momentum = jax.random.normal(momentum_key, coefficients.shape)
    shares = jnp.array([0.5, *[1.0] * (_LEAPS - 1), 0.5])
    (_, last_momentum), (places, values) = jax.lax.scan(leap, (jnp.asarray(coefficients), momentum), shares)
    gain = values[-1] - values[0] + (jnp.sum(momentum**2) - jnp.sum(last_momentum**2)) / 2
    moved = jnp.where(jnp.log(jax.random.uniform(accept_key)) < gain, places[-1], places[0])
    common = jax.random.normal(shift_key, moved.shape[1:]) * (variance / len(moved)) ** 0.5
    return moved - moved.mean(axis=0) + common
