"""`outcomes`: each class's mean or shares of a column that did not shape the classes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from cmm_jax.arguments import whole_number
from cmm_jax.data.frames import as_frame, column_names, match_column
from cmm_jax.data.labels import listing
from cmm_jax.data.study.reading import has_answers
from cmm_jax.data.study.review import side_doubts
from cmm_jax.errors import CmmError, warn
from cmm_jax.inference.study.drawn_means import DrawnMeans, MeanSampler
from cmm_jax.model.rows import Rows
from cmm_jax.results.posterior.uses.stored import Stored, are_equal
from cmm_jax.results.study.outcomes import Outcome, labelled, outcome_uses, read_outcome
from cmm_jax.results.tables import read_sample

_OPTIONS = ("missing", "not_missing", "merge_case", "blank_as_no")
_REPLICATES, _MOST_WORK = 2000, 50_000_000  # replicates × rows
_FEWEST_DRAWS = 20
_TAIL = 0.025


def outcomes(
    idata: Any,
    columns: Any,
    table: Any,
    *,
    weights: Any = None,
    contrasts: bool = False,
    clustering: int | None = None,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Each class's mean of numeric `columns` or shares of others, with the doubt about the classes carried.

    The outcomes do not shape the classes, and each draw is corrected for classification error.

    Args:
        idata: The result of `cmm.sample`, or one read from a file.
        columns: One name or several. `"C(vote)"` reads numbers as levels.
        table: It holds the items and the outcomes, and need not be the sampled one.
        weights: Frequencies: a column's name or one number a row. By default those of the run.
        contrasts: Whether to give the difference of each `class` from each earlier one, `versus`.
        clustering: A line of `cmm.clusterings`, whose draws alone are then used.
        seed: Of the draws of the means.
        **options: `missing`, `not_missing`, `merge_case` and `blank_as_no`, for the outcomes.

    Returns:
        As `Fit.outcomes`, a line for each `outcome`, `level` and `class`. `estimate` and `se` are the
        posterior mean and standard deviation, `lower` and `upper` the central 95% interval, and `n` the
        class's rows. In place of `n`, contrasts have the `probability` that the difference is above 0.
    """
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise CmmError(
            f"For draws, `outcomes` has no option {listing(unknown)}. It takes {listing(_OPTIONS)}. "
            "`Fit.outcomes` also adjusts for covariates and survey designs."
        )
    rng, notes = np.random.default_rng(whole_number(seed, "seed", 0)), list[str]()
    stored, frame = _of_clustering(Stored.of(idata), clustering, notes), as_frame(table)
    uses, given = outcome_uses(stored.record, frame, columns, options)
    rows = _weighted_rows(stored, frame, weights, notes)
    notes += (doubt.text for doubt in side_doubts(frame, uses, rows.weights, given))
    used, rows = rows.weights > 0, rows.counted()
    found = [read_outcome(column, use, used, stored.classes, notes) for column, use in uses.items()]
    samplers = [MeanSampler(one.values[used], one.are_shares) for one in found]
    repeats = -(-min(_REPLICATES, _MOST_WORK // len(rows.weights) + 1) // len(stored))
    replicates = [
        [sampler.draw(rng, rows.weights, *probs) for sampler in samplers]
        for probs in stored.memberships(rows)
        for _ in range(repeats)
    ]
    tables = []
    for outcome, own in zip(found, zip(*replicates, strict=True), strict=True):
        drawn = DrawnMeans(*map(np.array, zip(*own, strict=True)))
        notes += _cautions(stored, outcome, drawn)
        tables.append(_contrasts(outcome, drawn) if contrasts else _estimates(outcome, drawn))
    warn(dict.fromkeys(notes))
    return pd.concat(tables, ignore_index=True)


def _of_clustering(stored: Stored, clustering: Any, notes: list[str]) -> Stored:
    if clustering is not None:
        stored = stored.take(stored.clustering == whole_number(clustering, "clustering", 0))
    elif (others := float(np.mean(stored.clustering > 0))) > 2 * _TAIL:
        notes.append(
            f"{others:.0%} of the draws are in rival clusterings, whose classes are other groups of rows, "
            "and the outcomes mix them all. For one line of `cmm.clusterings`, pass clustering=0, say."
        )
    if len(stored) < _FEWEST_DRAWS:
        among = f" in clustering {clustering}" * (clustering is not None)
        remedy = "Choose one with a larger share in `cmm.clusterings`, or sample" if among else "Sample"
        raise CmmError(
            f"There are {len(stored)} whole draws{among}, and an interval needs {_FEWEST_DRAWS}. "
            f"{remedy} with more `draws` and `row_draws`."
        )
    return stored


def _weighted_rows(stored: Stored, frame: pd.DataFrame, weights: Any, notes: list[str]) -> Rows:
    """The sampled table has the run's weights, and there a row of weight 0 may hold any level."""
    sampled, record = stored.sampled_rows(), stored.record
    rows = read_sample(record, frame, weights, "missing", notices=[])
    is_sampled = all(map(are_equal, sampled, rows._replace(weights=sampled.weights)))
    column = record.settings.get("weights")
    lacks_weights = weights is None and (column is None or match_column(column_names(frame), column) is None)
    if is_sampled:
        return rows._replace(weights=sampled.weights) if lacks_weights else rows
    if lacks_weights and not np.isin(sampled.weights, (0, 1)).all():
        notes.append(
            "The run had weights, and these other rows have none, so each counts once. Pass `weights`."
        )
    rows = read_sample(record, frame, weights, "error", notices=notes)
    if n_lost := np.count_nonzero(
        ~rows.has_covariates(otherwise=True) | ~has_answers(rows.codes, rows.known)
    ):
        notes.append(
            f"{n_lost:,} of {len(frame):,} rows have no answer or lack a covariate, and are left out."
        )
    return rows


def _cautions(stored: Stored, outcome: Outcome, drawn: DrawnMeans) -> Iterator[str]:
    covariates = stored.record.covariates
    if covariates and outcome.name in (source.name for source in covariates.sources):
        yield (
            f"{outcome.name!r} is a covariate of these draws, so it helped to shape the classes. To study it "
            "as an outcome, sample without it."
        )
    if len(unknown := np.flatnonzero((drawn.sizes == 0).mean(axis=0) > _TAIL)):
        yield (
            f"In some draws class {listing(outcome.classes.labels[one] for one in unknown)} has no row that "
            f"shows {outcome.name!r}, or cannot be told from another. Its estimate then says little, and its "
            "interval tends to the whole range of the column. Use fewer classes."
        )


def _estimates(outcome: Outcome, drawn: DrawnMeans) -> pd.DataFrame:
    columns = _summary(drawn.means) | {"n": drawn.sizes.mean(axis=0).repeat(len(outcome.levels))}
    return labelled(outcome, {"class": np.arange(outcome.classes.count)}, columns)


def _contrasts(outcome: Outcome, drawn: DrawnMeans) -> pd.DataFrame:
    versus, classes = np.triu_indices(outcome.classes.count, 1)
    differences = drawn.means[:, classes] - drawn.means[:, versus]
    columns = _summary(differences) | {"probability": (differences > 0).mean(axis=0).ravel()}
    return labelled(outcome, {"class": classes, "versus": versus}, columns)


def _summary(draws: Float[np.ndarray, "draws classes values"]) -> dict[str, Float[np.ndarray, " m"]]:
    lower, upper = np.quantile(draws, [_TAIL, 1 - _TAIL], axis=0)
    columns = {"estimate": draws.mean(axis=0), "se": draws.std(axis=0), "lower": lower, "upper": upper}
    return {name: values.ravel() for name, values in columns.items()}
