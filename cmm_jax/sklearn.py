"""The Conditional Modes Model as a scikit-learn estimator. Needs the extra `sklearn`."""

from __future__ import annotations

import inspect
import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from cmm_jax.api.fit import fit
from cmm_jax.data.frames import as_frame, plain_frame, read_weights
from cmm_jax.errors import CmmError, CmmWarning

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "cmm_jax.sklearn needs scikit-learn 1.6 or newer. Install it with: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["ConditionalModes"]

# scikit-learn has its own ways to give weights and a seed, to cross-validate and to keep a fit.
_NOT_PARAMETERS = ("table", "n_classes", "weights", "seed", "cv", "checkpoint", "progress")


def _own_parameters(self: Any, n_classes: Any = 2, *, unknown: str = "warn", random_state: Any = 0) -> None:
    """Those that the estimator does not take from `fit`."""


_OF_FIT = [one for name, one in inspect.signature(fit).parameters.items() if name not in _NOT_PARAMETERS]
_SIGNATURE = inspect.Signature([*inspect.signature(_own_parameters).parameters.values(), *_OF_FIT])


class ConditionalModes(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """Clusters categorical data as it is: text, numbers and gaps need no encoder.

    The arguments are those of `cmm.fit`, and:

    Args:
        random_state: The seed, a `RandomState`, or None for NumPy's global one.
        unknown: What prediction does with an unseen level or an absent column. A held-out fold often has
            a rare level, so the default `"warn"` reads it as missing and warns. Or `"missing"` or `"error"`.

    Attributes:
        fit_: The `Fit`, with the summary and the checks.
        labels_: The likeliest class of each fitted row.
        n_iter_: The steps of the last run of EM, which `max_iter` limits.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        given = _SIGNATURE.bind(self, *arguments, **options)
        given.apply_defaults()
        for name in list(given.arguments)[1:]:
            setattr(self, name, given.arguments[name])

    __init__.__signature__ = _SIGNATURE  # type: ignore[attr-defined]

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model. `y` is ignored, and `sample_weight` holds weights of the kind `weight_type`."""
        options = self.get_params()
        seed, unknown = options.pop("random_state"), options.pop("unknown")
        if unknown not in ("warn", "missing", "error"):
            raise CmmError(f"`unknown` must be 'warn', 'missing' or 'error'; got {unknown!r}.")
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = check_random_state(seed).randint(2**31 - 1)
        frame = _checked(X)
        if len(frame) < 2:
            raise CmmError(f"Clustering needs at least 2 rows; got n_samples={len(frame)}.")
        validate_data(self, frame, skip_check_array=True)
        self.fit_ = fit(frame, weights=sample_weight, seed=seed, progress=False, **options)
        self.labels_ = self.fit_.predict().to_numpy(copy=True)
        self.n_iter_ = self.fit_._estimate.n_steps
        self._n_features_out = self.fit_.n_classes
        return self

    def predict(self, X: Any) -> Int[np.ndarray, " rows"]:
        """The likeliest class of each row."""
        return self._apply("predict", X)

    def predict_proba(self, X: Any) -> Float[np.ndarray, "rows classes"]:
        """The probability of each class."""
        return self._apply("predict_proba", X)

    def transform(self, X: Any) -> Float[np.ndarray, "rows classes"]:
        """The class probabilities, as features for the next step of a pipeline."""
        return self._apply("predict_proba", X)

    def score_samples(self, X: Any) -> Float[np.ndarray, " rows"]:
        """The log-likelihood of each row."""
        return self._apply("score_samples", X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-likelihood a row, which `GridSearchCV` maximises."""
        return float(np.average(self.score_samples(X), weights=read_weights(_checked(X), sample_weight)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _apply(self, method: str, X: Any) -> np.ndarray:
        check_is_fitted(self, "fit_")
        call, X = getattr(self.fit_, method), _checked(X)
        # Named columns match by name, in any order. Without names, only the count can show a mismatch.
        width, n_variables = X.shape[1], len(self.fit_._codebook.names)
        by_position = X.columns.equals(pd.RangeIndex(width))
        if by_position and width != self.n_features_in_ and not (width == n_variables and self._can_narrow()):
            raise CmmError(
                f"X has {width} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                "features as input. Pass the columns of the fitted table, in its order."
            )
        try:
            result = call(X, unknown="error" if self.unknown == "warn" else self.unknown)
        except CmmError as error:
            if self.unknown != "warn":
                raise
            result = call(X, unknown="missing")  # any other fault is raised again
            warnings.warn(f"Read as missing. {error}", CmmWarning, stacklevel=3)
        return result.to_numpy(copy=True)

    def _can_narrow(self) -> bool:
        """Whether an array of the clustered columns alone can be told from one that has lost a column."""
        names = self.fit_._codebook.names
        return hasattr(self, "feature_names_in_") or names == tuple(map(str, range(len(names))))


def _checked(X: Any) -> pd.DataFrame:
    """The table, with its faults told in the words that scikit-learn's tools look for."""
    if sparse.issparse(X):
        raise CmmError("A sparse matrix is not supported. Pass X.toarray().")
    if getattr(X, "ndim", 2) == 1 and not isinstance(X, pd.Series) and not X.dtype.names:
        raise CmmError("Expected a 2-D array. Reshape your data with X.reshape(-1, 1) or X.reshape(1, -1).")
    frame = plain_frame(X)
    if not frame.shape[1]:
        raise CmmError(
            f"The table is empty: 0 feature(s) (shape={frame.shape}) while a minimum of 1 is required."
        )
    if any(dtype.kind == "c" for dtype in frame.dtypes):
        raise CmmError("Complex data not supported. Pass labels or real numbers.")
    if n_headers := len(frame) - len(as_frame(frame, [])):
        raise CmmError(
            f"The first {n_headers} row(s) are a survey tool's header, and an estimator must keep every row. "
            "Read the file with cmm.read_table, which leaves them out."
        )
    return frame
