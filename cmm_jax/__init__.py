"""Clustering of categorical data with the Conditional Modes Model.

The names in `__all__` and the modules `plots`, `numpyro` and `sklearn` are public. The rest is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cmm_jax.errors import CmmError, CmmWarning

if TYPE_CHECKING:
    from cmm_jax.api.block_evidence import log_evidence
    from cmm_jax.api.fit import fit
    from cmm_jax.api.marginal_likelihood import marginal_likelihood
    from cmm_jax.api.priors.sample_prior import sample_prior
    from cmm_jax.api.priors.stated import Priors
    from cmm_jax.api.result import Fit, load
    from cmm_jax.api.sample import sample
    from cmm_jax.data.example.commuters import load_commuters
    from cmm_jax.data.example.votes import load_votes
    from cmm_jax.data.files.reader import read_table
    from cmm_jax.data.inspection import inspect
    from cmm_jax.report.posterior_page import posterior_report
    from cmm_jax.results.posterior.predictive import predictive_check
    from cmm_jax.results.posterior.summaries import (
        block_probabilities,
        class_probabilities,
        clusterings,
        top_partitions,
        variable_probabilities,
    )
    from cmm_jax.results.posterior.uses.combination import combine
    from cmm_jax.results.posterior.uses.comparison import compare, loo
    from cmm_jax.results.posterior.uses.imputations import impute
    from cmm_jax.results.posterior.uses.outcomes import outcomes
    from cmm_jax.results.posterior.uses.sensitivity import sensitivity

__version__ = "0.4.0"
__all__ = [
    "CmmError",
    "CmmWarning",
    "Fit",
    "Priors",
    "block_probabilities",
    "class_probabilities",
    "clusterings",
    "combine",
    "compare",
    "fit",
    "impute",
    "inspect",
    "load",
    "load_commuters",
    "load_votes",
    "log_evidence",
    "loo",
    "marginal_likelihood",
    "outcomes",
    "posterior_report",
    "predictive_check",
    "read_table",
    "sample",
    "sample_prior",
    "sensitivity",
    "top_partitions",
    "variable_probabilities",
]

# Names load on first use, so that `cmm --help` does not wait for JAX or pandas.
_HOMES = {
    "Fit": "api.result",
    "Priors": "api.priors.stated",
    "block_probabilities": "results.posterior.summaries",
    "class_probabilities": "results.posterior.summaries",
    "clusterings": "results.posterior.summaries",
    "combine": "results.posterior.uses.combination",
    "compare": "results.posterior.uses.comparison",
    "fit": "api.fit",
    "impute": "results.posterior.uses.imputations",
    "inspect": "data.inspection",
    "load": "api.result",
    "load_commuters": "data.example.commuters",
    "load_votes": "data.example.votes",
    "log_evidence": "api.block_evidence",
    "loo": "results.posterior.uses.comparison",
    "marginal_likelihood": "api.marginal_likelihood",
    "outcomes": "results.posterior.uses.outcomes",
    "posterior_report": "report.posterior_page",
    "predictive_check": "results.posterior.predictive",
    "read_table": "data.files.reader",
    "sample": "api.sample",
    "sample_prior": "api.priors.sample_prior",
    "sensitivity": "results.posterior.uses.sensitivity",
    "top_partitions": "results.posterior.summaries",
    "variable_probabilities": "results.posterior.summaries",
}
_PUBLIC_MODULES = ("numpyro", "plots", "sklearn")


def __getattr__(name: str) -> Any:
    if name in _PUBLIC_MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
