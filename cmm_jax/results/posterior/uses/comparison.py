"""`loo` and `compare`: ArviZ's, on the draws that `log_likelihood` holds, and only for the same answers."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cmm_jax.data.labels import MISSING, listing
from cmm_jax.errors import CmmError
from cmm_jax.results.posterior.container import codebook_of, codes_of, variable_of
from cmm_jax.results.posterior.uses.stored import named_runs
from cmm_jax.results.posterior.whole_draws import evenly

Column = Int[np.ndarray, " rows"]

_FEWEST_DRAWS = 100  # below which the tails are too short to smooth
_FEWEST_IN_CHAIN = 8
_JUDGED_ROWS = 64
_KNOWN = "the known classes"


def loo(idata: Any) -> Any:
    """ArviZ's pointwise leave-one-out estimate, which here is right for a thinned `log_likelihood` too."""
    import arviz

    remedy = "Pass the result of `cmm.sample`, run with whole weights and a `row_draws` of 25 or more."
    loglik = variable_of(idata, "log_likelihood", "answers", remedy).transpose("chain", "draw", "row")
    if (count := loglik.sizes["chain"] * loglik.sizes["draw"]) < _FEWEST_DRAWS:
        raise CmmError(
            f"`log_likelihood` holds {count} draws, and leave-one-out needs {_FEWEST_DRAWS} or more. Sample "
            "with more `draws` and `row_draws`."
        )
    some = loglik.isel(row=evenly(loglik.sizes["row"], _JUDGED_ROWS)).values
    return arviz.loo(idata, pointwise=True, var_name="answers", reff=_relative_efficiency(some))


def compare(runs: dict[str, Any]) -> pd.DataFrame:
    """ArviZ's table of runs by their `loo`, best first. Runs that predict different answers are refused."""
    import arviz

    (first, own), *others = ((name, _answers(run)) for name, run in named_runs(runs, "compare").items())
    for name, theirs in others:
        if fault := _difference(own, theirs, repr(first), repr(name)) or _other_scale(
            runs[first], runs[name]
        ):
            raise CmmError(
                f"{first!r} and {name!r} predict different answers, so they cannot be compared. {fault}"
            )
    found = {}
    for name, run in runs.items():
        try:
            found[name] = loo(run)
        except CmmError as error:
            raise CmmError(f"In {name!r}: {error}") from None
    return arviz.compare(found)


def _relative_efficiency(loglik: Float[np.ndarray, "chains draws rows"]) -> float:
    """Of the rows' likelihoods. ArviZ would divide the ESS of all draws by the number of these."""
    import arviz

    varying = [own for own in np.moveaxis(loglik, 2, 0) if np.ptp(own) > 1e-9]
    if loglik.shape[1] < _FEWEST_IN_CHAIN or not varying:
        return 1.0
    sizes = [float(arviz.ess(np.exp(own - own.max()), method="mean")) for own in varying]
    return min(float(np.mean(sizes)) / varying[0].size, 1.0)


def _answers(idata: Any) -> dict[str, Column]:
    """All that a row's likelihood is the probability of, by column. A known class is a part of it."""
    answers = variable_of(idata, "observed_data", "answers")
    columns = dict(
        zip(map(repr, answers["item"].values.tolist()), codes_of(idata.observed_data).T, strict=True)
    )
    if "known_class" in (data := getattr(idata, "constant_data", {})):
        columns[_KNOWN] = data["known_class"].values[data["position"].values]
    return columns


def _other_scale(first: Any, second: Any) -> str | None:
    """A density depends on its units, and is no probability."""

    def continuous(run: Any) -> dict[str, Column]:
        columns = zip(codebook_of(run).variables, codes_of(run.observed_data).T, strict=True)
        return {variable.name: codes for variable, codes in columns if variable.kind == "continuous"}

    own, theirs = continuous(first), continuous(second)
    if differing := [
        name for name in own | theirs if not np.array_equal(own.get(name, ()), theirs.get(name, ()))
    ]:
        return f"Give both {listing(differing)} as `continuous`, and in the same units."
    return None


def _difference(own: dict[str, Column], theirs: dict[str, Column], first: str, second: str) -> str | None:
    """The order of the columns, and the labels and order of their levels, make none."""
    for name, one, other in ((first, own, theirs), (second, theirs, own)):
        if extra := [column for column in one if column not in other]:
            more = f" and {len(extra) - 3:,} more" * (len(extra) > 3)
            return f"Only {name} has {', '.join(extra[:3])}{more}. Give both the same `columns` and `known`."
    for column, codes in own.items():
        if len(codes) != len(other_codes := theirs[column]):
            return (
                f"{first} has {len(codes):,} observations and {second} has {len(other_codes):,}. Give both "
                "the same rows and `weights`, and drop the rows that lack a covariate of either."
            )
        if (n_gaps := np.sum(codes == MISSING)) != (n_other := np.sum(other_codes == MISSING)):
            return (
                f"In {column}, {first} has {n_gaps:,} gaps and {second} has {n_other:,}, and a run that "
                "counts a skip or a marker as an answer has more to predict. Give both the same `missing` "
                "and `follow_ups`. With `blocks` or bind=False, skips are found only if follow_ups=True."
            )
        pairs = np.unique(np.column_stack([codes, other_codes]), axis=0)
        is_alike = all(len(set(side)) == len(pairs) for side in pairs.T)
        if not is_alike or np.any((pairs[:, 0] == MISSING) != (pairs[:, 1] == MISSING)):
            return (
                f"They differ in {column}. Give both the same rows in the same order, with the same `bins` "
                "and merged levels."
            )
    return None
