"""An outcome regressed on the class and on covariates, where each row counts in every class by a weight.

Each class has its intercept and all have the same slopes: in a linear model for a number, and in a
multinomial logit for levels. A class's adjusted mean is its mean prediction over all the rows.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from cmm_jax.model.membership.logit import orthonormal
from cmm_jax.runtime.threads import raise_if_interrupted

Values = Float[np.ndarray, "rows values"]
Predictors = Float[np.ndarray, "rows predictors"]
ByClass = Float[np.ndarray, "classes rows"]

# A normal prior with a deviation of 10 on each logit. Corrected counts can be 0 or less, where there would
# be no maximum. What it takes from a class's share is given back.
_RIDGE = 0.01
_MAX_STEPS, _TOLERANCE = 200, 1e-9
_LONGEST_STEP = 2.0


class Adjustment:
    """The coefficients have a row for each class's intercept, then one for each slope."""

    def __init__(
        self,
        values: Values,
        predictors: Predictors,
        weights: Float[np.ndarray, " rows"],
        in_class: ByClass,
        logistic: bool,
    ) -> None:
        self._values, self._logistic, self._ridge = values, logistic, _RIDGE * logistic
        self._shares, self._counts = weights / weights.sum(), in_class * weights
        self._total = weights.sum()
        centred = predictors[:, 1:] - self._shares @ predictors[:, 1:]
        slopes = orthonormal(centred, weights)[0] @ centred.T
        self._terms = np.vstack([np.ones(len(values)), slopes]).T
        self._coefficients = np.zeros((len(in_class) + len(slopes), values.shape[1]))

    def solve(self) -> bool:
        """By Newton's method. Weights below 0 can leave the likelihood without a maximum."""
        for _ in range(_MAX_STEPS):
            raise_if_interrupted()
            score, information = self._derivatives()
            if np.linalg.eigvalsh(information)[0] <= 0:
                return False
            self._inverse = np.linalg.inv(information)
            step = (self._inverse @ score).reshape(self._coefficients.shape)
            if not self._logistic or np.abs(step).max() < _TOLERANCE * (1 + np.abs(self._coefficients).max()):
                self._coefficients += step
                self._standardise()
                return True
            # A logit that is already far out predicts 0 or 1, and may move as far again.
            room = np.maximum(_LONGEST_STEP, np.abs(self._coefficients) / 2)
            self._coefficients += step / max(1.0, np.max(np.abs(step) / room))
        return False

    def pulls(self) -> Iterator[Float[np.ndarray, "rows means"]]:
        """For each class, how a unit of each row's weight in it moves the means."""
        for class_ in range(len(self._counts)):
            scores = self._by_term(self._values - self._predictions(class_))
            yield scores @ self._to_means[self._places(class_)]

    def _standardise(self) -> None:
        """Sets `means`, and as `spread` how each row's own covariates move them."""
        n_classes, n_values = len(self._counts), self._values.shape[1]
        predictions = [self._predictions(class_) for class_ in range(n_classes)]
        plain, returned = self._shares @ np.stack(predictions), self._ridge / self._counts.sum(axis=1)
        self.means = plain + returned[:, None] * self._coefficients[:n_classes]
        self.spread = (np.hstack(predictions) - plain.ravel()) / self._total
        gradient = np.zeros((self._coefficients.size, n_classes, n_values))
        for class_, own in enumerate(predictions):
            gradient[self._places(class_), class_] = self._curvature(own, self._shares)[:, :n_values]
            gradient[self._places(class_)[:n_values], class_] += returned[class_] * np.eye(n_values)
        self._to_means = self._inverse @ gradient.reshape(len(gradient), -1)

    def _derivatives(self) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, "size size"]]:
        score = -self._ridge * self._coefficients.ravel()
        information = self._ridge * np.eye(len(score))
        for class_, counts in enumerate(self._counts):
            own, places = self._predictions(class_), self._places(class_)
            score[places] += (self._terms.T * counts @ (self._values - own)).ravel()
            information[np.ix_(places, places)] += self._curvature(own, counts)
        return score, information

    def _curvature(
        self, predictions: Values, weights: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "own own"]:
        """The gradient of the weighted totals of term × prediction, in one class's own coefficients."""
        if not self._logistic:
            return np.kron(self._terms.T * weights @ self._terms, np.eye(predictions.shape[1]))
        spread, n_values = self._by_term(predictions), predictions.shape[1]
        curvature = -spread.T * weights @ spread
        for value in range(n_values):
            own = slice(value, None, n_values)
            curvature[own, own] += spread[:, own].T * weights @ self._terms
        return curvature

    def _predictions(self, class_: int) -> Values:
        linear = self._terms @ self._coefficients.ravel()[self._places(class_)].reshape(
            self._terms.shape[1], -1
        )
        return softmax(linear, axis=1) if self._logistic else linear

    def _by_term(self, values: Values) -> Float[np.ndarray, "rows own"]:
        return (self._terms[:, :, None] * values[:, None]).reshape(len(values), -1)

    def _places(self, class_: int) -> Int[np.ndarray, " own"]:
        """Where the class's intercept and the slopes lie among the flattened coefficients."""
        places = np.arange(self._coefficients.size).reshape(self._coefficients.shape)
        return np.concatenate([places[class_], places[len(self._counts) :].ravel()])


def adjust(
    values: Values,
    predictors: Predictors,
    weights: Float[np.ndarray, " rows"],
    in_class: ByClass,
    *,
    logistic: bool,
) -> Adjustment | None:
    """None if the weights `in_class` leave no solution."""
    found = Adjustment(values, predictors, weights, in_class, logistic)
    return found if (in_class @ weights > 0).all() and found.solve() else None
